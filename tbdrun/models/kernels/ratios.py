"""Log likelihood ratios, summed over each particle's window.

`plane` is a padded, flattened frame in which NaN marks a cell with no evidence. Particle i sees the cells
`corners[i] + steps`, and `response` has a row for each step. `scale` turns the response into noise units.
"""

import numpy as np

from tbdrun.arrays import Array
from tbdrun.numerics.jit import kernel, scalar
from tbdrun.numerics.special import HALF, LN2, ONE, ZERO, f32, i0e_squared, log, split

BLOCK = 512


@scalar
def _gather(plane: Array, corners: Array, out: Array) -> None:
    """A loop of its own, as the one part that does not vectorise."""
    for i in range(corners.size):
        out[i] = plane[corners[i]]


@kernel
def gaussian(plane: Array, corners: Array, steps: Array, response: Array, scale: float) -> Array:
    """z h - h²/2"""
    total = np.zeros(corners.size, np.float32)
    values, factor = np.empty(BLOCK, np.float32), f32(scale)
    for start in range(0, corners.size, BLOCK):
        block, sums = corners[start : start + BLOCK], total[start : start + BLOCK]
        for cell in range(steps.size):
            _gather(plane[steps[cell] :], block, values)
            signal = response[cell, start:]
            for i in range(block.size):
                z, h = values[i], factor * signal[i]
                sums[i] += h * (z - HALF * h) if z == z else ZERO
    return total


@kernel
def rician(plane: Array, corners: Array, steps: Array, response: Array, scale: float) -> Array:
    """log I0(2 z h) - h², for an envelope z"""
    total = np.zeros(corners.size, np.float32)
    values, products, factor = np.empty(BLOCK, np.float32), np.empty(BLOCK, np.float32), f32(scale)
    for start in range(0, corners.size, BLOCK):
        block, sums = corners[start : start + BLOCK], total[start : start + BLOCK]
        products[:] = ONE
        for cell in range(steps.size):
            _gather(plane[steps[cell] :], block, values)
            signal = response[cell, start:]
            for i in range(block.size):
                z = values[i]
                h = abs(factor * signal[i]) if z == z else ZERO
                x = (z + z) * h if z == z else ZERO
                sums[i] += x - h * h
                products[i] *= i0e_squared(x if x < f32(1e11) else f32(1e11))
            if cell % 3 == 2:  # move the exponent into the sum before the product can underflow
                for i in range(block.size):
                    products[i], exponent = split(products[i])
                    sums[i] += HALF * LN2 * exponent
        for i in range(block.size):
            sums[i] += HALF * log(products[i])
    return total


@kernel
def swerling(plane: Array, corners: Array, steps: Array, response: Array, scale: float, halves: int) -> Array:
    """For a power z and a target power that is gamma with shape `halves`: 1 is Swerling 1, and 2 Swerling 3.

    With s = h² / halves and u = z s / (1 + s), the ratio is exp(u) / (1 + s), or exp(u) (1 + u) / (1 + s)².
    """
    total = np.zeros(corners.size, np.float32)
    values, products = np.empty(BLOCK, np.float32), np.empty(BLOCK, np.float32)
    factor = f32(scale / np.sqrt(halves))
    for start in range(0, corners.size, BLOCK):
        block, sums = corners[start : start + BLOCK], total[start : start + BLOCK]
        products[:] = ONE
        for cell in range(steps.size):
            _gather(plane[steps[cell] :], block, values)
            signal = response[cell, start:]
            for i in range(block.size):
                z = values[i]
                h = factor * signal[i] if z == z else ZERO
                inverse = ONE / (ONE + h * h)
                u = z * (h * h * inverse) if z == z else ZERO
                products[i], exponent = split(products[i] * inverse * ((ONE + u) * inverse if halves == 2 else ONE))
                sums[i] += u + LN2 * exponent
        for i in range(block.size):
            sums[i] += log(products[i])
    return total


@kernel
def correlated(whitened: Array, bands: Array, pairs: Array, corners: Array, steps: Array, response: Array) -> Array:
    """h' P z - h' P h / 2 for a precision matrix P, in float64.

    `whitened` is P z. Each row of `pairs` names two cells of the window and the band that holds their entry of
    P, which is already halved on the diagonal.
    """
    total = np.zeros(corners.size)
    for cell in range(steps.size):
        plane, signal = whitened[steps[cell] :], response[cell]
        for i in range(corners.size):
            total[i] += plane[corners[i]] * signal[i]
    for pair in range(pairs.shape[0]):
        band = bands[pairs[pair, 2], steps[pairs[pair, 0]] :]
        first, second = response[pairs[pair, 0]], response[pairs[pair, 1]]
        for i in range(corners.size):
            total[i] -= band[corners[i]] * first[i] * second[i]
    return total


@scalar
def _interpolate(table: Array, row: int, start: float, density: float, energy: float) -> float:
    """A cubic spline over the log of the energy, held constant beyond its ends."""
    position = min(max((np.log(max(energy, 1e-300)) - start) * density, 0.0), table.shape[1] - 1e-9)
    knot = int(position)
    t = position - knot
    value: float = table[row, knot, 3] + t * (table[row, knot, 2] + t * (table[row, knot, 1] + t * table[row, knot, 0]))
    return value


@kernel
def group_densities(energies: Array, rows: Array, table: Array, start: float, density: float) -> Array:
    out = np.empty(energies.size)
    for group in range(energies.size):
        out[group] = _interpolate(table, rows[group], start, density, energies[group])
    return out


@kernel
def spherical(
    plane: Array,
    groups: Array,
    energies: Array,
    rows: Array,
    log_densities: Array,
    table: Array,
    start: float,
    density: float,
    corners: Array,
    steps: Array,
    response: Array,
    scale: float,
) -> Array:
    """log h(energy of z - h) - log h(energy of z) over the texture groups touched, in float64.

    `plane` is the real part of z and `groups` each cell's group, or -1 for none.
    """
    total = np.zeros(corners.size)
    for i in range(corners.size):
        open_group, change, ratio = -1, 0.0, 0.0
        for cell in range(steps.size + 1):
            index = corners[i] + steps[min(cell, steps.size - 1)]
            group = groups[index] if cell < steps.size else -2
            if group == -1:
                continue
            if group != open_group and change != 0.0:
                energy = energies[open_group] + change
                ratio += _interpolate(table, rows[open_group], start, density, energy) - log_densities[open_group]
                change = 0.0
            open_group = group
            if group >= 0:
                h = scale * response[cell, i]
                change += h * (h - 2.0 * plane[index])
        total[i] = ratio
    return total


@kernel
def gaussian_map(frames: Array, template: Array, anchor_row: int, anchor_column: int, precision: float) -> Array:
    """The Gaussian ratio, in float64, of a target in every cell."""
    count, rows, columns = frames.shape
    total = np.zeros(frames.shape)
    for frame in range(count):
        for row in range(rows):
            for i in range(max(anchor_row - row, 0), min(template.shape[0], rows + anchor_row - row)):
                for j in range(template.shape[1]):
                    shift, h = j - anchor_column, template[i, j]
                    values = frames[frame, row + i - anchor_row, max(shift, 0) :]
                    sums = total[frame, row, max(-shift, 0) :]
                    for k in range(columns - abs(shift)):
                        sums[k] += precision * h * (values[k] - 0.5 * h) if values[k] == values[k] else 0.0
    return total
