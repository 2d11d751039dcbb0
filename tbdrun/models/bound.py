"""The posterior Cramér-Rao bound (PCRB) on position, evaluated along the true trajectories.

With a transition matrix F and a process noise covariance Q, the Fisher information of the state follows

    J(k) = (F J(k-1)^-1 F' + Q)^-1 + Σ I(h) ∇h ∇h',

where the sum is over the cells of frame k, h is the target's signal in a cell, ∇h its gradient in the state, and I(h)
one cell's Fisher information on h. The bound on the mean squared error is the sum of the position entries on the
diagonal of J(k)^-1. The amplitude is taken as known, which can only lower the bound.

The recursion is that of Stone Soup's `PCRBMetric`, whose documentation credits it to Tichavský, Muravchik and Nehorai,
"Posterior Cramér-Rao bounds for discrete-time nonlinear filtering", 1998.
"""

import math
from functools import reduce

import numpy as np

from tbdrun.arrays import AMPLITUDE, KINEMATIC_SIZE, ROW, Array, X, Y
from tbdrun.models.model import Model
from tbdrun.models.noise.base import CoupledNoise, Noise
from tbdrun.models.window import Template
from tbdrun.numerics.random import Random

_STEP = 1e-3  # of the central differences, in cells
_FARTHEST = 64  # cells
_LEFT_OUT = 1e-3  # the fraction of the gradient's energy on each axis that lies beyond the cells summed
_VALUES_AT_ONCE = 2**18
_SAMPLES = 8192
_FAINTEST = 1 / 8  # of the noise amplitude; below it the information follows a power law
_NODES_AN_OCTAVE = 2


class CellInformation:
    """The Fisher information I(h) of one cell, estimated by Monte Carlo from a noise model's own draws and ratios.

    It is tabulated against log h as far as it is asked for, and is NaN where it is not finite.
    """

    def __init__(self, noise: Noise, axes: int) -> None:
        self.noise = noise
        self.one_cell = (1,) * axes
        self.lowest = _FAINTEST * noise.power**0.5
        self._logs: list[float] = []

    def __call__(self, signal: Array) -> Array:
        """Return I(h) for each value of `signal`, in its shape."""
        nodes = _NODES_AN_OCTAVE * np.log2(np.maximum(np.abs(signal), 1e-30) / self.lowest)
        while len(self._logs) < max(nodes.max() + 1, _NODES_AN_OCTAVE + 1):
            self._logs.append(math.log(self._estimate(self.lowest * 2 ** (len(self._logs) / _NODES_AN_OCTAVE))))
        # Toward 0 it is constant where a cell shows the signal's sign, and falls as h² where it does not.
        slope = 0 if self.noise.has_phase else 2 * math.log(2) / _NODES_AN_OCTAVE
        logs = np.interp(nodes, np.arange(len(self._logs)), self._logs) + slope * np.minimum(nodes, 0)
        return np.asarray(np.exp(logs))

    def _estimate(self, signal: float) -> float:
        """Return I(h) at one h, or NaN if its two estimators disagree or have not converged.

        They are the mean squared score, E[(d log L / dh)²], and the mean curvature, -E[d² log L / dh²]. Which is
        the more precise depends on the distribution, so they are combined with inverse-variance weights.
        """
        random = Random("information")
        drawn = self.noise.fluctuate(np.full((_SAMPLES, *self.one_cell), signal, np.float32), random)
        values = np.asarray(self.noise.draw(drawn, random))
        values = values.astype(np.result_type(values, np.float64))
        step = self.lowest / 8
        below, at, above = (self._log_ratio(values, signal + shift) for shift in (-step, 0, step))
        samples = np.array([((above - below) / (2 * step)) ** 2, (2 * at - above - below) / step**2])
        means = samples.mean(axis=1)
        variances = samples.var(axis=1) / _SAMPLES + 1e-300
        estimate = float(np.average(means, weights=variances.min() / variances))
        is_regular = abs(np.diff(means)[0]) < 5 * variances.sum() ** 0.5 + 0.1 * estimate
        # Where the density has a pole, a few draws beside it dominate both means.
        has_converged = variances.min() ** 0.5 < 0.05 * estimate
        return estimate if is_regular and has_converged else math.nan

    def _log_ratio(self, values: Array, signal: float) -> Array:
        if isinstance(self.noise, CoupledNoise):
            template = Template(np.full(self.one_cell, signal), (0, 0, 0) if len(self.one_cell) > 2 else (0, 0))
            return self.noise.ratio_map(values, template).ravel()
        return np.asarray(self.noise.log_ratio(values, np.array(signal))).ravel()


class FrameInformation:
    """The Fisher information that one frame of the true world holds on x, vx, y and vy."""

    def __init__(self, model: Model) -> None:
        self.sensor = model.sensor
        self.frame = model.frame
        self.cell = CellInformation(model.noise, model.frame.axes)
        self.offsets = [np.arange(-reach, reach + 1) for reach in map(self._reach, range(model.frame.axes))]
        self.cells = math.prod(map(len, self.offsets))

    @staticmethod
    def exists(model: Model) -> bool:
        """Return whether the bound applies, which takes a continuous position and independent cells."""
        is_coupled = isinstance(model.noise, CoupledNoise) and getattr(model.noise, "texture_cells", None) != 1
        # A power or a phase that the cells share ties them together too.
        is_shared = model.echo.shape_by("frame") or model.echo.shape_by("trial") or model.noise.is_coherent
        return not (model.sensor.whole_cells or is_coupled or is_shared or model.noise.axis_transforms)

    def __call__(self, states: Array) -> Array:
        """Return the information matrix of each of the states (5, n), as (n, 4, 4)."""
        distinct, inverse = np.unique(states, axis=1, return_inverse=True)
        chunks = np.array_split(distinct, math.ceil(distinct.shape[1] / max(_VALUES_AT_ONCE // self.cells, 1)), axis=1)
        information = np.concatenate([self._of_chunk(np.ascontiguousarray(chunk)) for chunk in chunks])
        return np.asarray(information[inverse.ravel()])

    def _of_chunk(self, states: Array) -> Array:
        positions = self.sensor.to_cells(states)
        distances = []
        inside = []
        indices = []
        for axis, (position, offsets) in enumerate(zip(positions, self.offsets, strict=True)):
            cells = np.rint(position)[:, None] + offsets
            others = [1 + other for other in range(len(positions)) if other != axis]
            distances.append(np.expand_dims(self.frame.difference_along(axis, cells, position[:, None]), others))
            indices.append(np.expand_dims(cells.astype(np.intp) % self.frame.shape[axis], others))
            low, high = self.frame.without_seams(self.frame.cell_edges)[axis]
            inside.append(np.expand_dims((cells > low) & (cells < high), others))
        amplitudes = self.sensor.at_range(positions[ROW], states[AMPLITUDE]).reshape(-1, *[1] * len(positions))
        if self.sensor.cell_gains is not None:
            amplitudes = amplitudes * self.sensor.cell_gains[tuple(indices)]
        weights = reduce(np.multiply, inside, amplitudes**2 * self.cell(amplitudes * self.sensor.response(*distances)))
        gradients = np.array([np.broadcast_to(along, weights.shape) for along in self._gradients(distances)])
        gradients = gradients.reshape(len(positions), states.shape[1], -1).swapaxes(0, 1)
        in_cells = (gradients * weights.reshape(len(weights), 1, -1)) @ gradients.swapaxes(1, 2)
        jacobians = self.sensor.jacobians(states)
        return np.asarray(jacobians.swapaxes(1, 2) @ in_cells @ jacobians)

    def _gradients(self, distances: list[Array]) -> list[Array]:
        """Return the derivative of the response along each axis, by central differences."""

        def moved(axis: int, step: float) -> Array:
            return self.sensor.response(*(values + step * (other == axis) for other, values in enumerate(distances)))

        return [(moved(axis, _STEP) - moved(axis, -_STEP)) / (2 * _STEP) for axis in range(len(distances))]

    def _reach(self, axis: int) -> int:
        """Return how many cells on each side of the target hold nearly all the information on this axis."""
        others = (self.sensor.shape[axis] - 1) // (2 if self.frame.periods[axis] else 1)  # so that none counts twice
        farthest = min(others, max(_FARTHEST, *self.sensor.default_window()))
        offsets = np.arange(-farthest, farthest + 1)
        line = [offsets + 0.25 if other == axis else np.full(1, 0.25) for other in range(len(self.sensor.shape))]
        energy = np.bincount(
            np.abs(offsets), np.square(np.broadcast_arrays(offsets, *self._gradients(line))[1:]).sum(axis=0)
        )
        return min(int(np.searchsorted(energy.cumsum(), (1 - _LEFT_OUT) * energy.sum())) + 1, farthest)


def position_bound(information: Array, present: Array, assumed: Model) -> Array:
    """Return the bound on the RMS position error over the trials with a target, as (frames,).

    `information` is (trials, frames, 4, 4) and `present` is (trials, frames). At each birth the prior is flat on
    position, and Gaussian on velocity with the variance of the assumed uniform prior.
    """
    rows = [row for row in range(KINEMATIC_SIZE) if row not in assumed.missing_rows]
    kept = np.ix_(rows, rows)
    inverse_transition = np.linalg.inv(assumed.motion.transition[kept])
    noise = assumed.motion.covariance[kept]
    is_position = np.isin(rows, (X, Y))
    prior = np.diag(np.where(is_position, 0, 3 / max(assumed.max_speed, 1e-6) ** 2))
    known = information[:, :, rows][:, :, :, rows]
    was_present = np.zeros(len(present), bool)
    for frame in range(present.shape[1]):
        propagated = inverse_transition.T @ known[:, frame - 1] @ inverse_transition
        # This form inverts neither the information nor the process noise, as either may be singular.
        predicted = np.linalg.solve(np.eye(len(rows)) + propagated @ noise, propagated)
        known[:, frame] += np.where((was_present & present[:, frame])[:, None, None], predicted, prior)
        was_present = present[:, frame]
    variances = np.zeros(present.shape)
    variances[present] = _diagonal_of_inverse(known[present])[:, is_position].sum(axis=1)
    with np.errstate(invalid="ignore"):
        return np.asarray(np.sqrt(variances.sum(axis=0) / present.sum(axis=0)))


def _diagonal_of_inverse(matrices: Array) -> Array:
    """Return the diagonal of the inverse of each of the matrices (n, d, d), as (n, d), or NaN if it is singular.

    Scaling to a unit diagonal makes that test free of units.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        scales = np.diagonal(matrices, axis1=1, axis2=2) ** -0.5
        scaled = matrices * scales[:, None] * scales[:, :, None]
    is_usable = np.isfinite(scaled).all(axis=(1, 2))
    is_usable[is_usable] = np.linalg.eigvalsh(scaled[is_usable])[:, 0] > 1e-14
    diagonal = np.full(scales.shape, np.nan)
    diagonal[is_usable] = np.diagonal(np.linalg.inv(scaled[is_usable]), axis1=1, axis2=2) * scales[is_usable] ** 2
    return diagonal
