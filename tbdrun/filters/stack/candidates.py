"""The peaks of the grid, refined below it and taken from the strongest down."""

from typing import NamedTuple

import numpy as np

from tbdrun.arrays import Array
from tbdrun.filters.stack.evidence import Evidence, Samples
from tbdrun.filters.stack.paths import POSITION, VELOCITY
from tbdrun.models.frame import wrapped_difference

_AT_ONCE = 64  # candidates that are refined together
_MOST_GAIN = 1.25  # by which refining raises a score, but for rare cases
_STEPS = 8
_TRIMMINGS = 3
_LEAST_STEP = 0.03  # PSF sigmas
_LONGEST_STEP = 1.0
_MOST_SAMPLES = 2**18


class Candidate(NamedTuple):
    path: Array
    score: float


class Candidates:
    """The paths whose scores are above a floor. If there are none, the best of the first that were added is kept."""

    def __init__(self, evidence: Evidence, floor: float) -> None:
        self.evidence = evidence
        self.floor = floor
        self.paths = np.zeros((0, 4))
        self.scores = np.zeros(0)
        self.is_refined = np.zeros(0, bool)

    def add(self, paths: Array) -> None:
        """Add paths (m, 4) of the grid."""
        paths = self.evidence.space.allowed(paths)
        self.paths = np.vstack([self.paths, paths])
        self.scores = np.r_[self.scores, self._scores(paths)]
        self.is_refined = np.r_[self.is_refined, np.zeros(len(paths), bool)]

    def strongest(self) -> Candidate | None:
        """Remove and return the best, after refining all that might become so."""
        while self.scores.size:
            best = self.scores.max(where=self.is_refined, initial=-np.inf)
            rivals = np.flatnonzero(~self.is_refined & (_MOST_GAIN * self.scores > best))
            if not rivals.size:
                index = int(np.where(self.is_refined, self.scores, -np.inf).argmax())
                found = Candidate(self.paths[index], float(best))
                self._keep(np.arange(self.scores.size) != index)
                return found
            rivals = rivals[np.argsort(-self.scores[rivals], kind="stable")[:_AT_ONCE]]
            self.paths[rivals], self.scores[rivals] = refined(self.evidence, self.paths[rivals])
            self.is_refined[rivals] = True
        return None

    def rescore_near(self, path: Array) -> None:
        """Score again the paths near one that has just been blanked, and drop those that owed it their score."""
        space = self.evidence.space
        offsets = self.paths - path
        offsets[:, POSITION] = wrapped_difference(offsets[:, POSITION], space.periods)
        offsets /= np.tile(np.maximum(space.psf_sigmas, 0.5), 2)
        gaps, rates = offsets[:, POSITION], offsets[:, VELOCITY]
        nearest = np.clip(-np.vecdot(gaps, rates) / (np.vecdot(rates, rates) + 1e-30), space.times[0], space.times[-1])
        distances = np.linalg.norm(gaps + rates * nearest[:, None], axis=1)
        is_near = (distances < self.evidence.blanked_radius + 3) | space.periods.any()
        before = self.scores[is_near]
        self.scores[is_near] = self._scores(self.paths[is_near])
        self.is_refined[is_near] &= np.abs(self.scores[is_near] - before) < 0.05
        self._keep(~is_near | (self.scores > self.floor))

    def _scores(self, paths: Array) -> Array:
        parts = np.array_split(paths, 1 + len(paths) * len(self.evidence.values) // _MOST_SAMPLES)
        return np.concatenate([self.evidence.scores(self.evidence.sampled(part)) for part in parts])

    def _keep(self, is_kept: Array) -> None:
        self.paths, self.scores, self.is_refined = self.paths[is_kept], self.scores[is_kept], self.is_refined[is_kept]


def refined(evidence: Evidence, paths: Array) -> tuple[Array, Array]:
    """Return the paths (m, 4) after Fisher scoring of the PSF's fit along each, and their scores (m,).

    A clipped frame counts for less, but still pulls the path on to its peak.
    """
    space = evidence.space
    paths, scores = paths.copy(), np.empty(len(paths))
    moving = np.arange(len(paths))
    for left in range(_STEPS, -1, -1):
        samples = evidence.sampled(paths[moving])
        scores[moving] = evidence.scores(samples)
        steps = _scoring_steps(evidence, samples)
        lengths = np.linalg.norm(space.positions(steps)[:, [0, -1]] / space.psf_sigmas, axis=2).max(axis=1)
        is_moving = (lengths > _LEAST_STEP) & (left > 0)
        steps /= np.maximum(lengths / _LONGEST_STEP, 1)[:, None]
        moving = moving[is_moving]
        if not moving.size:
            break
        paths[moving] = space.allowed(paths[moving] + steps[is_moving])
    return paths, scores


def trimmed(evidence: Evidence, path: Array) -> tuple[Array, slice]:
    """Return a path and the frames in which it holds its target, each fitted to the other in turn."""
    span = slice(0, len(evidence.values))
    for _ in range(_TRIMMINGS):
        if (found := evidence.span_of(path)) == span:
            break
        span = found
        (path,), _ = refined(evidence.within(span), path[None])
    return path, span


def _scoring_steps(evidence: Evidence, samples: Samples) -> Array:
    """Return the steps (m, 4) that the gradient and the expected curvature of the log likelihood ratio give."""
    space = evidence.space
    clipping = evidence.clipping(samples)
    heights = np.sum(clipping * samples.psi, axis=1) / np.maximum(samples.phi.sum(axis=1), 1e-30)
    heights = np.maximum(heights, 1e-3)[:, None]
    slopes = clipping[..., None] * samples.psi_slopes - heights[..., None] * samples.phi_slopes / 2
    basis = np.column_stack([np.ones(space.times.size), space.times])
    gradients = (basis.T @ slopes).reshape(-1, 4)
    moments = (basis.T * (heights * samples.phi)[:, None]) @ basis
    curvatures = np.kron(moments, np.diag(0.5 / np.maximum(space.psf_sigmas, 0.4) ** 2))
    free = space.free
    reduced = free.T @ curvatures @ free
    reduced += np.eye(free.shape[1]) * (1e-3 * reduced + 1e-12)  # for a path that is seen in one frame
    return np.asarray(np.linalg.solve(reduced, (gradients @ free)[..., None])[..., 0] @ free.T)
