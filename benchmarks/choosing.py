"""For each bundled scenario, the SNR at which each filter reaches Pd 0.5 at one false-alarm rate.

Name scenarios to run only those. `duel` runs the two direct comparisons of marginal_pf with the papers' filters.
"""

import shutil
import sys

import numpy as np
import pandas as pd

import tbdrun
from benchmarks.common import ROOT, at_rate, hardware, keep, publish, row, study, table
from tbdrun.report.tables import figure, with_interval
from tbdrun.scenario.bundled import bundled

PFA, STEP_DB, MANY = 0.01, 1.5, 100_000


def candidates(name):
    scenario = tbdrun.load_scenario(name).to_dict()
    if scenario["sensor"]["type"] != "lattice":  # on a lattice, grid is the converged filter
        window = max(spec.get("window", 0) for spec in scenario["filters"].values())
        converged = {"type": "marginal_pf", "particles": MANY, "birth_particles": MANY // 5}
        scenario["filters"]["converged"] = converged | ({"window": window} if window else {})
    if name == "range-doppler":
        scenario["filters"]["marginal"] = {
            "type": "marginal_pf",
            "particles": 10_000,
            "window": 3,
            "assume": {"p_initial": 0.5},
        }
        scenario["filters"]["converged"]["assume"] = {"p_initial": 0.5}
    return scenario


def search(name, scenario, label, snr):
    """Step toward Pd 0.5 until the sweep brackets it, interval included. Each step extends one folder."""
    out = ROOT / "results" / "choosing" / name / label
    shutil.rmtree(out, ignore_errors=True)
    frames = scenario["frames"]
    trials = int(np.clip(5000 / frames, 100, 250)) * (4 if "lattice" in name else 1)
    while True:
        results = tbdrun.sweep(scenario, snr, filters=[label], pfa=PFA, trials=trials, noise_trials=trials, out=out)
        summary = results.summary
        if summary["pd_high"].iloc[0] >= 0.5 and snr > -15:
            snr = summary["snr_db"].min() - STEP_DB
        elif summary["pd_low"].iloc[-1] < 0.5 and snr < 25:
            snr = summary["snr_db"].max() + STEP_DB * (2 if summary["pd"].iloc[-1] < 0.1 else 1)
        else:
            return results


def rank(name):
    scenario, rows, summaries = candidates(name), [], []
    start = round(scenario["snr_db"]) - 2
    for label in scenario["filters"]:
        results = search(name, scenario, label, start)
        found = row(results.sensitivity, pd=0.5)
        usual = tbdrun.simulate(
            scenario,
            filters=[label],
            trials=int(results.summary["trials"][0]),
            pfa=PFA,
            noise_trials=int(results.summary["trials"][0]),
            out=results.folder,
        )
        there = row(usual.summary, snr_db=scenario["snr_db"])
        if not rows:  # the others lie near the first, and mostly above it
            start = round(found["snr_db"] * 2) / 2 - 0.75
        summaries.append(usual.summary)
        cells = (
            with_interval(there, "pd", ".2f"),
            with_interval(there, "rmse_position"),
            figure(1000 * there["cpu_seconds_per_trial"], 2),
        )
        rows.append(
            (found["snr_db"], label, scenario["filters"][label]["type"], with_interval(found, "snr_db", ".1f"), *cells)
        )
    keep(f"choosing/{name}", pd.concat(summaries))
    unit = tbdrun.load_scenario(name).sensor.unit
    header = (
        "Filter",
        "Type",
        "SNR for Pd 0.5, dB",
        f"Pd at {scenario['snr_db']:g} dB",
        f"RMSE there, {unit}",
        "CPU ms",
    )
    publish("choosing-a-filter.md", name, table(header, [cells[1:] for cells in sorted(rows)]))


def duel():
    results = study("choosing/sar-duel", "sar", [7, 10, 14], filters=["pf", "marginal"], trials=1000, noise_trials=1000)
    rows = [
        (
            f"{found['snr_db']:g}",
            found["filter"],
            with_interval(
                row(results.per_frame, filter=found["filter"], snr_db=found["snr_db"], frame=16), "rmse_position"
            ),
            with_interval(at_rate(results.roc, 0.005, filter=found["filter"], snr_db=found["snr_db"]), "pd", ".3f"),
            f"{found['collapsed']:.0%}",
            figure(1000 * found["cpu_seconds_per_trial"]),
        )
        for found in results.summary.to_dict("records")
    ]
    header = ("SNR, dB", "Filter", "RMSE at frame 16, m", "Pd at pfa 0.005", "Collapsed frames", "CPU ms")
    publish("choosing-a-filter.md", "sar-duel", table(header, rows))

    results = study(
        "choosing/birth-duel", "birth-proposals", filters=["marginal", "gm"], trials=2000, noise_trials=2000, pfa=PFA
    )
    rows = [
        (
            found["filter"],
            with_interval(found, "pd", ".3f"),
            with_interval(found, "pfa"),
            figure(1000 * found["cpu_seconds_per_trial"]),
        )
        for found in results.summary.to_dict("records")
    ]
    gap = with_interval(results.differences.iloc[0], "pd_difference", "+.3f")
    text = f"{table(('Filter', 'Pd', 'pfa', 'CPU ms'), rows)}\nThe paired difference in Pd is {gap}."
    publish("choosing-a-filter.md", "birth-duel", text)


if __name__ == "__main__":
    for chosen in sys.argv[1:] or ["duel", *bundled()]:
        duel() if chosen == "duel" else rank(chosen)
    publish("choosing-a-filter.md", "hardware", f"Measured on {hardware()}.")
