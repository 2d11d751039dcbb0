"""The world coordinate system (WCS) of each frame, as its FITS header states it."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from tbdrun.arrays import Array
from tbdrun.recordings.formats.stored import Header

_COMMENTARY = ("", "COMMENT", "HISTORY")


class Astrometry:
    """The WCS of a recording. Positions are column + j row in the whole frame, counted from 0.

    `sources` (frames,) names the frame whose WCS serves each. A frame with none of its own, or with a copy of the one
    before, takes that of the nearest frame that has, and its positions must first be moved to that frame's pointing.
    """

    def __init__(self, systems: dict[int, Any], count: int) -> None:
        self._systems = systems
        own = np.array(sorted(systems))
        self.sources = own[np.rint(np.interp(np.arange(count), own, np.arange(own.size))).astype(int)]

    @classmethod
    def of(cls, headers: Sequence[Header], count: int, notes: list[str]) -> "Astrometry | None":
        """Return the astrometry of `count` frames, from a header for each or one for all, or None if they have none."""
        systems: dict[int, Any] = {}
        latest = None
        for number, header in enumerate(headers):
            if not str(header.get("CTYPE1", "")).startswith(("RA--", "DEC-", "GLON", "ELON")):
                continue
            try:
                system = _read(header)
            except Exception as error:  # the frames may be sound
                cause = " ".join(str(error).split())[-120:]
                notes.append(f"Warning: the WCS of frame {number} cannot be read, so there is no ra or dec: {cause}")
                return None
            if latest is None or not system.wcs.compare(latest.wcs, cmp=1):  # 1 leaves out the dates
                systems[number] = latest = system
        return cls(systems, count) if systems else None

    @property
    def is_by_frame(self) -> bool:
        """Whether every frame has a WCS of its own."""
        return len(self._systems) == len(self.sources)

    def celestial(self, positions: Array, source: int) -> Array:
        """Return the ICRS right ascensions and declinations (2, n), in degrees, of positions in frame `source`."""
        found = self._systems[source].pixel_to_world(positions.real, positions.imag).icrs
        return np.array([found.ra.deg, found.dec.deg])

    def transferred(self, positions: Array, source: int, target: int) -> Array:
        """Return where positions (n,) in frame `source` show in frame `target`."""
        columns, rows = self._systems[target].world_to_pixel(
            self._systems[source].pixel_to_world(positions.real, positions.imag)
        )
        return np.asarray(columns + 1j * rows)


def _read(header: Header) -> Any:
    from astropy import wcs
    from astropy.io import fits

    cards = [(key, value) for key, value in header.items() if isinstance(value, str | int | float)]
    with warnings.catch_warnings(action="ignore"):  # of the harmless repairs that most headers need
        system = wcs.WCS(fits.Header([card for card in cards if card[0] not in _COMMENTARY]), naxis=2)
        system.pixel_to_world(0, 0).icrs  # noqa: B018 (it raises if the system is not celestial)
    return system
