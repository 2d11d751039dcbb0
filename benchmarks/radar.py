"""Fills in docs/measurements/radar.md. Name parts to run only those; `cost` is quick, and wants a quiet machine."""

import sys
import tempfile
import time
import warnings
from contextlib import contextmanager
from itertools import pairwise

import numpy as np
from scipy.special import expit

import tbdrun
from benchmarks.common import hardware, publish, row, table
from benchmarks.peers import plain_radar
from tbdrun.arrays import AMPLITUDE, SCORE
from tbdrun.models.model import Model
from tbdrun.numerics.random import Random
from tbdrun.report.tables import with_interval
from tbdrun.simulation.trial import Batch, Trials
from tbdrun.simulation.world import Kind
from tests.models import quadrature

PAGE = "radar.md"
CELL = {"fluctuation": "swerling1"}
FRAME = {**CELL, "fluctuation_draw": "frame"}
THREE = {"fluctuation": "swerling3"}
RANDOM = {"phase": "random"}
K = {"type": "k", "shape": 1.5, "detector": "envelope"}
WEIBULL = {"type": "weibull", "shape": 1.2, "detector": "power"}
LOOKS = {"type": "exponential", "looks": 8}
# For each row of the tables, the noises and targets whose worst figure it gives.
LIKELIHOODS = {
    "Complex, random phase": [({"type": "complex_gaussian"}, keys | RANDOM) for keys in ({}, FRAME, FRAME | THREE)],
    "Envelope or power, draw per frame": [({"type": "rayleigh"}, FRAME), ({"type": "exponential"}, FRAME | THREE)],
    "8 looks": [(LOOKS, keys) for keys in ({}, CELL, THREE)],
    "8 looks, draw per frame": [(LOOKS, FRAME), (LOOKS, FRAME | THREE)],
    "K 1.5 or Weibull 1.2, steady": [(K, {}), (WEIBULL, {})],
    "The same, draw per cell": [(K, CELL), (WEIBULL, THREE)],
    "The same, draw per frame": [(K, FRAME | THREE), (WEIBULL, FRAME)],
    "K 1.5, texture_cells 3, steady": [({**K, "texture_cells": 3}, {})],
    "K 1.5, texture_cells 3, draw per cell": [({**K, "texture_cells": 3}, CELL)],
}
SENSORS = {
    "7": {"type": "image", "cells": [96], "blur": 1.5},
    "5 x 5": {"type": "image", "cells": [64, 64]},
    "5 x 5 x 5": tbdrun.load_scenario("radar").to_dict()["sensor"],
}


def world(sensor, noise, target, snr_db=10):
    sections = {"sensor": sensor, "noise": noise, "target": target, "filters": {"peak": "peak"}}
    return tbdrun.load_scenario({"snr_db": snr_db, "assume": {"max_speed": 100}, **sections})


@contextmanager
def sweep(scenario, snrs, **options):
    with tempfile.TemporaryDirectory() as folder:
        yield tbdrun.sweep(scenario, snrs, pfa=0.01, jobs=1, out=f"{folder}/study", **options)


def accuracy():
    warnings.simplefilter("ignore")
    rows = []
    for name, cases in LIKELIHOODS.items():
        is_slow = any(noise.keys() & {"looks", "detector"} for noise, _ in cases)
        sensor = {"type": "image", "cells": [3], "blur": 0.8} if is_slow else {**SENSORS["5 x 5 x 5"], "cells": [5] * 3}
        sensor |= {} if is_slow else {"zero_doppler": 2}
        pairs = [quadrature.compare(world(sensor, *case, snr), 4) for case in cases for snr in (-10, 0, 10, 20, 30, 40)]
        found, exact = np.hstack(pairs)
        errors, is_small = np.abs(found - exact), np.abs(exact) < 100
        relative = (errors / np.abs(exact))[~is_small].max()
        means = [mean_under_noise(*case) for case in cases]
        mean, error = max(means, key=lambda pair: abs(pair[0] - 1) / pair[1])
        rows.append([name, found.size, f"{errors[is_small].max():.1g}", f"{relative:.0e}", f"{mean:.4f} ± {error:.4f}"])
    header = ["Likelihood", "Windows", "Error, log ratio under 100", "Relative error above", "Mean under noise"]
    publish(PAGE, "accuracy", table(header, rows))


def mean_under_noise(noise, target):
    model = Model(world({"type": "image", "cells": [600]}, noise, target, -6).truth())
    frames = model.noise.draw(np.zeros((100, 1, 600), np.float32), Random(str(noise), str(target)))
    template = tbdrun.Likelihood(model.sensor, model.noise).window.template(model.amplitude)
    means = np.exp(model.noise.ratio_map(frames, template)).mean(axis=(1, 2))
    return means.mean(), means.std(ddof=1) / len(means) ** 0.5


def one_cell():
    rows, count = [], 2_000_000
    for fluctuation in ("steady", "swerling1", "swerling3"):
        noise = Model(world(SENSORS["7"], "exponential", {**FRAME, "fluctuation": fluctuation}).truth()).noise
        random = Random(fluctuation)
        signal = noise.fluctuate(np.full((count, 1, 1), noise.amplitude(10), np.float32), random)
        pd = (noise.draw(signal, random) > -np.log(1e-6)).mean()
        exact = quadrature.one_cell_pd(fluctuation, 10, 1e-6)
        rows.append([f"{fluctuation}", f"{pd:.4f} ± {(pd * (1 - pd) / count) ** 0.5:.4f}", f"{exact:.4f}"])
    publish(PAGE, "one-cell", table(["Target", "Simulated", "Closed form"], rows))


def gaps():
    def needed(scenario, snrs, level, overrides):
        options = {"trials": 300, "noise_trials": 300, "pd_levels": [level], "filters": ["grid"]}
        with sweep(scenario, snrs, overrides=overrides, **options) as results:
            return with_interval(results.sensitivity.iloc[0], "snr_db", ".1f")

    first = []
    for probability in (0.05, 0.1):
        assume = {"max_speed": 0.5, "p_birth": probability, "p_death": probability}
        line = {"filters": {"grid": {"type": "grid"}}, "assume": assume}
        faded = {**line, "target.fluctuation_draw": "frame"}
        first.append(
            [
                f"p_birth and p_death {probability}",
                needed("range-time", [4, 5, 6, 7], 0.9, line),
                needed("range-time", [7, 8, 9, 10, 11, 12], 0.9, {**faded, "assume.fluctuation_draw": "cell"}),
                needed("range-time", [3, 4, 5, 6, 7, 8], 0.9, faded),
            ]
        )
    header = ["The filter assumes", "Draw per cell", "Draw per frame, same filter", "The same, right likelihood"]
    publish(PAGE, "fading", table(header, first))
    second = []
    for cells in (1, 2):
        keys = {"noise.texture_cells": cells}
        envelopes = {**keys, "noise.detector": "envelope"}
        second.append(
            [cells, needed("lattice-k", [2, 3, 4, 5], 0.5, keys), needed("lattice-k", [6, 7, 8], 0.5, envelopes)]
        )
    publish(PAGE, "phase", table(["texture_cells", "Complex frames, phase 0", "Envelopes"], second))


def plain():
    sector = {"frames": 12, "target.present": [1, 11], "sensor.cells": [12, 16, 12], "snr_db": 8}
    near = {**sector, "sensor.range_start": 50, "sensor.bearing_cell": 15}
    cases = {
        "radar": ("radar", {}),
        "Near corner of the sector": ("radar", {**sector, "target.start": {"x": 3500, "vx": 90, "y": 19750, "vy": 40}}),
        "At 250 degrees, in a sector of 120": (
            "radar",
            {**sector, "sensor.bearing_start": 150, "sensor.bearing_cell": 10}
            | {"target.start": {"x": -19300, "vx": 60, "y": -7000, "vy": -110}},
        ),
        "Passing 200 m from the radar": ("radar", {**near, "target.start": {"x": 200, "vx": 0, "y": 400, "vy": -80}}),
        "The same, in range and bearing": (
            "radar",
            {**near, "sensor.cells": [12, 12], "target.start": {"x": 200, "vx": 0, "y": 400, "vy": -80}},
        ),
        "manoeuvre": ("manoeuvre", {}),
    }
    rows = []
    for name, (source, keys) in cases.items():
        label, window = ("marginal", 3) if source == "radar" else ("switching", 5)
        own = {f"filters.{label}.window": window, f"filters.{label}.estimate": "mean"}
        scenario = tbdrun.load_scenario(source, keys | own, [label])
        found, again, expected = [], [], []
        for trial in range(3):
            frames = tbdrun.generate(scenario, trial=trial)["frames"]
            tracker = tbdrun.Tracker(scenario)
            found += [tracker.step(frame) for frame in frames]
            tracker = tbdrun.Tracker(scenario, overrides={"seed": 1})
            again += [tracker.step(frame) for frame in frames]
            expected.append(plain_radar.bernoulli(scenario, label, frames, 200_000, np.random.default_rng(trial)))
        score, x, _, y, *_, own_spread = np.transpose(found)
        log_odds, plain_x, plain_y, spread = np.hstack(expected)
        _, other_x, _, other_y, *_ = np.transpose(again)
        held = log_odds > 3
        rows.append(
            [
                name,
                f"{held.sum()} of {held.size}",
                f"{np.abs(expit(score) - expit(log_odds)).mean():.3f}",
                f"{np.median((score - log_odds)[held]):+.2f}",
                f"{np.median((np.hypot(x - plain_x, y - plain_y) / spread)[held]):.2f}",
                f"{np.median((np.hypot(x - other_x, y - other_y) / spread)[held]):.2f}",
                f"{np.median((own_spread / spread)[held]):.2f}",
            ]
        )
    header = ["Case", "Frames held", "Mean gap in p_exist", "Log odds", "Distance", "Reseeded", "Ratio of spreads"]
    publish(PAGE, "plain", table(header, rows))


def calibration():
    switching = tbdrun.load_scenario("manoeuvre").filters["switching"].assume.motion
    cases = {
        "radar, 6 dB": ("radar", "marginal", 6, {**FRAME, "motion": {"type": "constant_velocity", "q": 1}}, 150),
        "manoeuvre, 3 dB": ("manoeuvre", "switching", 3, {"motion": switching}, 200),
    }
    edges = [0, 0.1, 0.3, 0.7, 0.9, 1]
    rows = []
    for name, (source, label, snr_db, target, trials) in cases.items():
        assume = tbdrun.load_scenario(source).assume
        target = {**target, "p_birth": assume.p_birth, "p_death": assume.p_death}
        scenario = tbdrun.load_scenario(source, {"target": target, "snr_db": snr_db}, [label])
        outcome = Trials(scenario).run(Batch(0, Kind.TARGET, 0, trials))
        p_exist = expit(outcome.estimates[:, 0, SCORE])
        cells = []
        for chosen in (np.digitize(p_exist, edges[1:-1]) == index for index in range(len(edges) - 1)):
            present = outcome.present[chosen].mean()
            error = ((outcome.present - p_exist) * chosen).sum(axis=1).std(ddof=1) * trials**0.5 / chosen.sum()
            cells.append(f"{p_exist[chosen].mean():.3f}, {present:.3f} ± {error:.3f}")
        rows.append([name, trials, *cells])
    bins = [f"{low} to {high}" for low, high in pairwise(edges)]
    publish(PAGE, "calibration", table(["Scenario", "Trials", *bins], rows))


def switching():
    filters = tbdrun.load_scenario("manoeuvre").to_dict()["filters"]
    straight = filters.pop("straight")
    for q in (0.01, 0.03, 0.1):
        filters[f"q {q}"] = {**straight, "assume": {"motion": {"type": "constant_velocity", "q": q}}}
    with sweep("manoeuvre", [3], overrides={"filters": filters}, trials=200, noise_trials=80) as results:
        summary, frames = results.summary, results.trials().query("present")
    thresholds = frames["filter"].astype(str).map(summary.set_index("filter")["threshold"])
    frames = frames.assign(found=(frames["score"] > thresholds) & (frames["cell_error"] <= 2))
    by_trial = frames.pivot_table("found", "trial", "filter", observed=True)
    rows = []
    for label in filters:
        found, paired = row(summary, filter=label), by_trial[label] - by_trial["switching"]
        gain = f"{paired.mean():+.3f} ± {1.96 * paired.sem():.3f}" if label != "switching" else ""
        rows.append([label, *(with_interval(found, key) for key in ("pfa", "pd_on_target", "rmse_settled")), gain])
    header = ["Assumed motion", "pfa", "Pd on target"]
    header += ["Steady-state RMSE, cells", "Pd on target less switching's, paired"]
    publish(PAGE, "switching", table(header, rows))


def cost():
    def timer_for(sensor, noise, target):
        model, random = Model(world(sensor, noise, target).truth()), Random()
        likelihood = tbdrun.Likelihood(model.sensor, model.noise)
        likelihood.load(model.noise.draw(np.zeros((1, *model.sensor.shape), np.float32), random)[0])
        count = 200 if "texture_cells" in noise and target else 10_000
        positions = model.sensor.coordinates(states := model.draw_states(count, random))

        def seconds():
            likelihood.evaluate(positions, states[AMPLITUDE], random)  # fills the cache with the tables, as a run does
            began = time.process_time()
            likelihood.evaluate(positions, states[AMPLITUDE], random)
            return (time.process_time() - began) / count

        return seconds

    rows = []
    for name, cases in LIKELIHOODS.items():
        cells = []
        for sensor in SENSORS.values():
            timers = [timer_for(sensor, *case) for case in [({"type": "rayleigh"}, {}), *cases]]
            rayleigh, *others = np.median([[timer() for timer in timers] for _ in range(15)], axis=0)
            cells.append(f"{max(others) / rayleigh:.1f}")
        rows.append([name, *cells])
    publish(PAGE, "cost", f"{table(['Likelihood', *SENSORS], rows).rstrip()}\n\n{hardware()}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (accuracy, one_cell, gaps, plain, calibration, switching, cost)}
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
