"""Tunes the track-after-detect opponent of each scenario that has a `cfar`, and prints it as `cfar-tuned`.

A coordinate search raises Pd on target at a pfa of 0.01, at the SNR where that is near 0.5. Its seed is not one that
any figure is reported on. It starts from the scenario's `cfar-tuned`, if any. Name scenarios to tune only those.
"""

import json
import sys
from functools import cache

import numpy as np
import yaml

import tbdrun
from tbdrun.arrays import SCORE
from tbdrun.scenario.bundled import bundled
from tbdrun.simulation.trial import Batch, Trials
from tbdrun.simulation.world import Kind

PFA = 0.01
SEED = 777
TARGET_FRAMES = 3000
NOISE_FRAMES = 6000
WORTH_A_MOVE = 0.01  # in Pd; less is likely to be luck
# A track that coasts for longer gains Pd only by reporting a target that has gone.
CHOICES = {
    "matched": [False, True],
    "cell_pfa": [1e-7, 1e-6, 1e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 0.1],
    "confirm": [[1, 1], [2, 2], [2, 3], [2, 5], [3, 5], [3, 8], [4, 12], [6, 20]],
    "delete_after": [1, 2, 4, 6],
    "gate_probability": [0.99, 0.999, 0.99999, 0.99999999],
    "training": [4, 8, 16, 32],
    "guard": [1, 2, 3, 4, 6],
    "method": ["ca", "os"],
}
START = {
    "matched": True,
    "cell_pfa": 1e-2,
    "confirm": [3, 8],
    "delete_after": 4,
    "gate_probability": 0.999,
    "training": 16,
    "guard": 3,
    "method": "ca",
}


def outcome(name, keys, snr_db, kind, frames):
    settings = {"seed": SEED, "snr_db": snr_db, "filters": {"cfar": {"type": "cfar_kalman", **json.loads(keys)}}}
    scenario = tbdrun.load_scenario(name, settings)
    return Trials(scenario).run(Batch(0, kind, 0, frames // scenario.frames))


@cache
def threshold(name, keys):
    return np.quantile(outcome(name, keys, 0, Kind.CALIBRATION, NOISE_FRAMES).estimates[:, 0, SCORE], 1 - PFA)


@cache
def _pd(name, keys, snr_db):
    found = outcome(name, keys, snr_db, Kind.TARGET, TARGET_FRAMES)
    is_on_target = found.cell_errors[:, 0] <= tbdrun.load_scenario(name).gate
    return ((found.estimates[:, 0, SCORE] > threshold(name, keys)) & is_on_target)[found.present].mean()


def pd(name, spec, snr_db):
    return _pd(name, json.dumps(spec), snr_db)


def halfway(name, spec, snr_db):
    """The whole number of dB nearest a Pd of 0.5."""
    step = 1 if pd(name, spec, snr_db) < 0.5 else -1
    while abs(snr_db) < 30 and (pd(name, spec, snr_db + step) < 0.5) == (step > 0):
        snr_db += step
    return min(snr_db, snr_db + step, key=lambda snr: abs(pd(name, spec, snr) - 0.5))


def climb(name, spec, key, snr_db):
    """Along one key, in either direction, for as long as it pays."""
    values = CHOICES[key]
    for step in (1, -1):
        index = values.index(spec[key]) + step
        while 0 <= index < len(values):
            other = spec | {key: values[index]}
            if pd(name, other, snr_db) < pd(name, spec, snr_db) + WORTH_A_MOVE:
                break
            spec = other
            index += step
    return spec


def tune(name):
    scenario = tbdrun.load_scenario(name).to_dict()
    so_far = scenario["filters"].get("cfar-tuned", {})
    spec = {key: value if so_far.get(key) is None else so_far[key] for key, value in START.items()}
    snr_db = round(scenario["snr_db"])
    while True:
        before = spec
        snr_db = halfway(name, spec, snr_db)
        for key in CHOICES:
            spec = climb(name, spec, key, snr_db)
        print(f"# {name}: Pd {pd(name, spec, snr_db):.2f} at {snr_db} dB with {spec}", flush=True)
        if spec == before:
            return {
                "type": "cfar_kalman",
                **spec,
                "threshold": {"score": round(float(threshold(name, json.dumps(spec))), 2)},
            }


if __name__ == "__main__":
    for chosen in sys.argv[1:] or [name for name in bundled() if "cfar" in tbdrun.load_scenario(name).filters]:
        print(yaml.safe_dump({"cfar-tuned": tune(chosen)}, sort_keys=False, default_flow_style=None), flush=True)
