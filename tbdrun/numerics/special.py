"""Branch-free exp, log, sinc and Bessel functions.

numba has no vector maths library, so one call to libm would make a whole particle loop scalar. These are
minimax polynomials in float32, with constants of that type: one float64 literal widens an expression.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from tbdrun.numerics.jit import scalar

f32 = np.float32
ZERO, HALF, ONE = f32(0), f32(0.5), f32(1)
LN2 = f32(np.log(2))

_EXP = tuple(map(f32, (1.00000007, 0.999999692, 0.499988945, 0.16667575, 0.0419154197, 0.00829764936)))
_LOG = tuple(
    map(
        f32,
        (
            0.999999945,
            -0.500003651,
            0.333350589,
            -0.24969909,
            0.199001661,
            -0.172508314,
            0.162225758,
            -0.101068841,
        ),
    )
)
_SINC = tuple(map(f32, (1.0, -1.64493308, 0.811712404, -0.190426383, 0.0246882379)))
_BESSEL = tuple(
    map(
        f32,
        (-5.00057617, 11.5124719, -12.5310289, 2.0674935, 10.444151, -12.1555168, 5.77517306, -1.05911901),
    )
)
_TAYLOR = tuple(1 / np.cumprod([1.0, *range(1, 10)]))


def _bit_cast(source: Any, target: Any) -> Any:
    def typed(_: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.bitcast(arguments[0], context.get_value_type(target))

        return target(source), generate

    return intrinsic(typed)


_bits_of = _bit_cast(types.float32, types.int32)
_float_of = _bit_cast(types.int32, types.float32)
_double_of = _bit_cast(types.int64, types.float64)
_bits_of_double = _bit_cast(types.float64, types.int64)


@scalar
def exp(x: Any) -> Any:
    """Relative error under 3e-7 up to x = 88. Below -69 it is 0, which keeps products clear of denormals."""
    clipped = x if x > f32(-70) else f32(-70)
    k = np.rint(clipped * f32(1.4426950409))
    r = clipped - k * f32(0.693359375) + k * f32(2.12194440e-4)  # ln 2 in two parts
    c = _EXP
    power = _float_of(np.int32((np.int32(k) + 127) << 23))
    value = (c[0] + r * (c[1] + r * (c[2] + r * (c[3] + r * (c[4] + r * c[5]))))) * power
    return value if x > f32(-69) else ZERO


@scalar
def exp64(x: Any) -> Any:
    """Float64, with relative error under 2e-11 up to x = 700. Below -350 it is 0."""
    clipped = x if x > -351.0 else -351.0
    # Adding 1.5 * 2**52 rounds to a whole number and leaves it in the low bits; AVX2 cannot convert to int64.
    shifted = clipped * 1.4426950408889634 + 6755399441055744.0
    r = clipped - (shifted - 6755399441055744.0) * 0.6931471805599453
    c, square = _TAYLOR, r * r
    even = c[0] + square * (c[2] + square * (c[4] + square * (c[6] + square * c[8])))
    odd = c[1] + square * (c[3] + square * (c[5] + square * (c[7] + square * c[9])))
    value = (even + r * odd) * _double_of((_bits_of_double(shifted) + 1023) << 52)
    return value if x > -350.0 else 0.0


@scalar
def split(x: Any) -> Any:
    """A positive x as (m, e), with x = m 2^e and m between sqrt(1/2) and sqrt(2)."""
    bits = _bits_of(x)
    exponent = np.int32(np.int32(bits - 0x3F3504F3) >> 23)
    return _float_of(np.int32(bits - (exponent << 23))), f32(exponent)


@scalar
def log(x: Any) -> Any:
    """Relative error under 4e-7, for x from 1e-37 up."""
    mantissa, exponent = split(x)
    f, c = mantissa - ONE, _LOG
    series = c[0] + f * (c[1] + f * (c[2] + f * (c[3] + f * (c[4] + f * (c[5] + f * (c[6] + f * c[7]))))))
    return f * series + exponent * LN2


@scalar
def central_sinc(f: Any) -> Any:
    """sin(pi f) / (pi f) for f from -1/2 to 1/2."""
    square, c = f * f, _SINC
    return c[0] + square * (c[1] + square * (c[2] + square * (c[3] + square * c[4])))


@scalar
def sinc(t: Any) -> Any:
    """sin(pi t) / (pi t), with absolute error under 3e-7."""
    whole = np.rint(t)
    f = t - whole
    signed = -f if np.int32(whole) & 1 else f
    return central_sinc(f) * (signed / t if whole != ZERO else ONE)


@scalar
def i0e_squared(x: Any) -> Any:
    """(exp(-x) I0(x))² for x >= 0, with relative error under 1e-4.

    It is exactly 1 at 0, so that the thousands of far cells of a full window add no bias. As a square it needs
    no root, and one log serves a product over many cells.
    """
    inverse = ONE / (x + f32(3))
    s, c = x * inverse, _BESSEL
    series = c[0] + s * (c[1] + s * (c[2] + s * (c[3] + s * (c[4] + s * (c[5] + s * (c[6] + s * c[7]))))))
    return f32(3) * inverse * (ONE + s * series)
