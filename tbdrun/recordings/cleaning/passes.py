"""Passes over all frames that hold only a part of their intermediate arrays in memory at a time."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import TypeVar

import numpy as np

from tbdrun.arrays import Array
from tbdrun.numerics.threads import MAX_THREADS, thread_map

Feature = TypeVar("Feature")

_BAND_VALUES = 3 * 2**23


def reduce_in_bands(
    frames: Array, numbers: Array, extract: Callable[[int, range], Array], reduce: Callable[[Array], Array]
) -> Array:
    """Return `reduce` of the stack of `extract(number, rows)` for these `numbers`, one band of rows at a time.

    `reduce` must treat each cell separately.
    """
    height = frames.shape[1]
    band_height = math.ceil(height / math.ceil(len(numbers) * frames[0].size / _BAND_VALUES))

    def band(rows: range) -> Array:
        features = np.empty((len(numbers), len(rows), *frames.shape[2:]), np.result_type(frames, np.float32))

        def fill(index: int) -> None:
            features[index] = extract(numbers[index], rows)

        thread_map(fill, range(len(numbers)))
        return reduce(features)

    return np.concatenate([band(range(height)[top : top + band_height]) for top in range(0, height, band_height)])


def update_in_window(
    frames: Array, extract: Callable[[Array], Feature], radius: int, apply: Callable[[Mapping[int, Feature], int], None]
) -> None:
    """Call `apply(features, number)` for each frame, which it may change in place.

    `features` maps frame numbers to `extract(frame)` as it was before any change. It covers at least the frames
    within `radius` of `number`.
    """
    features: dict[int, Feature] = {}
    for start in range(0, len(frames), MAX_THREADS):
        stop = min(start + MAX_THREADS, len(frames))
        features = {number: features[number] for number in features if number >= start - radius}
        new = [number for number in range(start, min(stop + radius, len(frames))) if number not in features]
        features.update(zip(new, thread_map(extract, (frames[number] for number in new)), strict=True))
        thread_map(partial(apply, features), range(start, stop))
