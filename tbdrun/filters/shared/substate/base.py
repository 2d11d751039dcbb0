"""The Rao-Blackwellised substate: the part of a particle's state that is a Gaussian, and is not sampled.

A particle is the mean m of a Kalman filter whose measurements are its own sampled positions in the frame. Drawing the
next position from the prediction and updating on it is one step, with e a standard normal draw on each axis:

    P = F P F' + Q,   S = H P H' + R,   W = P H' S^(-1/2),   m = F m + W e,   P = P - W W'

With one Jacobian H for the whole frame, P and W depend only on a particle's age, and are tabulated. The `sar`
projection is linear to within centimetres. Range and bearing are far from linear, but they fix x and y, so the gains
of the frame's centre hold everywhere. Doppler beside them, or a nonlinear motion, would give each particle a
covariance of its own. There the whole state is sampled, which is exact too.

R = 0 is exact. But two exact positions then fix a particle's velocity, and a faint target shows them only roughly.
Pseudo-measurement noise, R > 0 (`path_blur`), makes the gains fall slowly with age, so that a particle's descendants
keep spreading and later frames select among them. The likelihood is still evaluated at the mean alone.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tbdrun.arrays import AMPLITUDE, KINEMATIC, KINEMATIC_SIZE, STATE_SIZE, Array, Positions
from tbdrun.filters.shared import kalman
from tbdrun.filters.shared.genealogy import BackwardStep
from tbdrun.filters.shared.substate.kernels import particles as kernels
from tbdrun.models.likelihood import Likelihood
from tbdrun.models.model import Model
from tbdrun.models.motion.base import Motion
from tbdrun.models.motion.constant_velocity import ConstantVelocity
from tbdrun.models.motion.switching import Switching
from tbdrun.numerics.random import Random

_STEADY_STATE_AGE = 200  # frames; older particles keep the last gain of the table


class GaussianWidths(NamedTuple):
    """The standard deviations that define a substate. The defaults are those of a state that is wholly sampled."""

    velocity: float = 0.0  # at birth, as a fraction of `max_speed`
    amplitude: float | None = None  # at birth, as a fraction of half the prior's range; None if it is sampled
    position: float = 0.0  # at most, as a fraction of the PSF's sigma
    pseudo_measurement: float = 0.0  # in cells

    def amplitude_variance(self, model: Model) -> float:
        """Return the variance of a birth particle's amplitude."""
        low, high = model.amplitudes
        return ((self.amplitude or 0.0) * (high - low) / 2) ** 2


class Substate:
    """The marginalised part of each particle in `states` (rows, n). In this base class it is empty."""

    widths = GaussianWidths()
    speed_fraction = 1.0  # the fraction of `max_speed` within which the birth particles' mean velocities lie
    backward_step: BackwardStep | None = None

    def __init__(self, model: Model, likelihood: Likelihood) -> None:
        self.model = model
        self.likelihood = likelihood

    def start(self) -> None:
        """Forget all frames."""

    def to_component_means(self, newborn: Array) -> None:
        """Turn amplitudes drawn from the prior into the means of a Gaussian sum of the same variance, in place."""

    def predict(self, states: Array, random: Random) -> None:
        """Move the particles on by one frame, in place."""
        self.model.advance(states, random)

    def update(self, states: Array, positions: Positions, random: Random) -> tuple[Array, int]:
        """Update the Gaussians in place. Return the marginal log likelihood ratios (n,), and the number outside."""
        return self.likelihood.evaluate(positions, states[AMPLITUDE], random)

    def position_variance(self, states: Array, log_weights: Array) -> float:
        """Return the mean variance of the position within a particle, summed over the axes."""
        return 0.0

    def sample(self, states: Array, random: Random) -> None:
        """Replace each particle's mean by a draw from its Gaussian, in place."""


class GaussianSubstate(Substate):
    """A substate that starts from a Gaussian-sum prior, and keeps what it needs in further rows of the particles."""

    def __init__(self, model: Model, likelihood: Likelihood, widths: GaussianWidths, rows: dict[str, float]) -> None:
        """`rows` has each further row's name and its value at birth. An amplitude's variance must come first."""
        super().__init__(model, likelihood)
        self.widths = widths
        self.speed_fraction = _range_of_means(widths.velocity)
        model.add_rows(rows)

    def to_component_means(self, newborn: Array) -> None:
        if self.widths.amplitude:
            kernels.shrink_towards(newborn[AMPLITUDE], self.model.amplitude, _range_of_means(self.widths.amplitude))

    def sample(self, states: Array, random: Random) -> None:
        normals = random.generator.standard_normal((STATE_SIZE, states.shape[1]), np.float32)
        states[KINEMATIC] += self._kinematic_errors(states, normals[KINEMATIC])
        if self.widths.amplitude is not None:
            states[AMPLITUDE] = np.abs(states[AMPLITUDE] + states[kernels.AMPLITUDE_VARIANCE] ** 0.5 * normals[-1])

    def _kinematic_errors(self, states: Array, normals: Array) -> Array:
        """Return standard normal draws (4, n) with each particle's covariance."""
        raise NotImplementedError


class KalmanSubstate(GaussianSubstate):
    """The kinematics given the sampled positions, with gains tabulated by age, and optionally the amplitude."""

    def __init__(self, model: Model, likelihood: Likelihood, widths: GaussianWidths) -> None:
        rows = {} if widths.amplitude is None else {"amplitude variance": widths.amplitude_variance(model)}
        super().__init__(model, likelihood, widths, rows | {"age": 0.0})
        self.backward_step = self._rts_step
        self._pseudo_measurement_noise = widths.pseudo_measurement**2 * np.eye(model.frame.axes)
        # By age: W for the next step, and P before it.
        self.gains = np.empty((_STEADY_STATE_AGE, KINEMATIC_SIZE, model.frame.axes), np.float32)
        self.covariances = np.empty((_STEADY_STATE_AGE, KINEMATIC_SIZE, KINEMATIC_SIZE))
        root = model.max_speed * widths.velocity * model.sensor.hidden_velocity
        covariance = root @ root.T
        for age in range(_STEADY_STATE_AGE):
            self.covariances[age] = covariance
            self.gains[age], covariance = self._covariance_step(covariance)

    @property
    def linear_motion(self) -> Motion:
        """The motion that gives F and Q for the next step."""
        return self.model.motion

    def start(self) -> None:
        self._uneven_covariances: Array | None = None

    def predict(self, states: Array, random: Random) -> None:
        kernels.predict(states, self._next_gains(), self.model.motion.period, random.lanes)
        if self.widths.amplitude is None:
            self.model.walk_amplitudes(states, random)

    def update(self, states: Array, positions: Positions, random: Random) -> tuple[Array, int]:
        if self.widths.amplitude is None:
            return self.likelihood.evaluate(positions, states[AMPLITUDE], random)
        outputs, energies, outside = self.likelihood.matched(positions)
        _, scale = self.likelihood.white_plane()
        kernels.update_amplitudes(states, outputs, energies, scale, self.model.amplitude_q)
        return outputs, outside

    def _kinematic_errors(self, states: Array, normals: Array) -> Array:
        ages, age_of = np.unique(states[kernels.AGE].astype(np.intp), return_inverse=True)
        covariances = self.covariances if self._uneven_covariances is None else self._uneven_covariances
        variances, directions = np.linalg.eigh(covariances[ages])
        roots = directions * np.sqrt(np.maximum(variances, 0))[:, None]
        return np.asarray(np.einsum("nij,jn->in", roots[age_of], normals))

    def _covariance_step(self, covariance: Array) -> tuple[Array, Array]:
        """Return W (..., 4, 2) and the next P, from P (..., 4, 4)."""
        jacobian = self.model.sensor.jacobian
        predicted = kalman.predict_covariance(covariance, self.linear_motion)
        innovation_covariance = kalman.innovation_covariance(predicted, jacobian, self._pseudo_measurement_noise)
        return kalman.whitened_update(predicted, jacobian, innovation_covariance)

    def _next_gains(self) -> Array:
        """Return W by age, as (ages, 4, 2). From the first uneven interval on, the table is recomputed each frame."""
        if self._uneven_covariances is None:
            if self.model.interval == 1:
                return self.gains
            self._uneven_covariances = self.covariances.copy()
        gains, older = self._covariance_step(self._uneven_covariances)
        self._uneven_covariances[1:] = older[:-1]
        return gains.astype(np.float32)

    @cached_property
    def _smoother_gains(self) -> Array:
        """The RTS gains by age, as (ages, 4, 4)."""
        motion = self.model.motion
        return kalman.smoother_gain(self.covariances, motion.transition, motion.covariance, rcond=1e-10)

    def _rts_step(self, states: Array, later: Array) -> Array:
        """Return the smoothed kinematics m + G (later - F m), as (4, n)."""
        residuals = later - self.model.motion.transition @ states[KINEMATIC]
        gains = self._smoother_gains[states[kernels.AGE].astype(np.intp)]
        return np.asarray(states[KINEMATIC] + np.einsum("nij,jn->in", gains, residuals))


class TurningSubstate(KalmanSubstate):
    """A `KalmanSubstate` for the `switching` motion, whose turn rate is sampled.

    It uses the gains of a straight path. In an image both axes have the same covariance, so a turn hardly alters it.
    """

    def __init__(self, model: Model, likelihood: Likelihood, widths: GaussianWidths) -> None:
        self._straight = ConstantVelocity(model.motion.parameters, model.motion.axes, model.period)
        super().__init__(model, likelihood, widths)
        self.backward_step = None

    @property
    def linear_motion(self) -> Motion:
        return self._straight.over(self.model.interval)

    def predict(self, states: Array, random: Random) -> None:
        motion = self.model.motion
        assert isinstance(motion, Switching)
        motion.turn(states, random)
        kernels.predict(states, self._next_gains(), 0.0, random.lanes)  # `turn` has moved them, so add only W e
        self.model.walk_amplitudes(states, random)


def _range_of_means(width: float) -> float:
    """Return c such that Gaussians of this width, with means uniform on ±c, have the variance of a uniform on ±1.

    That is c² / 3 + width² = 1 / 3, which is why the keys allow no width above 0.57.
    """
    return math.sqrt(1 - 3 * width**2)
