"""Growing masks, and choosing among their connected regions."""

import numpy as np
from scipy import ndimage

from tbdrun.arrays import Array
from tbdrun.recordings.cleaning.kernels.regions import join_regions
from tbdrun.recordings.cleaning.windows import highest, is_large


def grow(mask: Array, cells: int = 1) -> Array:
    return highest(mask, cells)


def long_regions(mask: Array, length: float) -> Array:
    """The connected parts of `mask` that span more than `length` cells on some axis."""
    cells, regions, count = _regions(mask, by_corners=True)
    is_long = np.zeros(count, bool)
    for places in np.unravel_index(cells, mask.shape):
        first = np.full(count, mask.size)
        last = np.zeros(count, int)
        np.minimum.at(first, regions, places)
        np.maximum.at(last, regions, places)
        is_long |= last + 1 - first > length
    return mask_of(cells[is_long[regions]], mask.shape)


def regions_with(mask: Array, seeds: Array) -> Array:
    """The parts of `mask`, connected by their sides, that hold one of `seeds`."""
    if not seeds.any():
        return np.zeros(mask.shape, bool)
    cells, regions, count = _regions(mask, by_corners=False)
    is_seeded = np.zeros(count, bool)
    is_seeded[regions[seeds.ravel()[cells]]] = True
    return mask_of(cells[is_seeded[regions]], mask.shape)


def _regions(mask: Array, by_corners: bool) -> tuple[Array, Array, int]:
    """The flat places of the cells in `mask`, a number for the region of each, and a bound above those numbers."""
    cells = np.flatnonzero(mask)
    if mask.ndim == 2 and is_large(mask.shape):
        regions = np.empty_like(cells)
        join_regions(cells, mask.shape[1], int(by_corners), regions)
        return cells, regions, len(cells)
    labels, count = ndimage.label(mask, np.ones((3,) * mask.ndim) if by_corners else None)
    return cells, labels.ravel()[cells], count + 1


def mask_of(cells: Array, shape: tuple[int, ...]) -> Array:
    mask = np.zeros(shape, bool)
    mask.flat[cells] = True
    return mask
