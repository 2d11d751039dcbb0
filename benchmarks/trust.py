"""Checks of the statistics and of the store that are too long for the tests. It exits 1 if one fails."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import tbdrun
from benchmarks.common import publish, table
from tbdrun.filters.births.brightest import BrightestBirths
from tbdrun.report.tables import with_interval

SMALL = {"frames": 20, "sensor.cells": [40], "target.present": [3, 16], "target.start": {"x": [0, 3]}, "snr_db": 3}


def coverage(folder):
    def summary(seed, trials):
        options = {"overrides": SMALL, "filters": ["grid"], "seed": seed, "trials": trials, "jobs": 1}
        return tbdrun.simulate("lattice", out=folder / "coverage", overwrite=True, **options).summary.iloc[0]

    truth = summary(1000, 100_000)["pd"]
    share = np.mean([(found := summary(seed, 40))["pd_low"] <= truth <= found["pd_high"] for seed in range(200)])
    yield (
        f"Pd intervals of 200 studies of 40 trials that cover the Pd of 100,000 trials, {truth:.3f}",
        f"{share:.1%}",
        0.92 <= share <= 0.98,
    )


def calibration(folder):
    options = {"filters": ["pf"], "trials": 1, "noise_trials": 3000}
    first = tbdrun.simulate("sar", pfa=0.01, out=folder / "set", **options).summary.iloc[0]
    threshold = {"filters.pf.threshold": {"score": first["threshold"]}}
    fresh = tbdrun.simulate("sar", seed=1, overrides=threshold, out=folder / "fresh", **options).summary.iloc[0]
    yield (
        "pfa on a fresh seed, with a threshold set for 0.01 (sar pf)",
        with_interval(fresh, "pfa"),
        abs(fresh["pfa"] - 0.01) < 0.0015,
    )


def kills(folder):
    def rows(name):
        return pd.read_parquet(folder / name / "trials").drop(columns="cpu_seconds")

    study = [
        sys.executable,
        "-m",
        "tbdrun",
        "sweep",
        "sar",
        "--snr",
        "6,9",
        "--filter",
        "pf",
        "--trials",
        "1500",
        "--jobs",
        "2",
        "--out",
    ]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    subprocess.run([*study, folder / "whole"], check=True, **quiet)
    killed = 0
    for delay in np.random.default_rng(0).uniform(1, 8, 5):
        process = subprocess.Popen([*study, folder / "killed"], **quiet)
        time.sleep(delay)
        process.kill()
        killed += process.wait() != 0
    kept = len(rows("killed")) // 20
    subprocess.run([*study, folder / "killed"], check=True, **quiet)
    same = rows("killed").equals(rows("whole"))
    yield (
        f"Rows after {killed} SIGKILLs at random moments ({kept:,} of 3,000 trials were kept)",
        "identical" if same else "different",
        same and killed == 5,
    )


def power(folder):
    def regressions(seed, snr_db=7, jobs=None):
        tbdrun.roc("sar", snr_db, filters=["pf"], trials=400, seed=seed, jobs=jobs, out=folder / "new", overwrite=True)
        return ", ".join(tbdrun.compare(folder / "old", folder / "new").query("verdict == 'regression'")["metric"])

    tbdrun.roc("sar", filters=["pf"], trials=400, out=folder / "old")
    passed = sum(not regressions(seed) for seed in range(1, 21))
    yield "Reruns with other seeds that compare passes (sar pf, 400 trials)", f"{passed} of 20", passed >= 19
    caught = sum(bool(regressions(seed, 6.5)) for seed in range(21, 26))
    yield "Runs 0.5 dB fainter that it fails", f"{caught} of 5", caught == 5

    def without_the_factor(self, *arguments, right=BrightestBirths.propose):
        return right(self, *arguments)[0], None

    with mock.patch.object(BrightestBirths, "propose", without_the_factor):
        found = regressions(26, jobs=1)
    yield "Regressions found when births lose their factor of cells over all cells", found or "none", bool(found)


def convergence(folder):
    everywhere = {"type": "gaussian_mixture", "cells": 400}
    kinds = {
        "uniform": {"type": "bernoulli_pf", "birth": {"type": "uniform"}},
        "mixed": {"type": "bernoulli_pf", "birth": {"type": "mixed"}},
        "gaussian_mixture over all cells": {"type": "bernoulli_pf", "birth": everywhere},
        "marginal_pf with the same prior": {"type": "marginal_pf", "velocity_blur": 0},
    }
    counts = (2000, 20_000, 200_000)
    filters = {f"{name} {count}": {**spec, "particles": count} for name, spec in kinds.items() for count in counts}
    filters["reference"] = {**kinds["mixed"], "particles": 2_000_000}
    overrides = {"filters": filters, "frames": 12, "snr_db": 4}
    rows = tbdrun.simulate("classic", overrides=overrides, trials=10, out=folder / "convergence").trials()
    chances = rows.pivot(index=["trial", "frame"], columns="filter", values="p_exist")
    for name in kinds:
        gaps = [(chances[f"{name} {count}"] - chances["reference"]).abs().mean() for count in counts]
        check = f"Mean distance of p_exist from a filter of 2,000,000 particles, at 2,000, 20,000 and 200,000: {name}"
        yield check, ", ".join(f"{gap:.4f}" for gap in gaps), gaps[2] < gaps[0] / 4


def main():
    with tempfile.TemporaryDirectory() as scratch, mock.patch("tbdrun.api.studies.write_page"):
        checks = [
            result for check in (coverage, calibration, convergence, kills, power) for result in check(Path(scratch))
        ]
    publish(
        "results.md",
        "trust",
        table(("Check", "Result"), [(name, value + " (missed)" * (not ok)) for name, value, ok in checks]),
    )
    sys.exit(not all(ok for *_, ok in checks))


if __name__ == "__main__":
    main()
