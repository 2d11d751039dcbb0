"""The prediction and the uneven weights of the Rao-Blackwellised filter."""

import numpy as np

from tbdrun.arrays import Array
from tbdrun.models.kernels.geometry import RULED_OUT
from tbdrun.numerics.jit import kernel
from tbdrun.numerics.random import next_normals, read_state, write_state
from tbdrun.numerics.simd import WIDTH, full, where
from tbdrun.numerics.simd_memory import load, store
from tbdrun.numerics.special import exp, total


@kernel
def advance(states: Array, gains: Array, period: float, lanes: Array) -> None:
    """Ages, in the last row, never rise along the array, so each run of one age has a constant gain."""
    ages, random, start = states[5], read_state(lanes), 0
    while start < ages.size:
        age, low, end = ages[start], start, ages.size
        while end - low > 1:
            middle = (low + end) // 2
            low, end = (middle, end) if ages[middle] == age else (low, middle)
        gain, run = gains[int(age)], (states[0, :end], states[1, :end], states[2, :end], states[3, :end])
        for i in range(start, end, WIDTH):
            random, first, second = next_normals(random)
            for row in (0, 2):
                velocity = load(run[row + 1], i, 0)
                step = period * velocity + gain[row, 0] * first + gain[row, 1] * second
                store(run[row], i, load(run[row], i, 0) + step)
                store(run[row + 1], i, velocity + (gain[row + 1, 0] * first + gain[row + 1, 1] * second))
        for i in range(start, end):
            ages[i] = min(age + 1, len(gains) - 1)
        start = end
    write_state(lanes, random)


@kernel
def inherit(log_weights: Array, log_scale: float, power: float, parents: Array, out: Array, at: int) -> None:
    """Each child gets a power of its parent's weight."""
    children = out[at:]
    for i in range(parents.size):
        children[i] = power * (log_weights[parents[i]] + log_scale)


@kernel
def scale_to_mean_one(log_weights: Array) -> None:
    """The weights come in at most 1, and the largest is far above float32's least."""
    sums = full(0.0)
    for i in range(0, log_weights.size, WIDTH):
        sums += exp(load(log_weights, i, -np.inf))
    shift = np.log(total(sums) / log_weights.size)
    for i in range(0, log_weights.size, WIDTH):
        store(log_weights, i, load(log_weights, i, 0) - shift)


@kernel
def share_ruled_out(before: Array, after: Array) -> float:
    """The share of the weights `before`, which have mean 1, on the particles that `after` rules out."""
    sums = full(0.0)
    for i in range(0, before.size, WIDTH):
        sums += where(load(after, i, 0) <= RULED_OUT, exp(load(before, i, 0)), 0)
    return min(float(total(sums)) / before.size, 1.0)
