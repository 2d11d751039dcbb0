"""Particles that are extended Kalman filters, against dense algebra and quadrature."""

import numpy as np
import pytest
from scipy import stats

import tbdrun
from tbdrun.arrays import AMPLITUDE, SCORE, SPREAD, STATE, VX, X, Y
from tbdrun.filters import warning_of_unused_keys
from tbdrun.filters.shared.substate.base import KalmanSubstate
from tbdrun.filters.shared.substate.ekf import EkfSubstate
from tbdrun.filters.shared.substate.kernels.ekf import (
    AMPLITUDE_VARIANCE,
    COVARIANCE,
    POSITION_VARIANCE,
    VELOCITY_VARIANCE,
)
from tbdrun.numerics.random import Random
from tbdrun.simulation.trial import Batch, Trials
from tbdrun.simulation.world import Kind

SIGMA = 3
AMPLITUDE_Q = 0.001
MOTION = [POSITION_VARIANCE, COVARIANCE, VELOCITY_VARIANCE]


def tracker_for(overrides):
    small = {"sensor.cells": [12, 12], "filters.marginal.window": "full", "filters.marginal.particles": 100}
    small |= overrides
    small["target.start"] = {"x": 5, "y": 5} if len(small["sensor.cells"]) > 1 else {"x": 5}
    return Trials(tbdrun.load_scenario("birth-proposals", small, ["marginal"])).steppers["marginal"].filter


def updated(tracker, frame, particle):
    states = np.float32(particle)[:, None].copy()
    tracker.likelihood.load(frame)
    (log_ratio,), _ = tracker.log_ratios(states, tracker.model.sensor.coordinates(states))
    return log_ratio, states[:, 0]


def signal(sensor, amplitude, y, x, position_variance=0.0):
    """Return the signal, averaged over the position's Gaussian by quadrature."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(21)
    shifts = nodes * position_variance**0.5
    rows, columns = np.indices(sensor.shape)[..., None, None]
    responses = sensor.response(rows - y - (sensor.axes - 1) * shifts[:, None], columns - x - shifts)
    return amplitude * responses @ weights @ weights / weights.sum() ** 2


@pytest.mark.parametrize(("cells", "blur", "y"), [([12, 12], [0.9, 0.6], 0.3), ([12], 0.7, 0.0)])
def test_an_update_is_that_of_a_dense_extended_kalman_filter(cells, blur, y):
    tracker = tracker_for({"sensor.cells": cells, "sensor.blur": blur})
    sensor = tracker.model.sensor
    frame = np.float32(signal(sensor, 7, y, 6.1) + np.random.default_rng(0).normal(0, SIGMA, sensor.shape))
    frame[0, 7] = np.nan
    known = ~np.isnan(frame)
    point = np.array([6, y, 6.3])
    prior = np.diag([2.0, 0.1, 0.1])
    steps = 1e-4 * np.eye(3)
    jacobian = np.transpose(
        [signal(sensor, *point + h, 0.1) - signal(sensor, *point - h, 0.1) for h in steps], (1, 2, 0)
    )
    jacobian = jacobian[known] / 2e-4
    innovation = (frame - signal(sensor, *point, 0.1))[known]
    innovation_covariance = jacobian @ prior @ jacobian.T + SIGMA**2 * np.eye(known.sum())
    gain = prior @ jacobian.T @ np.linalg.inv(innovation_covariance)
    amplitude_variance, *position_variances = np.diag(prior - gain @ jacobian @ prior)
    shrink = np.mean(position_variances[-len(cells) :]) / 0.1
    evidence = stats.multivariate_normal.logpdf(innovation, cov=innovation_covariance)

    log_ratio, state = updated(tracker, frame, [6.3, 0.2, y, 0, 6, 2, 0.1, 0.03, 0.05])
    assert log_ratio == pytest.approx(evidence - stats.norm.logpdf(frame[known], 0, SIGMA).sum(), abs=1e-4)
    assert state[[AMPLITUDE, Y, X]] == pytest.approx(point + gain @ innovation, abs=1e-4)
    assert state[VX] == pytest.approx(0.2 + 0.3 * (state[X] - 6.3), abs=1e-5)
    assert state[AMPLITUDE_VARIANCE] == pytest.approx(amplitude_variance + AMPLITUDE_Q, abs=1e-4)
    assert state[MOTION] == pytest.approx([0.1 * shrink, 0.03 * shrink, 0.05 - 0.009 * (1 - shrink)], abs=1e-5)


def test_a_narrow_gaussian_has_the_ratio_of_the_true_response():
    tracker = tracker_for({})
    frame = np.float32(signal(tracker.model.sensor, 7, 5.4, 6.0))
    nodes, weights = np.polynomial.hermite_e.hermegauss(15)
    a, r, c = np.meshgrid(nodes, nodes, nodes, indexing="ij", sparse=True)
    for deviation, tolerance in ((0.0001, 1e-4), (0.1, 0.02), (0.3, 0.2)):
        log_ratio, _ = updated(tracker, frame, [6.3, 0, 5.1, 0, 6, 1, deviation**2, 0, 0])
        ratios = np.exp(tracker.likelihood.log_ratio([5.1 + deviation * r, 6.3 + deviation * c], 6 + a))
        exact = np.log(ratios @ weights @ weights @ weights / weights.sum() ** 3)
        assert log_ratio == pytest.approx(exact, abs=tolerance)


def test_sampling_part_of_the_position_keeps_the_predicted_covariance():
    tracker = tracker_for({"target.motion.q": 0.05, "period": 2})
    motion = tracker.model.motion
    count = 20_000
    states = np.tile(np.float32([[6], [0.2], [5], [-0.1], [6], [1], [0.1], [0.03], [0.05]]), count)
    tracker.substate.predict(states, Random(0))
    transition = motion.transition[:2, :2]
    expected = transition @ [[0.1, 0.03], [0.03, 0.05]] @ transition.T + motion.covariance[:2, :2]
    position, covariance, velocity = states[MOTION, 0]
    assert position == pytest.approx(tracker.substate.max_variance)
    sampled = np.kron(np.eye(2), expected - [[position, covariance], [covariance, velocity]])
    assert np.cov(states[:4]) == pytest.approx(sampled, abs=4 * sampled.max() * (2 / count) ** 0.5)
    assert states[:4].mean(axis=1) == pytest.approx([6.4, 0.2, 4.8, -0.1], abs=4 * (sampled.max() / count) ** 0.5)


def test_the_spread_counts_the_gaussians_and_smoothing_uses_them():
    overrides = {"sensor.cells": [24, 24], "snr_db": 10, "target.start": {"x": 8, "vx": 0.45, "y": 8, "vy": 0.25}}
    overrides |= {"frames": 20, "target.present": [0, 19], "filters.marginal.smooth": True}
    overrides |= {"filters.marginal.particles": 400, "filters.marginal.estimate": "map"}
    found = Trials(tbdrun.load_scenario("birth-proposals", overrides, ["marginal"])).run(Batch(0, Kind.TARGET, 0, 40))
    truth = found.truth[:, [X, Y], 6:14]
    live = np.square(found.estimates[:, 0, STATE][:, [X, Y], 6:14] - truth).sum(axis=1)
    smoothed = np.square(found.smoothed[:, 0, :, 6:14] - truth).sum(axis=1)
    normalised_errors = (live / found.estimates[:, 0, SPREAD, 6:14] ** 2).mean(axis=1)
    assert normalised_errors.mean() == pytest.approx(1, abs=4 * stats.sem(normalised_errors))
    gains = (0.6 * live - smoothed).mean(axis=1)
    assert gains.mean() > 2 * stats.sem(gains)


@pytest.mark.parametrize(
    ("overrides", "kind"),
    [
        ({}, EkfSubstate),
        ({"assume.snr_db": 6}, EkfSubstate),
        ({"assume.snr_db": 6, "target.amplitude_q": 0}, KalmanSubstate),
        ({"assume.snr_db": 6, "target.amplitude_q": 0, "filters.marginal.place_blur": 0.6}, EkfSubstate),
        ({"filters.marginal.amplitude_blur": 0}, KalmanSubstate),
        ({"filters.marginal.path_blur": 0.6}, KalmanSubstate),
        ({"noise": {"type": "rayleigh"}}, KalmanSubstate),
    ],
)
def test_particles_are_ekfs_where_the_amplitude_is_marginalised(overrides, kind):
    assert type(tracker_for(overrides).substate) is kind


@pytest.mark.parametrize(("snr_db", "assumed"), [(50, [0, 10]), (60, [55, 65])])
def test_a_very_bright_target_is_held(snr_db, assumed):
    overrides = {"snr_db": snr_db, "assume.snr_db": assumed, "filters.marginal.particles": 1000}
    found = Trials(tbdrun.load_scenario("birth-proposals", overrides, ["marginal"])).run(Batch(0, Kind.TARGET, 0, 3))
    assert np.isfinite(found.estimates).all()
    assert found.cell_errors[:, 0][found.present].max() < 1


def test_a_target_far_above_the_prior_is_located_without_overshoot():
    scenario = tbdrun.load_scenario("birth-proposals", {"snr_db": 60}, ["marginal"])
    found = Trials(scenario).run(Batch(0, Kind.TARGET, 0, 6))
    assert np.median(found.cell_errors[:, 0][found.present]) < 0.07


@pytest.mark.parametrize("value", [2.0**32 - 1, 9.97e36, -3.4e38])
@pytest.mark.parametrize("place_blur", [None, 0])
def test_a_fill_value_in_one_frame_does_not_end_the_filter(value, place_blur):
    trial = tbdrun.generate("birth-proposals", snr_db=12)
    frames = np.array(trial["frames"])
    frames[2, 30, 30] = value
    tracker = tbdrun.Tracker("birth-proposals", "marginal", overrides={"filters.marginal.place_blur": place_blur})
    scores = np.array([tracker.step(frame).score for frame in frames])
    assert np.isfinite(scores).all()
    assert np.mean(scores[trial["present"]] > 0) > 0.8


@pytest.mark.parametrize(
    ("keys", "noise", "unused"),
    [
        ({"path_blur": 0.6}, "gaussian", None),
        ({"path_blur": 0.6, "place_blur": 0.5}, "gaussian", "path_blur"),
        ({"amplitude_blur": 0.3, "place_blur": 0.5}, "rayleigh", "amplitude_blur and place_blur"),
    ],
)
def test_a_key_that_has_no_effect_is_named(keys, noise, unused):
    overrides = {f"filters.marginal.{key}": value for key, value in keys.items()} | {"noise": {"type": noise}}
    warning = warning_of_unused_keys(tbdrun.load_scenario("birth-proposals", overrides, ["marginal"]), "marginal")
    assert warning == (unused and f"marginal: {unused} cannot be used with this model, and had no effect.")


@pytest.mark.parametrize("place_blur", [None, 0])
def test_the_units_of_the_frames_do_not_matter(place_blur):
    def scores(sigma):
        overrides = {"noise.sigma": sigma, "target.amplitude_q": 0, "filters.marginal.place_blur": place_blur}
        scenario = tbdrun.load_scenario("birth-proposals", overrides | {"frames": 10, "snr_db": 10}, ["marginal"])
        return Trials(scenario).run(Batch(0, Kind.TARGET, 0, 8)).estimates[:, 0, SCORE]

    usual = scores(1)
    for sigma in (2.0**-36, 2.0**36):
        assert np.median(np.abs(scores(sigma) - usual)[:, -1]) < 0.1
