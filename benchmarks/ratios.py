"""What clutter, few particles and the runner cost, each as a ratio of CPU times within one run.

python -m benchmarks.ratios [CHECKOUT] fills in docs/measurements/speed.md. Given another checkout, it prints that
one's times beside these, and so uses only the public API.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROUNDS = 2
K = {"type": "k", "shape": 1.5}
NOISES = {
    "complex Gaussian noise": {"type": "complex_gaussian"},
    "K clutter": K,
    "K clutter, texture_cells 4": K | {"texture_cells": 4},
    "K envelopes": K | {"detector": "envelope"},
    "Weibull clutter": {"type": "weibull", "shape": 1.2},
    "correlated noise": {"type": "gaussian", "correlation": 0.5},
}
BASE = "classic marginal in complex Gaussian noise"
CASES = {f"classic marginal in {name}": ("classic", "marginal", {"noise": noise}) for name, noise in NOISES.items()}
CASES["classic marginal with 200 particles"] = ("classic", "marginal", {"filters.marginal.particles": 200})
CASES["classic cfar"] = ("classic", "cfar", {})
UNIT = "sar pf"
BUNDLED = [UNIT, "sar cfar-tuned", "radar marginal", "radar cfar", "radar cfar-tuned", "crossing multi", "crossing gnn"]
BUNDLED += ["sonar viterbi"]
LATTICE_TRIALS = 5000


def measure():
    """Print a trial's milliseconds by case, as JSON. A case that this tbdrun refuses is left out."""
    import tbdrun

    def study(name, label, overrides, trials):
        with tempfile.TemporaryDirectory() as folder:
            began = time.process_time()
            results = tbdrun.simulate(name, filters=[label], overrides=overrides, trials=trials, jobs=1, out=folder)
            return 1e3 * results.summary["cpu_seconds_per_trial"].item(), 1e3 * (time.process_time() - began)

    found = {}
    for name, case in CASES.items():
        try:
            found[name], _ = study(*case, 30)
        except tbdrun.InputError:
            continue
    for name in BUNDLED:
        found[name], _ = study(*name.split(), {}, 10)
    study("lattice", "grid", {}, 1)
    _, fixed = study("lattice", "grid", {}, 1)
    found["lattice grid"], whole = study("lattice", "grid", {}, LATTICE_TRIALS)
    found["lattice grid, the whole trial, stored"] = (whole - fixed) / LATTICE_TRIALS
    print(json.dumps(found))


def times_of(checkout):
    environment = {**os.environ, "PYTHONPATH": str(checkout), "OPENBLAS_NUM_THREADS": "1"}
    return json.loads(subprocess.check_output([sys.executable, __file__, "--measure"], env=environment))


def main():
    from benchmarks.common import ROOT, hardware, publish, table

    checkouts = [ROOT, *map(Path, sys.argv[1:])]
    rounds = [[times_of(checkout) for checkout in checkouts] for _ in range(ROUNDS)]
    ours, *others = ({name: min(one[name] for one in runs) for name in runs[0]} for runs in zip(*rounds, strict=True))
    units = {name: UNIT if name in BUNDLED else "lattice grid" if "lattice" in name else BASE for name in ours}
    rows = [[name, f"{ms / ours[units[name]]:.2f}"] for name, ms in ours.items()]
    publish("speed.md", "ratios", f"{table(['Case', 'Ratio'], rows)}\nMeasured on {hardware()}.")
    for theirs in others:
        print(
            table(
                ["Case", "There, ms", "Here, ms"],
                [[name, f"{ms:.3g}", f"{ours[name]:.3g}"] for name, ms in theirs.items()],
            )
        )


if __name__ == "__main__":
    measure() if "--measure" in sys.argv else main()
