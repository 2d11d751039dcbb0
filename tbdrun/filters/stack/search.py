"""The search of the grid of paths, in tiles, by a tree of partial sums.

A group of frames that spans a share 1 / r of the batch needs only every r-th velocity. So small groups are summed at
coarse velocities, those sums into larger groups at finer ones, and those into whole paths. For 64 frames that takes
about 5 additions a path. The tree is walked depth first, so only one branch is held, however many velocities there are.
Each level rounds a shift to the grid, which the refinement of the peaks undoes.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from tbdrun.arrays import Array
from tbdrun.filters.stack.evidence import Evidence
from tbdrun.filters.stack.kernels import filtering, tree
from tbdrun.filters.stack.paths import ACROSS, ALONG, POSITION, VELOCITY
from tbdrun.numerics.simd import WIDTH
from tbdrun.numerics.threads import thread_map

_TILE = (256, 256)  # positions, at most
_BAND = 32  # rows of a tile, whose partial sums fit in the cache
_TRAVEL = 64  # steps of the grid, by which a tile's paths may part from its mean one at the batch's ends
_FEWEST_IN_TREE = 9  # frames
_FEWEST_IN_DEEP_TREE = 30
_LOWER_FLOOR = 0.8  # times the last, where no path passed that


class Tile(NamedTuple):
    """A block of the grid, as a range of steps on each of a path's four coordinates."""

    across: range
    along: range
    velocities_across: range
    velocities_along: range


class GridSearch:
    """A search for the peaks of the grid whose score passes `floor`."""

    BYTES_PER_FRAME = 4 * 4 * math.prod(side + 2 * _TRAVEL + 40 for side in _TILE)  # of four threads

    def __init__(self, evidence: Evidence, floor: float) -> None:
        self.evidence = evidence
        self.space = space = evidence.space
        self.floor = floor
        self._has_peaks = False
        count = space.times.size
        radix = round(count ** (1 / 3 if count >= _FEWEST_IN_DEEP_TREE else 1 / 2)) if count >= _FEWEST_IN_TREE else 1
        self.radices = np.array([radix if count >= _FEWEST_IN_DEEP_TREE else 1, radix])
        self.small_groups, self.small_times, self.large_groups, self.large_times = _groups(space.times, self.radices)
        self.velocity_steps = space.velocity_steps * space.oversampling  # in steps of the grid
        block = int(self.radices.prod())
        reach = np.ceil(4 * _TRAVEL / (self.velocity_steps * (space.span or 1)) / block).astype(int) * block
        sizes = [_TILE[ACROSS] if space.is_image else 1, _TILE[ALONG] * (1 if space.shape[ACROSS] > 1 else 8), *reach]
        self.tiles = list(
            itertools.starmap(Tile, itertools.product(*map(_split, space.grid, sizes, (1, WIDTH, block, block))))
        )
        # ψ and φ share a 32-bit integer, so that one addition sums both.
        gains = evidence.gains
        most = evidence.clip * gains.sum() + floor * np.linalg.norm(gains)
        self.psi_scale = (2**15 - 1 - count) / (most * math.sqrt(evidence.full_energy))
        self.phi_scale = (2**16 - 1 - count) / (evidence.full_energy * np.sum(gains**2))

    def peaks(self, tiles: list[Tile]) -> Array:
        """Return the paths (m, 4) that are the best around their position. The first call finds one at least."""
        floor = self.floor
        while True:
            found = np.vstack(thread_map(lambda tile: self._peaks_of(tile, floor), tiles))  # noqa: B023
            if len(found) or self._has_peaks or floor < 1:
                self._has_peaks = True
                return found
            floor *= _LOWER_FLOOR

    def tiles_near(self, paths: list[Array]) -> list[Tile]:
        """Return the tiles in which these paths may have outscored another at the same position."""
        space = self.space
        reach = np.minimum(space.high[VELOCITY] * space.span / 2, 20 * space.psf_sigmas) + 4 * space.psf_sigmas
        boxes = [np.array([path[POSITION] - reach, path[POSITION] + reach]) * space.oversampling for path in paths]

        def is_near(tile: Tile, box: Array) -> bool:
            sides = zip(tile[:2], *box, strict=True)
            return all(steps.start <= high and low < steps.stop for steps, low, high in sides)

        return [tile for tile in self.tiles if any(is_near(tile, box) for box in boxes)]

    def _peaks_of(self, tile: Tile, floor: float) -> Array:
        space, evidence = self.space, self.evidence
        shape = np.array([len(tile.across), WIDTH * math.ceil(len(tile.along) / WIDTH)])
        counts = np.array([len(tile.velocities_across), len(tile.velocities_along)])
        slowest = np.array([tile.velocities_across.start, tile.velocities_along.start]) * self.velocity_steps
        slowest += space.mean_velocity(tile.across.start / space.oversampling[ACROSS]) * space.oversampling
        corner = np.array([tile.across.start, tile.along.start])
        layout = tree.plan(
            counts,
            self.radices,
            self.velocity_steps,
            space.span,
            space.high[VELOCITY] > 0,
            min(_BAND, len(tile.across)),
        )
        origins = np.rint((slowest + (counts - 1) / 2 * self.velocity_steps) * space.times[:, None]).astype(np.int64)

        planes = np.empty((space.times.size, *(shape + 2 * layout.margins[0] + [0, 2 * WIDTH])), np.int32)
        units = self.psi_scale / math.sqrt(self.phi_scale)
        scoring = tree.Scoring.of(units, self.phi_scale * evidence.least_variance, floor)
        of_phi = self.phi_scale * evidence.gains**2
        scales = np.column_stack([self.psi_scale * evidence.gains, -scoring.slope * of_phi, of_phi])
        sampling = (evidence.psf_sigmas, space.oversampling, space.periods)
        filtering.fill(evidence.values, corner + origins - layout.margins[0], *sampling, evidence.clip, scales, planes)

        best = np.full(shape, floor, np.float32)
        chosen = np.zeros((*shape, 2), np.int32)
        groups = tree.Groups(space.times, self.small_groups, self.small_times, self.large_groups, self.large_times)
        tree.search(planes, origins, slowest, groups, layout, scoring, best, chosen)

        cells = tree.local_maxima(best[:, : len(tile.along)], float(np.float32(floor)))
        velocities = slowest + chosen[cells[:, ACROSS], cells[:, ALONG]] * self.velocity_steps
        return np.asarray(np.hstack([corner + cells, velocities]) / np.tile(space.oversampling, 2))


def _split(steps: range, most: int, multiple: int) -> list[range]:
    """Return the fewest parts of about one length, which is at most `most` and a whole multiple."""
    length = multiple * math.ceil(len(steps) / math.ceil(len(steps) / most) / multiple)
    return [steps[start : start + length] for start in range(0, len(steps), length)]


def _groups(times: Array, radices: Array) -> tuple[Array, Array, Array, Array]:
    """Return the bounds of the small groups among the frames, and of the large among the small, each with mean times.

    The groups divide the time evenly, so that a gap lengthens none.
    """
    slots = np.minimum((times - times[0]) / (np.ptp(times) or 1) * radices.prod(), radices.prod() - 1).astype(int)
    small = np.r_[np.unique(slots, return_index=True)[1], times.size]
    large = np.r_[np.unique(slots[small[:-1]] // radices[0], return_index=True)[1], small.size - 1]
    means = [np.add.reduceat(times, bounds[:-1]) / np.diff(bounds) for bounds in (small, small[large])]
    return small, means[0], large, means[1]
