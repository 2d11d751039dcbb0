"""Fills in docs/measurements/stack.md: python -m benchmarks.stack [faint] [bends] [speed] [--fields FILE...]"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np

import tbdrun
from benchmarks.common import ROOT, hardware, publish, table, without_pictures
from benchmarks.peers import brute_stack
from benchmarks.recordings import NIGHT, measured, pointing_of, with_target, write_night
from tbdrun.filters import fixed_threshold
from tbdrun.filters.stack.paths import PathSpace
from tbdrun.numerics.random import Random
from tbdrun.numerics.threads import all_cores
from tbdrun.recordings.formats.reading import read_recording
from tbdrun.scenario.recording import RecordingSpec
from tbdrun.simulation.stepping import Stepper
from tbdrun.tracking.tracking import Tracking

PAGE = "stack.md"
OUT = ROOT / "results" / "stack"
PSF_SIGMA = 1.2
MAX_SPEED = 1.5
FIELD = (67, 112, 112)
PEAKS = (0.27, 0.31, 0.35, 0.39)
TRIALS = 100
BRUTE_ROWS = 32
INJECTED = 5  # in each real field, one at a time


def searcher(shape, **overrides):
    """Return `stack` of `telescope` for frames of this shape, and its default threshold."""
    keys = {"frames": shape[0], "sensor.cells": list(shape[1:]), "target.present": [0, shape[0] - 1]}
    scenario = tbdrun.load_scenario("telescope", keys | overrides, ["stack"])
    return Stepper(scenario, "stack"), fixed_threshold(scenario, "stack")


def field(peak, seed, shape=FIELD):
    """Return white noise with a mover of 0.3 to 1 cell a frame, and its rows and columns (2, frames)."""
    random = np.random.default_rng([seed, round(100 * peak)])
    heading = random.uniform(0, 2 * np.pi)
    velocity = random.uniform(0.3, 1) * np.array([np.sin(heading), np.cos(heading)])
    middle = shape[1:] * random.uniform(0.4, 0.6, 2)
    path = middle[:, None] + np.outer(velocity, np.arange(shape[0]) - (shape[0] - 1) / 2)
    down, across = (
        np.exp(-0.5 * ((np.arange(size) - at[:, None]) / PSF_SIGMA) ** 2)
        for size, at in zip(shape[1:], path, strict=True)
    )
    return np.float32(random.normal(size=shape) + peak * down[:, :, None] * across[:, None]), path


def on_path(tracks, path):
    """Return the best score of a track that is within 2 cells of a path in most frames, and the others' scores."""
    is_near = np.hypot(*(tracks.states[[2, 0]] - path[:, tracks.frames])) < 2
    scores = {label: tracks.scores[tracks.labels == label][0] for label in np.unique(tracks.labels)}
    own = [scores.pop(label) for label in list(scores) if 2 * is_near[tracks.labels == label].sum() > path.shape[1]]
    return max(own, default=0), list(scores.values())


def brute_on_path(frames, path):
    """Return brute force's best score within 2 cells of a path at both ends. The rest of the frame cannot matter."""
    middle, velocity = path.mean(axis=1), path[:, 1] - path[:, 0]
    velocities, (psi, phi, margin, shifts, least_phi) = brute_stack.prepared(frames, PSF_SIGMA, MAX_SPEED)
    down, across = (np.flatnonzero(np.abs(velocities - one) * (len(frames) - 1) / 2 < 2) for one in velocity)
    rows, columns = (
        margin + round(at) + np.arange(-1, 2)[:, None, None] + shifts[near]
        for at, near in zip(middle, (down, across), strict=True)
    )
    index = (np.arange(len(frames)), rows.reshape(-1, 1, len(frames)), columns.reshape(1, -1, len(frames)))
    return np.max(psi[index].sum(axis=2) / np.sqrt(np.maximum(phi[index].sum(axis=2), least_phi)))


def faint():
    """Find faint movers at 0.1 false tracks a field, beside brute force at a threshold of its own for that rate."""
    stepper, threshold = searcher(FIELD)
    empty = [field(0, seed)[0] for seed in range(TRIALS)]
    false = sum(np.sum(np.unique(stepper.run(Random(), [one]).tracks.scores) > threshold) for one in empty)
    maxima = [brute_stack.scores(one, PSF_SIGMA, MAX_SPEED)[0].max() for one in empty]
    brute_threshold = np.quantile(maxima, np.exp(-0.1))
    shares = []
    for peak in PEAKS:
        fields = (field(peak, seed) for seed in range(TRIALS))
        found = [(on_path(stepper.run(Random(), [f]).tracks, path)[0], brute_on_path(f, path)) for f, path in fields]
        shares.append(np.mean(np.array(found) > [threshold, brute_threshold], axis=0))
    rows = [
        [name, f"{level:.2f}", *(f"{share:.0%}" for share in own), f"{np.interp(0.5, own, PEAKS):.3f}"]
        for name, level, own in zip(
            ("stack", "Brute force"), (threshold, brute_threshold), np.transpose(shares), strict=True
        )
    ]
    header = ["", "Threshold", *(f"Peak {peak}" for peak in PEAKS), "Peak found half the time"]
    publish(PAGE, "faint", f"{table(header, rows)}\nIn {TRIALS} empty fields `stack` declared {false} tracks.")


def bends():
    """Compare `stack` with the particle filter as the path's acceleration noise grows."""
    rows = []
    for acceleration in (0, 0.01, 0.03, 0.1):
        keys = {"target.present": [0, 39], "target.motion.sigma": [0, acceleration], "sensor.cells": [64, 64]}
        keys |= {"target.start": {"x": [27, 37], "y": [27, 37], "vx": [-0.4, 0.4], "vy": [-0.4, 0.4]}}
        keys |= {"assume.motion.sigma": [0.02, max(acceleration, 0.002)], "assume.snr_db": [-8, 8]}
        keys |= {"filters.marginal.particles": 5000, "filters.marginal.birth_particles": 8000}
        options = {"filters": ["stack", "marginal"], "trials": 40, "noise_trials": 300, "pfa": 0.03, "overwrite": True}
        found = tbdrun.sweep("telescope", [-10, -8, -6, -4, -2, 0, 4], overrides=keys, out=OUT / "bends", **options)
        needed = {
            label: np.interp(0.5, np.maximum.accumulate(own["pd_on_target"]), own["snr_db"], np.nan, np.nan)
            for label, own in found.summary.groupby("filter")
        }
        departure = acceleration * (40**3 / 420) ** 0.5  # of an integrated random walk from its least-squares line
        snrs = ("over 4" if np.isnan(needed[label]) else f"{needed[label]:.1f}" for label in ("stack", "marginal"))
        rows.append([acceleration, f"{departure:.1f}", *snrs])
    header = ["Velocity change a frame, RMS", "RMS departure from a line, cells", "stack, dB", "marginal, dB"]
    publish("../guides/choosing-a-filter.md", "bends", table(header, rows))


def fields(paths):
    """Inject movers of 0.7 sigma into raw real frames with no known moving object."""
    scenario = tbdrun.load_scenario("telescope", filters=["stack"])
    rows = []
    for number, path in enumerate(paths):
        frames = read_recording(path, RecordingSpec()).frames
        (empty,) = Tracking(scenario, path).run().summary.to_dict("records")
        pointing = pointing_of(frames)
        found = 0
        for seed in range(INJECTED):
            injected, positions = with_target(frames, pointing, np.random.default_rng([seed, number]), 0.7)
            each = Tracking(scenario, injected).run().each.query("detected")
            found += 2 * np.sum(np.hypot(*(each[["y", "x"]].to_numpy() - positions[each["frame"]]).T) < 2) > len(frames)
        rows.append([path.name.partition(".")[0], empty["tracks"], empty["negated_tracks"], f"{found} of {INJECTED}"])
    publish(PAGE, "fields", table(["Field", "Tracks", "In the negated frames", "Injected movers found"], rows))


def search_cost(shape):
    """Return the paths, and the wall and CPU seconds, of one search of noise."""
    stepper, _ = searcher(shape)
    frames = np.random.default_rng(0).standard_normal(shape, np.float32)
    stepper.run(Random(), [frames[:3]])
    began = time.perf_counter()
    with all_cores(frames[0].size):
        seconds = stepper.run(Random(), [frames]).cpu_seconds.sum()
    wall = time.perf_counter() - began
    return PathSpace(stepper.filter.model, np.full(2, PSF_SIGMA), np.arange(shape[0])).count, wall, seconds


def brute_cost():
    """Return brute force's paths on the night, and its CPU seconds, scaled up from a strip."""
    strip = np.random.default_rng(0).standard_normal((NIGHT[0], BRUTE_ROWS, NIGHT[2]), np.float32)
    velocities, arguments = brute_stack.prepared(strip, PSF_SIGMA, MAX_SPEED)
    for rows in (1, BRUTE_ROWS):
        began = time.process_time()
        brute_stack.search(*arguments, *(np.zeros((rows, NIGHT[2]), kind) for kind in (np.float32, np.int32)))
    return velocities.size**2 * NIGHT[1] * NIGHT[2], (time.process_time() - began) * NIGHT[1] / BRUTE_ROWS


def on_a_night():
    with tempfile.TemporaryDirectory() as folder:
        night = Path(folder) / "night"
        write_night(night, NIGHT)
        command = ["track", "survey", night, "--filter", "stack", "--out", OUT / "night", "--overwrite"]
        measured(*command, "--frames", "0:9", "--crop", "0:399,0:399")  # compiles the kernels
        _, _, peak = measured(*command)
        began = time.process_time()
        Tracking(tbdrun.load_scenario("survey", filters=["stack"]), night)
        cleaning = time.process_time() - began
    (found,) = tbdrun.load_results(OUT / "night").summary.to_dict("records")
    return (
        f"On a synthetic night of that size with ten movers, the search takes {found['cpu_seconds']:.0f} CPU s, and "
        f"reading and cleaning {cleaning:.0f}. It lists {found['tracks']} tracks, and {found['negated_tracks']} in the "
        f"negated frames. The command's peak memory is {peak / (4 * np.prod(NIGHT)):.1f} times the frames."
    )


def speed():
    whole = on_a_night()  # first, as a child process inherits its parent's peak memory
    count, height, width = NIGHT
    shapes = {
        "stack": NIGHT,
        "Four times the area": (count, 2 * height, 2 * width),
        "Twice the frames": (2 * count, height, width),
    }
    costs = {name: search_cost(shape) for name, shape in shapes.items()}
    brute_paths, brute_seconds = brute_cost()
    costs["Brute force"] = (brute_paths, np.nan, brute_seconds)
    rows = [
        [
            name,
            f"{paths:.2g}",
            "-" if np.isnan(wall) else f"{wall:.1f}",
            f"{cpu:.1f}",
            f"{paths / cpu:.2g}",
            f"{cpu / costs['stack'][2]:.1f}",
        ]
        for name, (paths, wall, cpu) in costs.items()
    ]
    header = ["", "Paths", "Wall s", "CPU s", "Paths a CPU second", "CPU, times stack's"]
    publish(PAGE, "speed", f"{table(header, rows)}\n{whole}\n\n{hardware()}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--fields", type=Path, nargs="+", help="real star fields with no target")
    given = parser.parse_args()
    parts = {part.__name__: part for part in (faint, bends, speed)}
    with without_pictures():
        for chosen in given.parts or ([] if given.fields else parts):
            parts[chosen]()
    if given.fields:
        fields(given.fields)
