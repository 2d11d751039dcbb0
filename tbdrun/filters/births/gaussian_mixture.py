"""A Gaussian-mixture proposal, with a component over row, column and amplitude at each bright cell.

It follows Straka, Simandl and Dunik, "Gaussian mixtures proposal density in particle filter" (2009). Each component
takes one extended Kalman filter (EKF) step on the cells nearby. With H the Jacobian of their signal and v their noise
variance,

    P = (P0⁻¹ + H' H / v)⁻¹,   m = m0 + P H' (z - h(m0)) / v

Every cell has the same prior about its own centre, so the gain and the covariances are computed once. The weights use
the exact uniform prior and the density of the whole mixture, so the EKF's approximations cost efficiency and not
correctness.

A coordinate that is not free, such as a known amplitude, has zeros in the gain, the root and the whitening matrix.
"""

from collections.abc import Iterator

import numpy as np
from pydantic import Field

from tbdrun.arrays import AMPLITUDE, COLUMN, HIGH, LOW, ROW, Array
from tbdrun.filters.births.base import BrightCellsSpec, GuidedBirths
from tbdrun.models.belief import Belief
from tbdrun.models.kernels.geometry import RULED_OUT
from tbdrun.models.model import Model
from tbdrun.numerics.jit import kernel
from tbdrun.numerics.random import Random, next_normals, next_uniforms, read_state, write_state
from tbdrun.numerics.simd import WIDTH, full, where
from tbdrun.numerics.simd_memory import load, store
from tbdrun.numerics.special import exp, log
from tbdrun.parameters.base import Problem

LEVEL = COLUMN + 1  # a point of the mixture is a row, a column and this amplitude
POINT_SIZE = LEVEL + 1


class GaussianMixtureBirths(GuidedBirths):
    """A Gaussian at each of the brightest cells, updated by one EKF step (Straka, Simandl and Dunik)."""

    class Parameters(BrightCellsSpec):
        nearby: int = Field(5, ge=1, le=31, description="Side of the square of cells in each EKF step.")
        uniform_share: float = Field(
            0.1, ge=0, lt=1, description="Share of births drawn from the prior, which bounds the weights."
        )

    @classmethod
    def find_conflicts(cls, parameters: Parameters, belief: Belief) -> Iterator[Problem]:
        if belief.sensor.part_class.whole_cells:
            yield (), "gaussian_mixture places births between cells; on a lattice use mixed, brightest or uniform"
        if belief.sensor.has_layers:
            yield (), "gaussian_mixture takes frames of one or two axes; with three use matched, mixed or uniform"

    def __init__(self, parameters: Parameters, model: Model) -> None:
        super().__init__(parameters, model)
        sensor = model.sensor
        amplitude = model.amplitude
        self.box = np.column_stack([[model.birth_low, model.birth_high], model.amplitudes])
        sides = self.box[HIGH] - self.box[LOW]
        free = np.r_[np.array(sensor.shape) > 1, sides[LEVEL] > 0]
        size = [min(parameters.nearby, 2 * cells - 1) for cells in sensor.shape]

        def signal(down: float = 0.0, across: float = 0.0) -> Array:
            rows, columns = (np.arange(cells) - (cells - 1) // 2 for cells in size)
            return np.broadcast_to(sensor.response(rows[:, None] - down, columns - across), size)

        derivatives = [amplitude * (signal(*step) - signal(*-step)) / 2e-3 for step in 1e-3 * np.eye(model.frame.axes)]
        self.expected = amplitude * signal()
        self.jacobian = np.stack([*derivatives, signal()], axis=-1) * free
        # A bright target's error of linearisation outweighs the noise.
        self.variance = model.noise.linear_view(np.zeros(1)).variance + (0.1 * amplitude) ** 2
        prior = np.where(free, [1, 1, sides[LEVEL]], 1) ** 2 / 12  # the variances of a cell, and of the amplitude
        information = np.einsum("ija,ijb->ab", self.jacobian, self.jacobian) / self.variance
        covariance = np.linalg.inv(np.diag(1 / prior) + information)
        self.gain = self.jacobian @ covariance / self.variance
        root = np.linalg.cholesky(covariance)
        self.root = root * free
        self.whiten = np.linalg.inv(root) * free
        self.peak_over_prior = np.prod((sides / (np.diag(root) * np.sqrt(2 * np.pi)))[free])

    def update(self, frame: Array) -> tuple[Array, Array]:
        """Return the mixture's means (3, cells) and weights (cells,) after the EKF step."""
        view = self.view(frame)
        chosen = self.brightest(view)
        cells = self.frame_cells[chosen]
        view = np.ascontiguousarray(view, np.float32)
        prior = (self.expected, self.variance, self.gain, self.jacobian, self.model.amplitude)
        means, weights = _update(view, cells, *prior)
        if self.model.frame.wraps:  # from the frame's cells to their aliases
            means[:LEVEL] += self.centres[:, chosen] - np.unravel_index(cells, view.shape)
        return means, weights

    def propose(self, frame: Array, count: int, random: Random) -> tuple[Array, Array]:
        means, weights = self.update(frame)
        share = self.parameters.uniform_share
        points = _draw(means, weights, self.root, self.box, share, random.generator.random(), count, random.lanes)
        heights = (1 - share) * self.peak_over_prior * weights
        states = self.model.states_at(points[:LEVEL], random)
        states[AMPLITUDE] = points[LEVEL]
        self.model.draw_powers(states, random)
        return states, _log_weights(points, means, heights, self.whiten, self.box, share)


@kernel
def _update(
    view: Array, cells: Array, expected: Array, variance: float, gain: Array, jacobian: Array, amplitude: float
) -> tuple[Array, Array]:
    """Return the means (3, cells) after one EKF step at each of `cells`, and weights by their likelihood ratios.

    The inverse of the innovation covariance is (I - jacobian gain') / variance, so no large matrix is needed.
    """
    rows, columns = view.shape
    height, width = expected.shape
    means = np.empty((POINT_SIZE, cells.size))
    weights = np.empty(cells.size)
    for k in range(cells.size):
        row, column = divmod(cells[k], columns)
        a = b = c = 0.0  # the gain times the innovations: the step in row, column and amplitude
        u = v = w = 0.0  # the Jacobian times the innovations
        evidence = 0.0
        for i in range(height):
            for j in range(width):
                down = row + i - (height - 1) // 2
                across = column + j - (width - 1) // 2
                h = expected[i, j]
                z = view[down, across] if 0 <= down < rows and 0 <= across < columns else np.nan
                innovation = z - h if z == z else -h / 2  # halfway favours neither side
                evidence += h * (2 * innovation + h)
                a += gain[i, j, ROW] * innovation
                b += gain[i, j, COLUMN] * innovation
                c += gain[i, j, LEVEL] * innovation
                u += jacobian[i, j, ROW] * innovation
                v += jacobian[i, j, COLUMN] * innovation
                w += jacobian[i, j, LEVEL] * innovation
        means[ROW, k] = row + a
        means[COLUMN, k] = column + b
        means[LEVEL, k] = amplitude + c
        weights[k] = (evidence + a * u + b * v + c * w) / (2 * variance)
    peak = weights.max()
    total = 0.0
    for k in range(cells.size):
        weights[k] = np.exp(weights[k] - peak)
        total += weights[k]
    for k in range(cells.size):
        weights[k] /= total
    return means, weights


@kernel
def _draw(
    means: Array, weights: Array, root: Array, box: Array, share: float, offset: float, count: int, lanes: Array
) -> Array:
    """Return points (3, count) by systematic sampling: a share uniformly in the box, the rest from the Gaussians."""
    points = np.empty((POINT_SIZE, count), np.float32)
    random = read_state(lanes)
    start = min(int(np.ceil(share * count - offset)), count)
    cumulative = share
    for i in range(0, start, WIDTH):
        for axis in range(POINT_SIZE):
            random, uniforms = next_uniforms(random)
            store(points, (axis, i), box[LOW, axis] + (box[HIGH, axis] - box[LOW, axis]) * uniforms)
    for i in range(start, count, WIDTH):
        random, a, b = next_normals(random)
        random, c, _ = next_normals(random)
        for axis in range(POINT_SIZE):
            store(points, (axis, i), root[axis, ROW] * a + root[axis, COLUMN] * b + root[axis, LEVEL] * c)
    write_state(lanes, random)
    for k in range(weights.size):
        cumulative += (1 - share) * weights[k]
        end = count if k == weights.size - 1 else min(int(np.ceil(cumulative * count - offset)), count)
        for i in range(start, end):
            for axis in range(POINT_SIZE):
                points[axis, i] += means[axis, k]
        start = max(start, end)
    return points


@kernel
def _log_weights(points: Array, means: Array, heights: Array, whiten: Array, box: Array, share: float) -> Array:
    """Return log(prior / proposal) as (count,), where proposal / prior = share + Σ heights exp(-distance² / 2)."""
    count = points.shape[1]
    out = np.empty(count, np.float32)
    centres = np.zeros((heights.size, POINT_SIZE))
    for k in range(heights.size):
        for axis in range(POINT_SIZE):
            centres[k, axis] = (
                whiten[axis, ROW] * means[ROW, k]
                + whiten[axis, COLUMN] * means[COLUMN, k]
                + whiten[axis, LEVEL] * means[LEVEL, k]
            )
    for i in range(0, count, WIDTH):
        row = load(points, (ROW, i), 0)
        column = load(points, (COLUMN, i), 0)
        amplitude = load(points, (LEVEL, i), 0)
        a = whiten[ROW, ROW] * row
        b = whiten[COLUMN, ROW] * row + whiten[COLUMN, COLUMN] * column
        c = whiten[LEVEL, ROW] * row + whiten[LEVEL, COLUMN] * column + whiten[LEVEL, LEVEL] * amplitude
        # Neighbouring points come from the same few Gaussians, so those in far rows can be passed over.
        top, bottom = points[ROW, i], points[ROW, i]
        for j in range(i, min(i + WIDTH, count)):
            top, bottom = min(top, points[ROW, j]), max(bottom, points[ROW, j])
        density = full(share + 1e-30)
        for k in range(heights.size):
            if whiten[ROW, ROW] * top - 7 < centres[k, ROW] < whiten[ROW, ROW] * bottom + 7:
                u = a - centres[k, ROW]
                v = b - centres[k, COLUMN]
                w = c - centres[k, LEVEL]
                density += max(heights[k], 1e-7) * exp(-0.5 * (u * u + v * v + w * w))
        inside = (row >= box[LOW, ROW]) & (row <= box[HIGH, ROW])
        inside = inside & (column >= box[LOW, COLUMN]) & (column <= box[HIGH, COLUMN])
        inside = inside & (amplitude >= box[LOW, LEVEL]) & (amplitude <= box[HIGH, LEVEL])
        store(out, i, where(inside, 0 - log(density), RULED_OUT))
    return out
