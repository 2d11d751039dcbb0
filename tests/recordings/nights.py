"""Synthetic star fields with one mover, made without the simulator. Positions are column + j row."""

from dataclasses import dataclass

import numpy as np

import tbdrun
from tbdrun.tracking.tracking import Tracking

SKY = 200.0
STARS_PER_CELL = 0.002


@dataclass(frozen=True)
class Night:
    """Frames with a noise sigma of 1. `degrees`, `transparency` and `drift` may have a value for each frame."""

    count: int = 16
    peak: float = 10.0
    velocity: complex = 0.7 + 0.3j
    psf_sigma: float = 1.2
    size: int = 96
    is_followed: bool = False  # by the mount, so that the stars drift
    degrees: object = 0.0
    transparency: object = 1.0
    drift: object = 0j
    seed: int = 0

    @property
    def on_sky(self):
        return self.velocity * (np.arange(self.count) - (self.count - 1) / 2)

    def on_detector(self, positions):
        """Return where positions on the sky (..., frames), from its centre, show in each frame."""
        centre = (self.size - 1) * (0.5 + 0.5j)
        return (
            centre + np.exp(1j * np.radians(self.degrees)) * (positions - self.is_followed * self.on_sky) + self.drift
        )

    @property
    def path(self):
        return self.on_detector(self.on_sky)

    @property
    def is_in_view(self):
        return (np.minimum(self.path.real, self.path.imag) > 3) & (
            np.maximum(self.path.real, self.path.imag) < self.size - 4
        )

    def frames(self):
        random = np.random.default_rng(self.seed)
        extent = 1.5 * self.size + self.is_followed * abs(self.velocity) * self.count
        stars = extent * (random.random((round(STARS_PER_CELL * extent**2), 2)) - 0.5) @ [1, 1j]
        peaks = 10 ** random.uniform(0.6, 2.4, stars.size)
        # A mover that never leaves a star is beyond any method.
        is_apart = np.median(np.abs(stars[:, None] - self.on_sky), axis=1) > 6 * self.psf_sigma
        positions = np.vstack([self.on_detector(stars[is_apart, None]), self.path])
        peaks = np.r_[peaks[is_apart], self.peak]
        frames = SKY + random.normal(size=(self.count, self.size, self.size))
        for frame, at, clear in zip(frames, positions.T, self.transparency * np.ones(self.count), strict=True):
            is_near = np.abs(at - self.size * (0.5 + 0.5j)) < self.size
            down, across = (self.profiles(along[is_near]) for along in (at.imag, at.real))
            frame += (down.T * clear * peaks[is_near]) @ across
        return np.float32(frames)

    def profiles(self, centres):
        return np.exp(-0.5 * ((np.arange(self.size) - centres[:, None]) / self.psf_sigma) ** 2)

    def surveyed(self, source=None, label="multi", scenario="survey", **overrides):
        """Return the tables and the notes of a survey, with no pictures drawn. `a__b` stands for the key `a.b`."""
        keys = {key.replace("__", "."): value for key, value in overrides.items()}
        tracking = Tracking(tbdrun.load_scenario(scenario, keys, [label]), self.frames() if source is None else source)
        return tracking.run(), tracking.notes

    def held(self, tables):
        """Return the declared rows that lie on the mover."""
        rows = tables.each[tables.each["detected"]]
        return rows[np.abs(rows["x"] + 1j * rows["y"] - self.path[rows["frame"]]) < 3]
