"""The loops over many particles that a filter of several targets adds."""

import numpy as np

from tbdrun.arrays import Array, Places
from tbdrun.numerics.jit import kernel
from tbdrun.numerics.simd import WIDTH, full, rint, to_int
from tbdrun.numerics.simd_memory import load, store
from tbdrun.numerics.special import at_least, at_most, exp

_STEEP_UP_TO = 20.0  # a log weight


@kernel
def cell_numbers(places: Places, shape: Array) -> Array:
    """The nearest cell of each place, in the flattened frame."""
    numbers = np.empty(places[0].size, np.int32)
    for i in range(0, numbers.size, WIDTH):
        number = full(0)
        for axis in range(len(places)):
            inside = at_most(at_least(load(places[axis], i, 0), 0), shape[axis] - 1)
            number = number * np.int32(shape[axis]) + to_int(rint(inside))
        store(numbers, i, number)
    return numbers


@kernel
def in_marked(numbers: Array, marks: Array) -> Array:
    """The indices of the cell numbers that are marked."""
    found = np.empty(numbers.size + 1, np.int64)
    count = 0
    for i in range(numbers.size):
        found[count] = i
        count += marks[np.uint32(numbers[i])] != 0
    return found[:count]


@kernel
def add_weights(numbers: Array, log_weights: Array, by_cell: Array) -> None:
    """A huge weight counts for less than it is, so that float32 holds it, but a heavier one still counts for more."""
    weights = np.empty(log_weights.size, np.float32)
    for i in range(0, weights.size, WIDTH):
        logs = load(log_weights, i, 0)
        beyond = 1 + at_least(logs - _STEEP_UP_TO, 0)
        store(weights, i, exp(at_most(logs, _STEEP_UP_TO)) * (beyond * beyond * beyond))
    for i in range(weights.size):
        by_cell[np.uint32(numbers[i])] += weights[i]


@kernel
def capped_exp(logs: Array, shift: float, highest: float) -> Array:
    """exp(min(logs + shift, highest))"""
    values = np.empty(logs.size, np.float32)
    for i in range(0, logs.size, WIDTH):
        store(values, i, exp(at_most(load(logs, i, 0) + shift, highest)))
    return values


@kernel
def modulate(response: Array, corners: Array, steps: Array, gains: Array, offsets: Array, in_power: bool) -> Array:
    """Add each cell's offset, if there are any, to the response of a `Patch`, and multiply by its gain, in place.

    Gives the same for the offsets alone. `in_power` says that they are powers, and add to the square.
    """
    alone = np.empty((steps.size, corners.size if offsets.size else 0), np.float32)
    for cell in range(steps.size):
        gain = gains[steps[cell] :]
        row = response[cell]
        if offsets.size:
            offset = offsets[steps[cell] :]
            for i in range(corners.size):
                alone[cell, i] = offset[corners[i]]
            for i in range(corners.size):
                under = abs(alone[cell, i]) if in_power else alone[cell, i]
                row[i] = np.sqrt(row[i] * row[i] + under) if in_power else row[i] + under
                alone[cell, i] = gain[corners[i]] * (np.sqrt(under) if in_power else under)
        for i in range(corners.size):
            row[i] *= gain[corners[i]]
    return alone
