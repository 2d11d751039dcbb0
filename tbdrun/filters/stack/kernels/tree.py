"""The three levels of partial sums of a tile. All positions and velocities are in steps of the grid.

A sum is indexed by its paths' position at the batch's middle time. So going from a coarse velocity to a finer one
shifts a group by only their difference times the group's time, and the sums need only narrow margins.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from tbdrun.arrays import Array
from tbdrun.filters.stack.kernels.filtering import PHI_BITS
from tbdrun.numerics.jit import inline, subroutine, threaded_kernel
from tbdrun.numerics.simd import WIDTH, full, lane, sqrt, to_float, where
from tbdrun.numerics.simd_memory import get, put
from tbdrun.numerics.special import at_least, total

_PHI_MASK = 2**PHI_BITS - 1


class Groups(NamedTuple):
    """The frames' times, and the bounds and mean times of the small groups of frames and the large groups of those."""

    times: Array
    small: Array
    small_times: Array
    large: Array
    large_times: Array


class Layout(NamedTuple):
    """A tile's velocities, and the margins (3, 2) of its frames, of its small groups' sums and of its large groups'."""

    counts: Array  # (2,)
    blocks: Array  # (2,): the velocities on an axis that share a sum of a small group, and of a large one
    steps: Array  # (2,)
    margins: Array
    band: int  # rows at a time


class Scoring(NamedTuple):
    """The meaning of a sum's two halves. The low one is φ, and the high one is ψ - `slope` φ.

    That line in φ is a chord of the floor times √φ, so no path can pass the floor unless its high half passes
    `intercept`. One comparison of integers then rules out nearly all.
    """

    units: float  # of ψ / √φ in a score of 1
    least_phi: float
    slope: float
    intercept: float

    @classmethod
    def of(cls, units: float, least_phi: float, floor: float) -> "Scoring":
        low, high = math.sqrt(least_phi), math.sqrt(_PHI_MASK)
        return cls(units, least_phi, floor * units / (low + high), floor * units * low * high / (low + high))


def plan(counts: Array, radices: Array, steps: Array, span: float, moves: Array, band: int) -> Layout:
    """Return the layout for so many velocities on each axis. `moves` (2,) marks the axes on which any path does."""
    blocks = np.array([radices.prod(), radices[1]])
    spreads = np.array([counts, np.minimum(blocks[0], counts), np.minimum(blocks[1], counts)]) - 1
    reaches = np.ceil(spreads / 2 * steps * span / 2).astype(np.int64) + np.outer([1, 0, 0], moves)
    return Layout(counts, blocks, steps, reaches[::-1].cumsum(axis=0)[::-1].copy(), band)


@threaded_kernel
def search(
    planes: Array,
    origins: Array,
    slowest: Array,
    groups: Groups,
    layout: Layout,
    scoring: Scoring,
    best: Array,
    chosen: Array,
) -> None:
    """Raise `best` (rows, columns) to the highest score at each position, with its velocity's indices in `chosen`."""
    counts, blocks, steps, margins, band = layout
    height, width = best.shape
    small = np.empty(
        (groups.small_times.size, band + 2 * margins[1, 0], _whole(width + 2 * margins[1, 1]) + WIDTH), np.int32
    )
    large = np.empty((groups.large_times.size, band + 2 * margins[2, 0], _whole(width + 2 * margins[2, 1])), np.int32)
    starts = np.empty(groups.times.size, np.int64)
    fine_starts = np.empty((blocks[1] ** 2, len(large)), np.int64)
    fine_indices = np.empty((blocks[1] ** 2, 2), np.int32)
    flat = large.reshape(-1)
    for top in range(0, height, band):
        own = best[top : top + band]
        rows = len(own)
        for i in range(0, counts[0], blocks[0]):
            for j in range(0, counts[1], blocks[0]):
                coarse_i, coarse_j = _middle(i, blocks[0], counts[0]), _middle(j, blocks[0], counts[1])
                for frame in range(starts.size):
                    down = round((slowest[0] + coarse_i * steps[0]) * groups.times[frame]) - origins[frame, 0]
                    across = round((slowest[1] + coarse_j * steps[1]) * groups.times[frame]) - origins[frame, 1]
                    starts[frame] = _start(planes, frame, top + down, across, margins[0], margins[1])
                _sum_groups(planes, starts, groups.small, rows + 2 * margins[1, 0], small)

                for k in range(i, min(i + blocks[0], counts[0]), blocks[1]):
                    for m in range(j, min(j + blocks[0], counts[1]), blocks[1]):
                        finer_i, finer_j = _middle(k, blocks[1], counts[0]), _middle(m, blocks[1], counts[1])
                        for group in range(len(small)):
                            down = round((finer_i - coarse_i) * steps[0] * groups.small_times[group])
                            across = round((finer_j - coarse_j) * steps[1] * groups.small_times[group])
                            starts[group] = _start(small, group, down, across, margins[1], margins[2])
                        _sum_groups(small, starts, groups.large, rows + 2 * margins[2, 0], large)

                        fine = 0
                        for p in range(k, min(k + blocks[1], counts[0])):
                            for q in range(m, min(m + blocks[1], counts[1])):
                                for group in range(len(large)):
                                    down = round((p - finer_i) * steps[0] * groups.large_times[group])
                                    across = round((q - finer_j) * steps[1] * groups.large_times[group])
                                    fine_starts[fine, group] = _start(large, group, down, across, margins[2], (0, 0))
                                fine_indices[fine, 0], fine_indices[fine, 1] = p, q
                                fine += 1
                        _score(flat, large.shape[2], fine_starts[:fine], fine_indices, scoring, own, chosen[top:])


@inline
def _whole(length: int) -> int:
    return WIDTH * math.ceil(length / WIDTH)


@inline
def _middle(first: int, block: int, count: int) -> float:
    return (first + min(first + block, count) - 1) / 2


@inline
def _start(source: Array, plane: int, down: int, across: int, margins: Any, kept_margins: Any) -> int:
    """Return the flat index at which a shifted plane begins, with the margins that its sum keeps."""
    row, column = down + margins[0] - kept_margins[0], across + margins[1] - kept_margins[1]
    return int((plane * source.shape[1] + row) * source.shape[2] + column)


@threaded_kernel
def _sum_groups(source: Array, starts: Array, bounds: Array, rows: int, sums: Array) -> None:
    """Fill each plane of `sums` with the sum of a group of planes, each from its flat index in `starts`."""
    flat, out = source.reshape(-1), sums.reshape(-1)
    for group in range(len(sums)):
        own = starts[bounds[group] : bounds[group + 1]]
        for row in range(rows):
            first = (group * sums.shape[1] + row) * sums.shape[2]
            _sum_row(flat, own, row * source.shape[2], sums.shape[2], out, first)


@inline
def _sum_row(flat: Array, starts: Array, offset: int, length: int, out: Array, first: int) -> None:
    # Four vectors at a time share each load of a start.
    whole = length - length % (4 * WIDTH)
    for column in range(0, whole, 4 * WIDTH):
        a, b, c, d = _four_sums(flat, starts, offset + column)
        put(out, first + column, a)
        put(out, first + column + WIDTH, b)
        put(out, first + column + 2 * WIDTH, c)
        put(out, first + column + 3 * WIDTH, d)
    for column in range(whole, length, WIDTH):
        put(out, first + column, _one_sum(flat, starts, offset + column))


@inline
def _one_sum(flat: Array, starts: Array, offset: int) -> Any:
    found = full(np.int32(0))
    for start in starts:
        found += get(flat, start + offset)
    return found


@inline
def _four_sums(flat: Array, starts: Array, offset: int) -> Any:
    a = b = c = d = full(np.int32(0))
    for index in range(starts.size):
        start = starts[index] + offset
        a += get(flat, start)
        b += get(flat, start + WIDTH)
        c += get(flat, start + 2 * WIDTH)
        d += get(flat, start + 3 * WIDTH)
    return a, b, c, d


@subroutine
def _score(
    flat: Array, stride: int, starts: Array, indices: Array, scoring: Scoring, best: Array, chosen: Array
) -> None:
    """Sum the large groups for each velocity of a block. Few paths can pass the floor, so only those are scored."""
    level = np.int32(scoring.intercept * 2**PHI_BITS)
    width = best.shape[1]
    for row in range(len(best)):
        column = 0
        while column < width:
            offset = row * stride + column
            count = 4 if column + 4 * WIDTH <= width else 1
            most = full(level)
            for velocity in range(len(starts)):
                if count == 4:
                    a, b, c, d = _four_sums(flat, starts[velocity], offset)
                    most = at_least(at_least(at_least(a, b), at_least(c, d)), most)
                else:
                    most = at_least(_one_sum(flat, starts[velocity], offset), most)
            if _any(most > level):
                for start in range(column, column + count * WIDTH, WIDTH):
                    at = offset + start - column
                    _keep_best(flat, starts, indices, at, scoring, best[row, start:], chosen[row, start:])
            column += count * WIDTH


@inline
def _any(mask: Any) -> bool:
    return bool(total(where(mask, full(np.float32(1)), 0.0)) > 0)


@subroutine
def _keep_best(
    flat: Array, starts: Array, indices: Array, offset: int, scoring: Scoring, best: Array, chosen: Array
) -> None:
    for velocity in range(len(starts)):
        sums = _one_sum(flat, starts[velocity], offset)
        phi = to_float(sums & _PHI_MASK)
        psi = to_float(sums - (sums & _PHI_MASK)) * np.float32(2.0**-PHI_BITS) + phi * np.float32(scoring.slope)
        scores = psi / (sqrt(at_least(phi, np.float32(scoring.least_phi))) * np.float32(scoring.units))
        if _any(scores > get(best, 0)):
            for column in range(WIDTH):
                if lane(scores, column) > best[column]:
                    best[column] = lane(scores, column)
                    chosen[column, 0], chosen[column, 1] = indices[velocity, 0], indices[velocity, 1]


@threaded_kernel
def local_maxima(best: Array, floor: float) -> Array:
    """Return the rows and columns (m, 2) of the scores above the floor that none of their eight neighbours passes."""
    rows, columns = np.nonzero(best > floor)
    found = np.empty((rows.size, 2), np.int64)
    count = 0
    for row, column in zip(rows, columns):  # noqa: B905 (numba takes no `strict`)
        if best[row, column] >= best[max(row - 1, 0) : row + 2, max(column - 1, 0) : column + 2].max():
            found[count, 0], found[count, 1] = row, column
            count += 1
    return found[:count]
