"""Fills in docs/measurements/recordings.md. Each part runs if its data is given; that page says where to get it.

python -m benchmarks.recordings --pulsed medium_tank.h5 --fmcw range_doppler.npy --nights DIR... --speed
python -m benchmarks.recordings --fields FILE... --films FILE... --sea FILE
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import ndimage

import tbdrun
from benchmarks.common import ROOT, hardware, publish, table
from tbdrun.recordings.cleaning.robust import robust_sigma
from tbdrun.recordings.cleaning.sky.field import StarFieldSurvey
from tbdrun.recordings.formats.reading import read_recording
from tbdrun.scenario.recording import RecordingSpec
from tbdrun.tracking.coordinates import as_cells, as_complex
from tbdrun.tracking.tracking import Tracking

PAGE = "recordings.md"
OUT = ROOT / "results" / "recordings"
PSF_SIGMA = 1.2
CLEARANCE = 10  # cells between a film's target and the part of it that counts as empty
INJECTED = 3  # in each field, one at a time
NIGHT = (67, 1400, 1400)
WALKER = {
    "name": "walker",
    "sensor": {"type": "image", "blur": [0.8, 1.4]},  # rows are range, and columns Doppler
    "noise": {"type": "exponential"},
    "recording": {"crop": "3:15,0:31", "clean": ["scale_frames"]},
    "assume": {
        "snr_db": 3,
        "fluctuation": "swerling1",
        "motion": {"type": "constant_velocity", "sigma": [0.5, 0.01]},
        "max_speed": 0.2,
        "p_birth": 1e-3,
        "p_death": 1e-4,
    },
    "filters": {"marginal": {"type": "marginal_pf", "threshold": {"p_exist": 0.9}}},
}


def track(scenario, frames, name, **options):
    return tbdrun.track(scenario, frames, out=OUT / name, overwrite=True, **options)


def follow(scenario, frames, truth=None, overrides=None, **options):
    """Run the filters as `track` does, without the pictures."""
    return Tracking(tbdrun.load_scenario(scenario, overrides), frames, truth, **options).run()


def on_target(rows, path):
    """Return each filter's share of frames declared on target. `path` is (frames, 2): a row and a column."""
    errors = np.hypot(*(rows[["y", "x"]].to_numpy() - path[rows["frame"]]).T)
    return (rows["detected"] & (errors <= 2)).groupby(rows["filter"], sort=False).mean()


def pointing_of(frames):
    return StarFieldSurvey(frames, np.arange(len(frames)), PSF_SIGMA, 0.1, []).pointing()


def with_target(frames, pointing, random, peak=2, within=(0.4, 0.6)):
    """Return the frames with a target of `peak` times the noise on a straight path among the stars, and its path."""
    noise = np.median([robust_sigma(step) for step in np.diff(frames, axis=0)]) / 2**0.5
    heading = random.uniform(0, 2 * np.pi)
    velocity = random.uniform(0.3, 1.0) * np.array([np.sin(heading), np.cos(heading)])
    middle = frames.shape[1:] * random.uniform(*within, 2)
    path = middle + np.outer(np.arange(len(frames)) - len(frames) // 2, velocity)
    path = as_cells(pointing.on_detector(as_complex(path.T))).T
    down, across = (
        np.exp(-((np.arange(size) - positions[:, None]) ** 2) / (2 * PSF_SIGMA**2))
        for size, positions in zip(frames.shape[1:], path.T, strict=True)
    )
    return np.float32(frames + peak * noise * down[:, :, None] * across[:, None]), path


def with_targets(frames, count, peak, random):
    pointing = pointing_of(frames)
    paths = []
    for _ in range(count):
        frames, path = with_target(frames, pointing, random, peak, within=(0.12, 0.88))
        paths.append(path)
    return frames, np.array(paths)


def fields(paths):
    """Measure false alarms and injected targets on real frames with no known moving object."""
    declared = []
    recovered = []
    for number, path in enumerate(paths):
        frames = read_recording(path, RecordingSpec()).frames
        declared.append(follow("telescope", path).summary.set_index("filter")["declared"])
        pointing = pointing_of(frames)
        for seed in range(INJECTED):
            injected, positions = with_target(frames, pointing, np.random.default_rng([seed, number]))
            recovered.append(on_target(follow("telescope", injected).rows, positions))
    lines = [
        [label, *(spread([shares[label] for shares in column]) for column in (declared, recovered))]
        for label in declared[0].index
    ]
    header = ["Filter", f"Declared, {len(declared)} empty fields", f"On target, {len(recovered)} injected targets"]
    publish(PAGE, "fields", table(header, lines))


def spread(shares):
    return f"{np.mean(shares):.1%} ({min(shares):.0%} to {max(shares):.0%})"


def films(paths):
    """Measure infrared films, each of which has its labels in a CSV file of the same name."""
    lines = []
    for path in paths:
        labels = path.with_suffix(".csv")
        (summary,) = follow("infrared", path, labels).summary.to_dict("records")
        height, width = read_recording(path, RecordingSpec(frames="0:1")).frames.shape[1:]
        _, columns, _ = np.loadtxt(labels, int, delimiter=",", skiprows=1).T
        sides = [(0, columns.min() - CLEARANCE), (columns.max() + CLEARANCE, width - 1)]
        crop = [(0, height - 1), max(sides, key=lambda side: np.diff(side))]
        (empty,) = follow("infrared", path, None, {"recording.crop": [list(map(int, span)) for span in crop]}).summary[
            "declared"
        ]
        lines.append([path.stem, *(f"{share:.0%}" for share in (summary["declared"], summary["pd_on_target"], empty))])
    publish(PAGE, "films", table(["Film", "Declared", "On target", "Declared, beside the target"], lines))


def sea(path):
    """Measure false alarms on the pulses of one range gate, cut into 32 segments that lie side by side as cells."""
    frames = np.load(path).reshape(32, -1).T
    half = len(frames) // 2
    halves = {"first": (0, half - 1), "second": (half, len(frames) - 1)}
    rate = {f"filters.{label}.threshold": {"pfa": 0.01} for label in tbdrun.load_scenario("range-time").filters}
    lines = []
    for name, other in (("first", "second"), ("second", "first")):
        overrides = rate | {"recording.frames": halves[name]}
        for origin, span in (("simulated noise", None), (f"the {other} half", "{}:{}".format(*halves[other]))):
            summary = follow("range-time", frames, None, overrides, calibrate_on=span).summary.set_index("filter")
            lines.append([name, origin, f"{summary['declared']['marginal']:.1%}"])
    publish(PAGE, "sea", table(["Half tracked", "Threshold from", "Declared"], lines))


def nights(name, folders, has_target):
    """Measure folders of FITS frames. One with a target also holds its truth.csv."""
    shares = {}
    for folder in folders:
        tracks = follow("telescope", folder, folder / "truth.csv" if has_target else None)
        for summary in tracks.summary.to_dict("records"):
            shares.setdefault(summary["filter"], []).append(summary["pd_on_target" if has_target else "declared"])
    rows = [[label, len(s), *(f"{f(s):.1%}" for f in (np.mean, min, max))] for label, s in shares.items()]
    publish(PAGE, name, table(["Filter", "Nights", "Mean", "Lowest", "Highest"], rows))


def pulsed(path):
    lines = []
    for label, rows in track("range-time", path, "pulsed", recording={"crop": "20:108"}).groupby("filter", sort=False):
        detected = rows["detected"].to_numpy()
        held = detected & rows["x"].between(57, 76).to_numpy()  # a multipath copy lies near point 48
        lines.append([label, detected[:200].sum(), detected.argmax(), f"{held[780:1181].mean():.1%}"])
    publish(PAGE, "pulsed", table(["Filter", "Declared before frame 200", "First declared", "Held in the fade"], lines))


def injection(path, trials):
    shared = {"frames": 40, "target.present": [10, 39], "sensor.cells": [89]}
    recorded = {"noise": {"type": "recorded", "path": str(path), "law": "rayleigh"}}
    recorded |= {"recording.crop": "20:108", "recording.frames": "0:199"}
    columns = []
    learnt = recorded | {"recording.learn_frames": "0:199"}
    for name, overrides in {"recorded": shared | recorded, "learnt": shared | learnt, "ideal": shared}.items():
        options = {"overrides": overrides, "trials": trials, "filters": ["marginal"], "jobs": 1, "overwrite": True}
        columns.append(tbdrun.sweep("range-time", "-2:10:2", noise_trials=trials, out=OUT / name, **options).summary)
    rows = [
        [f"{pair[0].snr_db:g}", *(f"{row.pd:.2f} [{row.pd_low:.2f}, {row.pd_high:.2f}]" for row in pair)]
        for pair in zip(*(summary.itertuples() for summary in columns), strict=True)
    ]
    rows.append(["no target", *(f"{summary['pfa'][0]:.3f}" for summary in columns)])
    publish(PAGE, "injection", table(["SNR, dB", "Recorded", "Recorded, with learn_frames", "Ideal noise"], rows))


def walker(path):
    """The reference is the brightest range bin of each frame as recorded. SNR is the median frame's peak."""
    maps = np.load(path)
    power = np.abs(maps[:, 3:16]) ** 2
    reference, peak = 3 + power.max(axis=2).argmax(axis=1), np.median(power.max(axis=(1, 2)))
    lines = []
    for snr_db in (None, 20, 12, 8):
        shares = []
        for seed in range(1 if snr_db is None else 5):
            noise = np.random.default_rng(seed).normal(size=(*maps.shape, 2)).view(complex)[..., 0]
            frames = maps if snr_db is None else maps + noise * np.sqrt(peak / 10 ** (snr_db / 10) / 2)
            rows = track(WALKER, frames, f"walker-{snr_db}")
            shares.append([rows["detected"].mean(), (rows["detected"] & (abs(rows["y"] - reference) <= 1.5)).mean()])
        lines.append([snr_db or "as recorded", *(f"{share:.1%}" for share in np.mean(shares, axis=0))])
    publish(PAGE, "walker", table(["SNR, dB", "Declared", "Declared, within 1.5 range bins"], lines))


def write_night(folder, shape):
    """Write FITS files of stars and ten targets on uneven pixels, with a changing sky, seeing and pointing."""
    from astropy.io import fits

    random = np.random.default_rng(0)
    count, *size = shape
    stars = size[0] * size[1] // 1000
    positions = random.uniform(0, size, (stars + 10, 2))
    fluxes = np.r_[500 * (1 + random.pareto(0.8, stars)), np.full(10, 2000)]
    velocities = np.r_[np.zeros((stars, 2)), random.uniform(-0.8, 0.8, (10, 2))]
    pointing = random.normal(0, 0.5, (count, 2)).cumsum(axis=0)
    gains = random.normal(1, 0.01, size)
    folder.mkdir()
    for number, sky in enumerate(np.linspace(2000, 4000, count)):
        corners, fractions = np.divmod(positions + number * velocities + pointing[number], 1)
        light = np.zeros(size)
        for step in np.ndindex(2, 2):
            cells = (corners.astype(int) + step) % size
            np.add.at(light, tuple(cells.T), fluxes * np.where(step, fractions, 1 - fractions).prod(axis=1))
        light = gains * (sky + ndimage.gaussian_filter(light, random.uniform(1.0, 1.3)))
        counts = random.normal(light, np.sqrt(light)).clip(0, 2**16 - 1)
        fits.writeto(folder / f"{number:03}.fits", counts.astype(np.uint16))


def measured(*arguments):
    """Return the wall seconds, CPU seconds and peak bytes of a command, in a process of its own."""
    began = time.perf_counter()
    with subprocess.Popen([sys.executable, "-m", "tbdrun", *map(str, arguments)], stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"tbdrun {arguments[0]} failed")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return time.perf_counter() - began, usage.ru_utime + usage.ru_stime, peak


def speed():
    lines = []
    with tempfile.TemporaryDirectory() as folder:
        night = Path(folder) / "night"
        write_night(night, NIGHT)
        for scenario in ("telescope", "survey"):
            out = OUT / f"speed-{scenario}"
            command = ["track", scenario, night, "--out", out, "--overwrite"]
            measured(*command, "--frames", "0:9", "--crop", "0:399,0:399")  # compiles the kernels
            wall, cpu, peak = measured(*command)
            filters = tbdrun.load_results(out).summary["cpu_seconds"].sum()
            seconds = (f"{value:.0f}" for value in (wall, cpu, filters))
            lines.append([scenario, *seconds, f"{peak / 1e9:.2f}", f"{peak / (4 * np.prod(NIGHT)):.1f}"])
    header = ["Scenario", "Wall s", "CPU s", "CPU s in the filters", "Peak GB", "Peak, times the frames"]
    publish(PAGE, "speed", f"{table(header, lines)}\n{hardware()}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nights", type=Path, nargs="+", help="folders with a target and truth.csv")
    parser.add_argument("--empty-nights", type=Path, nargs="+", help="folders with no target")
    parser.add_argument("--fields", type=Path, nargs="+", help="real star fields with no target")
    parser.add_argument("--films", type=Path, nargs="+", help="infrared films, each with a CSV of labels beside it")
    parser.add_argument("--sea", type=Path, help="complex pulses of one range gate")
    parser.add_argument("--pulsed", type=Path)
    parser.add_argument("--fmcw", type=Path)
    parser.add_argument("--speed", action="store_true", help="time and memory on a synthetic night; needs no data")
    parser.add_argument("--trials", type=int, default=100)
    given = parser.parse_args()
    if given.fields:
        fields(given.fields)
    if given.films:
        films(given.films)
    if given.sea:
        sea(given.sea)
    if given.nights:
        nights("nights", given.nights, has_target=True)
    if given.empty_nights:
        nights("empty-nights", given.empty_nights, has_target=False)
    if given.pulsed:
        pulsed(given.pulsed)
        injection(given.pulsed.resolve(), given.trials)
    if given.fmcw:
        walker(given.fmcw)
    if given.speed:
        speed()


if __name__ == "__main__":
    main()
