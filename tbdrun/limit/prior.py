"""The prior over paths: born as a filter expects, moving as the true target does, and staying in view."""

import math
from dataclasses import replace

import numpy as np

from tbdrun.arrays import COMMON, KINEMATIC, Array
from tbdrun.limit.ages import MOST_AGE, Ages
from tbdrun.models.belief import Belief
from tbdrun.models.model import Model
from tbdrun.models.motion.constant_velocity import ConstantVelocity
from tbdrun.models.motion.turns import Turns
from tbdrun.models.noise import build_noise
from tbdrun.numerics.random import Random
from tbdrun.scenario.scenario import Scenario

_PILOT_PATHS = 100_000
_LEAST_IN_VIEW = 1e-3  # below this, the pilot has too few paths left to give the probability
_TAIL = 0.002  # the probability of the oldest ages, which would cost the most frames


class PathPrior:
    """The paths of a scenario's target. The true path and the others on a list all come from here.

    `in_view` (oldest,) is the probability that a path stays in view up to each age. Targets beyond the age `oldest`
    count as detected, which keeps the bound a bound, and `conceded` is their probability.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._truth = scenario.truth()
        self._models: dict[float, Model] = {}
        model = self.model(0.0)
        self.ages = Ages(scenario, model)
        random = Random(scenario.seed, "limit", "in view")
        usual = int(np.searchsorted(self.ages.probabilities.cumsum(), 1 - _TAIL)) + 1
        ages = min(usual, MOST_AGE, self.ages.lives.size)
        self.in_view = _stays_in_view(model, ages, int(self.ages.births.argmax()), random)
        self.oldest = self.in_view.size
        self.conceded = float(self.ages.probabilities[self.oldest :].sum())
        self.is_deterministic = _is_deterministic(model, random)

    def model(self, snr_db: float) -> Model:
        """Return the true model at this SNR."""
        if snr_db not in self._models:
            self._models[snr_db] = _with_white_noise(replace(self._truth, snr_db=snr_db))
        return self._models[snr_db]

    def weights(self, frame: int) -> Array:
        """Return the weight in Λ of each age, as (ages,), for paths that are drawn whether or not they stay in view."""
        weights = self.ages.weights(frame)[: self.oldest]
        return np.trim_zeros(weights / self.in_view[: weights.size], "b")

    def draw(self, model: Model, age: int, frame: int, random: Random) -> Array:
        """Return the states (age, state rows) of a path that has stayed in view up to this frame, by rejection."""
        count = int(4 / self.in_view[age - 1])
        while True:
            path = np.empty((age, model.state.size, count), np.float32)
            path[0] = model.draw_states(count, random)
            for step in range(1, age):
                path[step] = path[step - 1]
                advance(model, path[step], frame - age + step, random)
            stays = _is_in_view(model, np.hstack(list(path))).reshape(age, count).all(axis=0)
            if stays.any():
                return path[:, :, stays.argmax()]


def _with_white_noise(truth: Belief) -> Model:
    """Return the true model or, for tapered complex frames, one with white noise that holds the same information.

    Their taper can be undone, which leaves an unweighted transform and gives back the processing loss.
    """
    model = Model(truth)
    if not model.noise.axis_transforms:
        return model
    tapers = model.sensor.axis_tapers
    gain_db = sum(taper.loss_db - 10 * math.log10(taper.oversampling) for taper in tapers if taper)
    names = tuple("rectangular" if taper else "none" for taper in tapers)[-len(model.sensor.frame_shape) :]
    sensor = truth.sensor.model_copy(update={"taper": names})
    white = Model(replace(truth, sensor=sensor, snr_db=float(np.mean(truth.snr_db)) + gain_db))
    white.noise = build_noise(truth.noise, white.frame.shape, truth.echo)
    return white


def advance(model: Model, states: Array, frame: int, random: Random) -> None:
    """Move states (state rows, n) from this frame to the next, in place, even along a schedule of turns."""
    motion = model.motion
    if not isinstance(motion, Turns):
        model.advance(states, random)
        return
    rate = sum(turn.rate for turn in motion.parameters.schedule if turn.frames[0] <= frame <= turn.frames[1])
    if rate:
        straight, turning = motion.transitions(np.array([0, rate]))
        before_straight_step = np.linalg.solve(straight, turning).astype(np.float32)
        states[KINEMATIC] = np.einsum("ij,jn->in", before_straight_step, states[KINEMATIC])
    ConstantVelocity.advance(motion, states, random)
    model.walk_amplitudes(states, random)


def _is_in_view(model: Model, states: Array) -> Array:
    return model.sensor.contains(np.array(model.sensor.coordinates(states[COMMON])))


def _stays_in_view(model: Model, ages: int, first: int, random: Random) -> Array:
    """Return the share of paths born in the frame `first` that are still in view at each age, while it is not tiny."""
    states = model.draw_states(_PILOT_PATHS, random)
    shares = []
    for frame in range(first, first + ages):
        states = states.compress(_is_in_view(model, states), axis=1)
        if states.shape[1] < _LEAST_IN_VIEW * _PILOT_PATHS:
            break
        shares.append(states.shape[1] / _PILOT_PATHS)
        advance(model, states, frame, random)
    return np.array(shares)


def _is_deterministic(model: Model, random: Random) -> bool:
    """Return whether copies of a state stay alike, so that there is no use in making any."""
    states = model.draw_states(256, random)
    copies = states.copy()
    advance(model, states, 0, random)
    advance(model, copies, 0, random)
    return np.array_equal(states, copies)
