"""Small scenarios, and short ways to run them."""

import subprocess
import sys
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from typer.testing import CliRunner

import tbdrun
from tbdrun.cli import app
from tbdrun.simulation.trial import Batch, Trials
from tbdrun.simulation.world import Kind

ROOT = Path(__file__).parents[1]
SAR = tbdrun.load_scenario("sar").to_dict()["sensor"]
SENSORS = {
    "lattice": {"type": "lattice", "cells": [24], "template": [0.5, 1, 0.25]},
    "lattice-2d": {"type": "lattice", "cells": [9, 11], "template": [[0.2, 0.5], [0.4, 1], [0, 0.3]]},
    "line": {"type": "image", "cells": [30], "blur": 0.9},
    "image": {"type": "image", "cells": [12, 15], "blur": [0.7, 0.9]},
    "range_doppler": {"type": "range_doppler", "cells": [24, 7], "range_cell": 2, "doppler_cell": -0.5},
    "sar": {**SAR, "cells": [24, 12]},
}
RADAR = {"type": "radar", "range_start": 12, "range_cell": 2, "bearing_start": 150, "bearing_cell": 5}
RADARS = {"radar": {**RADAR, "cells": [10, 7, 8], "doppler_cell": -0.5}, "radar-2d": {**RADAR, "cells": [12, 10]}}
NOISES = {
    "gaussian": {"type": "gaussian", "sigma": 2},
    "correlated": {"type": "gaussian", "sigma": 2, "correlation": 0.5},
    "complex_gaussian": {"type": "complex_gaussian", "power": 3},
    "rayleigh": {"type": "rayleigh", "power": 3},
    "exponential": {"type": "exponential", "power": 3},
    "swerling1": {"type": "exponential", "power": 3},
    "swerling3": {"type": "rayleigh", "power": 3},
    "k": {"type": "k", "shape": 1.5, "power": 3, "texture_cells": 4},
    "weibull": {"type": "weibull", "shape": 1.2, "power": 3, "texture_cells": 2},
}


SCAN = {"fluctuation": "swerling1", "fluctuation_draw": "frame"}
SEA = {"type": "k", "shape": 1.5, "power": 3, "detector": "envelope"}
SONAR = {"type": "exponential", "power": 3, "looks": 4}
# A law for each way in which an echo of unknown phase is weighed, with the keys of its target.
ECHOES = {
    "random phase": (NOISES["complex_gaussian"], {"phase": "random"}),
    "coherent scan": (NOISES["complex_gaussian"], {**SCAN, "fluctuation": "swerling3", "phase": "random"}),
    "incoherent": (NOISES["complex_gaussian"], {"fluctuation": "swerling1"}),
    "scan 1": (NOISES["exponential"], SCAN),
    "scan 3": (NOISES["rayleigh"], {**SCAN, "fluctuation": "swerling3"}),
    "looks": (SONAR, {}),
    "looks 3": (SONAR, {"fluctuation": "swerling3"}),
    "looks scan": (SONAR, SCAN),
    "k envelope": (SEA, {}),
    "k complex 1": ({**SEA, "detector": "none"}, {"fluctuation": "swerling1"}),
    "k scan": (SEA, SCAN),
    "k groups": ({**SEA, "texture_cells": 3}, {}),
    "k groups 1": ({**SEA, "texture_cells": 3, "detector": "power"}, {"fluctuation": "swerling1"}),
    "weibull power 3": ({**SEA, "type": "weibull", "shape": 1.2, "detector": "power"}, {"fluctuation": "swerling3"}),
}


def small(sensor="image", noise="gaussian", filters=None, **overrides):
    """A target that comes and goes by the filters' own model. Dotted keys are written with two underscores."""
    motion = {"type": "random_walk", "drift": 1} if "lattice" in sensor else {"type": "constant_velocity", "q": 0.001}
    target = {"p_birth": 0.2, "p_death": 0.1, "motion": motion, "max_speed": 0.6}
    if noise.startswith("swerling"):
        target["fluctuation"] = noise
    law, echo = ECHOES.get(noise) or (NOISES[noise], {})
    data = {"frames": 12, "snr_db": 8, "sensor": (SENSORS | RADARS)[sensor], "noise": law, "target": target | echo}
    data["filters"] = filters or {"peak": {"type": "peak"}}
    return tbdrun.load_scenario(data, {key.replace("__", "."): value for key, value in overrides.items()})


class Run(NamedTuple):
    present: np.ndarray  # (trials, frames)
    score: np.ndarray  # (filters, trials, frames)
    cell_error: np.ndarray
    outcome: object


def run(scenario, trials, kind=Kind.TARGET):
    outcome = Trials(scenario).run(Batch(0, kind, 0, trials))
    assert outcome.failure is None, outcome.failure
    return Run(outcome.present, outcome.estimates[:, :, 0].swapaxes(0, 1), outcome.cell_errors.swapaxes(0, 1), outcome)


def assert_mean(samples, expected, slack=0.0, errors=4):
    """The first axis holds independent samples."""
    samples = np.asarray(samples, float)
    error = samples.std(axis=0, ddof=1) / len(samples) ** 0.5
    assert np.all(np.abs(samples.mean(axis=0) - expected) <= errors * error + slack), (samples.mean(axis=0), error)


def rows(folder):
    return pd.read_parquet(Path(folder) / "trials").drop(columns="cpu_seconds")


def assert_same_results(first, second):
    pd.testing.assert_frame_equal(rows(first), rows(second), check_exact=True)
    for name in ("summary", "per_frame"):
        tables = [pd.read_parquet(Path(folder) / f"{name}.parquet") for folder in (first, second)]
        pd.testing.assert_frame_equal(*(table.filter(regex="^(?!cpu)") for table in tables), check_exact=True)


def cli(*arguments, code=0):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def start(*arguments, **options):
    """The real command, in a process of its own."""
    command = [sys.executable, "-m", "tbdrun", *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options)


def sampled_threshold(scenario, label, pfa, **options):
    """The whole procedure of importance sampling, with its trials held in memory."""
    from tbdrun.rare.procedure import estimate_threshold
    from tbdrun.rare.trials import ImportanceSampler, WeightedScores
    from tbdrun.simulation.experiment import run_procedure

    samplers = cache(lambda snr_db: ImportanceSampler(scenario.model_copy(update={"snr_db": snr_db}), label))
    held = {}

    def first(stage, trials, snr_db):
        sampler = samplers(scenario.snr_db if snr_db is None else snr_db)
        parts = [held[stage]] if stage in held else []
        if (done := sum(len(part.scores) for part in parts)) < trials:
            held[stage] = WeightedScores.join([*parts, sampler.run(stage, done, trials)])
        return held[stage]

    procedure = estimate_threshold(scenario, label, pfa, **options)
    return run_procedure(procedure, lambda requests: [first(*one) for one in requests])
