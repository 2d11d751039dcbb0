"""tbdrun against its peers: in turn, on the same frames, on one core, after warm-up.

With --publish the table goes into docs/measurements/speed.md. It exits 1 if a peer disagrees with tbdrun.
"""

import os
import sys

if hasattr(os, "sched_setaffinity"):  # before any library counts the cores
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"

import time

import numpy as np
from scipy.special import expit

import tbdrun
from benchmarks.common import hardware, publish, table
from benchmarks.peers import dense, jax_sar, plain, plain_radar_marginal, plain_several
from tbdrun.simulation.trial import Trials
from tbdrun.simulation.world import Kind

TRIALS = 30


def time_both(scenario, label, peer, simulate=None):
    """Return a trial's median CPU seconds for tbdrun and for the peer, and the mean and error of their answers' gap."""
    trials, times, gaps = Trials(scenario), [], []
    threshold = scenario.filters[label].fixed_threshold
    for trial in range(TRIALS + 2):
        began = time.process_time()
        _, frames = trials.simulate(Kind.TARGET, trial)
        began = began if simulate else time.process_time()
        output = trials.run_filter(label, Kind.TARGET, trial, frames)
        ours = expit(output.estimates[0] - threshold)
        if scenario.is_multi_target:  # the expected number of targets
            ours = np.bincount(output.tracks.frames, expit(output.tracks.scores), len(frames))
        our_time, rng = time.process_time() - began, np.random.default_rng(trial)
        began = time.process_time()
        if simulate:
            simulate(scenario, rng)  # timed, though both filters then take the same frames
        theirs = peer(frames, trial, rng)
        times.append((our_time, time.process_time() - began))
        if scenario.targets:
            theirs = [sum(p_exist for p_exist, *_ in tracks) for tracks in theirs]
        gaps.append(np.mean(ours - (theirs if scenario.targets else expit(theirs[0] - threshold))))
    error = np.std(gaps, ddof=1) / len(gaps) ** 0.5
    return *np.median(times[2:], axis=0), np.mean(gaps), error


def cases():
    """Yield each case's name, its peer, its units of work in a frame, and the arguments of `time_both`."""

    def numpy_peer(function, scenario, label):
        return (
            scenario,
            label,
            lambda frames, _, rng: function(scenario, label, frames.astype(np.result_type(frames, float)), rng),
        )

    sar, births, doppler = map(tbdrun.load_scenario, ("sar", "birth-proposals", "range-doppler"))
    in_jax = jax_sar.build(sar, "pf")
    whole_trial = (*numpy_peer(plain.bernoulli_sar, sar, "pf"), plain.simulate_sar)
    yield "sar `pf`, with its simulation", "NumPy and SciPy", 25_000, whole_trial
    yield "sar `pf`", "JAX", 25_000, (sar, "pf", lambda frames, trial, _: in_jax(frames, trial))
    yield "birth-proposals `brightest`", "NumPy", 20_000, numpy_peer(plain.existence_image, births, "brightest")
    single = numpy_peer(plain.likelihood_ratio_range_doppler, doppler, "single-frame")
    yield "range-doppler `single-frame`", "NumPy", 20_000, single
    clutter = tbdrun.load_scenario("birth-proposals", {"noise": {"type": "k", "shape": 1.5}})
    yield (
        "birth-proposals `brightest`, in K clutter",
        "NumPy",
        20_000,
        numpy_peer(plain.existence_image, clutter, "brightest"),
    )
    radar = numpy_peer(plain_radar_marginal.marginal, tbdrun.load_scenario("radar"), "marginal")
    yield "radar `marginal`", "NumPy and SciPy", 25_000, radar
    several = numpy_peer(plain_several.multi_bernoulli, tbdrun.load_scenario("crossing"), "multi")
    yield "crossing `multi`", "NumPy and SciPy", 64 * 64, several
    for cells in (80, 800):
        lattice = tbdrun.load_scenario("lattice", {"sensor.cells": [cells]})
        forward = dense.build_hmmlearn(lattice, "grid")
        arguments = (lattice, "grid", lambda frames, *_, forward=forward: forward(frames.astype(np.float64)))
        yield f"lattice `grid`, {cells} cells", "hmmlearn", cells, arguments


def main():
    rows, agreed = [], True
    for name, peer, work, arguments in cases():
        ours, theirs, gap, error = time_both(*arguments)
        agrees = abs(gap) < 4 * error + 1e-6
        agreed &= agrees
        per_unit = 1e9 * ours / (work * arguments[0].frames)
        ratio = f"{theirs / ours:.1f}"
        verdict = f"{gap:+.1g} ± {error:.1g}" + ("" if agrees else " DISAGREE")
        rows.append(
            (
                name.replace("`", ""),
                peer,
                f"{1e3 * ours:.3g}",
                f"{1e3 * theirs:{',.0f' if theirs > 0.1 else '.3g'}}",
                ratio,
                f"{per_unit:.1f}",
                verdict,
            )
        )
    header = ("Case", "Peer", "tbdrun, ms", "Peer, ms", "Ratio", "ns a particle (or cell) and frame", "Gap")
    features = os.environ.get("NUMBA_CPU_NAME", "the host's instructions")
    text = f"{table(header, rows)}\nMeasured on {hardware()}, with kernels compiled for {features}."
    if "--publish" in sys.argv:
        publish("speed.md", "peers", text)
    else:
        print(text)
    sys.exit(0 if agreed else 1)


if __name__ == "__main__":
    main()
