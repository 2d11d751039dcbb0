import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp, softmax

from tbdrun.filters.shared.cloud import Cloud, Group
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
    cloud, weights = Cloud(groups, np.arange(4)), softmax(log_weights)
    states = np.hstack([group.states for group in groups]).astype(float)
    *mean, distance = cloud.mean()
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
    cloud, random = Cloud(groups, np.arange(4)), Random(0)
    counts = np.mean([np.bincount(cloud.resample(7, random)[1].astype(int), minlength=25) for _ in range(4000)], axis=0)
    np.testing.assert_allclose(counts, 7 * softmax(log_weights), atol=4 * 0.5 / 4000**0.5)
