"""Fills in docs/measurements/several-targets.md: python -m benchmarks.several [PART ...] [--field FILE]

`tune` prints the keys of `cfar_gnn` that give the least GOSPA on `crossing`, on a seed that no figure uses.
"""

import argparse
import time
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter

import tbdrun
from benchmarks import choosing
from benchmarks.common import ROOT, hardware, keep, publish, table, without_pictures
from benchmarks.recordings import with_targets
from tbdrun.metrics.sets import Rules, score_sets, squared_gospa
from tbdrun.recordings.formats.reading import read_recording
from tbdrun.report.tables import figure, with_interval
from tbdrun.scenario.recording import RecordingSpec
from tbdrun.simulation.trial import Batch, Trials
from tbdrun.simulation.world import Kind
from tbdrun.tracking.tracking import Tracking

PAGE = "several-targets.md"
OUT = ROOT / "results" / "several"
TUNING = {"seed": 777, "trials": 24}
CHOICES = {
    "cell_pfa": [1e-4, 1e-3, 3e-3, 1e-2, 3e-2, 0.1],
    "p_detect": [0.5, 0.7, 0.8, 0.9, 0.97],
    "error": [0.3, 0.45, 0.6, 0.8, 1.0],
    "strength_weight": [0, 1.0, 2.0, 3.0, 4.5],
    "training": [4, 8, 16, 32],
}
THRESHOLDS = (-1, 0, 1, 2, 3, 4, 5, 6)
LARGE = {
    "frames": 40,
    "snr_db": 6,
    "noise": "gaussian",
    "sensor": {"type": "image", "blur": 1},
    "targets": {"max_speed": 1, "motion": {"type": "constant_velocity", "q": 0.001}},
    "assume": {"p_death": 0.02},
    "filters": {"multi": "multi_bernoulli"},
}
BIRTHS_PER_CELL = 2e-6
INJECTED = 10


def scored(outcome, scenario, threshold):
    """Return the columns of `score_sets` for the one filter of an outcome, as (trials, frames)."""
    rules = Rules.of(scenario)
    found = []
    for trial in range(outcome.batch.start, outcome.batch.stop):
        own = (
            {name: v[rows["trial"] == trial] for name, v in rows.items()} for rows in (outcome.tracks, outcome.targets)
        )
        found.append(score_sets(*own, scenario.frames, threshold, rules))
    return {name: np.array([one[name] for one in found]) for name in found[0]}


def crossing():
    results = tbdrun.sweep("crossing", [3, 6, 9, 30], noise_trials=40, out=OUT / "crossing", overwrite=True)
    keep("several/crossing", results.summary)
    parts = ("gospa_localisation", "gospa_missed", "gospa_false")
    rows = [
        [
            *(f"{row['snr_db']:g}", row["filter"], with_interval(row, "gospa", ".2f")),
            *(", ".join(f"{row[name]:.2f}" for name in parts), f"{row['pd_on_target']:.3f}"),
            *(with_interval(row, "switches", ".1f"), figure(row["pfa"], 2)),
        ]
        for row in results.summary.to_dict("records")
    ]
    header = ["SNR, dB", "Filter", "GOSPA, cells", "Localisation, missed, false", "On target", "Switches", "pfa"]
    publish(PAGE, "crossing", table(header, rows))


def one():
    """Compare the two filters on one target. Both see the same frames, so the gap is surer than either figure."""
    rows = []
    for name, snrs, trials in (("classic", [2, 3, 4], 500), ("sar", [6.2, 7.2], 200)):
        marginal = tbdrun.load_scenario(name).to_dict()["filters"]["marginal"]
        multi = {"type": "multi_bernoulli"} | {key: marginal[key] for key in ("window", "assume") if key in marginal}
        options = {
            "overrides": {"filters": {"marginal": marginal, "multi": multi}},
            "trials": trials,
            "noise_trials": 2 * trials,
        }
        summary = tbdrun.sweep(name, snrs, pfa=choosing.PFA, out=OUT / name, overwrite=True, **options).summary
        keep(f"several/one-{name}", summary)
        needed = [np.interp(0.5, own["pd"], own["snr_db"]) for _, own in summary.groupby("filter", sort=False)]
        rows.append([name, trials, *(f"{snr:.2f}" for snr in needed), f"{needed[1] - needed[0]:+.2f}"])
    publish(PAGE, "one", table(["Scenario", "Trials", "marginal_pf, dB", "multi_bernoulli, dB", "Gap"], rows))


def snr_for_half_held(name, scenario, snrs, overrides, others=0):
    """Return the SNR at which each filter holds a target in half of its frames. `others` are targets that are sure."""
    options = {"trials": 60, "noise_trials": 150, "pfa": choosing.PFA, "overwrite": True}
    summary = tbdrun.sweep(scenario, snrs, overrides=overrides, out=OUT / name, **options).summary
    held = summary.assign(held=(1 + others) * summary["pd_on_target"] - others)
    return [np.interp(0.5, own["held"], own["snr_db"], np.nan, np.nan) for _, own in held.groupby("filter", sort=False)]


def faint():
    """Compare the two filters where a faint target is hardest for a filter of several."""
    filters = {"marginal": {"type": "marginal_pf", "particles": 4000}, "multi": "multi_bernoulli"}
    wide = {"filters": filters, "assume.snr_db": [-8, 22], "assume.snr_db_offset": None}
    alone = snr_for_half_held("wide", "sonar", [-8, -6.5, -5], wide)

    target = tbdrun.load_scenario("sonar").to_dict()["target"]
    loud = target | {"start": {"x": 10, "vx": 0}, "snr_db_offset": 25}
    pair = wide | {"filters": {"multi": "multi_bernoulli"}, "target": None, "targets": [target, loud]}
    beside = snr_for_half_held("beside", "sonar", [-8, -6.5, -5], pair, others=1)

    filters = {
        "marginal": tbdrun.load_scenario("telescope").to_dict()["filters"]["marginal"],
        "multi": "multi_bernoulli",
    }
    steady = {"target.motion.sigma": [0.01, 0.001], "target.start.vx": [-0.3, 0.3], "target.start.vy": [-0.3, 0.3]}
    long = steady | {"filters": filters, "frames": 100, "target.present": [0, 99], "assume.snr_db": [-8, 16]}
    slow = snr_for_half_held("long", "telescope", [-7, -5, -3], long)

    cases = {
        "A prior 30 dB wide": alone,
        "Beside a target 25 dB louder": [alone[0], *beside],
        "50 frames to show": slow,
    }
    rows = [[name, f"{one:.1f}", f"{several:.1f}", f"{several - one:+.1f}"] for name, (one, several) in cases.items()]
    publish(PAGE, "faint", table(["Case", "marginal_pf, dB", "multi_bernoulli, dB", "Gap"], rows))


def large():
    rows = []
    for side, targets, count in ((1000, 100, 4), (2000, 400, 1)):
        settings = {
            "sensor.cells": [side, side],
            "targets.initial": targets,
            "assume.p_birth": BIRTHS_PER_CELL * side**2,
        }
        scenario = tbdrun.load_scenario(LARGE, settings)
        trials = Trials(scenario)
        trials.warm_up()
        outcome = trials.run(Batch(0, Kind.TARGET, 0, count))
        found = scored(outcome, scenario, 0)
        _, frames = trials.simulate(Kind.TARGET, 0)
        began = time.process_time()
        for frame in frames:
            gaussian_filter(frame, 1)
        yardstick = (time.process_time() - began) / len(frames)
        seconds = outcome.cpu_seconds.mean()
        false = found["gospa_false"].mean() / (scenario.gospa_cutoff**2 / 2)
        held = found["held"].sum() / found["targets"].sum()
        rows.append(
            [f"{side:,}²", targets, f"{held:.1%}", f"{false:.2f}", f"{1e3 * seconds:.0f}", f"{seconds / yardstick:.1f}"]
        )
    header = ["Cells", "Targets", "Held", "False estimates a frame", "CPU ms a frame", "In Gaussian filters"]
    publish(PAGE, "large", f"{table(header, rows)}\nMeasured on {hardware()}.")


def field(path):
    frames = read_recording(path, RecordingSpec()).frames
    rows = []
    for seed in range(4):
        injected, paths = with_targets(frames, INJECTED, 2.5, np.random.default_rng(seed))
        each = Tracking(tbdrun.load_scenario("survey", filters=["multi"]), injected).run().each
        tracks = [own for _, own in each[each["detected"]].groupby("label")]
        # For each track and target, the share of the track's frames that are on it.
        shares = np.array([
            np.mean(np.linalg.norm(own[["y", "x"]].to_numpy() - paths[:, own["frame"]], axis=2) <= 2, axis=1)
            for own in tracks
        ])  # fmt: skip
        is_on = shares > 0.5
        others = [own for own, on in zip(tracks, is_on, strict=True) if not on.any()]
        positions = "; ".join(f"({own['x'].iloc[0]:.0f}, {own['y'].iloc[0]:.0f}), {len(own)} frames" for own in others)
        rows.append([seed, f"{is_on.any(axis=0).sum()} of {INJECTED}", is_on.any(axis=1).sum(), positions])
    publish("recordings.md", "field", table(["Seed", "Targets found", "Their tracks", "Other tracks"], rows))


def tune():
    def least_gospa(keys):
        scenario = tbdrun.load_scenario("crossing", {**TUNING, "filters": {"gnn": {"type": "cfar_gnn", **keys}}})
        outcome = Trials(scenario).run(Batch(0, Kind.TARGET, 0, scenario.trials))
        return min((squared_gospa(scored(outcome, scenario, level)).mean() ** 0.5, level) for level in THRESHOLDS)

    bundled = tbdrun.load_scenario("crossing").to_dict()["filters"]["gnn"]
    keys = {key: bundled.get(key, values[0]) for key, values in CHOICES.items()}
    best = least_gospa(keys)
    before = None
    while keys != before:
        before = keys
        for key, values in CHOICES.items():
            for step in (1, -1):
                while 0 <= (index := values.index(keys[key]) + step) < len(values):
                    found = least_gospa(keys | {key: values[index]})
                    if found[0] > best[0] - 0.005:
                        break
                    best = found
                    keys = keys | {key: values[index]}
        print(f"GOSPA {best[0]:.3f} with {keys} and a threshold score of {best[1]}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--field", type=Path, help="a real star field, into which targets are injected")
    given = parser.parse_args()
    with without_pictures():
        for name in given.parts or ([] if given.field else ["crossing", "one", "faint", "large"]):
            {"crossing": crossing, "one": one, "faint": faint, "large": large, "tune": tune}[name]()
    if given.field:
        field(given.field)
