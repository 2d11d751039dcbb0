"""The figures of docs/measurements/tuning.md, and the tuned tables of the guide to choosing a filter.

Name parts to run only those: SCENARIO:RATE for a tuning, `seeds`, `every`, `counted` and `auto`. What
results/tuning holds is not run again.
"""

import math
import shutil
import sys
import tempfile

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri

import tbdrun
from benchmarks.common import FIGURES, ROOT, keep, publish, row, table, without_pictures
from tbdrun.metrics.steady_state import alarm_rate
from tbdrun.report.tables import with_interval, with_overall_interval
from tbdrun.report.tuning import tuning_table
from tbdrun.simulation.experiment import Setting
from tbdrun.simulation.long_runs import LongRuns

PAGE = "tuning.md"
OUT = ROOT / "results" / "tuning"
CLASSIC = ["marginal", "cfar"]
SAR = {"filters": ["marginal", "cfar-tuned"], "budget": 10, "snr_precision": 0.3}
SEARCHES = {
    "classic:1e-2": {"filters": CLASSIC},
    "classic:1e-6": {"filters": CLASSIC, "budget": 50},
    "sar:1e-2": SAR,
    "sar:1e-6": SAR,
}
COUNTED_PFA = 1e-4
RUN_FRAMES = 20_000
RUNS = 30
CELLS = 50
PEAK = {
    "frames": 10,
    "snr_db": 6,
    "sensor": {"type": "lattice", "cells": [CELLS], "template": [1]},
    "noise": {"type": "gaussian"},
    "target": {"motion": {"type": "random_walk", "drift": 0, "p_forward": 0, "p_back": 0}},
    "assume": {"snr_db": 10},
    "filters": {"peak": {"type": "peak"}},
}


def tuned(name, rate):
    return tbdrun.tune(name, pfa=float(rate), out=OUT / f"{name}-{rate}", progress=True, **SEARCHES[f"{name}:{rate}"])


def tuning_text(results, rate):
    shown = tuning_table(results._manifest.tuning)
    rows = [[cell.replace("\n", ", ") for cell in cells] for cells in shown.rows]
    (stored,) = results._manifest.limits
    limit = stored.limit.at(rate, 0.5)
    below = f"The limit is {limit.snr_db:.1f} dB, and rose by {limit.rise_db:z.1f} dB over its last tenfold of paths."
    return f"{table(shown.header, rows)}\n{below}"


def publish_tuning(name, rate):
    results = tuned(name, rate)
    keep(f"tuning/{name}-{rate}", results.sensitivity)
    publish("../guides/choosing-a-filter.md", f"{name}-{rate}", tuning_text(results, float(rate)))
    if (name, rate) == ("classic", "1e-6"):
        shutil.copy(results.folder / "tuning.png", FIGURES / "tuning.png")


def seeds():
    """tuned.yaml as it stands, with its thresholds as scores, on seeds that the tuning never used."""
    folder = OUT / "classic-1e-6"
    stated = tbdrun.load_results(folder).sensitivity
    options = {"pd_levels": [0.5], "snr_precision": 0.1, "progress": True}
    found = [
        tbdrun.sweep(folder / "tuned.yaml", "auto", seed=seed, out=OUT / f"seed-{seed}", **options).sensitivity
        for seed in (1, 2, 3)
    ]
    rows = [
        (label, *(with_overall_interval(row(one, filter=label), "snr_db", ".2f") for one in (stated, *found)))
        for label in stated["filter"]
    ]
    publish(PAGE, "seeds", table(("Filter", "Stated", "Seed 1", "Seed 2", "Seed 3"), rows))


def every():
    """Every filter of `classic` on a small budget, where luck could most easily pass a worse one off as better."""
    results = tbdrun.tune("classic", pfa=0.01, budget=6, snr_precision=0.3, out=OUT / "every", progress=True)
    publish(PAGE, "every", tuning_text(results, 0.01))


def counted():
    """The rate of an importance-sampled threshold, counted over long runs of noise from another seed."""
    options = {"filters": ["marginal"], "overrides": {"filters.marginal.particles": 2000}, "budget": 12}
    results = tbdrun.tune("classic", pfa=COUNTED_PFA, out=OUT / "counted", progress=True, **options)
    scenario = tbdrun.load_scenario(results.folder / "tuned.yaml", {"seed": 1})
    scores = LongRuns("marginal", "counted", RUN_FRAMES).prepare(Setting(scenario, None))(0, RUNS)["score"]
    rate = alarm_rate(scores, scenario.filters["marginal"].fixed_threshold, 0)
    rates = dict(zip(("pfa", "pfa_low", "pfa_high"), rate, strict=True))
    cells = (f"{COUNTED_PFA:g}", with_interval(results.summary.iloc[0], "pfa_steady"), with_interval(rates, "pfa"))
    header = ("Asked", "Importance-sampled", f"Counted in {scores.size:,} frames")
    publish(PAGE, "counted", table(header, [cells]))


def peak_snr_db(pfa, pd):
    """Return the SNR at which the largest of the cells passes its threshold with this probability."""
    below = (1 - pfa) ** (1 / CELLS)
    return 20 * math.log10(ndtri(below) - ndtri((1 - pd) / below ** (CELLS - 1)))


def peak_sweep(snr_db, **options):
    with tempfile.TemporaryDirectory() as out:
        return tbdrun.sweep(PEAK, snr_db, pfa=0.01, out=out, jobs=1, **options)


def half_widths(sensitivity):
    return ((sensitivity["snr_db_overall_high"] - sensitivity["snr_db_overall_low"]) / 2).to_numpy()


def grid_trials(precision, tried=160):
    """Return the trials a point at which a 1 dB grid's wider interval has this half width, on average over seeds.

    The trials' part of each interval is scaled from `tried` as the inverse root of their number.
    """
    found = [peak_sweep("5:17:1", seed=seed, trials=tried, noise_trials=1000).sensitivity for seed in range(30)]
    of_trials = np.array([(one["snr_db_high"] - one["snr_db_low"]) / 2 for one in found]) ** 2
    of_threshold = np.array([half_widths(one) for one in found]) ** 2 - of_trials
    return round(brentq(lambda n: np.sqrt(of_threshold + of_trials * tried / n).max(axis=1).mean() - precision, 1, 1e5))


def auto():
    """The coverage of --snr auto, and its trials against those of a grid that is as precise."""
    runs = [peak_sweep("auto", seed=seed, noise_trials=1000) for seed in range(100)]
    rows = []
    for index, pd in enumerate((0.5, 0.9)):
        exact = peak_snr_db(0.01, pd)
        found = [results.sensitivity.iloc[index] for results in runs]
        covered = sum(one["snr_db_overall_low"] <= exact <= one["snr_db_overall_high"] for one in found)
        widths = [half_widths(results.sensitivity)[index] for results in runs]
        mean = np.mean([one["snr_db"] for one in found])
        rows.append((pd, f"{exact:.2f}", f"{mean:.2f}", f"{np.mean(widths):.2f}", covered))
    precision = np.mean([half_widths(results.sensitivity).max() for results in runs])
    trials = grid_trials(precision)
    spent = np.mean([results.summary["trials"].sum() for results in runs])
    header = ("Pd", "Closed form, dB", "Mean found", "Mean half width", "Covered, of 100")
    cost = f"The search took {spent:,.0f} trials on average. A 1 dB grid over 12 dB as precise takes {13 * trials:,}."
    publish(PAGE, "auto", f"{table(header, rows)}\n{cost}")


if __name__ == "__main__":
    checks = {"seeds": seeds, "every": every, "counted": counted, "auto": auto}
    for chosen in sys.argv[1:] or [*SEARCHES, *checks]:
        if chosen in checks:
            with without_pictures():
                checks[chosen]()
        else:
            publish_tuning(*chosen.split(":"))
