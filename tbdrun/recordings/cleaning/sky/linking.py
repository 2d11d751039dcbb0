"""Linking the sources of registered frames into straight paths: the stars, and the bright movers among them.

The cleaning learns a static scene from the frames, and rejects what shows in only one. A slow mover would pass for
the first, and a fast one for the second. So the movers that single frames show are found first, and are protected.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc

from tbdrun.arrays import Array
from tbdrun.recordings.cleaning.sky.catalogue import Catalogue
from tbdrun.recordings.cleaning.sky.matching import points
from tbdrun.recordings.cleaning.sky.pointing import Pointing

_FRAME_SPACING = 1e6  # cells; one k-d tree holds all the frames, this far apart
_GATE_PSF_SIGMAS = 1.5
_BLEND_GATES = 4
_ANCHOR_FRAMES = 6
_FEWEST_SIGHTINGS = 3
_MOTION_SIGMAS = 5.0
_LEAST_TRAVEL = 0.35  # cells; a blend's centroid moves so much with the seeing
_LEAST_SEEN = 0.4  # of the frames in which a slow mover is in view
_SEED_SNR = 5.0
_SEEDS = 40  # in each frame
_SNR_RATIO = 6.0  # at most, between two sightings of a fast mover
_CHANCE_PATHS = 0.01  # expected in a recording


class Paths(NamedTuple):
    """Straight paths on the sky, with a value (n,) of each field for each. Time is in median steps from frame 0."""

    starts: Array
    velocities: Array
    errors: Array  # of the velocity on each axis
    sightings: Array  # (n, frames): the index of the source that lies on the path, or -1

    def take(self, chosen: Array | slice) -> "Paths":
        return Paths._make(values[chosen] for values in self)

    def at(self, times: Array) -> Array:
        """Return the positions (n, times)."""
        return np.asarray(self.starts[:, None] + self.velocities[:, None] * times)

    @property
    def counts(self) -> Array:
        """The number of sightings of each."""
        return np.asarray(np.count_nonzero(self.sightings >= 0, axis=1))


class Linker:
    """The sources of all frames, at their positions on the sky. Each is given to at most one path."""

    def __init__(self, catalogues: Sequence[Catalogue], pointing: Pointing, times: Array, psf_sigma: float) -> None:
        self.pointing = pointing
        self.times = times
        self.gate = _GATE_PSF_SIGMAS * psf_sigma
        self.frames = np.repeat(np.arange(len(catalogues)), [one.positions.size for one in catalogues])
        sources = Catalogue._make(map(np.concatenate, zip(*catalogues, strict=True)))
        self.sources = sources._replace(positions=pointing.on_sky(sources.positions, self.frames))
        self.is_free = np.ones(self.frames.size, bool)

    def stars_and_slow_movers(self, min_speed: float) -> tuple[Catalogue, Paths]:
        """Return the sources that stand still, at their mean positions, and those that move within their own width."""
        found = []
        is_clear = np.bincount(self.frames, minlength=self.times.size) > 0
        # The frames with the most sources, one from each part of the recording.
        parts = np.array_split(np.arange(self.times.size), min(_ANCHOR_FRAMES, self.times.size))
        for anchor in (part[np.bincount(self.frames, minlength=self.times.size)[part].argmax()] for part in parts):
            self._index_free_sources()
            seeds = self.sources.positions[self.is_free & (self.frames == anchor)]
            paths = self._followed(seeds, np.zeros_like(seeds))
            found.append(self._claim(paths.take(paths.counts >= min(_FEWEST_SIGHTINGS, self.times.size))))
        paths = Paths._make(map(np.concatenate, zip(*found, strict=True)))
        speeds = np.abs(paths.velocities)
        is_moving = (speeds > _MOTION_SIGMAS * paths.errors) & (speeds > min_speed / 2)
        in_view = self.pointing.is_in_view(paths.at(self.times), self.gate) & is_clear
        is_steady = paths.counts >= _LEAST_SEEN * in_view.sum(axis=1)
        # What is seldom in view lies outside the stars that fixed the pointing.
        least_travel = np.where(2 * in_view.sum(axis=1) < is_clear.sum(), self.gate, _LEAST_TRAVEL)
        is_moving &= self._travel(paths) > least_travel
        # Others may be faint stars and noise in a chance line, or the few sightings of a fast mover.
        doubtful = paths.sightings[is_moving & ~is_steady]
        self.is_free[doubtful[doubtful >= 0]] = True
        return self.mean_sources(paths.take(~is_moving)), paths.take(is_moving & is_steady)

    def fast_movers(self) -> Paths:
        """Return the paths, at any speed, through more of the remaining bright sources than chance would align."""
        self.is_free &= self.sources.snrs > _SEED_SNR
        # At the ends of a drift, stars show too seldom to have been linked, and would drown a mover's evidence.
        free = np.flatnonzero(self.is_free)
        views = self.pointing.is_in_view(self.sources.positions[free, None], 2 * self.gate).sum(axis=1)
        self.is_free[free[views < _FEWEST_SIGHTINGS]] = False
        self._index_free_sources()
        by_frame = np.split(self._free, np.searchsorted(self.frames[self._free], np.arange(1, self.times.size)))
        by_frame = [some for some in by_frame if some.size]
        seeds = [self._seeds(*by_frame[first : first + 4]) for first in range(len(by_frame) - 2)]
        starts, velocities = np.hstack([np.zeros((2, 0), complex), *seeds])
        paths = self._followed(starts, velocities)
        area = 4 * max(self.pointing.centre.real * self.pointing.centre.imag, 1)
        chance = min(math.pi * self.gate**2 * self._free.size / max(len(by_frame), 1) / area, 1)
        tried = sum(min(some.size, _SEEDS) ** 2 for some in by_frame)
        in_view = np.maximum(self.pointing.is_in_view(paths.at(self.times), 0).sum(axis=1), paths.counts)
        # Two sightings define a path, and the others are its evidence.
        expected = tried * bdtrc(np.maximum(paths.counts - 3, -1), np.maximum(in_view - 2, 0), chance)
        is_sure = (expected < _CHANCE_PATHS) & (self._travel(paths) > 2 * self.gate)
        return self._claim(paths.take(is_sure & (paths.counts >= np.maximum(_FEWEST_SIGHTINGS, in_view / 4))))

    def unblended(self, slow: Paths, fast: Paths) -> Paths:
        """Return the slow movers but for those that only seem to move because a fast one passes over them."""
        distances = np.abs(slow.at(self.times)[:, None] - fast.at(self.times)).min(axis=1, initial=np.inf)
        apart = self._fitted(slow, np.where(distances < _BLEND_GATES * self.gate, -1, slow.sightings))
        is_moving = (np.abs(apart.velocities) > _MOTION_SIGMAS * apart.errors) & (self._travel(apart) > _LEAST_TRAVEL)
        return slow.take(is_moving)

    def mean_sources(self, paths: Paths) -> Catalogue:
        """Return each path's mean position and SNR, and the width of any one sighting, brightest first."""
        is_seen = paths.sightings >= 0
        weights = is_seen / self.sources.errors[paths.sightings] ** 2
        positions = np.sum(weights * self.sources.positions[paths.sightings], axis=1) / weights.sum(axis=1)
        snrs = np.sum(is_seen * self.sources.snrs[paths.sightings], axis=1) / paths.counts
        widths = self.sources.widths[paths.sightings.max(axis=1, initial=-1)]
        return Catalogue(positions, weights.sum(axis=1) ** -0.5, snrs, widths).take(np.argsort(-snrs))

    def _travel(self, paths: Paths) -> Array:
        """Return the distance from each path's first sighting to its last."""
        is_seen = paths.sightings >= 0
        span = self.times[::-1][is_seen[:, ::-1].argmax(axis=1)] - self.times[is_seen.argmax(axis=1)]
        return np.asarray(np.abs(paths.velocities) * span)

    def _seeds(self, first: Array, second: Array, *later: Array) -> Array:
        """Return the starts and velocities (2, n) of the pairs of sources whose line meets another in a later frame."""
        snrs, positions = self.sources.snrs, self.sources.positions
        ratios = snrs[first[:_SEEDS], None] / snrs[second[:_SEEDS]]
        rows, columns = np.nonzero((ratios < _SNR_RATIO) & (ratios > 1 / _SNR_RATIO))
        began, ended = self.times[self.frames[[first[0], second[0]]]]
        velocities = (positions[second[columns]] - positions[first[rows]]) / (ended - began)
        starts = positions[first[rows]] - velocities * began
        frames = self.frames[[some[0] for some in later]]
        sightings = self._nearest(starts[:, None] + velocities[:, None] * self.times[frames], frames)
        return np.array([starts, velocities])[:, (sightings >= 0).any(axis=1)]

    def _followed(self, starts: Array, velocities: Array) -> Paths:
        """Return the paths after a few rounds of gathering the sources on them and fitting them anew."""
        paths = Paths(starts, velocities, np.zeros(starts.size), np.zeros((starts.size, self.times.size), int))
        changed = np.arange(starts.size)
        for _ in range(6):
            some = paths.take(changed)
            fitted = self._fitted(some, self._nearest(some.at(self.times), np.arange(self.times.size)))
            steps = np.abs(fitted.at(self.times[[0, -1]]) - some.at(self.times[[0, -1]])).max(axis=1)
            for old, new in zip(paths, fitted, strict=True):
                old[changed] = new
            changed = changed[steps > self.gate / 4]
        return paths

    def _fitted(self, paths: Paths, sightings: Array) -> Paths:
        """Return the lines of weighted least squares through these sources (n, frames), which lie near the paths."""
        predicted = paths.at(self.times)
        is_seen = sightings >= 0
        offsets = np.where(is_seen, self.sources.positions[sightings] - predicted, 0)
        precisions = weights = is_seen / self.sources.errors[sightings] ** 2
        for _ in range(3):
            total = weights.sum(axis=1, keepdims=True) + 1e-9
            elapsed = self.times - np.sum(weights * self.times, axis=1, keepdims=True) / total
            leverage = np.sum(weights * elapsed**2, axis=1, keepdims=True) + 1e-9
            slopes = np.sum(weights * elapsed * offsets, axis=1, keepdims=True) / leverage
            corrections = np.sum(weights * offsets, axis=1, keepdims=True) / total + slopes * elapsed
            squares = precisions * np.abs(offsets - corrections) ** 2
            used, weights = weights, precisions / (1 + squares / 9)
        freedom = np.maximum(2 * is_seen.sum(axis=1) - 4, 1)
        misfit = np.sum(used * np.abs(offsets - corrections) ** 2, axis=1) / freedom
        errors = np.sqrt(np.maximum(misfit, 1) / leverage[:, 0])
        return Paths(paths.starts + corrections[:, 0], paths.velocities + slopes[:, 0], errors, sightings)

    def _claim(self, paths: Paths) -> Paths:
        """Return the paths, longest first, most of whose sightings no other has taken, and take those."""
        kept = []
        for number in np.argsort(-paths.counts, kind="stable"):
            own = paths.sightings[number][paths.sightings[number] >= 0]
            if 2 * np.count_nonzero(self.is_free[own]) > own.size:
                self.is_free[own] = False
                kept.append(number)
        return paths.take(np.array(kept, int))

    def _index_free_sources(self) -> None:
        from scipy.spatial import KDTree  # slow to import

        self._free = np.flatnonzero(self.is_free)
        self._tree = KDTree(_spaced(self.sources.positions[self._free], self.frames[self._free]), balanced_tree=False)

    def _nearest(self, positions: Array, frames: Array) -> Array:
        """Return the free source within the gate of each of the positions (n, frames), or -1."""
        _, found = self._tree.query(_spaced(positions, frames), distance_upper_bound=self.gate)
        return np.asarray(np.append(self._free, -1)[found])


def _spaced(positions: Array, frames: Array) -> Array:
    return np.concatenate([points(positions), np.broadcast_to(_FRAME_SPACING * frames, positions.shape)[..., None]], -1)
