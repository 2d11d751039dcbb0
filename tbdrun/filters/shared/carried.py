"""What a particle of `marginal_pf` carries as a Gaussian, beside what it samples.

A frame sees only a target's place in the image. If that is sampled, each particle is the mean of a Kalman filter
that has been told its places exactly. The projection is linear to within centimetres, so the covariance depends on
a particle's age alone, and a step is: mean = F mean + gain[age] x two normal draws. Range and bearing are far from
linear, but they fix the position, so those gains hold at any place.

Told its places exactly, a particle has its velocity fixed by the first two, which a faint target shows only roughly.
So the Kalman filter may take them as if they had an error (`path_blur`). Its gains then fall off slowly with age, the
children of one particle go on fanning out, and later frames choose among them.

Doppler beside them, or a motion that is not linear, would give each particle a covariance of its own. The whole
state is then sampled, which is exact too. A blurred path that turns borrows the gains of a straight one.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tbdrun.arrays import AMPLITUDE, KINEMATIC, KINEMATIC_SIZE, Array, Places
from tbdrun.filters.kernels import marginal as kernels
from tbdrun.filters.shared.lineage import Pull
from tbdrun.models.likelihood import Likelihood
from tbdrun.models.model import Model
from tbdrun.models.motion.base import Motion
from tbdrun.models.motion.constant_velocity import ConstantVelocity
from tbdrun.models.motion.switching import Switching
from tbdrun.numerics.random import Random

_OLDEST = 200  # the gain has settled by then
_FIXED = 1e-10  # cells²; with no process noise the place soon follows exactly


class Blurs(NamedTuple):
    """Standard deviations of a newborn's Gaussian, each as the share that the key of its name describes."""

    velocity: float
    amplitude: float | None  # None where it is sampled
    place: float
    path: float  # in cells


def reach_of(blur: float) -> float:
    """Gaussians of this blur, with means uniform over this share of a range, have the uniform prior's variance."""
    return math.sqrt(1 - 3 * blur**2)


def usual_amplitude_blur(amplitudes: tuple[float, float], unit_energy: float, crowding: float) -> float:
    """`unit_energy` is that of an amplitude of 1 in noise units, and `crowding` the particles to a cell.

    The tails must not let in what the prior rules out: clutter of half the lowest amplitude gains under half a nat
    a frame from them. With very many particles the blur goes to 0, and the prior is exact.
    """
    low, high = amplitudes
    half_range = (high - low) / 2
    deviation = min(half_range / 2, low / 2, 2 / max(unit_energy * low, 1e-30))
    return float(deviation / half_range / max(crowding, 1) ** 0.25) if half_range else 0.0


class Carried:
    """Nothing: the whole state is sampled."""

    blurs = Blurs(velocity=0.0, amplitude=None, place=0.0, path=0.0)
    reach = 1.0  # the share of the prior's speeds that the means of newborns cover
    pull: Pull | None = None

    def __init__(self, model: Model, likelihood: Likelihood) -> None:
        self.model = model
        self.likelihood = likelihood

    def start(self) -> None:
        pass

    def narrow(self, newborn: Array) -> None:
        """Turn draws from the prior into the means of Gaussians that together have its variance."""

    def advance(self, states: Array, random: Random) -> None:
        self.model.advance(states, random)

    def log_ratios(self, states: Array, cells: Places, random: Random) -> tuple[Array, int]:
        """As `Likelihood.evaluate`. What the frame says of the carried part goes into `states`."""
        return self.likelihood.evaluate(cells, states[AMPLITUDE], random)

    def position_variance(self, states: Array, log_weights: Array) -> float:
        """What the Gaussians add to the squared spread of their means."""
        return 0.0


class Gaussians(Carried):
    """Particles with further rows, given with their values at birth. An amplitude's variance comes first."""

    def __init__(self, model: Model, likelihood: Likelihood, blurs: Blurs, rows: dict[str, float]) -> None:
        super().__init__(model, likelihood)
        self.blurs = blurs
        self.reach = reach_of(blurs.velocity)
        model.add_rows(rows)

    def narrow(self, newborn: Array) -> None:
        if self.blurs.amplitude:
            kernels.narrow(newborn[AMPLITUDE], self.model.amplitude, reach_of(self.blurs.amplitude))


def amplitude_variance(model: Model, blurs: Blurs) -> float:
    """Of a newborn."""
    low, high = model.amplitudes
    return ((blurs.amplitude or 0.0) * (high - low) / 2) ** 2


class GaussiansByAge(Gaussians):
    """The place is sampled. The rest of the motion is carried, and the amplitude may be."""

    def __init__(self, model: Model, likelihood: Likelihood, blurs: Blurs) -> None:
        rows = {} if blurs.amplitude is None else {"amplitude variance": amplitude_variance(model, blurs)}
        super().__init__(model, likelihood, blurs, rows | {"age": 0.0})
        self.gains, self.covariances = kalman_by_age(model, self.linear_motion, blurs, _OLDEST)
        self.pull = self._pull_back

    @property
    def linear_motion(self) -> Motion:
        """What the Kalman filter takes the next step to be."""
        return self.model.motion

    def start(self) -> None:
        self._uneven_covariances: Array | None = None

    def advance(self, states: Array, random: Random) -> None:
        kernels.advance(states, self._next_gains(), self.model.motion.period, random.lanes)
        if self.blurs.amplitude is None:
            self.model.walk_amplitudes(states, random)

    def log_ratios(self, states: Array, cells: Places, random: Random) -> tuple[Array, int]:
        if self.blurs.amplitude is None:
            return self.likelihood.evaluate(cells, states[AMPLITUDE], random)
        outputs, energies, gone = self.likelihood.matched(cells)
        _, scale = self.likelihood.white_plane()
        kernels.weigh_amplitudes(states, outputs, energies, scale, self.model.amplitude_q)
        return outputs, gone

    def _next_gains(self) -> Array:
        """After an uneven step, the covariance of each age depends on when its frames came."""
        if self._uneven_covariances is None:
            if self.model.interval == 1:
                return self.gains
            self._uneven_covariances = self.covariances.copy()
        gains, older = _kalman_step(self.model, self.linear_motion, self.blurs, self._uneven_covariances)
        self._uneven_covariances[1:] = older[:-1]
        return gains.astype(np.float32)

    @cached_property
    def _backward_gains(self) -> Array:
        """Rauch, Tung and Striebel's, by age."""
        motion = self.model.motion
        carried = self.covariances @ motion.transition.T
        predicted = motion.transition @ carried + motion.covariance
        return np.asarray(carried @ np.linalg.pinv(predicted, rcond=1e-10, hermitian=True))

    def _pull_back(self, states: Array, later: Array) -> Array:
        surprises = later - self.model.motion.transition @ states[KINEMATIC]
        gains = self._backward_gains[states[kernels.AGE].astype(np.intp)]
        return np.asarray(states[KINEMATIC] + np.einsum("nij,jn->in", gains, surprises))


class TurningGaussians(GaussiansByAge):
    """The turn rate is sampled too. In an image the covariance is the same on both axes, so a turn hardly alters it."""

    def __init__(self, model: Model, likelihood: Likelihood, blurs: Blurs) -> None:
        self._straight = ConstantVelocity(model.motion.parameters, model.motion.axes, model.period)
        super().__init__(model, likelihood, blurs)
        self.pull = None

    @property
    def linear_motion(self) -> Motion:
        return self._straight.over(self.model.interval)

    def advance(self, states: Array, random: Random) -> None:
        motion = self.model.motion
        assert isinstance(motion, Switching)
        motion.turn(states, random)
        kernels.advance(states, self._next_gains(), 0.0, random.lanes)  # no time passes: only the gains' part is added
        self.model.walk_amplitudes(states, random)


def kalman_by_age(model: Model, motion: Motion, blurs: Blurs, ages: int) -> tuple[Array, Array]:
    """For each age, the Kalman gain times a root of the covariance of the next place, and a particle's covariance.

    They are (ages, 4, 2) and (ages, 4, 4).
    """
    slope = model.sensor.jacobian
    unseen = model.max_speed * blurs.velocity * model.sensor.hidden_velocity
    covariance = unseen @ unseen.T
    gains = np.zeros((ages, KINEMATIC_SIZE, model.frame.axes))
    error = blurs.path**2 * np.eye(model.frame.axes)
    covariances = []
    for gain in gains:
        covariances.append(covariance)
        covariance = motion.transition @ covariance @ motion.transition.T + motion.covariance
        variances, directions = np.linalg.eigh(slope @ covariance @ slope.T + error)
        moves = variances > _FIXED
        gain[:, moves] = covariance @ slope.T @ directions[:, moves] / np.sqrt(variances[moves])
        covariance = covariance - gain @ gain.T
    return gains.astype(np.float32), np.array(covariances)


def _kalman_step(model: Model, motion: Motion, blurs: Blurs, covariances: Array) -> tuple[Array, Array]:
    """One step of `kalman_by_age` for all ages at once."""
    slope = model.sensor.jacobian
    predicted = motion.transition @ covariances @ motion.transition.T + motion.covariance
    error = blurs.path**2 * np.eye(model.frame.axes)
    variances, directions = np.linalg.eigh(slope @ predicted @ slope.T + error)
    gains = predicted @ slope.T @ directions / np.sqrt(np.where(variances > _FIXED, variances, np.inf))[:, None]
    return gains, predicted - gains @ gains.swapaxes(1, 2)
