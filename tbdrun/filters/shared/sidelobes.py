"""The sidelobes of bright targets, as a rise in the noise level, so that they start no tracks."""

from functools import reduce

import numpy as np

from tbdrun.arrays import Array
from tbdrun.models.model import Model

_LEAST_PEAK = 25.0  # over the noise, which hardly ever reaches it
_NEGLIGIBLE = 0.1  # of the noise
_MOST_PEAKS = 100
_WITHIN_CELL = np.linspace(-0.5, 0.5, 9)[:, None]


class Sidelobes:
    """The most power that the peaks of a frame can leak into the cells beyond their main lobes."""

    def __init__(self, model: Model) -> None:
        self.shape = model.frame.shape
        envelopes = []  # by distance from the peak's cell, modulo the axis, as an FFT's leakage is
        for axis, cells in enumerate(self.shape):
            distances = (np.arange(cells) + cells // 2) % cells - cells // 2
            steps = np.eye(len(self.shape))[axis]
            along, own = (
                model.sensor.response(*(step * offsets for step in steps))
                for offsets in (distances - _WITHIN_CELL, _WITHIN_CELL)
            )
            envelopes.append(np.square(along / np.maximum(own, 0.1)).max(axis=0).astype(np.float32))
        self.leakage = reduce(np.multiply.outer, envelopes)
        sizes = zip(model.sensor.default_window(), self.shape, strict=True)
        self.main_lobe = np.zeros(self.shape, bool)
        self.main_lobe[np.ix_(*((np.arange(size) - size // 2) % cells for size, cells in sizes))] = True
        self.leakage[self.main_lobe] = 0
        self.least_peak = max(_NEGLIGIBLE / max(float(self.leakage.max()), 1e-30), _LEAST_PEAK)

    def __call__(self, powers: Array, levels: Array | float) -> Array | None:
        """Return the leakage into each cell, in the units of `powers` and `levels`, or None if it is negligible."""
        bright = np.flatnonzero(powers > self.least_peak * levels)
        if not bright.size:
            return None
        total = np.zeros(self.shape, np.float32)
        axes = tuple(range(len(self.shape)))
        for _ in range(_MOST_PEAKS):
            peak = bright[powers.take(bright).argmax()]
            cell = np.unravel_index(peak, self.shape)
            total += powers.flat[peak] * np.roll(self.leakage, cell, axes)
            is_apart = ~np.roll(self.main_lobe, cell, axes).take(bright)
            bright = bright[is_apart & (powers.take(bright) > _LEAST_PEAK * total.take(bright))]
            if not bright.size:
                break
        return total
