"""Lag-one autocorrelation of frames in time and space, which shows how far they are from independent noise."""

import math
from typing import NamedTuple

import numpy as np

from tbdrun.arrays import Array
from tbdrun.recordings.cleaning.robust import median
from tbdrun.recordings.cleaning.spool import Frames

_MAX_VALUES = 2**21
_NOTABLE = 0.1
_MIN_FRAMES = 5
_ENOUGH_FRAMES = 20
REMEDY = (
    "Filters take each frame for new evidence, so thresholds from simulated noise give too many false alarms. "
    "Set them with `track --pfa RATE --calibrate-on FIRST:LAST`, on frames with no target."
)


class Correlations(NamedTuple):
    """The lag-one correlation coefficients, or their magnitudes for complex frames. An axis too short gives NaN."""

    frames: float  # between successive frames; the median over the cells, so that a slow target does not count
    cells: tuple[float, ...]  # between neighbours on each axis
    is_notable: bool  # `frames` is statistically significant, and large enough to mislead a filter

    def notes(self) -> list[str]:
        """Return the lines that report the correlations, with a warning if that in time is notable."""
        parts = [] if math.isnan(self.frames) else [f"{self.frames:z.2f} from frame to frame"]
        if cells := " and ".join(f"{value:z.2f}" for value in self.cells if not math.isnan(value)):
            parts.append(f"{cells} between neighbouring cells")
        notes = [f"Correlation: {'; '.join(parts)}."] if parts else []
        if self.is_notable:
            notes.append(f"Warning: no distribution below describes frames that are correlated in time. {REMEDY}")
        return notes


def correlations(recording: Frames) -> Correlations:
    """Return the lag-one correlations, estimated from the first frames of the recording."""
    frames = first_frames(recording)
    centred = frames - np.nanmean(frames)
    if not np.iscomplexobj(frames):  # a bright target would outweigh the noise
        low, high = np.nanquantile(centred.ravel()[:: 1 + frames.size // 2**16], [0.001, 0.999])
        centred = centred.clip(low, high)
        centred -= np.nanmean(centred)
    between_cells = tuple(_as_float(_lag_one(centred, axis, None)) for axis in range(1, frames.ndim))
    if len(frames) < _MIN_FRAMES:
        return Correlations(math.nan, between_cells, False)
    by_cell = _lag_one(centred, 0, 0).ravel()
    in_time = median(by_cell.real)
    if np.iscomplexobj(frames):
        in_time = math.hypot(in_time, median(by_cell.imag))
    return Correlations(in_time, between_cells, in_time > max(_NOTABLE, 5 / math.sqrt(frames.size)))


def first_frames(frames: Frames) -> Array:
    """Return the first frames (frames, *cells), cropped to their middle rows if they are large."""
    count = _MAX_VALUES // frames[0].size
    if count >= _ENOUGH_FRAMES:
        return frames[:count]
    height = frames.shape[1]
    rows = max(height * _MAX_VALUES // (_ENOUGH_FRAMES * frames[0].size), 2)
    top = max(height - rows, 0) // 2
    return np.array([frames[number][top : top + rows] for number in range(min(len(frames), _ENOUGH_FRAMES))])


def _lag_one(centred: Array, axis: int, summed: int | None) -> Array:
    """Return the correlation of each value with the next along `axis`, pooled over the `summed` axis or over all."""
    values = np.moveaxis(centred, axis, 0)
    products = values[1:] * values[:-1].conj()
    powers = (np.abs(values[1:]) ** 2 + np.abs(values[:-1]) ** 2) / 2
    with np.errstate(invalid="ignore"):
        return np.asarray(np.nansum(products, summed) / np.nansum(powers, summed))


def _as_float(correlation: Array) -> float:
    return float(np.abs(correlation) if np.iscomplexobj(correlation) else correlation)
