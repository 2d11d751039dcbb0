"""A telescope's pointing in each frame, as a similarity transform from the sky to the detector."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from tbdrun.arrays import Array
from tbdrun.recordings.cleaning.registration import SPLINE_RADIUS, shifted, warped


@dataclass(frozen=True)
class Pointing:
    """A position z on the sky shows in frame k at centre + factors[k] (z - centre) + shifts[k].

    A factor holds the rotation and the scale. The sky's cells are those of the detector at the median pointing.
    """

    factors: Array  # (frames,)
    shifts: Array
    centre: complex

    @classmethod
    def steady(cls, shape: tuple[int, ...]) -> "Pointing":
        """Return the pointing of frames (frames, rows, columns) in which the stars stand still."""
        count, rows, columns = shape
        return cls(np.ones(count, complex), np.zeros(count, complex), complex(columns - 1, rows - 1) / 2)

    def take(self, chosen: Array) -> "Pointing":
        """Return the pointing of some frames, with the sky's cells at their median."""
        factors, shifts = self.factors[chosen], self.shifts[chosen]
        usual = factors[np.abs(factors[:, None] - factors[:: 1 + len(factors) // 100]).sum(axis=1).argmin()]
        factors = np.where(factors == usual, 1, factors / usual)
        offsets = shifts / factors
        median = complex(np.median(offsets.real), np.median(offsets.imag))
        return replace(self, factors=factors, shifts=shifts - factors * median)

    def on_detector(self, positions: Array | complex, frames: Array | slice | int = slice(None)) -> Array:
        """Return where positions on the sky show in these frames. They broadcast."""
        return np.asarray(self.centre + self.factors[frames] * (positions - self.centre) + self.shifts[frames])

    def on_sky(self, positions: Array | complex, frames: Array | slice | int = slice(None)) -> Array:
        """Return the inverse of `on_detector`."""
        return np.asarray(self.centre + (positions - self.centre - self.shifts[frames]) / self.factors[frames])

    def is_in_view(self, positions: Array, margin: float) -> Array:
        """Return whether positions on the sky (..., frames) show at least `margin` cells from the detector's edges."""
        offsets = self.on_detector(positions) - self.centre
        half = self.centre - complex(margin, margin)
        return np.asarray((np.abs(offsets.real) <= half.real) & (np.abs(offsets.imag) <= half.imag))

    def image_on_detector(self, image: Array, number: int) -> Array:
        """Return an image of the sky as frame `number` sees it, with NaN where it has no data."""
        if self.factors[number] == 1:
            return shifted(image, self._offset(number))
        return warped(image, 1 / self.factors[number], complex(self.on_sky(0, number)), range(len(image)))

    def image_on_sky(
        self, frame: Array, number: int, rows: range | None = None, prepare: Callable[[Array], Array] = np.asarray
    ) -> Array:
        """Return these `rows` of the registered frame. A cell of `prepare(frame)` may depend on its neighbours only."""
        rows = rows or range(len(frame))
        if self.factors[number] != 1:
            return warped(prepare(frame), self.factors[number], complex(self.on_detector(0, number)), rows)
        radius = math.ceil(abs(self.shifts[number].imag)) + SPLINE_RADIUS + 1
        first = max(rows.start - radius, 0)
        band = shifted(prepare(frame[first : rows.stop + radius]), -self._offset(number))
        return band[rows.start - first : rows.stop - first]

    def _offset(self, number: int) -> Array:
        return np.array([self.shifts[number].imag, self.shifts[number].real])
