"""Weighted samples: weights from logs, moments, and systematic selection."""

import numpy as np

from tbdrun.arrays import Array
from tbdrun.numerics.jit import kernel
from tbdrun.numerics.special import ZERO, exp, f32

BLOCK = 1024  # float32 sums stay accurate over this many terms; float64 adds up the blocks


@kernel
def exponentiate(log_weights: Array, shift: float, power: float) -> tuple[Array, float, float]:
    """exp(power (log_weights - shift)), its sum, and the sum of its squares."""
    weights = np.empty_like(log_weights)
    offset, factor = f32(shift), f32(power)
    total, squares = 0.0, 0.0
    for start in range(0, weights.size, BLOCK):
        source, block = log_weights[start : start + BLOCK], weights[start : start + BLOCK]
        block_total, block_squares = ZERO, ZERO
        for i in range(source.size):
            weight = exp(factor * (source[i] - offset))
            block[i] = weight
            block_total += weight
            large = weight if weight > f32(1e-15) else ZERO  # a denormal square is slow
            block_squares += large * large
        total += block_total
        squares += block_squares
    return weights, total, squares


@kernel
def add_moments(values: Array, weights: Array, scale: float, origin: Array, sums: Array) -> None:
    """Add each row's weighted first and second moments about `origin`, times `scale`, to sums[0] and sums[1]."""
    for start in range(0, weights.size, BLOCK):
        block = weights[start : start + BLOCK]
        for row in range(origin.size):
            source, centre = values[row, start : start + BLOCK], origin[row]
            first, second = ZERO, ZERO
            for i in range(block.size):
                offset = source[i] - centre
                term = block[i] * offset
                first += term
                second += term * offset
            sums[0, row] += scale * first
            sums[1, row] += scale * second


@kernel
def systematic(weights: Array, spacing: float, offset: float, count: int) -> Array:
    """The parents of `count` children, which sit at (k + offset) x spacing along the summed weights.

    With no branch: each parent writes its index at its first child, and a running maximum fills the rest.
    """
    parents = np.zeros(count + 1, np.uint32)
    density, last = 1.0 / spacing, np.uint32(count)
    positions = np.empty(BLOCK, np.float64)
    firsts = np.empty(BLOCK, np.uint32)
    cumulative = 0.0
    for start in range(0, weights.size, BLOCK):
        block = weights[start : start + BLOCK]
        for i in range(block.size):
            positions[i] = cumulative
            cumulative += block[i]
        for i in range(block.size):
            first = np.uint32(np.int32(np.ceil(positions[i] * density - offset)))
            firsts[i] = first if first < last and block[i] > ZERO else last
        for i in range(block.size):
            parents[firsts[i]] = start + i
    running = np.uint32(0)
    for child in range(count):
        running = max(running, parents[child])
        parents[child] = running
    return parents[:count]


@kernel
def take_columns(source: Array, columns: Array, out: Array, at: int) -> None:
    """out[:, at:at + len(columns)] = source[:, columns]"""
    for row in range(source.shape[0]):
        values, target = source[row], out[row, at:]
        for i in range(columns.size):
            target[i] = values[columns[i]]
