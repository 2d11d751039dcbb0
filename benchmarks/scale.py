"""How time and memory grow, how long the command takes to start, and where the time goes."""

import cProfile
import gc
import os
import pstats
import re
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np
from numba.core.registry import CPUDispatcher

import tbdrun
from benchmarks.common import hardware, publish, table
from tbdrun.simulation.trial import Batch, Trials
from tbdrun.simulation.world import Kind

SMALL = ("lattice", "--filter", "grid", "--set", "frames=20", "--set", "sensor.cells=[16]")


def command(*arguments, environment=None):
    """Return the wall seconds and the peak memory in MB of the real command, run in a scratch folder."""
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        process = subprocess.Popen(
            [sys.executable, "-m", "tbdrun", *map(str, arguments)], cwd=folder, env=environment, **quiet
        )
        peak = 0
        while process.poll() is None:  # its rusage would start from this process's own peak
            with suppress(OSError, TypeError):
                peak = int(re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1])
            time.sleep(0.01)
        if process.returncode:
            raise SystemExit(f"tbdrun {arguments} failed")
        return time.perf_counter() - began, peak / 1024


def trial_seconds(name, label, overrides, count=3):
    """Return the least CPU time of a trial, with its simulation."""
    trials, times = Trials(tbdrun.load_scenario(name, overrides, [label])), []
    trials.warm_up()
    for trial in range(count):
        outcome = trials.run(Batch(0, Kind.TARGET, trial, trial + 1))
        times.append(outcome.seconds)
    return min(times)


def growth():
    rows = []
    for count in (25_000, 100_000, 1_000_000):
        seconds = trial_seconds(
            "sar", "pf", {f"filters.pf.{key}": count // 2 for key in ("particles", "birth_particles")}
        )
        rows.append((f"{count:,} particles", f"{1e9 * seconds / (20 * count):.1f} ns a particle and frame"))
    for frames in (20, 200, 2000):
        seconds = trial_seconds("sar", "pf", {"frames": frames})
        rows.append((f"{frames:,} frames", f"{1e3 * seconds / frames:.2f} ms a frame"))
    for side in (512, 1024, 2048):
        seconds = trial_seconds("sar", "pf", {"sensor.cells": [side, side]})
        rows.append((f"{side} x {side} cells", f"{1e9 * seconds / (20 * side**2):.1f} ns a cell and frame"))
    _, memory = command("simulate", "sar", "--set", "sensor.cells=[2048,2048]", "--trials", 2, "--jobs", 1)
    note = f"With all three filters at 2048 x 2048 cells, the process peaks at {memory:,.0f} MB."
    publish("speed.md", "growth", f"{table(('sar pf with', 'Unit cost'), rows)}\n{note}")


def trials():
    command("simulate", *SMALL, "--trials", 1)
    runs = {count: command("simulate", *SMALL, "--trials", count, "--jobs", 1) for count in (1, 10_000, 100_000)}
    rows = [(f"{count:,}", f"{seconds:.1f}", f"{memory:.0f}") for count, (seconds, memory) in runs.items()]
    publish("speed.md", "trials", table(("Trials", "Wall seconds", "Peak memory, MB"), rows))


def workers():
    study = ("simulate", "sar", "--filter", "pf", "--trials")
    command(*study, 1)
    count = 8000
    one, two = (command(*study, count, "--jobs", jobs)[0] for jobs in (1, 2))
    rows = [(f"{count:,}", f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f}")]
    publish("speed.md", "workers", table(("Trials of sar pf", "One worker, s", "Two workers, s", "Ratio"), rows))


def start_up():
    rows = [("tbdrun --help", f"{np.median([command('--help')[0] for _ in range(5)]):.2f}")]
    for name in ("sar", "lattice", "classic"):
        with tempfile.TemporaryDirectory() as cache:
            environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
            first, *warm = (command("simulate", name, "--trials", 1, environment=environment)[0] for _ in range(4))
        rows += [
            (f"{name}, one trial, first run", f"{first:.1f}"),
            (f"{name}, one trial, warm", f"{np.median(warm):.1f}"),
        ]
    publish("speed.md", "start-up", table(("Command", "Wall seconds"), rows))


def seconds_by_kernel(profiler):
    compiled = {cProfile.label(one.py_func.__code__) for one in gc.get_objects() if type(one) is CPUDispatcher}
    found = Counter()
    for label, (_, _, seconds, *_) in pstats.Stats(profiler).stats.items():
        if label in compiled:
            found[label[-1].lstrip("_")] += seconds
    return found


def profile():
    """Publish each kernel's share of a trial. The profiler slows Python, so the total is from a run without it."""
    rows = []
    for name, label in (
        ("sar", "pf"),
        ("sar", "marginal"),
        ("sar", "cfar-tuned"),
        ("birth-proposals", "brightest"),
        ("range-doppler", "single-frame"),
        ("radar", "marginal"),
        ("radar", "cfar-tuned"),
        ("crossing", "multi"),
        ("crossing", "gnn"),
        ("sonar", "viterbi"),
        ("lattice", "grid"),
    ):
        runner, batch, profiler = (
            Trials(tbdrun.load_scenario(name, filters=[label])),
            Batch(0, Kind.TARGET, 0, 20 if name in ("radar", "crossing") else 100),
            cProfile.Profile(),
        )
        runner.run(batch._replace(stop=2))
        whole = runner.run(batch).seconds
        profiler.runcall(runner.run, batch)
        kernels = seconds_by_kernel(profiler)
        largest = kernels.most_common(4)
        shares = ", ".join(f"{function} {seconds / whole:.0%}" for function, seconds in largest)
        others = sum(seconds for _, seconds in kernels.most_common()[4:])
        rows.append(
            (
                f"{name} {label}",
                shares,
                f"{others / whole:.0%}",
                f"{1 - sum(kernels.values()) / whole:.0%}",
            )
        )
    publish(
        "speed.md",
        "profile",
        table(("Trial, with simulation", "Largest kernels", "Other kernels", "Python and NumPy"), rows),
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (growth, trials, workers, start_up, profile)}
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
    publish("speed.md", "hardware", f"Measured on {hardware()}.")
