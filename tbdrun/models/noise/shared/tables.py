"""Filling the tables that `models.kernels.tables` reads."""

from collections.abc import Callable

import numpy as np

from tbdrun.arrays import Array
from tbdrun.models.kernels.tables import CURVE_BITS, CURVE_OCTAVES, FLOOR, SURFACE_BITS, SURFACE_OCTAVES, Y_FIRST

_COARSE_AN_OCTAVE = 4


def octave_knots(bits: int, octaves: int) -> Array:
    """Return knots from 1 upward, with 2^bits evenly spaced in each octave."""
    octave, step = np.divmod(np.arange((octaves << bits) + 1), 1 << bits)
    return np.asarray(2.0**octave * (1 + step / 2**bits))


def tabulate_curve(function: Callable[[Array], Array], first: float = 1.0, octaves: int = CURVE_OCTAVES) -> Array:
    """Return the flat table of a function: for each bin, the coefficients of the cubic through four even points."""
    knots = first * (octave_knots(CURVE_BITS, octaves) - 1)
    fractions = np.linspace(0, 1, 4)
    values = function(knots[:-1] + fractions[:, None] * np.diff(knots))
    return np.linalg.solve(np.vander(fractions, increasing=True), values).T.astype(np.float32).ravel()


class Surface:
    """A function that is smooth in the logs of its two arguments: in float64 when called, and as a kernel's `table`."""

    def __init__(self, on_grid: Callable[[Array], Array]) -> None:
        """Tabulate `on_grid`, which maps values (n,) to all their pairs (n, n). It is costly, so a spline fills in."""
        from scipy.interpolate import RectBivariateSpline  # slow to import, and reading a scenario does not need it

        coarse = np.linspace(0, SURFACE_OCTAVES, SURFACE_OCTAVES * _COARSE_AN_OCTAVE + 1)
        self._spline = RectBivariateSpline(coarse, coarse, on_grid(FLOOR * 2**coarse), kx=5, ky=5)
        knots = octave_knots(SURFACE_BITS, SURFACE_OCTAVES) - 1
        values = self._spline(_octaves(FLOOR * knots), _octaves(Y_FIRST * knots))
        self.table = np.stack([values[:-1], np.diff(values, axis=0)], axis=-1, dtype=np.float32).ravel()

    def __call__(self, x: Array, y: Array) -> Array:
        return np.asarray(self._spline.ev(*map(_octaves, np.broadcast_arrays(x, y))))


def _octaves(values: Array) -> Array:
    return np.asarray(np.minimum(np.log2(1 + values / FLOOR), SURFACE_OCTAVES))
