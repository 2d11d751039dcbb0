"""Moment matching and sampling of many tracks' Gaussians. In `states` (rows, tracks x n), each track has a run of n."""

import numpy as np

from tbdrun.arrays import AMPLITUDE, STATE_SIZE, Array
from tbdrun.models.kernels.geometry import RULED_OUT
from tbdrun.numerics.jit import kernel, subroutine
from tbdrun.numerics.random import next_normals, read_state, write_state
from tbdrun.numerics.simd import WIDTH, full, magnitude
from tbdrun.numerics.simd_memory import load, store
from tbdrun.numerics.special import at_least, at_most, exp, total

MIN_ESS = 20  # the effective sample size behind a covariance; with less, a bright target would be lost
MAX_HALVINGS = 24  # of the tempering exponent


@subroutine
def _tempered_weights(log_weights: Array, peak: float, power: float, weights: Array) -> tuple[float, float]:
    """Fill `weights` with the weights to this power, and return their sum and their effective sample size (ESS)."""
    sums = squares = full(0.0)
    for i in range(0, weights.size, WIDTH):
        values = exp((load(log_weights, i, -np.inf) - peak) * power)
        store(weights, i, values)
        sums += values
        squares += at_least(values, 1e-15) * at_least(values, 1e-15)  # a denormal square is slow
    return float(total(sums)), float(total(sums) ** 2 / total(squares))


@subroutine
def _moment(first: Array, first_origin: float, second: Array, second_origin: float, weights: Array) -> float:
    """Return the weighted sum of the products of two rows, each taken about its origin."""
    sums = full(0.0)
    for i in range(0, weights.size, WIDTH):
        sums += load(weights, i, 0) * (load(first, i, 0) - first_origin) * (load(second, i, 0) - second_origin)
    return float(total(sums))


@subroutine
def _mean(values: Array, weights: Array, weight_sum: float) -> float:
    """Return the weighted mean, summed about one value so that float32 resolves metres at a range of kilometres."""
    origin = values[0]
    sums = full(0.0)
    for i in range(0, weights.size, WIDTH):
        sums += load(weights, i, 0) * (load(values, i, 0) - origin)
    return float(origin + total(sums) / weight_sum)


@subroutine
def _cholesky(matrix: Array) -> None:
    """Replace the lower triangle by its Cholesky factor. A direction with no variance of its own gets a zero column."""
    for column in range(len(matrix)):
        variance = matrix[column, column]
        for row in range(column, len(matrix)):
            for earlier in range(column):
                matrix[row, column] -= matrix[row, earlier] * matrix[column, earlier]
        pivot = matrix[column, column]
        scale = pivot**-0.5 if pivot > 1e-6 * variance else 0.0
        for row in range(column, len(matrix)):
            matrix[row, column] *= scale


@kernel
def fit(states: Array, log_weights: Array) -> tuple[Array, Array, Array, Array]:
    """Fit a Gaussian to each track's particles, given their log weights (tracks, n).

    Return the log mean weights (tracks,), the fractions ruled out (tracks,), the means (tracks, 5) and the covariances'
    Cholesky factors (tracks, 5, 5). For the covariance alone, the weights are tempered until their ESS reaches
    `MIN_ESS`, which inflates it.
    """
    tracks, count = log_weights.shape
    log_means = np.empty(tracks)
    exited = np.zeros(tracks)
    means = np.empty((tracks, STATE_SIZE))
    roots = np.zeros((tracks, STATE_SIZE, STATE_SIZE))
    weights = np.empty(count, np.float32)
    centre = np.empty(STATE_SIZE, np.float32)
    for track in range(tracks):
        own = log_weights[track]
        run = slice(track * count, (track + 1) * count)
        peak = own[0]
        ruled_out = 0
        for i in range(count):
            peak = max(peak, own[i])
            ruled_out += own[i] <= RULED_OUT
        exited[track] = ruled_out / count
        power = 1.0
        weight_sum, ess = _tempered_weights(own, peak, power, weights)
        log_means[track] = peak + np.log(weight_sum / count)
        for row in range(STATE_SIZE):
            means[track, row] = _mean(states[row][run], weights, weight_sum)
        for _ in range(MAX_HALVINGS):
            if ess >= min(MIN_ESS, count / 2):
                break
            power /= 2
            weight_sum, ess = _tempered_weights(own, peak, power, weights)
        for row in range(STATE_SIZE):
            centre[row] = _mean(states[row][run], weights, weight_sum)
            for other in range(row + 1):
                moment = _moment(states[row][run], centre[row], states[other][run], centre[other], weights)
                roots[track, row, other] = moment / weight_sum
        _cholesky(roots[track])
    return log_means, exited, means, roots


@kernel
def draw(means: Array, roots: Array, min_amplitude: float, max_amplitude: float, states: Array, lanes: Array) -> None:
    """Fill the common rows of `states` from each track's Gaussian. Amplitudes are reflected into their range."""
    count = states.shape[1] // len(means)
    normals = np.empty((STATE_SIZE + 1, WIDTH), np.float32)
    random = read_state(lanes)
    for track in range(len(means)):
        for i in range(track * count, (track + 1) * count, WIDTH):  # the next track writes over what runs past
            for row in range(0, STATE_SIZE, 2):
                random, first, second = next_normals(random)
                store(normals, (row, 0), first)
                store(normals, (row + 1, 0), second)
            for row in range(STATE_SIZE):
                values = full(0.0)
                for column in range(row + 1):
                    values += roots[track, row, column] * load(normals, (column, 0), 0)
                values += means[track, row]
                if row == AMPLITUDE:
                    values = at_most(values, 2 * max_amplitude - values)
                    values = at_most(min_amplitude + magnitude(values - min_amplitude), max_amplitude)
                store(states, (row, i), values)
    write_state(lanes, random)


@kernel
def transformed(means: Array, roots: Array, chosen: Array, standard: Array) -> Array:
    """Return samples (5, chosen, n) of the chosen Gaussians, from those (5, n) of a standard one."""
    samples = np.empty((STATE_SIZE, chosen.size, standard.shape[1]))
    for number, track in enumerate(chosen):
        for row in range(STATE_SIZE):
            for i in range(standard.shape[1]):
                value = means[track, row]
                for other in range(STATE_SIZE):
                    value += roots[track, row, other] * standard[other, i]
                samples[row, number, i] = value
    return samples
