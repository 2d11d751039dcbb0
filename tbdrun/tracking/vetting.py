"""Vetting the tracks of a recording: which are probably artefacts, and which bright movers have none."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from scipy import ndimage

from tbdrun.arrays import Array
from tbdrun.recordings.cleaning.sky.field import Mover
from tbdrun.tracking.coordinates import Coordinates, as_cells, as_complex
from tbdrun.tracking.measurement import stacked_snr
from tbdrun.tracking.tables import Declared

STILL_ON_DETECTOR = "still on the detector"  # as a blemish is, but also an object that the mount follows
_STILL_PSF_SIGMAS = 4.0  # the extent of a path that stays on one source
_STILL_ON_DETECTOR = 0.25  # the extent of a path there, over that among the stars
_ON_PATH_PSF_SIGMAS = 2.5
_RIDGE_SNR = 2.3  # of two parallel paths, on average; beside a point source, noise passes it once in 400 tracks
_RIDGE_SHARE = 0.3  # of the track's own
_CONFIRMING_FRAMES = 3
_MOST_WARNED = 5


def doubt(
    track: Declared,
    snrs: Array,
    coordinates: Coordinates,
    is_near_source: Array,
    movers: Sequence[Mover],
    psf_sigma: float,
) -> str | None:
    """Return why a track is probably an artefact, or None. `snrs` are those of `Measurer.snrs`."""
    extent = _extent(track.cells)
    is_still = extent < _STILL_PSF_SIGMAS * psf_sigma
    if not is_still and _extent(coordinates.as_recorded(track.cells, track.frames)) < _STILL_ON_DETECTOR * extent:
        return STILL_ON_DETECTOR
    if any(2 * _held(mover, track, psf_sigma).size > track.frames.size for mover in movers):
        return None
    on_source = ndimage.map_coordinates(is_near_source, track.cells[-is_near_source.ndim :], order=0, mode="nearest")
    mostly = 0.5 if is_still else 0.9
    if on_source.mean() > mostly:
        return "on a static source"
    if np.isnan(snrs[0]).mean() > mostly:
        return "beside masked cells"
    own, *beside = map(stacked_snr, snrs)
    if np.reshape(beside, (-1, 2)).mean(axis=1).max(initial=0) > max(_RIDGE_SNR, _RIDGE_SHARE * own):
        return "on a ridge or a glow"
    is_dropped = track.frames[-1] < coordinates.frames - 1
    return "soon dropped" if is_dropped and track.frames.size < _CONFIRMING_FRAMES else None


def describe_set_apart(doubts: Iterable[str]) -> str:
    """Return a note on the tracks that were taken out of the results, given the doubt about each."""
    counts = ", ".join(f"{count:,} {reason}" for reason, count in Counter(doubts).most_common())
    return f"Tracks that are probably artefacts are set apart, in set_apart.parquet: {counts}."


def lost_movers(
    movers: Sequence[Mover],
    declared: Sequence[Declared],
    coordinates: Coordinates,
    speeds: tuple[float, float],
    psf_sigma: float,
    first_frame: int,
) -> Iterator[str]:
    """Yield a warning, with the remedy, for each bright mover that is faster than assumed or that no filter holds."""
    least, most = speeds
    warnings = []
    for mover in movers:
        held = np.unique(np.concatenate([_held(mover, one, psf_sigma) for one in declared]))
        on_an_axis = max(abs(mover.velocity.real), abs(mover.velocity.imag))
        if on_an_axis > 1.05 * most:
            remedy = f"That is faster than assumed, so raise assume.max_speed to {1.2 * on_an_axis:.2g} cells a frame"
        elif 2 * mover.is_seen[held].sum() >= mover.is_seen.sum():
            continue
        elif abs(mover.velocity) < 1.5 * least:
            remedy = "It has no track, so lower assume.min_speed"
        else:
            remedy = "It has no track. See in cleaning.png if it is masked, or follow several targets with `survey`"
        number = int(mover.is_seen.argmax())
        row, column = coordinates.as_recorded(as_cells(mover.path[[number]]), np.array([number]))[:, 0]
        warnings.append(
            f"Warning: something star-like moves {abs(mover.velocity):.2g} cells a frame, from row {row:.0f}, column "
            f"{column:.0f} of frame {first_frame + number}, and shows in {mover.is_seen.sum()} frames. {remedy}."
        )
    yield from warnings[:_MOST_WARNED]
    if len(warnings) > _MOST_WARNED:
        yield f"Warning: the same holds for {len(warnings) - _MOST_WARNED} more."


def _held(mover: Mover, declared: Declared, psf_sigma: float) -> Array:
    """Return the frames in which a declared entry lies on a mover."""
    distances = np.abs(as_complex(declared.cells) - mover.path[declared.frames])
    return np.asarray(declared.frames[distances < _ON_PATH_PSF_SIGMAS * psf_sigma])


def _extent(cells: Array) -> float:
    return float(np.linalg.norm(np.ptp(cells, axis=1)))
