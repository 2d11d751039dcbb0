"""The loops over Rao-Blackwellised particles (rows, n) whose position is sampled."""

import numpy as np

from tbdrun.arrays import AMPLITUDE, STATE_SIZE, VX, VY, Array, X, Y
from tbdrun.models.kernels.geometry import RULED_OUT
from tbdrun.numerics.jit import kernel
from tbdrun.numerics.random import next_normals, next_uniforms, read_state, write_state
from tbdrun.numerics.simd import WIDTH, full, sqrt, where
from tbdrun.numerics.simd_memory import load, store
from tbdrun.numerics.special import at_least, at_most, bounded, exp, log, total
from tbdrun.numerics.weights import Pair

AMPLITUDE_VARIANCE = STATE_SIZE  # a row of the particles, where the amplitude is marginalised
AGE = -1  # the last row. Resampling keeps the order and births come last, so the oldest particles come first.
MAX_STEP_SIGMAS = 5.0  # no frame raises an amplitude by more, so a hot cell cannot throw a track out of its prior
MAX_OUTPUT = 1e9  # of a matched filter, in noise units; the square of a fill value would overflow float32


@kernel
def shrink_towards(values: Array, middle: float, fraction: float) -> None:
    """Move the values (n,) to this fraction of their distance from `middle`, in place."""
    for i in range(0, values.size, WIDTH):
        store(values, i, middle + fraction * (load(values, i, 0) - middle))


@kernel
def predict(states: Array, gains: Array, period: float, lanes: Array) -> None:
    """Set m = F m + W e in place, with the gain W (ages, 4, 2) of each particle's age, and add 1 to the ages.

    Ages never rise along the array, so bisection finds each run of one age, within which the gain is constant.
    """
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
def residual_weights(
    first: Array, second: Array, log_scales: Pair, power: float, parents: Array, from_first: int, out: Array
) -> None:
    """Fill `out` with the children's log weights: their parents' weights to this power, scaled to a mean of 1.

    `first` and `second` are the log weights of a `Cloud`'s groups.
    """
    for i in range(out.size):
        out[i] = power * (first[parents[i]] + log_scales[0] if i < from_first else second[parents[i]] + log_scales[1])
    sums = full(0.0)  # the weights are at most 1, and the largest is far above float32's least
    for i in range(0, out.size, WIDTH):
        sums += exp(load(out, i, -np.inf))
    shift = np.log(total(sums) / out.size)
    for i in range(0, out.size, WIDTH):
        store(out, i, load(out, i, 0) - shift)


@kernel
def update_amplitudes(states: Array, outputs: Array, energies: Array, scale: float, amplitude_q: float) -> None:
    """Apply a scalar Kalman update to each amplitude N(a, v), and turn `outputs` into marginal log likelihood ratios.

    With h the PSF and z the frame, `outputs` are b = Σ h z and `energies` are E = Σ h². Both are in noise units, into
    which `scale` turns an amplitude. The variance is left predicted for the next frame.

        log L = (a b - a² E / 2 + v b² / 2) / (1 + v E) - log(1 + v E) / 2
        a = (a + v b) / (1 + v E),   v = v / (1 + v E) + amplitude_q
    """
    means = states[AMPLITUDE]
    variances = states[AMPLITUDE_VARIANCE]
    for i in range(0, means.size, WIDTH):
        mean = scale * load(means, i, 0)
        variance = (scale * scale) * load(variances, i, 0)
        is_inside = load(outputs, i, 0) > RULED_OUT
        energy = load(energies, i, 0)
        output = where(is_inside, bounded(load(outputs, i, 0), MAX_OUTPUT), 0)
        shrink = 1 / (1 + variance * energy)
        exponent = mean * (output - 0.5 * mean * energy) + 0.5 * variance * output * output
        store(outputs, i, where(is_inside, exponent * shrink + 0.5 * log(shrink), RULED_OUT))
        highest = mean + MAX_STEP_SIGMAS * sqrt(variance)
        store(means, i, at_most(at_least((mean + variance * output) * shrink, 0), highest) / scale)
        store(variances, i, load(variances, i, 0) * shrink + amplitude_q)


@kernel
def apply_prior_weights(log_weights: Array, log_ratios: Array) -> float:
    """Add `log_weights`, whose weights have mean 1, to `log_ratios`. Return the fraction of weight ruled out."""
    sums = full(0.0)
    for i in range(0, log_weights.size, WIDTH):
        before = load(log_weights, i, 0)
        ratios = load(log_ratios, i, 0)
        sums += where(ratios <= RULED_OUT, exp(before), 0)
        store(log_ratios, i, ratios + before)
    fraction = float(total(sums)) / log_weights.size
    return fraction if fraction < 1 else 1.0


@kernel
def draw_velocities(states: Array, count: int, axes: int, speed: float, lanes: Array) -> None:
    """Draw the velocities of the last `count` particles uniformly within ±`speed`, in place."""
    random = read_state(lanes)
    for row in range(VX, 2 * axes, 2):
        for i in range(states.shape[1] - count, states.shape[1], WIDTH):
            random, uniforms = next_uniforms(random)
            store(states, (row, i), full(-speed) + (2 * speed) * uniforms)
    write_state(lanes, random)
