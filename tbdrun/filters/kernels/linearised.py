"""The loops of particles that are extended Kalman filters on the cells of an image."""

from typing import Any

import numpy as np

from tbdrun.arrays import AMPLITUDE, COLUMN, ROW, STATE_SIZE, VX, Array, X, Y
from tbdrun.filters.kernels.marginal import LOUDEST, WILD
from tbdrun.models.kernels.geometry import RULED_OUT
from tbdrun.models.kernels.windows import PROFILE_WIDTH, SIZE, STRIDE, first_cells, in_frame
from tbdrun.numerics.jit import inline, kernel
from tbdrun.numerics.random import next_normals, read_state, write_state
from tbdrun.numerics.simd import WIDTH, full, sqrt, where
from tbdrun.numerics.simd_memory import gather_fours, get, load, put, store
from tbdrun.numerics.special import at_least, at_most, bounded, exp, log, total

# The rows after the common ones. The last three are of place and velocity on one axis.
AMPLITUDE_VARIANCE, PLACE_VARIANCE, COVARIANCE, VELOCITY_VARIANCE = range(STATE_SIZE, STATE_SIZE + 4)
_KEPT = 0.8  # the most of a predicted place's variance that is not sampled, so that copies of a particle part
_LEAST = 1e-12  # cells², added in each step so that no variance decays to a denormal
_SUREST = 1e25  # a log ratio; it keeps an overflow out of the weights


@kernel
def advance(states: Array, axes: int, period: float, noise: Array, widest: float, lanes: Array) -> None:
    """Predict, and then sample so much of the place that its variance is at most `widest`."""
    random = read_state(lanes)
    velocity_noise = noise[VX, VX] + _LEAST / (period * period)
    for i in range(0, states.shape[1], WIDTH):
        of_velocity = load(states, (VELOCITY_VARIANCE, i), 0)
        before = load(states, (COVARIANCE, i), 0)
        shared = before + period * of_velocity
        of_place = load(states, (PLACE_VARIANCE, i), 0) + period * (before + shared) + noise[X, X]
        of_place = at_least(of_place, _LEAST)
        slope = (shared + noise[X, VX]) / of_place  # of the velocity against the place
        kept = at_most(_KEPT * of_place, widest)
        sampled = of_place - kept
        store(states, (PLACE_VARIANCE, i), kept)
        store(states, (COVARIANCE, i), slope * kept)
        store(states, (VELOCITY_VARIANCE, i), at_least(of_velocity - slope * slope * sampled + velocity_noise, 0))
        random, first, second = next_normals(random)
        for row in range(0, 2 * axes, 2):
            step = sqrt(sampled) * (first if row == X else second)
            velocity = load(states, (row + 1, i), 0)
            store(states, (row, i), load(states, (row, i), 0) + (period * velocity + step))
            store(states, (row + 1, i), velocity + slope * step)
    write_state(lanes, random)


@inline
def _tap(distance: Any, precision: Any) -> Any:
    """Cut at 3e-9, so that the square of a product of two taps is no denormal."""
    exponent = -0.5 * precision * distance * distance
    return where(exponent > -19.6, exp(exponent), 0)


@inline
def _window_sums(plane: Array, geometry: Array, places: Any, precisions: Any, corners: Array, across: Array) -> Any:
    """With h a Gaussian of peak 1, z the cell, and r and c its distances from the particle in rows and columns:

    Σ h z times (1, r, c), and Σ h² times (1, r, c, r², r c, c²), over the cells that carry evidence.
    `corners` and `across` are scratch.
    """
    row_steps, first_r = first_cells(places[ROW], geometry, ROW)
    column_steps, first_c = first_cells(places[COLUMN], geometry, COLUMN)
    put(corners, 0, row_steps + column_steps)
    columns = len(across)
    for column in range(columns):
        put(across, (column, 0), _tap(first_c + column, precisions[COLUMN]))
    fit = fit_r = fit_c = full(0.0)
    energy = energy_r = energy_c = energy_rr = energy_rc = energy_cc = full(0.0)
    for line in range(int(geometry[ROW, SIZE])):
        line_fit = line_fit_c = line_energy = line_energy_c = line_energy_cc = full(0.0)
        for first in range(0, columns, 4):
            cells = gather_fours(plane, corners, 0, line * int(geometry[ROW, STRIDE]) + first)
            for k in range(4):
                if first + k < columns:
                    is_known = cells[k] == cells[k]
                    h = where(is_known, get(across, (first + k, 0)), 0)
                    z = where(is_known, cells[k], 0)
                    hc = h * (first_c + (first + k))
                    line_fit += h * z
                    line_fit_c += hc * z
                    line_energy += h * h
                    line_energy_c += hc * h
                    line_energy_cc += hc * hc
        h = _tap(first_r + line, precisions[ROW])
        hr = h * (first_r + line)
        fit += h * line_fit
        fit_r += hr * line_fit
        fit_c += h * line_fit_c
        energy += h * h * line_energy
        energy_r += hr * h * line_energy
        energy_c += h * h * line_energy_c
        energy_rr += hr * hr * line_energy
        energy_rc += hr * h * line_energy_c
        energy_cc += h * h * line_energy_cc
    fits = (bounded(fit, LOUDEST), bounded(fit_r, LOUDEST), bounded(fit_c, LOUDEST))
    return fits, (energy, energy_r, energy_c, energy_rr, energy_rc, energy_cc)


@inline
def _solve(matrix: Any, vector: Any) -> Any:
    """For the upper triangle, by rows, of a symmetric 3 by 3: the solution, the inverse's diagonal, the determinant."""
    aa, ar, ac, rr, rc, cc = matrix
    a, r, c = vector
    minor_aa = rr * cc - rc * rc
    minor_ar = ac * rc - ar * cc
    minor_ac = ar * rc - ac * rr
    minor_rr = aa * cc - ac * ac
    minor_rc = ar * ac - aa * rc
    minor_cc = aa * rr - ar * ar
    determinant = at_least(aa * minor_aa + ar * minor_ar + ac * minor_ac, 1)  # the identity and more
    inverse = 1 / determinant
    solution = (
        inverse * (minor_aa * a + minor_ar * r + minor_ac * c),
        inverse * (minor_ar * a + minor_rr * r + minor_rc * c),
        inverse * (minor_ac * a + minor_rc * r + minor_cc * c),
    )
    return solution, (inverse * minor_aa, inverse * minor_rr, inverse * minor_cc), determinant


@inline
def _shift(states: Array, row: int, at: int, step: Any, limit: float, slope: Any) -> None:
    """Beyond `limit` the response is far from linear. Only a target much brighter than assumed asks for more."""
    step = bounded(step, limit)
    store(states, (row, at), load(states, (row, at), 0) + step)
    store(states, (row + 1, at), load(states, (row + 1, at), 0) + slope * step)


@kernel
def weigh(plane: Array, scale: float, geometry: Array, states: Array, axes: int, amplitude_q: float, out: Array) -> int:
    """One update of amplitude, row and column, in place. Fills `out` with the log ratios, and counts those outside.

    The three are taken in units of their own deviations, so that the prior is the identity. What the frame says of
    their correlation, which is little unless cells are missing, is dropped. The amplitude's variance is left as that
    of the next frame.
    """
    row_blur = geometry[ROW, PROFILE_WIDTH]
    column_blur = geometry[COLUMN, PROFILE_WIDTH]
    corners = np.empty(WIDTH, np.uint32)
    across = np.empty((int(geometry[COLUMN, SIZE]), WIDTH), np.float32)
    outside = full(0.0)
    for i in range(0, out.size, WIDTH):
        inside = in_frame((states[Y], states[X]), i, geometry)
        places = (load(states, (Y, i), 0), load(states, (X, i), 0))
        mean = load(states, (AMPLITUDE, i), 0)
        of_amplitude = load(states, (AMPLITUDE_VARIANCE, i), 0)
        of_place = load(states, (PLACE_VARIANCE, i), 1)

        # The response, averaged over the place, is a wider and lower Gaussian.
        row_precision = 1 / (row_blur**2 + (axes - 1) * of_place)
        column_precision = 1 / (column_blur**2 + of_place)
        peak = (scale * row_blur * column_blur) * sqrt(row_precision * column_precision)
        fits, energies = _window_sums(plane, geometry, places, (row_precision, column_precision), corners, across)
        fit, fit_r, fit_c = fits
        energy, energy_r, energy_c, energy_rr, energy_rc, energy_cc = energies

        # Its slope is itself times the distance and the precision.
        level = peak * mean
        a = peak * sqrt(of_amplitude)
        deviation = sqrt(of_place)
        r = level * deviation * row_precision
        c = level * deviation * column_precision
        pull_a = a * (fit - level * energy)
        pull_r = r * (fit_r - level * energy_r)
        pull_c = c * (fit_c - level * energy_c)
        first_row = (1 + a * a * energy, a * r * energy_r, a * c * energy_c)
        # A target that is clearly brighter than the particle curves the ratio more, and the step would overshoot.
        seen = at_least((fit - WILD * sqrt(energy)) / at_least(energy, _LEAST), level)
        seen_r = seen * deviation * row_precision
        seen_c = seen * deviation * column_precision
        other_rows = (1 + r * seen_r * energy_rr, r * seen_c * energy_rc, 1 + c * seen_c * energy_cc)
        steps, shrinks, determinant = _solve(first_row + other_rows, (pull_a, pull_r, pull_c))
        step_a, step_r, step_c = steps
        shrink_a, shrink_r, shrink_c = shrinks

        gained = pull_a * step_a + pull_r * step_r + pull_c * step_c - log(determinant)
        log_ratio = bounded(level * (fit - 0.5 * level * energy) + 0.5 * gained, _SUREST)
        store(out, i, where(inside, log_ratio, RULED_OUT))
        outside += where(inside, 0, 1)

        store(states, (AMPLITUDE, i), at_least(mean + sqrt(of_amplitude) * at_most(step_a, WILD), 0))
        store(states, (AMPLITUDE_VARIANCE, i), of_amplitude * at_least(shrink_a, 0) + amplitude_q)
        shared = load(states, (COVARIANCE, i), 0)
        slope = shared / of_place
        _shift(states, X, i, deviation * step_c, column_blur, slope)
        _shift(states, Y, i, deviation * step_r, row_blur, slope)
        shrink = at_least(0.5 * (shrink_r + shrink_c) if axes > 1 else shrink_c, 1e-6)
        learnt = slope * shared * (1 - shrink)
        store(states, (PLACE_VARIANCE, i), of_place * shrink)
        store(states, (COVARIANCE, i), shared * shrink)
        store(states, (VELOCITY_VARIANCE, i), load(states, (VELOCITY_VARIANCE, i), 0) - learnt)
    return min(int(total(outside)), out.size)


@kernel
def mean_place_variance(states: Array, log_weights: Array) -> float:
    """By weights whose mean is 1."""
    sums = full(0.0)
    for i in range(0, log_weights.size, WIDTH):
        sums += exp(load(log_weights, i, 0)) * load(states, (PLACE_VARIANCE, i), 0)
    return float(total(sums)) / log_weights.size
