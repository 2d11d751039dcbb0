"""The multi-target filters, multi_bernoulli and cfar_gnn."""

from itertools import cycle

import numpy as np
import pytest
from scipy.special import expit, i0e

import tbdrun
from benchmarks.peers import plain_several
from benchmarks.several import scored
from tbdrun.filters.multi_bernoulli.interference import Interference, TrackSamples
from tbdrun.filters.multi_bernoulli.kernels import gaussians
from tbdrun.metrics.sets import squared_gospa
from tbdrun.models.model import Model
from tests.support import ECHOES, NOISES, RADAR, SAR, assert_mean, run, small

SENSORS = {
    "image": {"type": "image", "cells": [32, 32], "blur": 0.9},
    "sar": {**SAR, "cells": [64, 24]},
    "range_doppler": {"type": "range_doppler", "cells": [40, 12], "range_cell": 2, "doppler_cell": -0.25},
    "line": {"type": "image", "cells": [100], "blur": 0.9},
    "radar-2d": {**RADAR, "cells": [24, 20]},
}
NOISE_CASES = {
    name: (noise_case, {"fluctuation": name} if "swerling" in name else {}) for name, noise_case in NOISES.items()
}
NOISE_CASES |= {name: pair for name, pair in ECHOES.items() if "groups" not in name}
NOISE_CASES["rayleigh, any phase"] = (NOISES["rayleigh"], {"phase": "random"})
CUBE = {**RADAR, "cells": [16, 7, 14], "doppler_cell": -0.5}


def multi_target_scenario(sensor, noise_case, kind="multi_bernoulli", **overrides):
    noise, echo = NOISE_CASES[noise_case]
    targets = {"initial": 3, "max_speed": 0.5, "motion": {"type": "constant_velocity", "q": 1e-4}, **echo}
    data = {"frames": 10, "snr_db": 20, "sensor": sensor, "noise": noise, "targets": targets, "filters": {"f": kind}}
    return tbdrun.load_scenario(data | {"assume": {"p_birth": 0.02, "p_death": 0.02}}, overrides)


def scores(scenario, trials, threshold=0):
    return scored(run(scenario, trials).outcome, scenario, threshold)


@pytest.mark.parametrize(
    ("sensor", "noise_case"), [*zip(cycle(SENSORS.values()), NOISE_CASES), (CUBE, "rayleigh"), (CUBE, "scan 1")]
)
def test_bright_targets_get_one_track_each(sensor, noise_case):
    found = scores(multi_target_scenario(sensor, noise_case), 2)
    assert found["held"].sum() > 0.8 * found["targets"].sum()
    assert found["tracks_declared"].sum() < 1.15 * found["targets"].sum()


@pytest.mark.parametrize("sensor", [*SENSORS.values(), CUBE])
def test_cfar_gnn_follows_bright_targets(sensor):
    found = scores(
        multi_target_scenario(sensor, "complex_gaussian", {"type": "cfar_gnn", "cell_pfa": 1e-4, "training": 12}), 3
    )
    assert found["held"][:, 3:].sum() > 0.6 * found["targets"][:, 3:].sum()


@pytest.mark.parametrize(
    ("snr_db", "square", "square_sigma", "switches", "switches_sigma"),
    [(6, 1.385, 0.39, 0.75, 1.17), (9, 0.498, 0.17, 0.17, 0.54), (30, 0.00426, 0.00049, 0, 0)],
)
def test_crossing_is_as_good_as_its_reference(snr_db, square, square_sigma, switches, switches_sigma):
    """The references are the mean and the standard deviation of a trial's squared GOSPA and switches.

    They come from 300 trials with seed 1234. The tolerance is three standard errors by the reference's deviation, so
    that a lost track cannot widen it.
    """
    trials = 20
    found = scores(tbdrun.load_scenario("crossing", {"snr_db": snr_db}, ["multi"]), trials)
    assert squared_gospa(found).mean() < square + 3 * square_sigma / trials**0.5
    assert found["switches"].sum() / trials <= switches + 3 * switches_sigma / trials**0.5


def test_the_expected_number_of_targets_is_calibrated():
    target_model = {
        "births": 0.15,
        "p_death": 0.1,
        "max_speed": 0.5,
        "motion": {"type": "constant_velocity", "q": 0.001},
    }
    scenario = multi_target_scenario(SENSORS["image"], "gaussian", snr_db=6, frames=20, targets=target_model, assume={})
    outcome = run(scenario, 40).outcome
    declared = outcome.tracks["score"] > 0
    expected = np.bincount(outcome.tracks["trial"][declared], expit(-outcome.tracks["score"][declared]), 40)
    false = scored(outcome, scenario, 0)["gospa_false"].sum(axis=1) / 4.5
    assert_mean(false - expected, 0)


@pytest.mark.parametrize("noise_case", ["gaussian", "rayleigh", "swerling1"])
def test_a_known_neighbour_gives_the_exact_ratio(noise_case):
    model = Model(small("image", noise_case).truth())
    rows, columns = np.indices(model.sensor.shape)
    known, probe = (a * model.sensor.response(rows - 5.2, columns - x) for a, x in ((6.0, 6.1), (4.0, 7.4)))
    z = np.abs(known + probe + np.random.default_rng(0).normal(size=known.shape)) ** (
        2 if noise_case == "swerling1" else 1
    )
    densities = {
        "gaussian": lambda h: -((z - h) ** 2) / 8,
        "rayleigh": lambda h: np.log(i0e(2 * z * h / 3)) - (z - h) ** 2 / 3,
        "swerling1": lambda h: -z / (3 + h**2) - np.log(3 + h**2),
    }
    both = np.hypot(known, probe) if noise_case == "swerling1" else known + probe
    interference = Interference(model, "full", model_error=0)
    interference.load(z.astype(np.float32))
    interference.add(TrackSamples(np.ones(1), np.array([6.1, 0, 5.2, 0, 6.0]).reshape(5, 1, 1)))
    (found,) = interference.ratios_with_tracks((np.float32([5.2]), np.float32([7.4])), np.float32([4.0]))
    assert found == pytest.approx((densities[noise_case](both) - densities[noise_case](known)).sum(), abs=0.02)


def test_a_fitted_gaussian_is_that_of_numpy():
    generator = np.random.default_rng(1)
    states = (generator.normal(size=(5, 5)) @ generator.normal(size=(5, 2 * 203)) + 1000).astype(np.float32)
    log_weights = generator.normal(size=(2, 203)).astype(np.float32)
    log_means, _, means, roots = gaussians.fit(states, log_weights)
    for track, own in enumerate(np.split(states, 2, axis=1)):
        weights = np.exp(log_weights[track], dtype=float)
        assert log_means[track] == pytest.approx(np.log(weights.mean()), abs=1e-5)
        np.testing.assert_allclose(means[track], np.average(own, axis=1, weights=weights), atol=1e-3)
        np.testing.assert_allclose(roots[track] @ roots[track].T, np.cov(own, aweights=weights, ddof=0), atol=1e-3)


@pytest.mark.parametrize("kind", ["multi_bernoulli", "cfar_gnn"])
def test_a_tracker_repeats_the_study_and_takes_gaps_and_uneven_times(kind):
    scenario = multi_target_scenario(SENSORS["image"], "gaussian", kind)
    frames = tbdrun.generate(scenario)["frames"]
    tracker = tbdrun.Tracker(scenario)
    live = [track.score for frame in frames if tracker.step(frame) for track in tracker.tracks]
    assert live == run(scenario, 1).outcome.tracks["score"].tolist()

    tracker.reset()
    frames[3] = np.nan
    for time in (0, 1, 2, 3, 4, 9):
        estimate = tracker.step(frames[time], time)
        if time == 2:
            labels = {track.label for track in tracker.tracks if track.score > 0}
    assert labels
    assert labels <= {track.label for track in tracker.tracks if track.score > 0}
    assert estimate.score == max(track.score for track in tracker.tracks)


@pytest.mark.parametrize(
    "changes",
    [
        {"snr_db": 60},
        {"snr_db": -10},
        {"sensor.cells": [1, 1]},
        {"filters.f": {"type": "multi_bernoulli", "particles": 1, "birth_particles": 1, "max_tracks": 1}},
        {"assume": {"p_birth": 0, "p_death": 0}},
        {"assume": {"p_birth": 1, "p_death": 1, "max_speed": 1e5}},
        {"assume.motion": {"type": "switching", "rates": [0, 10], "q": 0.001}, "assume.snr_db": [0, 25]},
    ],
)
def test_extreme_settings_run(changes):
    found = run(multi_target_scenario(SENSORS["image"], "gaussian", **changes), 1)
    assert not np.isnan(found.score).any()
    assert np.isfinite(found.outcome.tracks["x"]).all()


def test_it_agrees_with_plain_float64_numpy():
    scenario = tbdrun.load_scenario("crossing", {"frames": 34}, ["multi"])
    tracks = run(scenario, 6).outcome.tracks
    differences = []
    for trial in range(6):
        frames = tbdrun.generate(scenario, trial=trial)["frames"].astype(float)
        theirs = plain_several.multi_bernoulli(scenario, "multi", frames, np.random.default_rng(trial))
        own = tracks["trial"] == trial
        ours = np.bincount(tracks["frame"][own], expit(tracks["score"][own]), len(frames))
        differences.append(ours - [sum(p_exist for p_exist, *_ in found) for found in theirs])
    assert np.abs(differences).mean() < 0.15  # of some three targets
    assert_mean(np.mean(differences, axis=1), 0, slack=0.02)
