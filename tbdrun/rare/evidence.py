"""How much one frame of a decoy tells against plain noise, and whether the noise law's ratio is true to its draws."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from tbdrun.arrays import Array
from tbdrun.models.noise import Noise
from tbdrun.models.noise.shared.correlated import CorrelatedNoise
from tbdrun.models.sensors import Sensor
from tbdrun.numerics.random import Random
from tbdrun.rare.decoys import Appearance, Shape
from tbdrun.rare.looks import Canvas, Look, build_look, in_each_frame

_GAINS = (Shape.TARGET_GAIN, Shape.CELL_GAIN, Shape.FRAME_GAIN)
_WHOLE = (Shape.FRAME, Shape.FRAME_GAIN)
_SURE = 5.5  # standard errors at which a test of the noise law fails


class Scale(NamedTuple):
    """Rising strengths of one shape, and the mean log ratio of a frame at each."""

    strengths: Array
    nats: Array

    def strength(self, nats: float) -> float:
        size = np.exp(np.interp(math.log(nats), np.log(self.nats), np.log(np.abs(self.strengths))))
        return float(f"{math.copysign(size, self.strengths[0]):.3g}")  # the same on every machine


class Gauge:
    """Tries decoys on small frames of the noise."""

    def __init__(self, noise: Noise, sensor: Sensor) -> None:
        self.noise = noise
        self.sensor = sensor

    def scale(self, shape: Shape, sign: int, most_nats: float) -> Scale | None:
        """None if the law cannot weigh this shape."""
        strengths = []
        nats = [0.0]
        for strength in self._strengths(shape):
            look = self._look(shape, sign * strength)
            if look is None:
                return None
            ratios = np.clip(self._log_ratios(look, shape, 128, painted=True), -30, 100)
            # exp(-ratio) - 1 has mean 0, and takes away nearly all the scatter of a faint decoy.
            found = float(np.mean(ratios + np.expm1(-ratios)))
            if shape in _WHOLE:
                found *= math.prod(self.sensor.shape) / math.prod(self._cells(shape))
            if found > nats[-1]:
                strengths.append(sign * strength)
                nats.append(found)
            if found > most_nats:
                break
        return Scale(np.array(strengths), np.array(nats[1:])) if strengths else None

    def can_weigh(self, shape: Shape) -> bool:
        return self._look(shape, 1.0) is not None

    def is_true(self, shape: Shape, strength: float) -> bool:
        """Bennett's (1976) identity: L / (c + L) in plain noise has the mean of 1 / (c + L) with the decoy.

        It is tried for several c, since any ratio that is symmetric passes at 1.
        """
        look = self._look(shape, strength)
        assert look is not None
        plain, painted = (self._log_ratios(look, shape, 20_000, painted) for painted in (False, True))
        log_c = np.array([[-2], [0], [2], [4]])
        gaps = expit(plain - log_c) - np.exp(-log_c) * expit(log_c - painted)
        return bool(np.all(np.abs(gaps.mean(axis=1)) <= _SURE * gaps.std(axis=1) / math.sqrt(plain.size) + 1e-6))

    def is_independent(self) -> bool:
        """Whether neighbouring cells and frames look unrelated, and all cells alike, as a cell's ratio assumes."""
        shape = (8, *self.sensor.shape)
        repeats = min(max(2**18 // math.prod(shape), 2), 400)
        draws = np.array([Canvas.blank(*shape).draw(self.noise, Random("gauge", run)) for run in range(repeats)])
        for values in (draws.real, np.abs(draws - np.median(draws.real))):
            high = values > np.median(values)
            signs = (high - high.mean()) / max(high.std(), 1e-9)
            for axis, size in enumerate(shape, 1):
                pairs = signs.take(range(1, size), axis) * signs.take(range(size - 1), axis)
                if abs(pairs.sum()) > _SURE * math.sqrt(pairs.size):
                    return False
        return True

    def _strengths(self, shape: Shape) -> Iterator[float]:
        """Rising from far too faint to as strong as float32 frames allow."""
        unit = 1.0 if shape in _GAINS else math.sqrt(self.noise.power)
        last = 40 if shape in _GAINS else 1e5
        size = 0.05 / math.sqrt(math.prod(self.sensor.shape) if shape in _WHOLE else 1)
        while size < last:
            yield unit * size
            size *= 2 if size < 0.5 else 1.2

    def _cells(self, shape: Shape) -> tuple[int, ...]:
        if isinstance(self.noise, CorrelatedNoise):  # it is built for one size
            return self.sensor.shape
        sides = self.sensor.default_window() if shape in (Shape.TARGET, Shape.TARGET_GAIN) else (3,) * 9
        cells = [min(side, size) for side, size in zip(sides, self.sensor.shape, strict=False)]
        group = getattr(self.noise, "texture_cells", 1)
        cells[-1] = min(math.ceil(cells[-1] / group) * group, self.sensor.shape[-1])
        return tuple(cells)

    def _look(self, shape: Shape, strength: float) -> Look | None:
        return build_look(Appearance(shape, strength), self.noise, self.sensor, self._cells(shape))

    def _log_ratios(self, look: Look, shape: Shape, frames: int, painted: bool) -> Array:
        """Of a decoy in the middle of each of at most this many frames."""
        cells = self._cells(shape)
        canvas = Canvas.blank(min(frames, max(2**19 // math.prod(cells), 4)), *cells)
        middle = tuple((size - 1) // 2 for size in look.grid)
        if painted:
            look.paint(canvas, middle)
        with np.errstate(all="ignore"):
            ratios = look.log_ratios(canvas.draw(self.noise, Random("gauge", painted)))
        return np.asarray(ratios[in_each_frame(middle)], np.float64)
