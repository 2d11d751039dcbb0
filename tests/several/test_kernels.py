"""The compiled loops of the multi-target filters, against SciPy and plain NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment
from scipy.stats import multivariate_normal

from tbdrun.filters.kernels import association
from tbdrun.filters.kernels.assignment import NONE, best_assignment
from tbdrun.filters.multi_bernoulli.interference import Interference
from tbdrun.filters.multi_bernoulli.kernels import boxes
from tbdrun.models.model import Model
from tests.support import small

seeds = st.integers(0, 10**6)
PERIODS = st.sampled_from([(0, 0), (0, 7), (12, 7)])
SHAPE = np.array([12, 7])


def shortest(steps, periods):
    return steps - periods * np.rint(steps / np.where(periods, periods, np.inf))


@given(seeds, st.integers(1, 40), st.integers(3, 30), st.booleans())
def test_the_assignment_is_as_good_as_scipys(seed, rows, count, has_ties):
    rng = np.random.default_rng(seed)
    columns = np.argsort(rng.random((rows, count)))[:, :3].copy()
    benefits = rng.normal(1, 1, columns.shape).round(0 if has_ties else 9)
    dense = np.zeros((rows, count + 1))
    columns[rng.random(columns.shape) < 0.2] = NONE
    np.put_along_axis(dense, columns, np.maximum(benefits, 0), axis=1)
    dense = dense[:, :NONE]

    choices = best_assignment(columns, benefits, count)
    (hit,) = np.nonzero(choices != NONE)
    taken = columns[hit, choices[hit]]
    assert len(set(taken) - {NONE}) == hit.size
    assert benefits[hit, choices[hit]].sum() == pytest.approx(dense[linear_sum_assignment(dense, maximize=True)].sum())


@given(seeds, PERIODS)
def test_a_track_chooses_among_its_nearest_detections_in_the_gate(seed, periods):
    rng, periods = np.random.default_rng(seed), np.array(periods)
    roots, jacobians = rng.normal(0, 0.3, (5, 4, 4)), rng.normal(size=(5, 2, 4))
    covariances, noise = roots @ roots.swapaxes(1, 2), 0.2 * np.eye(2)
    positions, detections = (rng.random((2, count)) * SHAPE[:, None] for count in (5, 20))
    near, densities = association.gated_detections(
        covariances, positions, jacobians, noise, detections, periods, 6.0, 3
    )
    for track, spread in enumerate(jacobians @ covariances @ jacobians.swapaxes(1, 2) + noise):
        steps = shortest(detections.T - positions[:, track], periods)
        nearest = np.argsort(np.linalg.norm(steps, axis=1))[:3]
        gated = [peak for peak in nearest if steps[peak] @ np.linalg.solve(spread, steps[peak]) < 6]
        is_hit = near[track] != association.MISS
        assert near[track, is_hit].tolist() == gated
        assert densities[track, is_hit] == pytest.approx(multivariate_normal(cov=spread).logpdf(steps)[gated])


@given(seeds, PERIODS, st.integers(0, 5))
def test_marked_boxes_hold_the_cells_within_their_extent(seed, periods, reach):
    centres, extent, periods = (
        np.random.default_rng(seed).integers(SHAPE, size=(2, 2)),
        np.array([2, reach]),
        np.array(periods),
    )
    plane = np.zeros(SHAPE.prod(), np.uint8)
    boxes.mark(plane, centres, extent, SHAPE, periods, 1)
    steps = shortest(np.array(list(np.ndindex(*SHAPE)))[:, None] - centres, periods)
    assert plane.tolist() == (np.abs(steps) <= extent).all(axis=2).any(axis=1).tolist()


@given(seeds, PERIODS)
def test_neighbours_are_updated_in_turn_with_the_likelier_first(seed, periods):
    positions, radius, periods = (
        np.random.default_rng(seed).random((2, 8)) * SHAPE[:, None],
        np.array([2, 1]),
        np.array(periods),
    )
    numbers = boxes.batches(positions, radius, periods)
    is_near = (np.abs(shortest(positions.T[:, None] - positions.T, periods)) <= radius).all(axis=2)
    likelier, other = np.nonzero(np.triu(is_near, 1))
    assert (numbers[likelier] < numbers[other]).all()
    assert (numbers == 0).tolist() == (is_near.sum(axis=1) == 1).tolist()


@pytest.mark.parametrize("sensor", ["line", "image", "radar"])
def test_the_compiled_psf_of_a_box_is_the_sensors(sensor):
    interference = Interference(Model(small(sensor, "rayleigh").truth()), None, 0.05)
    sizes = interference._box_sizes
    distances = np.random.default_rng(0).uniform(-4, 4, (sizes.size, 2, sizes.max(), 24)).astype(np.float32)
    found = interference._responses(distances.copy())
    interference._gaussian_widths = None
    np.testing.assert_allclose(found, interference._responses(distances), rtol=1e-4, atol=1e-8)


def test_a_gate_is_the_cholesky_factor_of_the_scaled_innovation_covariance():
    rng = np.random.default_rng(0)
    roots, jacobians, noise = rng.normal(size=(5, 4, 4)), rng.normal(size=(5, 3, 4)), np.diag([0.1, 0.2, 0.3])
    covariances = roots @ roots.swapaxes(1, 2)
    expected = np.linalg.cholesky(9 * (jacobians @ covariances @ jacobians.swapaxes(1, 2) + noise))
    np.testing.assert_allclose(association.gate_shapes(covariances, jacobians, noise, 9.0), expected)
