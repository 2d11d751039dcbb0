"""The planes that `Sirv`, `GroupedSirv` and `SharedTexture` read, from a frame of clutter as complex numbers."""

import numpy as np

from tbdrun.arrays import Array
from tbdrun.models.kernels.tables import WIDE_LENGTH, find_on_wide_curve, read_curve
from tbdrun.numerics.jit import kernel
from tbdrun.numerics.simd import WIDTH, magnitude, to_int, where
from tbdrun.numerics.simd_memory import load, store
from tbdrun.numerics.special import at_least

REAL, REST, DENSITY, MARK = range(4)


@kernel
def sirv_planes(lines: Array, scale: float, group: int, curves: Array, table: Array, planes: Array) -> int:
    """Fill `planes` (4, cells), and return 0, or else a group size for which `curves` names no curve in the table.

    For each cell they hold: its real part; the rest of its texture group's energy; the log density of its group; and
    the number of its group's curve, from 1, which is negative in the group's last cell.
    """
    columns = lines.shape[1]
    for line in range(len(lines)):
        for first in range(0, columns, group):
            stop = min(first + group, columns)
            energy = 0.0
            size = 0
            for column in range(first, stop):
                value = lines[line, column]
                power = np.float64(value.real) ** 2 + np.float64(value.imag) ** 2
                energy += power if power == power else 0.0
                size += power == power
            if size and not curves[size]:
                return size
            for column in range(first, stop):
                value = lines[line, column]
                is_known = value == value
                at = line * columns + column
                planes[REAL, at] = scale * value.real if is_known else np.nan
                planes[REST, at] = scale**2 * (energy - np.float64(value.real) ** 2 if is_known else energy)
                planes[DENSITY, at] = scale**2 * energy if size else np.nan
                planes[MARK, at] = curves[size] if column < stop - 1 else -curves[size]
    indices = np.empty(WIDTH, np.uint32)
    for i in range(0, planes.shape[1], WIDTH):
        energies = load(planes, (DENSITY, i), 0)
        starts = to_int(at_least(magnitude(load(planes, (MARK, i), 0)) - 1, 0)) * WIDE_LENGTH
        density = read_curve(table, indices, 0, find_on_wide_curve(energies, starts, indices, 0))
        store(planes, (DENSITY, i), where(energies == energies, density, energies))
    return 0
