"""Positions in the cleaned frames, in the whole recording, and on the celestial sphere."""

import numpy as np

from tbdrun.arrays import Array
from tbdrun.recordings.cleaning.pipeline import Cleaned
from tbdrun.recordings.cleaning.sky.pointing import Pointing
from tbdrun.recordings.formats.reading import RecordingInfo


class Coordinates:
    """The crop and any registration that lie between cleaned and recorded frames. Cells are (axes, n)."""

    def __init__(self, recording: RecordingInfo, axes: int, cleaned: Cleaned) -> None:
        self.corner = np.array((0, *recording.origin[1:])[-axes:])[:, None]
        self.pointing = cleaned.pointing
        self._among_stars = cleaned.field.pointing if cleaned.field else None
        self.astrometry = recording.astrometry
        self.frames = recording.shape[0]

    @property
    def is_identity(self) -> bool:
        return not (self.pointing or self.corner.any())

    def as_recorded(self, cells: Array, frames: Array | slice = slice(None)) -> Array:
        """Return cells of these cleaned frames as cells of the whole recording."""
        if self.pointing:
            cells = as_cells(self.pointing.on_detector(as_complex(cells), frames))
        return np.asarray(cells + self.corner)

    def as_cleaned(self, cells: Array) -> Array:
        """Return the inverse of `as_recorded`, for a cell in each frame."""
        cells = cells - self.corner
        return as_cells(self.pointing.on_sky(as_complex(cells))) if self.pointing else cells

    def celestial(self, cells: Array, frames: Array) -> Array:
        """Return the right ascensions and declinations (2, n) of cells of the cleaned frames, or NaN with no WCS."""
        found = np.full((2, frames.size), np.nan)
        if self.astrometry is None:
            return found
        sources = self.astrometry.sources[frames]
        positions = as_complex(self.as_recorded(cells, frames) - self.corner)
        if self._among_stars:
            positions = self._among_stars.on_detector(self._among_stars.on_sky(positions, frames), sources)
        positions += as_complex(self.corner)
        for source in np.unique(sources):
            found[:, sources == source] = self.astrometry.celestial(positions[sources == source], source)
        return found


def stated_pointing(recording: RecordingInfo) -> Pointing | None:
    """Return the pointing of the cropped frames that their WCS gives, or None unless each has its own."""
    astrometry = recording.astrometry
    if astrometry is None or not astrometry.is_by_frame or len(recording.shape) != 3:
        return None
    steady = Pointing.steady(recording.shape)
    centre = steady.centre + complex(recording.origin[2], recording.origin[1])
    offsets = steady.centre * np.array([1, 1j, -1, -1j]) / 2
    count = recording.shape[0]
    seen = np.array([astrometry.transferred(centre + offsets, count // 2, number) for number in range(count)]) - centre
    if not np.isfinite(seen).all():
        return None
    factors = seen @ offsets.conj() / np.sum(np.abs(offsets) ** 2)
    return Pointing(factors, seen.mean(axis=1), steady.centre).take(np.arange(count))


def as_complex(cells: Array) -> Array:
    """Return rows and columns (2, ...) as column + j row."""
    return np.asarray(cells[1] + 1j * cells[0])


def as_cells(positions: Array) -> Array:
    """Return the inverse of `as_complex`."""
    return np.array([positions.imag, positions.real])
