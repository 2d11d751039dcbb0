"""The loops of `marginal_pf`."""

import numpy as np

from tbdrun.arrays import AMPLITUDE, STATE_SIZE, VX, VY, Array, X, Y
from tbdrun.models.kernels.geometry import RULED_OUT
from tbdrun.numerics.jit import kernel
from tbdrun.numerics.random import next_normals, next_uniforms, read_state, write_state
from tbdrun.numerics.simd import WIDTH, full, sqrt, where
from tbdrun.numerics.simd_memory import load, store
from tbdrun.numerics.special import at_least, at_most, bounded, exp, log, total

AMPLITUDE_VARIANCE = STATE_SIZE  # a row, where the amplitude is carried
AGE = -1  # a last row. Resampling keeps the order and births come last, so the oldest particles come first.
WILD = 5.0  # deviations. No frame moves an amplitude further, so a hot cell cannot throw a track out of its prior.
LOUDEST = 1e9  # times the noise. Fill values pass it, and their squares would overflow float32.


@kernel
def narrow(values: Array, middle: float, share: float) -> None:
    """Draw the values in toward `middle`, to this share of their distance."""
    for i in range(0, values.size, WIDTH):
        store(values, i, middle + share * (load(values, i, 0) - middle))


@kernel
def advance(states: Array, gains: Array, period: float, lanes: Array) -> None:
    """Ages, in the last row, never rise along the array, so each run of one age has a constant gain."""
    ages = states[AGE]
    random = read_state(lanes)
    start = 0
    while start < ages.size:
        age = ages[start]
        low = start
        end = ages.size
        while end - low > 1:
            middle = (low + end) // 2
            low, end = (middle, end) if ages[middle] == age else (low, middle)
        gain = gains[int(age)]
        run = (states[X, :end], states[VX, :end], states[Y, :end], states[VY, :end])
        for i in range(start, end, WIDTH):
            random, first, second = next_normals(random)
            for row in (X, Y):
                velocity = load(run[row + 1], i, 0)
                step = period * velocity + gain[row, 0] * first + gain[row, 1] * second
                store(run[row], i, load(run[row], i, 0) + step)
                store(run[row + 1], i, velocity + (gain[row + 1, 0] * first + gain[row + 1, 1] * second))
        for i in range(start, end):
            ages[i] = min(age + 1, len(gains) - 1)
        start = end
    write_state(lanes, random)


@kernel
def inherit(
    first: Array,
    second: Array,
    log_scales: tuple[float, float],
    power: float,
    parents: Array,
    of_first: int,
    out: Array,
) -> None:
    """Each child gets a power of its parent's weight, scaled so that the mean is 1."""
    for i in range(out.size):
        out[i] = power * (first[parents[i]] + log_scales[0] if i < of_first else second[parents[i]] + log_scales[1])
    sums = full(0.0)  # the weights are at most 1, and the largest is far above float32's least
    for i in range(0, out.size, WIDTH):
        sums += exp(load(out, i, -np.inf))
    shift = np.log(total(sums) / out.size)
    for i in range(0, out.size, WIDTH):
        store(out, i, load(out, i, 0) - shift)


@kernel
def weigh_amplitudes(states: Array, outputs: Array, energies: Array, scale: float, step_variance: float) -> None:
    """A Kalman filter on each particle's amplitude, in place. `outputs`, which are Σ h z, become the log ratios.

    `energies` are Σ h², and both are in noise units, into which `scale` turns an amplitude. The variance is left as
    that of the next frame.
    """
    means = states[AMPLITUDE]
    variances = states[AMPLITUDE_VARIANCE]
    for i in range(0, means.size, WIDTH):
        mean = scale * load(means, i, 0)
        variance = (scale * scale) * load(variances, i, 0)
        is_inside = load(outputs, i, 0) > RULED_OUT
        energy = load(energies, i, 0)
        output = where(is_inside, bounded(load(outputs, i, 0), LOUDEST), 0)
        shrink = 1 / (1 + variance * energy)
        fit = mean * (output - 0.5 * mean * energy) + 0.5 * variance * output * output
        store(outputs, i, where(is_inside, fit * shrink + 0.5 * log(shrink), RULED_OUT))
        highest = mean + WILD * sqrt(variance)
        store(means, i, at_most(at_least((mean + variance * output) * shrink, 0), highest) / scale)
        store(variances, i, load(variances, i, 0) * shrink + step_variance)


@kernel
def add_weights(log_weights: Array, log_ratios: Array) -> float:
    """Add the log weights to the ratios. Gives the share of the weights, which have mean 1, that is ruled out."""
    sums = full(0.0)
    for i in range(0, log_weights.size, WIDTH):
        before = load(log_weights, i, 0)
        ratios = load(log_ratios, i, 0)
        sums += where(ratios <= RULED_OUT, exp(before), 0)
        store(log_ratios, i, ratios + before)
    share = float(total(sums)) / log_weights.size
    return share if share < 1 else 1.0


@kernel
def draw_velocities(states: Array, count: int, axes: int, speed: float, lanes: Array) -> None:
    """Those of the last `count` particles, uniformly within ±`speed`."""
    random = read_state(lanes)
    for row in range(VX, 2 * axes, 2):
        for i in range(states.shape[1] - count, states.shape[1], WIDTH):
            random, uniforms = next_uniforms(random)
            store(states, (row, i), full(-speed) + (2 * speed) * uniforms)
    write_state(lanes, random)
