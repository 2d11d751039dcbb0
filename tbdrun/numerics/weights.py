"""Weighted samples: weights from logs, moments, and systematic selection."""

from typing import NamedTuple

import numpy as np

from tbdrun.arrays import Array
from tbdrun.numerics.jit import kernel
from tbdrun.numerics.simd import WIDTH, ceil, full, lane, running_maximum, running_sum, to_int, where
from tbdrun.numerics.simd_memory import gather, load, store
from tbdrun.numerics.special import at_least, at_most, exp, total

BLOCK = 1024  # float32 sums stay accurate over this many terms; float64 adds up the blocks
ORIGIN, FIRST, SECOND = range(3)  # the rows of the sums of moments


class Summary(NamedTuple):
    """Names for what `exponentiate` gives: a kernel hands back a plain tuple faster than a named one."""

    heaviest: int  # the index of the peak
    peak: float
    weight_sum: float
    square_sum: float


@kernel
def exponentiate(log_weights: Array, power: float, weights: Array) -> tuple[int, float, float, float]:
    """Fill `weights` with exp(power (log_weights - peak)), and give the fields of a `Summary`."""
    highest = full(-np.inf)
    places = full(0)
    for i in range(0, weights.size, WIDTH):
        values = load(log_weights, i, -np.inf)
        places = where(values > highest, full(i), places)
        highest = at_least(values, highest)
    best = 0
    for k in range(WIDTH):
        best = k if lane(highest, k) > lane(highest, best) else best
    peak = lane(highest, best)
    weight_sum = 0.0
    square_sum = 0.0
    for start in range(0, weights.size, BLOCK):
        sums = full(0.0)
        squares = full(0.0)
        for i in range(start, min(start + BLOCK, weights.size), WIDTH):
            values = exp((load(log_weights, i, -np.inf) - peak) * power)
            store(weights, i, values)
            large = at_least(values, 1e-15)  # a denormal square is slow
            sums += values
            squares += large * large
        weight_sum += total(sums)
        square_sum += total(squares)
    return lane(places, best) + best, peak, weight_sum, square_sum


@kernel
def add_moments(values: Array, rows: Array, weights: Array, scale: float, sums: Array) -> None:
    """Add `scale` times the weighted first and second moments of some rows, about their origins, to `sums`."""
    for start in range(0, weights.size, BLOCK):
        for row in rows:
            first = full(0.0)
            second = full(0.0)
            origin = full(sums[ORIGIN, row])
            for i in range(start, min(start + BLOCK, weights.size), WIDTH):
                offsets = load(values, (row, i), 0) - origin
                terms = load(weights, i, 0) * offsets
                first += terms
                second += terms * offsets
            sums[FIRST, row] += scale * total(first)
            sums[SECOND, row] += scale * total(second)


@kernel
def systematic(weights: Array, density: float, offset: float, count: int) -> Array:
    """The parents of `count` children, which sit at (k + offset) / density along the summed weights.

    With no branch: each parent writes its index at its first child, and a running maximum fills the rest.
    """
    parents = np.zeros(count + 1, np.uint32)
    firsts = np.empty(BLOCK, np.uint32)
    position = -offset  # float64 carries the sum from vector to vector
    for start in range(0, weights.size, BLOCK):
        size = min(BLOCK, weights.size - start)
        for i in range(0, size, WIDTH):
            children = load(weights, start + i, 0) * density
            ends = running_sum(children)
            whole = np.floor(position)
            first = to_int(ceil(at_least(ends - children, 0) + (position - whole))) + np.int32(whole)
            store(firsts, i, where(children > 0, at_most(at_least(first, 0), count), count))
            position += lane(ends, WIDTH - 1)
        for i in range(size):
            parents[firsts[i]] = start + i
    running = full(0)
    for i in range(0, count, WIDTH):
        running = at_least(running_maximum(load(parents, i, 0)), full(lane(running, WIDTH - 1)))
        store(parents, i, running)
    return parents[:count]


@kernel
def take_columns(source: Array, rows: Array, columns: Array, out: Array, at: int) -> None:
    """out[:, at:at + len(columns)] = source[:, columns], where only `rows` differ from column to column."""
    for row in range(source.shape[0] if columns.size else 0):
        values = source[row]
        target = out[row, at : at + columns.size]
        varies = False
        for other in rows:
            varies |= other == row
        for i in range(0, columns.size, WIDTH):
            store(target, i, gather(values, columns, i) if varies and i + WIDTH <= columns.size else full(values[0]))
        for i in range(columns.size // WIDTH * WIDTH, columns.size):
            target[i] = values[columns[i]]
