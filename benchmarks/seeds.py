"""The README's figures, each beside the same from three other seeds with three times the trials."""

import sys

from benchmarks import choosing
from benchmarks.common import publish, row, table, without_pictures
from tbdrun.report.tables import figure, with_interval

SEEDS = (6006, 2026, 31)
STARTS = {"marginal": 5.75, "cfar-tuned": 7.25}  # dB, where each search begins


def figures(seed, size):
    """By name: the row that holds each, and its column."""
    scenario = choosing.candidates("sar") | {"seed": seed}
    trials = size * choosing.trials_for("sar", scenario)
    for label, start in STARTS.items():
        out = choosing.OUT / (f"sar-{seed}" if seed else "sar") / label
        found = choosing.at_half(choosing.search(scenario, label, start, trials, out))
        yield f"{label}: SNR for Pd 0.5, dB", (found, "snr_db")
    summary = choosing.sar_errors(size * choosing.DUEL_TRIALS, seed).summary
    for label in ("marginal", "pf"):
        for snr in (7, 14):
            yield f"{label}: settled error at {snr} dB, m", (row(summary, filter=label, snr_db=snr), "rmse_settled")


def main():
    with without_pictures():
        stated = dict(figures(0, 1))
        others = [dict(figures(seed, 3)) for seed in SEEDS]
    rows = []
    outside = []
    for name, (found, column) in stated.items():
        values = [other[name][0][column] for other in others]
        rows.append((name, with_interval(found, column), *map(figure, values)))
        outside += [name for value in values if not found[f"{column}_low"] <= value <= found[f"{column}_high"]]
    publish("checks.md", "seeds", table(("Figure on sar", "Seed 0", *(f"Seed {seed}" for seed in SEEDS)), rows))
    sys.exit("\n".join(f"Outside its interval: {name}" for name in outside) or 0)


if __name__ == "__main__":
    main()
