"""The sensors whose axes may come from a weighted FFT, and may wrap."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from tbdrun.arrays import Array
from tbdrun.models.belief import Belief
from tbdrun.models.sensors.base import GaussianSensor, SensorSpec
from tbdrun.models.taper import DEFAULT_SIDELOBE_DB, TaperName, taper_of
from tbdrun.parameters.base import Problem, failure

AxisTaper = Literal[TaperName, "none"]
SidelobeLevel = Annotated[float, Field(ge=-150, le=150)]
Oversampling = Annotated[float, Field(ge=1, le=16)]
_LEAST_SIDELOBE_DB = 14  # about that of equal weights
_SAMPLES = (4, 2**16)  # the fewest and the most of a taper
_MAIN_LOBE_BINS = 1.2  # on each side of the target, in the default window
_EQUIVALENT_SIGMA_BINS = 0.75  # of a Gaussian that is about as wide as a taper's main lobe
_MOST_ALIASES = 32


class ReceiverSpec(SensorSpec):
    """The keys that describe a receiver's axes. Each takes one value, or a list with one for each axis."""

    taper: AxisTaper | tuple[AxisTaper, ...] | None = Field(
        None,
        description="The axis comes from an FFT with these weights, which set the response, its sidelobes and the "
        "noise's correlation, in place of `blur`. One name, or one for each axis; `none` keeps `blur`.",
    )
    sidelobe_db: SidelobeLevel | tuple[SidelobeLevel, ...] | None = Field(
        None, description="How far the sidelobes lie below the peak. Default: 30 for `taylor`, and 60 for `chebyshev`."
    )
    oversampling: Oversampling | tuple[Oversampling, ...] | None = Field(
        None, description="Cells for each bin of the unpadded FFT, on a tapered axis. Default 1."
    )
    wraps: bool | tuple[bool, ...] | None = Field(
        None,
        description="Whether each axis is a circle: aliased Doppler, ambiguous range, or all bearings. Default false.",
    )

    def by_axis(self, key: str) -> tuple[Any, ...]:
        """Return a key's value for each axis of `cells`."""
        value = getattr(self, key)
        return value if isinstance(value, tuple) else (value,) * len(self.cells or (0,))

    @property
    def tapers(self) -> tuple[TaperName | None, ...]:
        """The name of the taper on each axis of `cells`, or None."""
        return tuple(None if name == "none" else name for name in self.by_axis("taper"))

    @property
    def is_tapered(self) -> bool:
        return any(self.tapers)

    @property
    def wrapping_axes(self) -> tuple[bool, ...]:
        wraps = tuple(map(bool, self.by_axis("wraps")))
        return wraps if self.cells and any(wraps) else ()

    @property
    def mean_sigma(self) -> float:
        """The mean `blur`, with a like figure in its place where there is a taper."""
        if not self.is_tapered:
            return float(np.mean(self.by_axis("blur")))
        return _EQUIVALENT_SIGMA_BINS * float(np.mean(self.oversampling or 1))

    @model_validator(mode="after")
    def _check_receiver(self) -> Self:
        if problems := list(self._length_problems()) or list(self._taper_problems()):
            raise failure(problems)
        return self

    def _length_problems(self) -> Iterator[Problem]:
        for key in ("taper", "sidelobe_db", "oversampling", "wraps") if self.cells else ():
            if (count := len(self.by_axis(key))) != (axes := len(self.cells or ())):
                yield (key,), f"has {count} value{'s' * (count != 1)}, but `cells` has {axes}; give one for each axis"

    def _taper_problems(self) -> Iterator[Problem]:
        if self.taper is None and np.max(self.oversampling or 1) > 1:
            yield ("oversampling",), "needs a `taper` beside it; that of an unweighted FFT is rectangular"
        if self.taper is None and self.sidelobe_db is not None:
            yield ("sidelobe_db",), "needs a `taper` beside it, either taylor or chebyshev"
        keys = (self.cells or (), self.tapers, self.by_axis("oversampling"), self.by_axis("sidelobe_db"))
        for cells, name, oversampling, level in zip(*keys, strict=False):
            samples = round(cells / (oversampling or 1))
            if name and not _SAMPLES[0] <= samples <= _SAMPLES[1]:
                yield ("taper",), f"would weight {samples:,} samples; it takes {_SAMPLES[0]} to {_SAMPLES[1]:,}"
            if name in DEFAULT_SIDELOBE_DB and level is not None and abs(level) < _LEAST_SIDELOBE_DB:
                yield ("sidelobe_db",), f"should be at least {_LEAST_SIDELOBE_DB} dB for {name}, not {level:g}"


class ReceiverSensor(GaussianSensor):
    """A sensor whose PSF on each axis is a taper's response, or else a Gaussian. It has a `ReceiverSpec`."""

    @classmethod
    def changes_for_crop(cls, parameters: Any, whole: tuple[int, ...], kept: tuple[range, ...]) -> dict[str, Any]:
        wraps = parameters.model_copy(update={"cells": whole}).wrapping_axes
        if len(wraps) != len(whole):
            return {}
        return {"wraps": [one and len(span) == cells for one, span, cells in zip(wraps, kept, whole, strict=True)]}

    @classmethod
    def find_conflicts(cls, parameters: Any, belief: Belief) -> Iterator[Problem]:
        if not parameters.wrapping_axes:
            return
        sensor = cls(parameters)
        low, high = sensor.birth_box(belief.max_speed)
        if (aliases := np.max((high - low) / sensor.shape)) > _MOST_ALIASES:
            yield ("wraps",), f"gives {aliases:,.0f} aliases within max_speed; the limit is {_MOST_ALIASES}"

    def __init__(self, parameters: Any) -> None:
        super().__init__(parameters)
        if not parameters.is_tapered:
            return
        keys = (parameters.tapers, parameters.cells, *map(parameters.by_axis, ("oversampling", "sidelobe_db")))
        tapers = [
            name and taper_of(name, cells, round(cells / (oversampling or 1)), level)
            for name, cells, oversampling, level in zip(*keys, strict=True)
        ]
        self.axis_tapers = (*[None] * (len(self.shape) - len(tapers)), *tapers)

    def profile(self, axis: int, distances: Array) -> Array:
        if self.axis_tapers and (taper := self.axis_tapers[axis]):
            return taper.response(distances)
        return super().profile(axis, distances)

    def default_window(self) -> tuple[int, ...]:
        sizes = super().default_window()
        if not self.axis_tapers:
            return sizes
        pairs = zip(self.axis_tapers, sizes, strict=True)
        return tuple(2 * round(_MAIN_LOBE_BINS * taper.oversampling) + 1 if taper else size for taper, size in pairs)

    def speed_box(self, axis: int, zero: float, reach: float) -> tuple[Array, Array]:
        """Return the birth region, with the Doppler `axis` cut to within `reach` of `zero`, aliases included."""
        low, high = self.low.copy(), self.high.copy()
        first, last = self.frame_geometry.limits[axis]
        low[axis] = max(first, zero - reach)
        high[axis] = min(last, zero + reach)
        return low, high
