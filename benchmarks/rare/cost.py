"""The CPU time of one point at 1e-8, in ordinary trials of the same filter. Both are timed in this process."""

import time

import pandas as pd

import tbdrun
from benchmarks.common import hardware, table
from benchmarks.rare.common import interval, point, report
from tbdrun.simulation.trial import Batch, Trials
from tbdrun.simulation.world import Kind

CASES = [("classic", "marginal"), ("sar", "pf")]
TIMED = 300  # ordinary trials before the point, and as many after


def ordinary_seconds(trials):
    began = time.process_time()
    trials.run(Batch(0, Kind.TARGET, 0, TIMED))
    return (time.process_time() - began) / TIMED


def row_of(name, label):
    trials = Trials(tbdrun.load_scenario(name, filters=[label]))
    trials.warm_up()
    before = ordinary_seconds(trials)
    began = time.process_time()
    found = point(name, label, 1e-8).summary.iloc[0]
    seconds = time.process_time() - began
    each = (before + ordinary_seconds(trials)) / 2
    rate = interval(found.pfa, found.pfa_low, found.pfa_high) if pd.isna(found.pfa_unreliable) else "unreliable"
    cost = f"{round(seconds / each, -2):,.0f}"
    return [
        f"{label} on {name}",
        f"{found.threshold:.2f}",
        rate,
        f"{found.weighted_trials:,}",
        f"{seconds:.0f}",
        cost,
    ]


def publish_rows(rows):
    header = ["Filter", "Threshold", "pfa", "Importance-sampled trials", "CPU seconds", "In ordinary trials"]
    intro = f"This is one point at 1e-8, with its pilot runs, tables and plots. Measured on {hardware()}."
    report("cost", intro, table(header, rows))


def main():
    publish_rows([row_of(*case) for case in CASES])
