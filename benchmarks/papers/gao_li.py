"""Gao and Li (2014): SAR track-before-detect against CFAR, by window and by particle count."""

import numpy as np
import pandas as pd

import tbdrun
from benchmarks.common import FIGURES, at_rate, curve, publish, row, select, study, table
from tbdrun.metrics.sensitivity import crossing
from tbdrun.models.model import Model
from tbdrun.models.window import Window
from tbdrun.report.style import log_axis, picture
from tbdrun.report.tables import figure, with_interval

# Pd, false reports, pfa, Pd at pfa 0.005 and RMSE at frame 16, from a separate prototype on the same geometry.
PROTOTYPE = {
    5: ("0.20", "0.11", "-", "-", "65"),
    7: ("0.62", "0.12", "0.025", "0.51", "30"),
    10: ("0.90", "0.035", "0.017", "0.87", "28"),
    14: ("0.99", "0.001", "-", "-", "45"),
    "many": ("0.69", "0.14", "0.036", "0.54", "13"),
}
TABLE_2 = {
    1: (0.42, 119.2),
    3: (0.83, 128.1),
    5: (0.91, 132.3),
    9: (0.95, 144.2),
    32: (0.99, 317.5),
    "full": (1, 1508.0),
}


def power_shares(sizes):
    """The share of the response's power in a window, averaged over the target's place in its cell."""
    sensor = Model(tbdrun.load_scenario("sar").truth()).sensor
    places = (np.indices((10, 10)).reshape(2, -1).T + 0.5) / 10 - 0.5
    whole = (sensor.render(places.T + np.array([[100], [16]]), np.ones(len(places))) ** 2).sum(axis=(1, 2))
    windows = [Window(sensor, size) for size in sizes if size != "full"]
    shares = [np.mean([(w.template(1, tuple(p)).values ** 2).sum() for p in places] / whole) for w in windows]
    return shares + [1.0] * ("full" in sizes)


def headline():
    usual = study("papers/sar", "sar", [5, 7, 10, 14], filters=["pf"], trials=1500, noise_trials=1500)
    sizes = {"filters.pf.particles": 250_000, "filters.pf.birth_particles": 250_000, "filters.pf.birth.cells": 1000}
    many = study("papers/sar-many", "sar", filters=["pf"], overrides=sizes, trials=300, noise_trials=300)
    rows = []
    for key, expected in PROTOTYPE.items():
        results, snr = (many, 7) if key == "many" else (usual, key)
        found = row(results.summary, snr_db=snr)
        ours = [with_interval(found, name) for name in ("pd", "false_report_rate", "pfa")]
        ours.append(with_interval(at_rate(results.roc, 0.005, snr_db=snr), "pd"))
        ours.append(with_interval(row(results.per_frame, snr_db=snr, frame=16), "rmse_position"))
        name = "7, 20 times the particles" if key == "many" else snr
        rows += [(name, f"ours, {found['trials']:,} trials", *ours), ("", "prototype", *expected)]
    header = ("SNR, dB", "Source", "Pd", "False reports", "pfa", "Pd at pfa 0.005", "RMSE at frame 16, m")
    publish("papers.md", "sar-prototype", table(header, rows))

    found, strict = row(usual.summary, snr_db=7), at_rate(usual.roc, 0.005, "false_report_rate", snr_db=7)
    rows = [
        ("Pd at 7 dB, p_exist above 0.5", 0.7, with_interval(found, "pd")),
        ("False-report rate there", 0.005, with_interval(found, "false_report_rate")),
        ("Pd at a false-report rate of 0.005", 0.7, with_interval(strict, "pd")),
        ("Position RMSE over declared frames, m", "under 16", with_interval(found, "rmse_position")),
        ("CPU time a trial, s", "131 (MATLAB, Xeon E5649)", figure(found["cpu_seconds_per_trial"], 2)),
    ]
    publish("papers.md", "sar-paper", table(("", "Paper", "Ours"), rows))
    tbdrun.replay(usual.folder, 0, FIGURES / "sar-clouds.png", snr_db=10, frames=[0, 4, 8, 16, 19])


def against_cfar():
    one_hit = {"filters.cfar-1-of-1": {"type": "cfar_kalman", "cell_pfa": 1e-6, "confirm": [1, 3]}}
    results = study("papers/sar-cfar", "sar", "3:20:1", overrides=one_hit, trials=200)
    curves = dict(tuple(results.summary.groupby("filter", sort=False)))
    with picture(FIGURES / "sar-snr.png", 10.5, 3.5) as drawing:
        left, right, last = drawing.subplots(1, 3)
        for index, (label, data) in enumerate(curves.items()):
            curve(left, data, "snr_db", "pd", index, label)
            curve(right, data[data["pd"] > 0.02], "snr_db", "rmse_position", index, label)
            late = select(results.per_frame, filter=label, frame=16)
            curve(last, late[late["pd"] > 0.05], "snr_db", "rmse_position", index, label)
        last.set(xlabel="SNR, dB", ylabel="RMSE at the target's last frame, m", ylim=(0, 120))
        left.plot(7, 0.7, "k*", markersize=9, label="Gao and Li's TBD")
        left.set(xlabel="SNR, dB", ylabel="Pd")
        right.set(xlabel="SNR, dB", ylabel="RMSE of all declared frames, m", ylim=(0, 220))
        drawing.legend(*left.get_legend_handles_labels(), loc="outside upper center", ncols=5)
    rows, tbd = [], curves["pf"]
    for label, data in curves.items():
        snrs = data["snr_db"].to_numpy()
        level = crossing(snrs, data["pd"].to_numpy() - tbd["pd"].to_numpy(), -0.02)
        beats = crossing(
            snrs, np.where(data["pd"] > 0.02, tbd["rmse_position"].to_numpy() - data["rmse_position"], -1), 0
        )
        half = with_interval(row(results.sensitivity, filter=label, pd=0.5), "snr_db", ".1f")
        meets = [("never" if np.isnan(v) else f"{v:.1f}") if "cfar" in label else "-" for v in (level, beats)]
        rows.append((label, half, *meets, with_interval(row(data, snr_db=14), "false_report_rate")))
    header = (
        "Filter",
        "SNR for Pd 0.5, dB",
        "Pd within 0.02 of pf from, dB",
        "RMSE below pf from, dB",
        "False reports at 14 dB",
    )
    publish("papers.md", "sar-cfar", table(header, rows))


def windows():
    key = "filters.pf.window"
    cheap = study("papers/sar-windows", "sar", filters=["pf"], vary={key: [1, 3, 5, 9]}, trials=400).summary
    dear = study("papers/sar-large-windows", "sar", filters=["pf"], vary={key: [32, "full"]}, trials=60).summary
    rows = [
        (
            size,
            paper[0],
            f"{share:.2f}",
            found["trials"],
            with_interval(found, "pd"),
            with_interval(found, "rmse_position"),
            paper[1],
            figure(found["cpu_seconds_per_trial"], 2),
        )
        for (size, paper), share, found in zip(
            TABLE_2.items(), power_shares(list(TABLE_2)), pd.concat([cheap, dear]).to_dict("records"), strict=True
        )
    ]
    header = ("Window", "Power share, paper", "Ours", "Trials", "Pd", "RMSE, m", "CPU s, paper", "Ours")
    publish("papers.md", "sar-windows", table(header, rows))


def particle_counts():
    scenario = tbdrun.load_scenario("sar").to_dict()
    totals, published = np.array([2500, 5000, 12_500, 25_000, 50_000, 100_000]), scenario["filters"]["pf"]
    scenario["filters"] = {
        str(n): {**published, "particles": n // 2, "birth_particles": n // 2} for n in totals.tolist()
    }
    summary = study("papers/sar-particles", scenario, trials=400).summary.assign(particles=totals)
    summary["cpu"] = 1000 * summary["cpu_seconds_per_trial"]
    with picture(FIGURES / "sar-particles.png", 9.6, 3) as drawing:
        labels = {"pd": "Pd at 7 dB", "rmse_position": "Position RMSE, m", "cpu": "CPU time a trial, ms"}
        for axes, (column, label) in zip(drawing.subplots(1, 3), labels.items(), strict=True):
            curve(axes, summary, "particles", column, 0, None)
            axes.set(xlabel="Particles, births included", ylabel=label, xscale="linear" if column == "cpu" else "log")
            if column != "cpu":
                log_axis(axes.xaxis)


def run():
    headline()
    against_cfar()
    windows()
    particle_counts()
