"""Reasons to doubt a track, each with its remedy."""

import math
from collections.abc import Iterable, Iterator

import numpy as np
from scipy import ndimage

from tbdrun.arrays import Array
from tbdrun.models.target import Truth
from tbdrun.numerics.random import Random
from tbdrun.recordings.cleaning.robust import significance
from tbdrun.recordings.cleaning.spool import Frames
from tbdrun.recordings.noise.correlation import REMEDY, correlations
from tbdrun.simulation.world import World
from tbdrun.tracking.coordinates import Coordinates
from tbdrun.tracking.tables import Declared

_MOSTLY = 0.5
_TAIL_PROBABILITY = 1e-3
_TAIL_EXCESS = 3
_SIMULATED_VALUES = 400_000
_MOST_VALUES = 2**22
_STILL_FRAMES = 10
_STILL_CELLS = 2.0
_OTHER_SIGMA = 7.0


def masked_frames(fraction: float) -> Iterator[str]:
    """Yield a warning if most values are masked."""
    if fraction > _MOSTLY:
        yield (
            f"Warning: {fraction:.0%} of the values are masked, so a target is mostly unseen and a track may be "
            "guesswork. See in cleaning.png what masks them; check recording.saturation, or raise source_sigma."
        )


def correlated_frames(frames: Frames) -> Iterator[str]:
    """Yield a warning if successive frames are correlated."""
    found = correlations(frames)
    if found.is_notable:
        yield f"Warning: the cleaned frames correlate {found.frames:.2f} from one to the next. {REMEDY}"


def without_tracks(frames: Frames, declared: Iterable[Declared], psf_sigma: float) -> tuple[Array, Array]:
    """Return the numbers of a sample of the frames, and those frames with NaN around each declared estimate."""
    stride = 1 + frames.size // _MOST_VALUES
    rest = frames[::stride].copy()
    radius = math.ceil(4 * psf_sigma)
    for own in declared:
        for number, cell in zip(own.frames, np.rint(own.cells[1 - frames.ndim :].T).astype(int), strict=True):
            if number % stride == 0:
                rest[number // stride, *(slice(max(at - radius, 0), max(at + radius + 1, 0)) for at in cell)] = np.nan
    return np.arange(0, len(frames), stride), rest


def simulated_noise(world: World) -> Array:
    """Return some frames of the scenario's noise, to which the recorded ones are compared."""
    count = math.ceil(_SIMULATED_VALUES / math.prod(world.model.sensor.shape))
    return world.frames(Truth.empty(count), Random("tail", 0), Random("tail", 1))


def heavy_tail(rest: Array, simulated: Array) -> Iterator[str]:
    """Yield a warning if the tail, which causes false alarms, is heavier than that of simulated noise."""
    size = np.abs if np.iscomplexobj(rest) else np.asarray
    levels = size(rest[~np.isnan(rest)])
    above = np.count_nonzero(levels > np.quantile(size(simulated), 1 - _TAIL_PROBABILITY))
    expected = _TAIL_PROBABILITY * levels.size
    if above > _TAIL_EXCESS * expected + 4 * math.sqrt(expected) + 3:
        yield (
            f"Warning: the cleaned frames do not fit the noise model: away from the tracks, {above / levels.size:.2%} "
            f"of the cells pass the level that it gives {_TAIL_PROBABILITY:.1%}. Unless those are other targets, "
            "expect false tracks. Take the noise section from `tbdrun fit`, or set thresholds with --pfa and "
            "--calibrate-on. Where the level differs by cell, set assume.noise_level."
        )


def other_targets(
    numbers: Array, rest: Array, psf_sigma: float, coordinates: Coordinates, first_frame: int
) -> Iterator[str]:
    """Yield a note if another target stands out in the real-valued images `rest`."""
    sums = np.nan_to_num([significance(frame, psf_sigma) for frame in rest])
    peaks = sums.max(axis=(1, 2))
    if (fraction := np.mean(peaks > _OTHER_SIGMA)) > _MOSTLY:
        typical = np.argsort(peaks)[len(peaks) // 2]
        cell = np.array(np.unravel_index([sums[typical].argmax()], rest[0].shape))
        row, column = coordinates.as_recorded(cell, numbers[[typical]])[:, 0]
        yield (
            f"Something else stands out in {fraction:.0%} of the frames, as at row {row:.0f}, column {column:.0f} of "
            f"frame {first_frame + numbers[typical]}. Other targets may remain: choose one with --crop, or follow "
            "them all with multi_bernoulli, as the scenario `survey` does."
        )


def still_track(name: str, positions: Array, is_near_source: Array, first_frame: int) -> Iterator[str]:
    """Yield a warning if a track rests on a static source. `positions` is (axes, frames), NaN where undeclared."""
    positions = positions[-is_near_source.ndim :]
    if positions.shape[1] < _STILL_FRAMES:
        return
    on_source = ndimage.map_coordinates(is_near_source, np.nan_to_num(positions), order=0, mode="nearest")
    windows = np.lib.stride_tricks.sliding_window_view
    is_still = np.ptp(windows(positions, _STILL_FRAMES, axis=1), axis=-1).max(axis=0) < _STILL_CELLS
    is_still &= windows(on_source, _STILL_FRAMES).all(axis=1)
    if is_still.any():
        yield (
            f"Warning: from frame {first_frame + is_still.argmax()}, {name} stands still on a static "
            "source, and is probably what is left of that. Cover it with recording.mask, or raise assume.min_speed."
        )
