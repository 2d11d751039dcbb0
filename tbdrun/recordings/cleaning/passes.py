"""Passes over all frames that need something made from each, without holding that for the whole recording."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import TypeVar

import numpy as np

from tbdrun.arrays import Array
from tbdrun.recordings.cleaning.threads import MOST_THREADS, each

Made = TypeVar("Made")

_BAND_VALUES = 3 * 2**23


def in_bands(
    frames: Array, numbers: Array, make: Callable[[int, Array], Array], reach: int, combine: Callable[[Array], Array]
) -> Array:
    """`combine` of the stack of `make(number, frame)` for these `numbers`, worked out for a band of rows at a time.

    A cell of what is made depends on at most `reach` rows to each side. `combine` takes each cell on its own.
    """
    height = frames.shape[1]
    rows = math.ceil(height / math.ceil(len(numbers) * frames[0].size / _BAND_VALUES))

    def band(top: int) -> Array:
        first = max(top - reach, 0)
        made = np.empty((len(numbers), min(rows, height - top), *frames.shape[2:]), np.result_type(frames, np.float32))

        def fill(place: int) -> None:
            number = numbers[place]
            made[place] = make(number, frames[number, first : top + rows + reach])[top - first :][:rows]

        each(fill, range(len(numbers)))
        return combine(made)

    return np.concatenate([band(top) for top in range(0, height, rows)])


def with_neighbours(
    frames: Array, make: Callable[[Array], Made], reach: int, change: Callable[[Mapping[int, Made], int], None]
) -> None:
    """Let `change(made, number)` change each frame, given what was made of those within `reach` before any changed."""
    made: dict[int, Made] = {}
    for start in range(0, len(frames), MOST_THREADS):
        stop = min(start + MOST_THREADS, len(frames))
        made = {number: made[number] for number in made if number >= start - reach}
        new = [number for number in range(start, min(stop + reach, len(frames))) if number not in made]
        made.update(zip(new, each(make, (frames[number] for number in new)), strict=True))
        each(partial(change, made), range(start, stop))
