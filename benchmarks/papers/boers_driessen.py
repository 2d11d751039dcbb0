"""Boers and Driessen (2001): the likelihood-ratio test, on one frame and integrated."""

from benchmarks.common import FIGURES, at_rate, curve, publish, row, study, table
from tbdrun.report.style import log_axis, picture
from tbdrun.report.tables import with_interval

LABELS = ("single-frame", "five-frames", "five-frames-map")


def run():
    mode = {"type": "likelihood_ratio_pf", "particles": 20_000, "integrate": 5, "window": 3, "estimate": "map"}
    overrides = {"filters.five-frames-map": {**mode, "threshold": {"score": 0.5}}}
    results = study(
        "papers/range-doppler",
        "range-doppler",
        filters=LABELS,
        overrides=overrides,
        trials=1000,
        noise_trials=1000,
    )
    rows = []
    for label in LABELS:
        found = row(results.summary, filter=label)
        pd = with_interval(at_rate(results.roc, 0.01, filter=label), "pd")
        rows.append((label, pd, with_interval(found, "pd_on_target"), with_interval(found, "rmse_position")))
    header = ("Filter", "Pd at pfa 0.01", "Pd on target, at its own threshold", "RMSE there, m")
    publish("papers.md", "range-doppler", table(header, rows))
    with picture(FIGURES / "range-doppler.png", 5.5, 3.5) as drawing:
        axes = drawing.subplots()
        for index, label in enumerate(("single-frame", "five-frames")):
            curve(axes, results.roc.query("filter == @label and pfa > 0"), "pfa", "pd", index, label, marker="")
        axes.set(xscale="log", xlabel="pfa", ylabel="Pd at 7 dB")
        log_axis(axes.xaxis)
        axes.legend()
