"""The tracks: labelled Bernoulli components, each a probability of existence r and a Gaussian.

Each is a Gaussian particle filter. It draws n particles from its Gaussian, moves them, weighs them by the likelihood
ratio L, and fits a Gaussian again. With e the fraction of them that has left the frame or is below `min_speed`,

    predict   r ← (1 - p_death) r
    update    r / (1 - r) ← r mean(L) / (1 - r + r e)
"""

from functools import cache

import numpy as np
from scipy.special import expit

from tbdrun.arrays import COMMON, STATE_SIZE, Array, X, Y
from tbdrun.filters.multi_bernoulli.interference import Interference, TrackSamples
from tbdrun.filters.multi_bernoulli.kernels import boxes, gaussians
from tbdrun.filters.shared.log_probabilities import log_probability
from tbdrun.filters.shared.several import Track
from tbdrun.models.model import Model
from tbdrun.numerics import weights as sampling
from tbdrun.numerics.random import Random

_SAMPLES = 24  # of a track, from which the moments of its signal are taken
_UNBOUNDED = 1e30


class Bernoullis:
    """All the tracks, as arrays with the likeliest first. A method that takes `chosen` works on those indices."""

    def __init__(self, model: Model, particles: int, random: Random) -> None:
        self.model = model
        self.particles = particles
        self.random = random
        self.next_label = 0
        self.labels = np.zeros(0, np.int64)
        self.log_odds = np.zeros(0)
        self.means = np.zeros((0, STATE_SIZE))
        self.roots = np.zeros((0, STATE_SIZE, STATE_SIZE))  # the covariances' Cholesky factors
        # A motion's own rows, such as a turn rate, are not Gaussian and stay particles.
        self.motion_rows = np.zeros((len(model.motion.extra_rows), 0, particles), np.float32)
        low, high = model.amplitudes
        is_drawn = model.echo.shape_by("trial")  # a Swerling power takes the amplitude outside its prior's range
        self._amplitudes = (0.0, _UNBOUNDED) if is_drawn or model.amplitude_q else (low, high)

    def __len__(self) -> int:
        return self.labels.size

    def predict(self) -> None:
        """Predict existence, and draw and move each track's particles. Drawing them anew prevents impoverishment."""
        if not len(self):
            return
        model = self.model
        states = np.empty((STATE_SIZE + len(self.motion_rows), len(self) * self.particles), np.float32)
        gaussians.draw(self.means, self.roots, *self._amplitudes, states, self.random.lanes)
        states[STATE_SIZE:] = self.motion_rows.reshape(-1, states.shape[1])
        model.advance(states, self.random)
        self._states = states.reshape(-1, len(self), self.particles)
        log_was_present = -np.logaddexp(0, -self.log_odds)
        self._log_present = log_was_present + log_probability(1 - model.p_death)
        log_was_absent = -np.logaddexp(0, self.log_odds)
        self._log_absent = np.logaddexp(log_was_absent, log_was_present + log_probability(model.p_death))
        self.log_odds = self._log_present - self._log_absent

    def update_order(self, radius: Array) -> tuple[Array, list[Array]]:
        """Return the indices of the tracks with no neighbour within `radius` (axes,), and those of the rest in batches.

        No two tracks of a batch are neighbours, and each comes in a later batch than its likelier neighbours.
        """
        if len(self) < 2:
            return np.arange(len(self)), []
        positions = self.model.sensor.to_cells(
            self._states[COMMON, :, :_SAMPLES].sum(axis=2) / min(_SAMPLES, self.particles)
        )
        numbers = boxes.batches(np.ascontiguousarray(positions), radius, self.model.frame.periods)
        isolated, *batches = ((numbers == number).nonzero()[0] for number in range(numbers.max() + 1))
        return isolated, batches

    def predicted_samples(self, chosen: Array) -> TrackSamples:
        """Return the chosen tracks as predicted, by the first few of their particles. Call it before their update."""
        return TrackSamples(expit(self.log_odds[chosen]), self._states[COMMON, chosen, :_SAMPLES])

    def posterior_samples(self, chosen: Array) -> TrackSamples:
        """Return the chosen tracks as updated, by fixed samples that have their Gaussians' mean and covariance."""
        samples = gaussians.transformed(self.means, self.roots, chosen, _standard_samples())
        return TrackSamples(expit(self.log_odds.take(chosen)), samples)

    def update(self, chosen: Array, interference: Interference) -> None:
        """Update the chosen tracks with the frame. Each call starts from the prediction, so no frame counts twice."""
        states = self._states.take(chosen, axis=1).reshape(len(self._states), -1)
        log_ratios = interference.log_ratios_of(states, self.random).reshape(chosen.size, -1)
        log_evidence, exited, self.means[chosen], self.roots[chosen] = gaussians.fit(states, log_ratios)
        log_present = self._log_present[chosen]
        log_absent = np.logaddexp(self._log_absent[chosen], log_present + np.log(exited + 1e-300))
        self.log_odds[chosen] = log_present + log_evidence - log_absent
        if self.motion_rows.size:
            for track, own in zip(chosen, log_ratios, strict=True):
                parents = tempered_resample(own, self.particles, self.random)
                self.motion_rows[:, track] = self._states[STATE_SIZE:, track, parents]

    def add(self, log_odds: Array, states: Array) -> Array:
        """Start tracks from `states` (rows, tracks x particles) of equal weight, and return their indices."""
        _, _, means, roots = gaussians.fit(states, np.zeros((log_odds.size, self.particles), np.float32))
        chosen = len(self) + np.arange(log_odds.size)
        self.labels = np.append(self.labels, self.next_label + np.arange(log_odds.size))
        self.next_label += log_odds.size
        self.log_odds = np.append(self.log_odds, log_odds)
        self.means = np.concatenate([self.means, means])
        self.roots = np.concatenate([self.roots, roots])
        motion_rows = states[STATE_SIZE:][: len(self.motion_rows)].reshape(
            len(self.motion_rows), log_odds.size, self.particles
        )
        self.motion_rows = np.hstack([self.motion_rows, motion_rows])
        return chosen

    def prune(self, min_log_odds: float, max_tracks: int) -> None:
        """Keep the likeliest tracks above `min_log_odds`, and sort them."""
        count = min(np.count_nonzero(self.log_odds > min_log_odds), max_tracks)
        kept = np.argsort(-self.log_odds, kind="stable")[:count]
        self.labels = self.labels[kept]
        self.log_odds = self.log_odds[kept]
        self.means = self.means[kept]
        self.roots = self.roots[kept]
        self.motion_rows = self.motion_rows[:, kept]

    def estimates(self) -> list[Track]:
        """Return every track's label, log odds, mean and RMS spread in position."""
        spreads = np.sqrt(np.square(self.roots[:, [X, Y]]).sum(axis=(1, 2)))
        return list(map(Track, self.labels.tolist(), self.log_odds.tolist(), *self.means.T.tolist(), spreads.tolist()))

    def sample(self, count: int) -> Array:
        """Return states (5, n) for pictures: `count` times its probability of existence from each track."""
        generator = Random("picture").generator
        tracks = np.repeat(np.arange(len(self)), np.rint(count * expit(self.log_odds)).astype(int))
        steps = np.einsum("nij,nj->ni", self.roots[tracks], generator.standard_normal((tracks.size, STATE_SIZE)))
        states: Array = (self.means[tracks] + steps).T
        self.model.sensor.fold(states)
        return states


def tempered_resample(log_weights: Array, count: int, random: Random) -> Array:
    """Return `count` indices by systematic resampling, from weights tempered until their ESS reaches `MIN_ESS`."""
    weights = np.empty_like(log_weights)
    for halvings in range(gaussians.MAX_HALVINGS):
        _, _, weight_sum, square_sum = sampling.exponentiate(log_weights, 0.5**halvings, weights)
        if weight_sum**2 >= square_sum * min(gaussians.MIN_ESS, weights.size / 2):
            break
    return sampling.systematic(weights, count / weight_sum, random.generator.random() * (1 - 1e-6), count)


@cache
def _standard_samples() -> Array:
    """Return fixed samples (5, n) whose mean is exactly 0 and whose covariance is exactly the identity."""
    half = np.random.default_rng(0).standard_normal((STATE_SIZE, _SAMPLES // 2))
    samples = np.hstack([half, -half])
    return np.asarray(np.linalg.solve(np.linalg.cholesky(samples @ samples.T / _SAMPLES), samples))
