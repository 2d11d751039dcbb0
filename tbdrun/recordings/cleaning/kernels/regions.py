"""The connected regions of a sparse mask."""

from tbdrun.arrays import Array
from tbdrun.numerics.jit import inline, threaded_kernel


@threaded_kernel
def join_regions(cells: Array, width: int, slant: int, regions: Array) -> None:
    """Give each of the rising flat `cells` the index of the first in its region. `slant` is 1 if corners connect."""
    above = 0
    for index in range(len(cells)):
        cell = cells[index]
        column = cell % width
        regions[index] = index
        if index > 0 and column > 0 and cells[index - 1] == cell - 1:
            _join(regions, index - 1, index)
        while cells[above] < cell - width - min(slant, column):
            above += 1
        other = above
        while cells[other] <= cell - width + min(slant, width - 1 - column):
            _join(regions, other, index)
            other += 1
    for index in range(len(cells)):
        regions[index] = regions[regions[index]]


@inline
def _join(parents: Array, one: int, other: int) -> None:
    first = _root(parents, one)
    second = _root(parents, other)
    parents[max(first, second)] = min(first, second)


@inline
def _root(parents: Array, index: int) -> int:
    while parents[index] != index:
        parents[index] = parents[parents[index]]
        index = parents[index]
    return index
