"""The prediction of the Rao-Blackwellised filter."""

import numpy as np

from tbdrun.arrays import Array
from tbdrun.numerics.jit import kernel
from tbdrun.numerics.special import exp, f32


@kernel
def advance(states: Array, normals: Array, gains: Array, period: float) -> None:
    """Ages, in the last row, never rise along the array, so each run of one age has a constant gain."""
    ages, step, start = states[5], f32(period), 0
    while start < ages.size:
        age, low, end = ages[start], start, ages.size
        while end - low > 1:
            middle = (low + end) // 2
            low, end = (middle, end) if ages[middle] == age else (low, middle)
        gain, first, second = gains[int(age)], normals[0, start:end], normals[1, start:end]
        for row in (0, 2):
            position, velocity = states[row, start:end], states[row + 1, start:end]
            a, b, c, d = gain[row, 0], gain[row, 1], gain[row + 1, 0], gain[row + 1, 1]
            for i in range(first.size):
                position[i] += step * velocity[i] + a * first[i] + b * second[i]
                velocity[i] += c * first[i] + d * second[i]
        ages[start:end] = min(age + 1, len(gains) - 1)
        start = end


@kernel
def subtract_log_mean(log_weights: Array, peak: float) -> None:
    """Scale the weights, whose largest log is `peak`, to mean 1."""
    total = 0.0
    for i in range(log_weights.size):
        log_weights[i] -= f32(peak)
        total += exp(log_weights[i])
    shift = f32(np.log(total / log_weights.size))
    for i in range(log_weights.size):
        log_weights[i] -= shift
