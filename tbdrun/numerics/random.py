"""Random numbers in bulk, from many xoshiro128++ generators side by side (Blackman and Vigna, 2021)."""

import hashlib
import math
from functools import cached_property
from typing import Any

import numpy as np

from tbdrun.arrays import Array
from tbdrun.numerics.jit import kernel, scalar
from tbdrun.numerics.special import HALF, ZERO, central_sinc, f32, log

LANES = 128
u32 = np.uint32


class Random:
    """One stream of random numbers, which depends on its key and on nothing else.

    `generator` is a NumPy Generator, for everything but the bulk draws of the hot path.
    """

    def __init__(self, *key: int | str) -> None:
        self._key = key

    @cached_property
    def generator(self) -> np.random.Generator:
        digest = hashlib.sha256(repr(self._key).encode()).digest()
        return np.random.Generator(np.random.PCG64(np.frombuffer(digest, "<u4")))

    @cached_property
    def _lanes(self) -> Array:
        return np.asarray(self.generator.bit_generator.random_raw(2 * LANES)).view(np.uint32)

    def uniform(self, *shape: int) -> Array:
        """float32 in (0, 1), in steps of 2^-23."""
        return self._draw(fill_uniform, shape)

    def normal(self, *shape: int) -> Array:
        """Standard normal float32. The tail ends at 6.66, where a chance of 3e-11 is left."""
        return self._draw(fill_normal, shape)

    def _draw(self, fill: Any, shape: tuple[int, ...]) -> Array:
        size = math.prod(shape)
        values = np.empty(-(-size // (2 * LANES)) * 2 * LANES, np.float32)
        fill(self._lanes, values)
        return values[:size].reshape(shape)


@scalar
def _rotate(word: Any, by: int) -> Any:
    return u32(u32(word << u32(by)) | u32(word >> u32(32 - by)))


@scalar
def next_word(lanes: Array, lane: int) -> Any:
    """Advance one generator. Its four words lie LANES apart, so a loop over lanes vectorises."""
    a, b, c, d = lanes[lane], lanes[LANES + lane], lanes[2 * LANES + lane], lanes[3 * LANES + lane]
    word = u32(_rotate(u32(a + d), 7) + a)
    c, d = u32(c ^ a), u32(d ^ b)
    lanes[lane] = u32(a ^ d)
    lanes[LANES + lane] = u32(b ^ c)
    lanes[2 * LANES + lane] = u32(c ^ u32(b << u32(9)))
    lanes[3 * LANES + lane] = _rotate(d, 11)
    return word


@scalar
def _unit(word: Any) -> Any:
    return (f32(np.int32(word >> u32(9))) + HALF) * f32(2.0**-23)


@kernel
def fill_uniform(lanes: Array, out: Array) -> None:
    for start in range(0, out.size, LANES):
        block = out[start:]
        for lane in range(LANES):
            block[lane] = _unit(next_word(lanes, lane))


@kernel
def fill_normal(lanes: Array, out: Array) -> None:
    """Box and Muller's transform: 31 bits for the radius, and half a turn and a sign for the angle."""
    words = np.empty(2 * LANES, np.uint32)
    for start in range(0, out.size, 2 * LANES):
        block = out[start:]
        for lane in range(LANES):
            words[lane] = next_word(lanes, lane)
        for lane in range(LANES):
            words[LANES + lane] = next_word(lanes, lane)
        for lane in range(LANES):
            square = f32(-2) * log((f32(np.int32(words[lane] >> u32(1))) + HALF) * f32(2.0**-31))
            radius = f32(np.pi) * np.sqrt(square if square > ZERO else ZERO)
            turn = _unit(words[LANES + lane]) - HALF
            rest = HALF - abs(turn)
            block[lane] = radius * turn * central_sinc(turn)
            block[LANES + lane] = (radius if words[LANES + lane] & u32(1) else -radius) * rest * central_sinc(rest)
