"""Bruno and Moura: the grid filter in Gaussian noise and in K and Weibull clutter."""

import numpy as np
from scipy import special, stats

import tbdrun
from benchmarks.common import FIGURES, at_rate, curve, publish, row, select, study, table
from tbdrun.metrics.intervals import Ratio, columns
from tbdrun.report.style import COLOURS, picture
from tbdrun.report.tables import with_interval

SNRS = (3, 6, 10)
WEIBULL = {"noise.type": "weibull", "snr_db": 7}  # the paper's 10 dB, read as power per quadrature


def exact_cell(rows, **where):
    rows = select(rows, **where)
    counts = rows.assign(exact=rows["cell_error"] == 0).groupby("trial")[["exact", "present"]].sum()
    share = Ratio()
    share.add(counts["exact"].to_numpy(), counts["present"].to_numpy())
    return with_interval(
        {name: float(value) for name, value in columns("share", share.share()).items()}, "share", ".3f"
    )


def gaussian():
    results = study("papers/lattice", "lattice", SNRS, trials=2000, noise_trials=200)
    trials, rows = results.trials().query("not noise_only"), []
    for snr in SNRS:
        points = [at_rate(results.roc, rate, "false_report_rate", filter="grid", snr_db=snr) for rate in (0.01, 0.1)]
        ours = [f"{with_interval(point, 'pd', '.3f')} at {point['false_report_rate']:.2g}" for point in points]
        ours += [exact_cell(trials, filter=label, snr_db=snr) for label in ("grid", "peak")]
        rows.append((snr, *ours))
    header = ("SNR, dB", "Pd at false reports 0.01", "at 0.1", "Exact cell, grid", "Exact cell, peak")
    publish("papers.md", "lattice", table(header, rows))

    long = {"sensor.cells": [300], "frames": 100, "target.p_birth": 1, "target.start": {"x": 20}}
    tracking = study("papers/lattice-300", "lattice", [10], overrides=long, trials=300)
    rows = [
        (found["filter"], with_interval(found, "rmse_position_all")) for found in tracking.summary.to_dict("records")
    ]
    publish("papers.md", "lattice-300", table(("Filter", "Position RMSE over all scans, cells"), rows))
    with picture(FIGURES / "lattice.png", 9.6, 3.7) as drawing:
        left, right = drawing.subplots(1, 2)
        for index, snr in enumerate(SNRS):
            data = results.roc.query("filter == 'grid' and snr_db == @snr")
            curve(left, data, "false_report_rate", "pd", index, f"{snr} dB", marker="")
        left.set(xlabel="False-report rate", ylabel="Pd", title="Figure 1: the grid filter's ROC")
        left.legend()
        draw_tracks(right, tracking, {"peak": ":", "kalman": "-.", "grid": "+"}, "Figure 2: 300 cells at 10 dB")


def draw_tracks(axes, results, styles, title):
    first = results.trials().query("trial == 0")
    for index, (label, style) in reversed(list(enumerate(reversed(styles.items())))):
        data = first[(first["filter"] == label) & first["detected"]]
        axes.plot(data["frame"], data["x"], style, color=COLOURS[index], label=label, linewidth=1, fillstyle="none")
    data = first[first["filter"] == "grid"]
    axes.plot(data["frame"], data["true_x"], "k-", linewidth=0.8, label="truth")
    axes.set(xlabel="Scan", ylabel="Cell", title=title)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))


def envelope_density(name, x):
    if name == "K":
        return 3 ** (2.5 / 2) * x**1.5 / (2**0.5 * special.gamma(1.5)) * special.kv(0.5, 3**0.5 * x)
    return stats.weibull_min.pdf(x, 1.5, scale=0.6777 ** (-1 / 1.5))


def clutter():
    rows, x = [], np.linspace(0.001, 6, 300)
    with picture(FIGURES / "clutter.png", 9.6, 6) as drawing:
        panels = drawing.subplots(2, 2, width_ratios=[2, 3])
        for index, (name, overrides) in enumerate({"K": {}, "Weibull": WEIBULL}.items()):
            results = study(f"papers/lattice-{name.lower()}", "lattice-k", overrides=overrides, trials=600)
            trials = results.trials()
            for label in ("grid", "mismatched", "peak"):
                found = row(results.summary, filter=label)
                rows.append((name, label, with_interval(found, "pd", ".3f"), exact_cell(trials, filter=label)))
            noise = tbdrun.generate("lattice-k", overrides={**overrides, "frames": 125}, noise_only=True)["frames"]
            panels[index, 0].hist(np.abs(noise).ravel(), np.linspace(0, 6, 41), density=True, color=COLOURS[5])
            panels[index, 0].plot(x, envelope_density(name, x), "k")
            panels[index, 0].set(xlabel="Envelope", title=f"Figure {3 + index}: 8,000 {name} samples")
            draw_tracks(panels[index, 1], results, {"grid": "o"}, f"Figure {5 + index}: tracking in {name} clutter")
    publish("papers.md", "clutter", table(("Clutter", "Filter", "Pd", "Exact cell"), rows))


def run():
    gaussian()
    clutter()
