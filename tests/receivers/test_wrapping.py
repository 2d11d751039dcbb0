"""Axes that wrap: nothing may depend on where the seam lies, and a filter tells aliases apart by the range walk."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tbdrun
from tbdrun.filters.shared.cfar import Cfar
from tbdrun.metrics.sets import Rules, score_sets
from tbdrun.models.bound import FrameInformation
from tbdrun.models.frame import FrameGeometry
from tbdrun.models.model import Model
from tbdrun.numerics.random import Random
from tests.receivers.fft import HAMMING, complex_noise, scenario, transform
from tests.support import run, small

PARTICLES = {"particles": 1500}
FILTERS = {
    "marginal_pf": PARTICLES,
    "bernoulli_pf": PARTICLES | {"birth": {"type": "gaussian_mixture"}},
    "existence_pf": {"particles": 20000},
    "multi_bernoulli": {"particles": 300},
    "viterbi": {"threshold": {"score": 12}},
    "cfar_kalman": {"cell_pfa": 1e-4},
    "cfar_gnn": {"cell_pfa": 1e-3},
    "grid": {},
    "peak": {},
    "peak_kalman": {},
}


def torus(noise="gaussian", kind="peak", **keys):
    return small("image", noise, {"it": {"type": kind, **FILTERS[kind]}}, sensor__wraps=True, **keys)


@settings(derandomize=True, max_examples=50)
@given(st.floats(-500, 500), st.floats(-500, 500), st.integers(1, 40))
def test_the_difference_is_the_shortest_way_round(position, origin, cells):
    frame = FrameGeometry((7, cells), (False, True))
    down, across = frame.difference(np.full(2, position), np.full(2, origin))
    assert down == position - origin
    assert abs(across) == pytest.approx(np.abs(down + cells * np.arange(-1001, 1002)).min(), abs=1e-9)
    assert -0.5 - 1e-9 <= frame.wrapped(np.full(2, position))[1] <= cells - 0.5 + 1e-9


@pytest.mark.parametrize(
    ("noise", "keys"),
    [
        ("gaussian", {}),
        ("scan 1", {}),
        ("k envelope", {}),
        ("k groups", {}),
        ("scan 1", {"sensor__taper": "hann"}),
        ("random phase", {"sensor__taper": "hamming"}),
    ],
)
def test_the_likelihood_turns_with_the_frame(noise, keys):
    model = Model(torus(noise, **keys).truth())
    (frame,) = model.noise.draw(np.zeros((1, 12, 15), np.float32), Random(0))
    positions = np.random.default_rng(0).uniform(-20, 30, (2, 200))
    likelihood = tbdrun.Likelihood(model.sensor, model.noise)
    ratios = []
    for shift in [(0, 0), (5, 6)]:
        likelihood.load(np.roll(frame, shift, (0, 1)))
        ratios.append(likelihood.log_ratio(positions + np.array(shift)[:, None], 3.0))
    assert np.ptp(ratios[0]) > 2
    np.testing.assert_allclose(*ratios, atol=2e-3)


@pytest.mark.parametrize("keys", [{}, {"method": "os"}, {"matched": True}])
def test_cfar_turns_with_the_frame(keys):
    made = small("image", "exponential", {"it": {"type": "cfar_kalman", "cell_pfa": 0.05, **keys}}, sensor__wraps=True)
    model = Model(made.truth())
    cfar = Cfar(made.filters["it"], model)
    frame = np.random.default_rng(0).exponential(3, (12, 15)).astype(np.float32)
    first, second = (cfar.detect(np.roll(frame, shift, (0, 1)), 100) for shift in [(0, 0), (4, 9)])
    assert first.strengths.size > 2
    np.testing.assert_allclose(first.strengths, second.strengths, rtol=1e-4)
    assert model.frame.distance(first.positions + np.array([[4], [9]]), second.positions).max() < 1e-3


@pytest.mark.parametrize("kind", ["grid", "viterbi", "peak"])
def test_a_filter_with_no_random_draws_turns_with_the_frames(kind):
    made = torus(kind=kind, target__p_birth=1, target__p_death=0, assume__p_birth=0.1, assume__p_death=0.1)
    frames = tbdrun.generate(made)["frames"]
    found = []
    for shift in [(0, 0), (7, 8)]:
        tracker = tbdrun.Tracker(made)
        found.append(np.array([tracker.step(frame) for frame in np.roll(frames, shift, (1, 2))]))
    turned = found[0] + [0, 8, 0, 7, 0, 0, 0, 0]
    turned[:, [1, 3]] = (turned[:, [1, 3]] + 0.5) % [15, 12] - 0.5
    np.testing.assert_allclose(found[1], turned, atol=1e-3)


@pytest.mark.parametrize("kind", FILTERS)
def test_a_target_is_held_through_the_corner_as_in_the_middle(kind):
    shares = []
    for x, y in [(5, 4), (12.6, 9.8)]:
        target = {"start": {"x": x, "vx": 0.4, "y": y, "vy": 0.3}, "motion": {"type": "constant_velocity", "q": 1e-4}}
        made = torus(kind=kind, target=target, snr_db=15, assume__max_speed=0.6)
        found = run(made, 8)
        assert found.present.all()
        assert np.nanmax(found.outcome.estimates[:, 0, 1]) < 14.5
        is_held = (found.score[0] > made.filters["it"].fixed_threshold) & (found.cell_error[0] < 1)
        shares.append(is_held[:, 3:].mean())
    assert min(shares) > 0.93


@pytest.mark.parametrize("kind", [kind for kind in FILTERS if kind not in ("grid", "peak", "peak_kalman")])
@pytest.mark.parametrize("rate", [-110.0, 50.0])
def test_an_aliased_velocity_is_resolved(kind, rate):
    """The Doppler axis spans 160 m/s, so these two targets share a bin."""
    weights, cells, keys = HAMMING
    rng = np.random.default_rng(3)
    ranges = 1600 + rate * (np.arange(20) - 10)
    echoes = 10 * np.exp(1j * np.angle(complex_noise(rng, 20)))
    frames = np.abs(transform(rng, weights, cells, [ranges / 100, np.full(20, rate / 10)], echoes)) ** 2
    filters = {"it": {"type": kind, **FILTERS[kind]}}
    tracker = tbdrun.Tracker(scenario(cells, keys, filters=filters, snr_db=20, assume__max_speed=150))
    estimates = np.array([tracker.step(frame) for frame in frames])[12:]
    assert (estimates[:, 0] > tracker.threshold).all()
    assert np.abs(estimates[:, 2] - rate).max() < 5
    assert np.abs(estimates[:, 1] - ranges[12:]).max() < 60


def test_a_radar_follows_a_target_through_north_with_an_aliased_doppler():
    sensor = {"type": "radar", "cells": [24, 8, 36], "range_start": 500, "range_cell": 50, "doppler_cell": 10}
    sensor |= {"bearing_cell": 10, "wraps": [False, True, True], "taper": ["hamming", "hann", "none"]}
    target = {"start": {"x": -200, "vx": 40, "y": 1500, "vy": -55}, "fluctuation": "swerling4"}
    assume = {"max_speed": 70, "motion": {"type": "constant_velocity", "q": 10}}
    filters = {kind: {"type": kind} for kind in ("marginal_pf", "cfar_kalman")}
    data = {"frames": 14, "snr_db": 22, "sensor": sensor, "noise": {"type": "exponential"}, "target": target}
    found = run(tbdrun.load_scenario(data | {"assume": assume, "filters": filters}), 3)
    assert np.median(found.cell_error[:, :, 4:], axis=(1, 2)).max() < 0.6
    assert np.abs(np.median(found.outcome.estimates[:, :, 4, -4:], axis=(0, 2)) + 55).max() < 10


def test_errors_are_measured_across_the_seam(tmp_path):
    target = {"start": {"x": 14.4, "vx": 0, "y": 5, "vy": 0}}
    results = tbdrun.simulate(torus(kind="grid", target=target, snr_db=14), trials=10, out=tmp_path, jobs=1)
    assert np.ptp(results.trials()["x"]) > 14
    assert results.summary[["rmse_position", "rmse_on_target", "gospa"]].max(axis=None) < 1
    assert results.summary["trouble"].isna().all()


def test_sets_are_assigned_across_the_seam():
    def entry(x):
        values = {"frame": 0, "label": 0, "score": 1, "x": x, "y": 0, "cell_0": 0, "cell_1": x, "cell_2": 0}
        return {name: np.array([value]) for name, value in values.items()}

    found = score_sets(entry(14.3), entry(-0.2), 1, 0, Rules.of(torus()))
    assert [found[name][0] for name in ("held", "gospa_localisation", "held_error")] == pytest.approx([1, 0.25, 0.25])


def test_the_bound_is_the_same_on_the_seam():
    information = FrameInformation(Model(torus().truth()))
    middle, corner = information(np.array([[7.3, 14.3], [0, 0], [5.8, -0.2], [0, 0], [4, 4]]))
    np.testing.assert_allclose(corner, middle, atol=1e-6)
    assert middle[0, 0] > 1


@pytest.mark.parametrize(
    ("made", "reason"),
    [
        (lambda: torus("correlated"), "does not go with sensor.wraps"),
        (lambda: torus(kind="grid", filters__it__gate=3), "cannot cross a seam"),
        (lambda: small("radar", "exponential", sensor__wraps=True), "spans only 40 degrees"),
        (lambda: scenario((32, 16), {}, filters={"it": {"type": "peak_kalman"}}, assume__max_speed=99), "aliased"),
        (lambda: scenario((32, 16), {}, assume__max_speed=1e5), "aliases within max_speed"),
        (lambda: scenario((32, 16), {"wraps": True}, target={"reference_range": 900}), "should be 0 where"),
    ],
)
def test_what_cannot_wrap_is_refused(made, reason):
    with pytest.raises(tbdrun.InputError, match=reason):
        made()
