"""Labelled tracks, each a chance of existing and a Gaussian, which a frame meets as particles."""

from functools import cache

import numpy as np
from scipy.spatial import KDTree
from scipy.special import expit

from tbdrun.arrays import AMPLITUDE, COMMON, STATE_SIZE, VX, VY, Array, X, Y
from tbdrun.filters.kernels import gaussians
from tbdrun.filters.shared.chances import log_chance
from tbdrun.filters.shared.others import Expected, Others
from tbdrun.filters.shared.several import Track
from tbdrun.models.kernels.geometry import RULED_OUT
from tbdrun.models.model import Model
from tbdrun.numerics import weights as sampling
from tbdrun.numerics.random import Random

_SAMPLES = 24  # of a track, from which its expected signal is taken
_UNBOUNDED = 1e30


class Bernoullis:
    """Side by side, and the likeliest first. A method that takes `chosen` works on the tracks at those indices."""

    def __init__(self, model: Model, particles: int, random: Random) -> None:
        self.model = model
        self.particles = particles
        self.random = random
        self.next_label = 0
        self.labels = np.zeros(0, np.int64)
        self.odds = np.zeros(0)
        self.means = np.zeros((0, STATE_SIZE))
        self.roots = np.zeros((0, STATE_SIZE, STATE_SIZE))  # of the covariances
        self.extras = np.zeros((model.state.size - STATE_SIZE, 0, particles), np.float32)  # the motion's own rows
        low, high = model.amplitudes
        is_drawn = model.echo.shape_by("trial")
        self._amplitudes = (0.0 if is_drawn else low, _UNBOUNDED if is_drawn or model.amplitude_q else high)

    def __len__(self) -> int:
        return self.labels.size

    def predict(self) -> None:
        """Draw each track's particles anew, which keeps them varied, and move them on."""
        if not len(self):
            return
        model = self.model
        states = np.empty((model.state.size, len(self) * self.particles), np.float32)
        gaussians.draw(self.means, self.roots, *self._amplitudes, states, self.random.lanes)
        states[STATE_SIZE:] = self.extras.reshape(-1, states.shape[1])
        model.advance(states, self.random)
        self._states = states.reshape(-1, len(self), self.particles)
        was_present = -np.logaddexp(0, -self.odds)
        self._present = was_present + log_chance(1 - model.p_death)
        self._absent = np.logaddexp(-np.logaddexp(0, self.odds), was_present + log_chance(model.p_death))
        self.odds = self._present - self._absent

    def turns(self, reach: Array) -> tuple[Array, list[Array]]:
        """The tracks that are alone, and the others in turns. Each comes after its likelier neighbours."""
        turn_of = np.zeros(len(self), np.intp)
        is_alone = np.ones(len(self), bool)
        if len(self) > 1:
            places = self.model.sensor.to_cells(self._states[COMMON, :, :_SAMPLES].mean(axis=2))
            pairs = KDTree(places.T / reach).query_pairs(1, np.inf, output_type="ndarray")
            is_alone[pairs] = False
            for likelier, other in sorted(pairs.tolist()):
                turn_of[other] = max(turn_of[other], turn_of[likelier] + 1)
        turns = [np.flatnonzero((turn_of == turn) & ~is_alone) for turn in np.unique(turn_of[~is_alone])]
        return np.flatnonzero(is_alone), turns

    def predicted(self, chosen: Array) -> Expected:
        return Expected(expit(self.odds[chosen]), self._states[COMMON, chosen, :_SAMPLES])

    def expected(self, chosen: Array) -> Expected:
        samples = self.means[chosen, :, None] + self.roots[chosen] @ _standard_samples()
        return Expected(expit(self.odds[chosen]), samples.swapaxes(0, 1))

    def update(self, chosen: Array, others: Others) -> None:
        """From the prediction, however often it is called."""
        states = self._states.take(chosen, axis=1).reshape(len(self._states), -1)
        log_ratios = log_ratios_of(states, others, self.random).reshape(chosen.size, -1)
        evidence, gone, self.means[chosen], self.roots[chosen] = gaussians.fit(states, log_ratios)
        present = self._present[chosen]
        self.odds[chosen] = present + evidence - np.logaddexp(self._absent[chosen], present + np.log(gone + 1e-300))
        if self.extras.size:
            for track, own in zip(chosen, log_ratios, strict=True):
                self.extras[:, track] = self._states[STATE_SIZE:, track, draw_by(own, self.particles, self.random)]

    def begin(self, odds: Array, states: Array) -> Array:
        """New tracks, each from its run of particles of equal weight. Gives their indices."""
        _, _, means, roots = gaussians.fit(states, np.zeros((odds.size, self.particles), np.float32))
        chosen = len(self) + np.arange(odds.size)
        self.labels = np.append(self.labels, self.next_label + np.arange(odds.size))
        self.next_label += odds.size
        self.odds = np.append(self.odds, odds)
        self.means = np.concatenate([self.means, means])
        self.roots = np.concatenate([self.roots, roots])
        self.extras = np.hstack([self.extras, states[STATE_SIZE:].reshape(len(self.extras), odds.size, self.particles)])
        return chosen

    def prune(self, least_odds: float, most: int) -> None:
        kept = np.argsort(-self.odds, kind="stable")[: min(np.count_nonzero(self.odds > least_odds), most)]
        self.labels = self.labels[kept]
        self.odds = self.odds[kept]
        self.means = self.means[kept]
        self.roots = self.roots[kept]
        self.extras = self.extras[:, kept]

    def report(self) -> list[Track]:
        spreads = np.sqrt(np.square(self.roots[:, [X, Y]]).sum(axis=(1, 2)))
        return list(map(Track, *(column.tolist() for column in (self.labels, self.odds, *self.means.T, spreads))))

    def sample(self, count: int) -> Array:
        """States for pictures, from each track in step with its chance."""
        generator = Random("picture").generator
        tracks = np.repeat(np.arange(len(self)), np.rint(count * expit(self.odds)).astype(int))
        steps = np.einsum("nij,nj->ni", self.roots[tracks], generator.standard_normal((tracks.size, STATE_SIZE)))
        return np.asarray((self.means[tracks] + steps).T)


def log_ratios_of(states: Array, others: Others, random: Random) -> Array:
    """A target that leaves the frame, or falls below the least speed, is ruled out."""
    model = others.model
    log_ratios = others.log_ratios(model.sensor.coordinates(states[COMMON]), states[AMPLITUDE], random)
    if model.min_speed:
        log_ratios[states[VX] ** 2 + states[VY] ** 2 < model.min_speed**2] = RULED_OUT
    return log_ratios


def draw_by(log_weights: Array, count: int, random: Random) -> Array:
    """Indices by systematic resampling. The weights are flattened until a few particles count."""
    weights = np.empty_like(log_weights)
    for halvings in range(24):
        found = sampling.Summary(*sampling.exponentiate(log_weights, 0.5**halvings, weights))
        if found.weight_sum**2 >= found.square_sum * min(gaussians.FEWEST_EFFECTIVE, weights.size / 2):
            break
    return sampling.systematic(weights, count / found.weight_sum, random.generator.random() * (1 - 1e-6), count)


@cache
def _standard_samples() -> Array:
    """With a mean of exactly 0, and exactly unit covariance."""
    half = np.random.default_rng(0).standard_normal((STATE_SIZE, _SAMPLES // 2))
    samples = np.hstack([half, -half])
    return np.asarray(np.linalg.solve(np.linalg.cholesky(samples @ samples.T / _SAMPLES), samples))
