"""The loops that relate many particles to the cells of a frame. A cell goes by its index in the flattened frame."""

import numpy as np

from tbdrun.arrays import Array, Positions
from tbdrun.numerics.jit import kernel
from tbdrun.numerics.simd import WIDTH, floor, full, rint, to_int
from tbdrun.numerics.simd_memory import load, store
from tbdrun.numerics.special import at_least, at_most, exp

_MAX_EXACT_LOG_WEIGHT = 20.0


@kernel
def cell_indices(positions: Positions, shape: Array, periods: Array) -> Array:
    """Return the cell nearest to each position, as (n,)."""
    cells = np.empty(positions[0].size, np.int32)
    for i in range(0, cells.size, WIDTH):
        cell = full(0)
        for axis in range(len(positions)):
            along = load(positions[axis], i, 0)
            if periods[axis]:
                along -= float(periods[axis]) * floor((along + 0.5) * (1 / periods[axis]))
            inside = at_most(at_least(along, 0), shape[axis] - 1)
            cell = cell * np.int32(shape[axis]) + to_int(rint(inside))
        store(cells, i, cell)
    return cells


@kernel
def in_mask(cells: Array, mask: Array) -> Array:
    """Return the indices into `cells` of those at which the flattened `mask` is not 0."""
    found = np.empty(cells.size + 1, np.int64)
    count = 0
    for i in range(cells.size):
        found[count] = i
        count += mask[np.uint32(cells[i])] != 0
    return found[:count]


@kernel
def add_weights(cells: Array, log_weights: Array, by_cell: Array) -> None:
    """Add each particle's weight to its cell in `by_cell`.

    Beyond e^20 a weight grows only as the cube of its log, so that float32 holds it and a heavier one still counts for
    more.
    """
    weights = np.empty(log_weights.size, np.float32)
    for i in range(0, weights.size, WIDTH):
        logs = load(log_weights, i, 0)
        beyond = 1 + at_least(logs - _MAX_EXACT_LOG_WEIGHT, 0)
        store(weights, i, exp(at_most(logs, _MAX_EXACT_LOG_WEIGHT)) * (beyond * beyond * beyond))
    for i in range(weights.size):
        by_cell[np.uint32(cells[i])] += weights[i]


@kernel
def capped_exp(logs: Array, shift: float, highest: float) -> Array:
    """Return exp(min(logs + shift, highest)), as (n,)."""
    values = np.empty(logs.size, np.float32)
    for i in range(0, logs.size, WIDTH):
        store(values, i, exp(at_most(load(logs, i, 0) + shift, highest)))
    return values


@kernel
def apply_interference(
    response: Array, corners: Array, steps: Array, scales: Array, offsets: Array, in_power: bool
) -> Array:
    """Add each cell's offset, if there are any, to the `response` (cells, n) of a `Patch`, and scale it, in place.

    Return the scaled offsets alone, in the same shape. With `in_power` the offsets are powers, and add to the
    response's square.
    """
    alone = np.empty((steps.size, corners.size if offsets.size else 0), np.float32)
    for cell in range(steps.size):
        scale = scales[steps[cell] :]
        row = response[cell]
        if offsets.size:
            offset = offsets[steps[cell] :]
            for i in range(corners.size):
                alone[cell, i] = offset[corners[i]]
            for i in range(corners.size):
                background = abs(alone[cell, i]) if in_power else alone[cell, i]
                row[i] = np.sqrt(row[i] * row[i] + background) if in_power else row[i] + background
                alone[cell, i] = scale[corners[i]] * (np.sqrt(background) if in_power else background)
        for i in range(corners.size):
            row[i] *= scale[corners[i]]
    return alone
