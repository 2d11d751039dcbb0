"""Resampling of an image under a similarity transform."""

import numpy as np

from tbdrun.arrays import Array
from tbdrun.numerics.jit import threaded_kernel
from tbdrun.numerics.simd import full
from tbdrun.numerics.simd_memory import get
from tbdrun.numerics.special import total

RADIUS = 4  # of the interpolating kernel, in cells


@threaded_kernel
def warp(padded: Array, image: Array, factor: complex, origin: complex, top: int, taps: Array, out: Array) -> None:
    """Fill `out`, whose first row is `top`, with the image at origin + factor (column + j row), or NaN if it has none.

    `padded` is the image with no NaN and with `RADIUS` more cells before it. `taps` (fractions + 1, WIDTH) holds the
    weights of the 2 `RADIUS` cells around a position, and then zeros.
    """
    height, width = image.shape
    fractions = len(taps) - 1
    for row in range(len(out)):
        for column in range(out.shape[1]):
            x = origin.real + factor.real * column - factor.imag * (top + row) + 1
            y = origin.imag + factor.imag * column + factor.real * (top + row) + 1
            out[row, column] = np.nan
            if not (0.5 < x < width + 0.5 and 0.5 < y < height + 0.5):
                continue
            nearest = image[int(y - 0.5), int(x - 0.5)]
            if nearest == nearest:
                left, upper = int(x), int(y)
                down = int((y - upper) * fractions + 0.5)
                sums = full(0.0)
                for step in range(2 * RADIUS):
                    sums += taps[down, step] * get(padded, (upper + step, left))
                out[row, column] = total(sums * get(taps, (int((x - left) * fractions + 0.5), 0)))
