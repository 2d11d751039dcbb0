import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.special import logsumexp, softmax

import tbdrun
from tbdrun.filters.kernels.proposals import largest
from tbdrun.filters.shared.cloud import Cloud, Group
from tbdrun.models.sensors import build_sensor
from tbdrun.numerics.random import Random


def groups_of(sizes, seed, spread):
    rng, groups, first = np.random.default_rng(seed), [], 0
    for size in sizes:
        states = rng.normal(25_000, 3, (5, size)).astype(np.float32)
        states[1], states[4], first = np.arange(first, first + size), 7, first + size
        log_weights = rng.normal(0, spread, size).astype(np.float32)
        log_weights[1:][rng.random(size - 1) < 0.3] = -1e30
        groups.append(Group(states, (states[2], states[0]), log_weights, 1e4 + rng.normal()))
    return groups, np.concatenate([group.log_weights.astype(float) + group.log_scale for group in groups])


cases = given(
    sizes=st.lists(st.integers(1, 2500), min_size=1, max_size=2),
    seed=st.integers(0, 10**6),
    spread=st.sampled_from([0.0, 1.0, 5.0, 300.0]),
    count=st.integers(1, 5000),
)


@cases
def test_a_cloud_agrees_with_float64(sizes, seed, spread, count):
    groups, log_weights = groups_of(sizes, seed, spread)
    cloud, weights = Cloud(groups, 0b1111), softmax(log_weights)
    states = np.hstack([group.states for group in groups]).astype(float)
    *mean, distance = cloud.mean(build_sensor(tbdrun.load_scenario("classic").sensor))
    assert cloud.log_total == pytest.approx(logsumexp(log_weights), abs=1e-5)
    assert cloud.ess == pytest.approx(1 / (weights**2).sum(), rel=1e-4)
    np.testing.assert_allclose(mean, states @ weights, atol=5e-3)
    assert distance == pytest.approx(
        ((states[[0, 2]].T - (states @ weights)[[0, 2]]) ** 2).sum(1).dot(weights) ** 0.5, abs=5e-3
    )

    children = cloud.resample(count, Random(seed))
    parents = children[1].astype(int)
    np.testing.assert_array_equal(children, states[:, parents])
    counts = np.bincount(parents, minlength=weights.size)
    assert (np.abs(counts - count * weights) < 1.01).all()
    assert not counts[weights == 0].any()


def test_resampling_is_unbiased():
    groups, log_weights = groups_of([5, 20], 1, 1.0)
    cloud, random = Cloud(groups, 0b1111), Random(0)
    counts = np.mean([np.bincount(cloud.resample(7, random)[1].astype(int), minlength=25) for _ in range(4000)], axis=0)
    np.testing.assert_allclose(counts, 7 * softmax(log_weights), atol=4 * 0.5 / 4000**0.5)


@given(st.lists(st.floats(width=32) | st.sampled_from([0.0, 1.0]), min_size=1, max_size=70), st.integers(1, 70))
def test_the_largest_values_are_those_of_a_sort(values, count):
    values = np.float32(values)
    count = min(count, values.size)
    chosen = largest(values, count)
    assert (np.diff(chosen) > 0).all()
    np.testing.assert_array_equal(np.sort(-values[chosen]), np.sort(-values)[:count])


@pytest.mark.parametrize("name", ["classic", "sonar", "radar"])
def test_a_mode_agrees_with_a_smoothed_histogram(name):
    sensor = build_sensor(tbdrun.load_scenario(name).sensor)
    groups, log_weights = groups_of([301, 37], 2, 1.0)
    shape = np.array(sensor.shape)[:, None]
    cells = np.float32(np.random.default_rng(0).random((len(shape), 338)) ** 3 * (shape + 1) - 1)
    groups[0].cells, groups[1].cells = (tuple(part.copy()) for part in np.split(cells, [301], axis=1))
    weights = softmax(log_weights)
    histogram = np.zeros(sensor.shape)
    np.add.at(histogram, tuple(np.clip(np.rint(cells), 0, shape - 1).astype(int)), weights)
    for axis in range(histogram.ndim):
        histogram = ndimage.correlate1d(histogram, [0.75, 1, 0.75], axis, mode="constant")
    fullest = np.unravel_index(histogram.argmax(), sensor.shape)
    is_near = (np.abs(cells.T - fullest) <= np.array(sensor.default_window()) // 2 + 1.5).all(axis=1)
    states = np.hstack([group.states for group in groups]).astype(float)
    expected = np.average(states, axis=1, weights=weights * is_near)
    *mode, spread = Cloud(groups, 0b1111).mode(sensor)
    np.testing.assert_allclose(mode, expected, atol=5e-3)
    assert spread == pytest.approx((np.square(states.T - expected)[:, [0, 2]].sum(axis=1) @ weights) ** 0.5, abs=5e-3)
