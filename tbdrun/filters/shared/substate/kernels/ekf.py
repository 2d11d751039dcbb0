"""The loops of particles (rows, n) that are extended Kalman filters. `../ekf.py` has the equations."""

from typing import Any

import numpy as np

from tbdrun.arrays import AMPLITUDE, COLUMN, ROW, STATE_SIZE, VX, Array, X, Y
from tbdrun.filters.shared.substate.kernels.particles import MAX_OUTPUT, MAX_STEP_SIGMAS
from tbdrun.models.kernels.geometry import RULED_OUT
from tbdrun.models.kernels.windows import PROFILE_WIDTH, SIZE, STRIDE, first_cells, in_frame
from tbdrun.numerics.jit import inline, kernel
from tbdrun.numerics.random import next_normals, read_state, write_state
from tbdrun.numerics.simd import WIDTH, full, sqrt, where
from tbdrun.numerics.simd_memory import gather_fours, get, load, put, store
from tbdrun.numerics.special import at_least, at_most, bounded, exp, log, total

# The rows after the common ones. The last three are the covariance of position and velocity on one axis.
AMPLITUDE_VARIANCE, POSITION_VARIANCE, COVARIANCE, VELOCITY_VARIANCE = range(STATE_SIZE, STATE_SIZE + 4)
_MAX_UNSAMPLED = 0.8  # of a predicted position's variance; some is always sampled, so that copies of a particle differ
_MIN_VARIANCE = 1e-12  # cells², added in each step so that no variance decays to a denormal
_MAX_LOG_RATIO = 1e25  # keeps an overflow out of the weights


@kernel
def predict(states: Array, axes: int, period: float, noise: Array, max_variance: float, lanes: Array) -> None:
    """Predict in place, and sample as much of the position as leaves it a variance of at most `max_variance`.

    `noise` is the process noise Q, as (4, 4).
    """
    random = read_state(lanes)
    velocity_noise = noise[VX, VX] + _MIN_VARIANCE / (period * period)
    for i in range(0, states.shape[1], WIDTH):
        velocity_variance = load(states, (VELOCITY_VARIANCE, i), 0)
        old_covariance = load(states, (COVARIANCE, i), 0)
        covariance = old_covariance + period * velocity_variance
        growth = period * (old_covariance + covariance)
        position_variance = load(states, (POSITION_VARIANCE, i), 0) + growth + noise[X, X]
        position_variance = at_least(position_variance, _MIN_VARIANCE)
        velocity_gain = (covariance + noise[X, VX]) / position_variance  # the regression of velocity on position
        kept = at_most(_MAX_UNSAMPLED * position_variance, max_variance)
        sampled = position_variance - kept
        store(states, (POSITION_VARIANCE, i), kept)
        store(states, (COVARIANCE, i), velocity_gain * kept)
        velocity_variance = velocity_variance - velocity_gain * velocity_gain * sampled + velocity_noise
        store(states, (VELOCITY_VARIANCE, i), at_least(velocity_variance, 0))
        random, first, second = next_normals(random)
        for row in range(0, 2 * axes, 2):
            step = sqrt(sampled) * (first if row == X else second)
            velocity = load(states, (row + 1, i), 0)
            store(states, (row, i), load(states, (row, i), 0) + (period * velocity + step))
            store(states, (row + 1, i), velocity + velocity_gain * step)
    write_state(lanes, random)


@inline
def _gaussian(distance: Any, precision: Any) -> Any:
    """Return a Gaussian of peak 1, cut at 3e-9 so that the square of a product of two values is no denormal."""
    exponent = -0.5 * precision * distance * distance
    return where(exponent > -19.6, exp(exponent), 0)


@inline
def _window_sums(plane: Array, geometry: Array, positions: Any, precisions: Any, corners: Array, across: Array) -> Any:
    """Return Σ h z times (1, r, c), and Σ h² times (1, r, c, r², r c, c²), over the window's cells that are not NaN.

    h is a Gaussian of peak 1, z is the cell, and r and c are its distances from the particle in rows and in columns.
    `corners` and `across` are scratch.
    """
    row_steps, first_r = first_cells(positions[ROW], geometry, ROW)
    column_steps, first_c = first_cells(positions[COLUMN], geometry, COLUMN)
    put(corners, 0, row_steps + column_steps)
    columns = len(across)
    for column in range(columns):
        put(across, (column, 0), _gaussian(first_c + column, precisions[COLUMN]))
    output = output_r = output_c = full(0.0)
    energy = energy_r = energy_c = energy_rr = energy_rc = energy_cc = full(0.0)
    for line in range(int(geometry[ROW, SIZE])):
        line_output = line_output_c = line_energy = line_energy_c = line_energy_cc = full(0.0)
        for first in range(0, columns, 4):
            cells = gather_fours(plane, corners, 0, line * int(geometry[ROW, STRIDE]) + first)
            for k in range(4):
                if first + k < columns:
                    is_known = cells[k] == cells[k]
                    h = where(is_known, get(across, (first + k, 0)), 0)
                    z = where(is_known, cells[k], 0)
                    hc = h * (first_c + (first + k))
                    line_output += h * z
                    line_output_c += hc * z
                    line_energy += h * h
                    line_energy_c += hc * h
                    line_energy_cc += hc * hc
        h = _gaussian(first_r + line, precisions[ROW])
        hr = h * (first_r + line)
        output += h * line_output
        output_r += hr * line_output
        output_c += h * line_output_c
        energy += h * h * line_energy
        energy_r += hr * h * line_energy
        energy_c += h * h * line_energy_c
        energy_rr += hr * hr * line_energy
        energy_rc += hr * h * line_energy_c
        energy_cc += h * h * line_energy_cc
    outputs = (bounded(output, MAX_OUTPUT), bounded(output_r, MAX_OUTPUT), bounded(output_c, MAX_OUTPUT))
    return outputs, (energy, energy_r, energy_c, energy_rr, energy_rc, energy_cc)


@inline
def _solve(matrix: Any, vector: Any) -> Any:
    """Return the solution, the inverse's diagonal and the determinant of a symmetric 3 x 3 system.

    `matrix` is the upper triangle, by rows.
    """
    aa, ar, ac, rr, rc, cc = matrix
    a, r, c = vector
    minor_aa = rr * cc - rc * rc
    minor_ar = ac * rc - ar * cc
    minor_ac = ar * rc - ac * rr
    minor_rr = aa * cc - ac * ac
    minor_rc = ar * ac - aa * rc
    minor_cc = aa * rr - ar * ar
    determinant = at_least(aa * minor_aa + ar * minor_ar + ac * minor_ac, 1)  # M = I + J' J
    inverse = 1 / determinant
    solution = (
        inverse * (minor_aa * a + minor_ar * r + minor_ac * c),
        inverse * (minor_ar * a + minor_rr * r + minor_rc * c),
        inverse * (minor_ac * a + minor_rc * r + minor_cc * c),
    )
    return solution, (inverse * minor_aa, inverse * minor_rr, inverse * minor_cc), determinant


@inline
def _correct_axis(states: Array, row: int, at: int, step: Any, limit: float, velocity_gain: Any) -> None:
    """Add `step` to the position in `row`, and its regression to the velocity.

    The step is cut to `limit`, beyond which the PSF is far from linear. Only a target much brighter than assumed asks
    for more.
    """
    step = bounded(step, limit)
    store(states, (row, at), load(states, (row, at), 0) + step)
    store(states, (row + 1, at), load(states, (row + 1, at), 0) + velocity_gain * step)


@kernel
def update(
    plane: Array, scale: float, geometry: Array, states: Array, axes: int, amplitude_q: float, out: Array
) -> int:
    """Update amplitude, row and column in place, fill `out` with the log ratios, and return the number outside.

    The suffixes a, r and c name those three. Their posterior correlations, which are small unless cells are missing,
    are dropped. The amplitude's variance is left predicted for the next frame.
    """
    row_sigma = geometry[ROW, PROFILE_WIDTH]
    column_sigma = geometry[COLUMN, PROFILE_WIDTH]
    corners = np.empty(WIDTH, np.uint32)
    across = np.empty((int(geometry[COLUMN, SIZE]), WIDTH), np.float32)
    outside = full(0.0)
    for i in range(0, out.size, WIDTH):
        inside = in_frame((states[Y], states[X]), i, geometry)
        positions = (load(states, (Y, i), 0), load(states, (X, i), 0))
        mean = load(states, (AMPLITUDE, i), 0)
        amplitude_variance = load(states, (AMPLITUDE_VARIANCE, i), 0)
        position_variance = load(states, (POSITION_VARIANCE, i), 1)

        # The PSF, averaged over the position, is a wider and lower Gaussian.
        row_precision = 1 / (row_sigma**2 + (axes - 1) * position_variance)
        column_precision = 1 / (column_sigma**2 + position_variance)
        peak = (scale * row_sigma * column_sigma) * sqrt(row_precision * column_precision)
        outputs, energies = _window_sums(plane, geometry, positions, (row_precision, column_precision), corners, across)
        output, output_r, output_c = outputs
        energy, energy_r, energy_c, energy_rr, energy_rc, energy_cc = energies

        # The Jacobian's columns are the PSF times a, times r and the row distance, and times c and the column distance.
        signal = peak * mean
        a = peak * sqrt(amplitude_variance)
        sigma = sqrt(position_variance)
        r = signal * sigma * row_precision
        c = signal * sigma * column_precision
        b_a = a * (output - signal * energy)
        b_r = r * (output_r - signal * energy_r)
        b_c = c * (output_c - signal * energy_c)
        first_row = (1 + a * a * energy, a * r * energy_r, a * c * energy_c)
        # A target clearly brighter than the particle gives the likelihood more curvature, so J' J would overshoot.
        observed = at_least((output - MAX_STEP_SIGMAS * sqrt(energy)) / at_least(energy, _MIN_VARIANCE), signal)
        observed_r = observed * sigma * row_precision
        observed_c = observed * sigma * column_precision
        other_rows = (1 + r * observed_r * energy_rr, r * observed_c * energy_rc, 1 + c * observed_c * energy_cc)
        steps, shrinks, determinant = _solve(first_row + other_rows, (b_a, b_r, b_c))
        step_a, step_r, step_c = steps
        shrink_a, shrink_r, shrink_c = shrinks

        correction = b_a * step_a + b_r * step_r + b_c * step_c - log(determinant)
        log_ratio = bounded(signal * (output - 0.5 * signal * energy) + 0.5 * correction, _MAX_LOG_RATIO)
        store(out, i, where(inside, log_ratio, RULED_OUT))
        outside += where(inside, 0, 1)

        store(states, (AMPLITUDE, i), at_least(mean + sqrt(amplitude_variance) * at_most(step_a, MAX_STEP_SIGMAS), 0))
        store(states, (AMPLITUDE_VARIANCE, i), amplitude_variance * at_least(shrink_a, 0) + amplitude_q)
        covariance = load(states, (COVARIANCE, i), 0)
        velocity_gain = covariance / position_variance
        _correct_axis(states, X, i, sigma * step_c, column_sigma, velocity_gain)
        _correct_axis(states, Y, i, sigma * step_r, row_sigma, velocity_gain)
        shrink = at_least(0.5 * (shrink_r + shrink_c) if axes > 1 else shrink_c, 1e-6)
        reduction = velocity_gain * covariance * (1 - shrink)
        store(states, (POSITION_VARIANCE, i), position_variance * shrink)
        store(states, (COVARIANCE, i), covariance * shrink)
        store(states, (VELOCITY_VARIANCE, i), load(states, (VELOCITY_VARIANCE, i), 0) - reduction)
    return min(int(total(outside)), out.size)


@kernel
def mean_position_variance(states: Array, log_weights: Array) -> float:
    """Return the weighted mean of the particles' position variances. The weights have a mean of 1."""
    sums = full(0.0)
    for i in range(0, log_weights.size, WIDTH):
        sums += exp(load(log_weights, i, 0)) * load(states, (POSITION_VARIANCE, i), 0)
    return float(total(sums)) / log_weights.size
