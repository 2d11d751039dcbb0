"""multi_bernoulli and cfar_gnn."""

from itertools import cycle

import numpy as np
import pytest
from scipy.special import expit, i0e

import tbdrun
from benchmarks.peers import plain_several
from benchmarks.several import scored
from tbdrun.filters.kernels import gaussians
from tbdrun.filters.shared.others import Expected, Others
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
LAWS = {name: (law, {"fluctuation": name} if "swerling" in name else {}) for name, law in NOISES.items()}
LAWS |= {name: pair for name, pair in ECHOES.items() if "groups" not in name}
LAWS["rayleigh, any phase"] = (NOISES["rayleigh"], {"phase": "random"})
CUBE = {**RADAR, "cells": [16, 7, 14], "doppler_cell": -0.5}


def crowd(sensor, law, kind="multi_bernoulli", **overrides):
    noise, echo = LAWS[law]
    targets = {"initial": 3, "max_speed": 0.5, "motion": {"type": "constant_velocity", "q": 1e-4}, **echo}
    data = {"frames": 10, "snr_db": 20, "sensor": sensor, "noise": noise, "targets": targets, "filters": {"f": kind}}
    return tbdrun.load_scenario(data | {"assume": {"p_birth": 0.02, "p_death": 0.02}}, overrides)


def scores(scenario, trials, threshold=0):
    return scored(run(scenario, trials).outcome, scenario, threshold)


@pytest.mark.parametrize(("sensor", "law"), [*zip(cycle(SENSORS.values()), LAWS), (CUBE, "rayleigh"), (CUBE, "scan 1")])
def test_bright_targets_get_one_track_each(sensor, law):
    found = scores(crowd(sensor, law), 2)
    assert found["held"].sum() > 0.8 * found["targets"].sum()
    assert found["tracks_declared"].sum() < 1.15 * found["targets"].sum()


@pytest.mark.parametrize("sensor", [*SENSORS.values(), CUBE])
def test_the_opponent_follows_bright_targets(sensor):
    found = scores(crowd(sensor, "complex_gaussian", {"type": "cfar_gnn", "cell_pfa": 1e-4, "training": 12}), 3)
    assert found["held"][:, 3:].sum() > 0.6 * found["targets"][:, 3:].sum()


@pytest.mark.parametrize(("snr_db", "reference"), [(6, 1.17), (9, 0.70), (30, 0.70)])
def test_crossing_is_as_good_as_its_reference(snr_db, reference):
    found = scores(tbdrun.load_scenario("crossing", {"snr_db": snr_db}, ["multi"]), 6)
    squares = squared_gospa(found).mean(axis=1)
    assert squares.mean() < reference**2 + 3 * squares.std(ddof=1) / len(squares) ** 0.5
    assert found["switches"].sum(axis=1).mean() < 2.5


def test_the_expected_number_of_targets_is_calibrated():
    law = {"births": 0.15, "p_death": 0.1, "max_speed": 0.5, "motion": {"type": "constant_velocity", "q": 0.001}}
    scenario = crowd(SENSORS["image"], "gaussian", snr_db=6, frames=20, targets=law, assume={})
    outcome = run(scenario, 40).outcome
    declared = outcome.tracks["score"] > 0
    expected = np.bincount(outcome.tracks["trial"][declared], expit(-outcome.tracks["score"][declared]), 40)
    false = scored(outcome, scenario, 0)["gospa_false"].sum(axis=1) / 4.5
    assert_mean(false - expected, 0)


@pytest.mark.parametrize("law", ["gaussian", "rayleigh", "swerling1"])
def test_a_known_neighbour_gives_the_exact_ratio(law):
    model = Model(small("image", law).truth())
    rows, columns = np.indices(model.sensor.shape)
    known, probe = (a * model.sensor.response(rows - 5.2, columns - x) for a, x in ((6.0, 6.1), (4.0, 7.4)))
    z = np.abs(known + probe + np.random.default_rng(0).normal(size=known.shape)) ** (2 if law == "swerling1" else 1)
    densities = {
        "gaussian": lambda h: -((z - h) ** 2) / 8,
        "rayleigh": lambda h: np.log(i0e(2 * z * h / 3)) - (z - h) ** 2 / 3,
        "swerling1": lambda h: -z / (3 + h**2) - np.log(3 + h**2),
    }
    both = np.hypot(known, probe) if law == "swerling1" else known + probe
    others = Others(model, "full", model_error=0)
    others.load(z.astype(np.float32))
    others.add(Expected(np.ones(1), np.array([6.1, 0, 5.2, 0, 6.0]).reshape(5, 1, 1)))
    (found,) = others.log_ratios((np.float32([5.2]), np.float32([7.4])), np.float32([4.0]))
    assert found == pytest.approx((densities[law](both) - densities[law](known)).sum(), abs=0.02)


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
    scenario = crowd(SENSORS["image"], "gaussian", kind)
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
    found = run(crowd(SENSORS["image"], "gaussian", **changes), 1)
    assert not np.isnan(found.score).any()
    assert np.isfinite(found.outcome.tracks["x"]).all()


def test_it_agrees_with_plain_float64_numpy():
    scenario = tbdrun.load_scenario("crossing", {"frames": 34}, ["multi"])
    tracks = run(scenario, 6).outcome.tracks
    gaps = []
    for trial in range(6):
        frames = tbdrun.generate(scenario, trial=trial)["frames"].astype(float)
        theirs = plain_several.multi_bernoulli(scenario, "multi", frames, np.random.default_rng(trial))
        own = tracks["trial"] == trial
        ours = np.bincount(tracks["frame"][own], expit(tracks["score"][own]), len(frames))
        gaps.append(ours - [sum(p_exist for p_exist, *_ in found) for found in theirs])
    assert np.abs(gaps).mean() < 0.15  # of some three targets
    assert_mean(np.mean(gaps, axis=1), 0, slack=0.02)
