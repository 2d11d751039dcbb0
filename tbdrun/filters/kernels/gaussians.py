"""Between particles and Gaussians, for many tracks at once. Each track has an equal run of the particles."""

import numpy as np

from tbdrun.arrays import AMPLITUDE, STATE_SIZE, Array
from tbdrun.models.kernels.geometry import RULED_OUT
from tbdrun.numerics.jit import kernel, subroutine
from tbdrun.numerics.random import next_normals, read_state, write_state
from tbdrun.numerics.simd import WIDTH, full, magnitude
from tbdrun.numerics.simd_memory import load, store
from tbdrun.numerics.special import at_least, at_most, exp, total

FEWEST_EFFECTIVE = 20  # particles behind a covariance; with fewer, a bright target would be lost
_MOST_HALVINGS = 24


@subroutine
def _weigh(log_weights: Array, peak: float, power: float, weights: Array) -> tuple[float, float]:
    """Fill `weights`, and give their sum and their effective number."""
    sums = squares = full(0.0)
    for i in range(0, weights.size, WIDTH):
        values = exp((load(log_weights, i, -np.inf) - peak) * power)
        store(weights, i, values)
        sums += values
        squares += at_least(values, 1e-15) * at_least(values, 1e-15)  # a denormal square is slow
    return float(total(sums)), float(total(sums) ** 2 / total(squares))


@subroutine
def _moment(first: Array, first_origin: float, second: Array, second_origin: float, weights: Array) -> float:
    sums = full(0.0)
    for i in range(0, weights.size, WIDTH):
        sums += load(weights, i, 0) * (load(first, i, 0) - first_origin) * (load(second, i, 0) - second_origin)
    return float(total(sums))


@subroutine
def _mean(values: Array, weights: Array, weight_sum: float) -> float:
    """About one of the values, so that float32 resolves a spread of metres at a range of kilometres."""
    origin = values[0]
    sums = full(0.0)
    for i in range(0, weights.size, WIDTH):
        sums += load(weights, i, 0) * (load(values, i, 0) - origin)
    return float(origin + total(sums) / weight_sum)


@subroutine
def _factor(matrix: Array) -> None:
    """Cholesky's, in place in the lower triangle. A direction with no spread of its own gets none."""
    for column in range(len(matrix)):
        whole = matrix[column, column]
        for row in range(column, len(matrix)):
            for earlier in range(column):
                matrix[row, column] -= matrix[row, earlier] * matrix[column, earlier]
        pivot = matrix[column, column]
        scale = pivot**-0.5 if pivot > 1e-6 * whole else 0.0
        for row in range(column, len(matrix)):
            matrix[row, column] *= scale


@kernel
def fit(states: Array, log_weights: Array) -> tuple[Array, Array, Array, Array]:
    """From log weights (tracks, particles): each track's log mean weight, share ruled out, mean and covariance root."""
    tracks, count = log_weights.shape
    log_means = np.empty(tracks)
    gone = np.zeros(tracks)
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
        gone[track] = ruled_out / count
        power = 1.0
        weight_sum, effective = _weigh(own, peak, power, weights)
        log_means[track] = peak + np.log(weight_sum / count)
        for row in range(STATE_SIZE):
            means[track, row] = _mean(states[row][run], weights, weight_sum)
        for _ in range(_MOST_HALVINGS):
            if effective >= min(FEWEST_EFFECTIVE, count / 2):
                break
            power /= 2
            weight_sum, effective = _weigh(own, peak, power, weights)
        for row in range(STATE_SIZE):
            centre[row] = _mean(states[row][run], weights, weight_sum)
            for other in range(row + 1):
                moment = _moment(states[row][run], centre[row], states[other][run], centre[other], weights)
                roots[track, row, other] = moment / weight_sum
        _factor(roots[track])
    return log_means, gone, means, roots


@kernel
def draw(means: Array, roots: Array, faintest: float, brightest: float, states: Array, lanes: Array) -> None:
    """Fill the common rows of `states`. Amplitudes are reflected into their range."""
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
                    values = at_most(values, 2 * brightest - values)
                    values = at_most(faintest + magnitude(values - faintest), brightest)
                store(states, (row, i), values)
    write_state(lanes, random)
