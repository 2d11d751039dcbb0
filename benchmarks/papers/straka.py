"""Straka, Simandl and Dunik (2009): errors in the frames after birth, for each proposal."""

import numpy as np

from benchmarks.common import FIGURES, curve, publish, row, study, table
from tbdrun.metrics.intervals import Ratio, columns
from tbdrun.report.style import picture
from tbdrun.report.tables import figure, with_interval

SNRS = (0.69, 6.71, 10.23)
LABELS = ("uniform", "brightest", "mixed", "gm")
AFTER_BIRTH = range(6, 11)


def early_rmse(rows, *components):
    squares = sum((rows[name] - rows[f"true_{name}"]) ** 2 for name in components)
    ratio = Ratio()
    ratio.add(squares.groupby(rows["trial"]).mean().to_numpy(), np.ones(1))
    return with_interval({name: float(value) for name, value in columns("rmse", ratio.root()).items()}, "rmse")


def run():
    mixed = {
        "type": "existence_pf",
        "particles": 20_000,
        "birth": {"type": "mixed"},
        "window": 5,
        "threshold": {"p_exist": 0.6},
    }
    results = study(
        "papers/birth-proposals",
        "birth-proposals",
        SNRS,
        overrides={"filters.mixed": mixed},
        filters=LABELS,
        trials=1000,
    )
    early, rows = results.trials().query("frame in @AFTER_BIRTH"), []
    for snr in SNRS:
        unit = row(results.summary, snr_db=snr, filter="brightest")["cpu_seconds_per_trial"]
        for label in LABELS:
            found, frames = (
                row(results.summary, snr_db=snr, filter=label),
                early.query("snr_db == @snr and filter == @label"),
            )
            cpu = f"{figure(1000 * found['cpu_seconds_per_trial'])} ({found['cpu_seconds_per_trial'] / unit:.2f})"
            rows.append(
                (
                    snr,
                    label,
                    early_rmse(frames, "x", "y"),
                    early_rmse(frames, "amplitude"),
                    with_interval(found, "pd", ".3f"),
                    cpu,
                )
            )
    header = (
        "SNR, dB",
        "Proposal",
        "Position RMSE, cells",
        "Amplitude RMSE",
        "Pd",
        "CPU ms (over brightest)",
    )
    publish("papers.md", "birth-proposals", table(header, rows))

    with picture(FIGURES / "birth-proposals.png", 9.6, 5.4) as drawing:
        panels = drawing.subplots(2, 3, sharex=True, sharey="row")
        for column, snr in enumerate(SNRS):
            for index, label in enumerate(LABELS):
                data = results.per_frame.query("snr_db == @snr and filter == @label and target_trials > 0")
                curve(panels[0, column], data, "frame", "rmse_position_all", index, label)
                curve(panels[1, column], data, "frame", "rmse_amplitude_all", index, label)
            panels[0, column].set_title(f"{snr} dB")
            panels[1, column].set(xlabel="Frame", xticks=range(6, 22, 3))
        panels[0, 0].set_ylabel("Position RMSE, cells")
        panels[1, 0].set_ylabel("Amplitude RMSE")
        panels[0, 2].legend()
