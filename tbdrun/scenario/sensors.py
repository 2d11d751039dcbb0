"""The `sensor` section."""

import math
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, SerializeAsAny, field_validator, model_validator

from tbdrun.parameters import limits
from tbdrun.parameters.base import failure
from tbdrun.parameters.component import ComponentSpec, Family
from tbdrun.parameters.limits import CellCount, NonNegative, Positive, Real

Blur = Annotated[float, Field(ge=0.01, le=1000)]


class SensorSpec(ComponentSpec):
    role = "sensor"
    frame_axes: ClassVar[tuple[int, ...]] = (1, 2)
    unit: ClassVar[str] = "cells"

    cells: tuple[CellCount, ...] | None = Field(
        None, description="Frame size: [cells] or [rows, columns]. Left out, it comes from the recording."
    )

    @field_validator("cells", mode="before")
    @classmethod
    def _one_axis(cls, cells: Any) -> Any:
        return [cells] if isinstance(cells, str | int) else cells

    @field_validator("cells")
    @classmethod
    def _check_cells(cls, cells: tuple[int, ...] | None) -> tuple[int, ...] | None:
        if cells is not None and len(cells) not in cls.frame_axes:
            raise ValueError(f"should list {' or '.join(map(str, cls.frame_axes))} sizes, not {len(cells)}")
        if cells is not None and math.prod(cells) > limits.CELLS:
            raise ValueError(f"makes {math.prod(cells):,} cells a frame; the limit is {limits.CELLS:,}")
        return cells

    @property
    def state_axes(self) -> int:
        """1 where the state is x and vx alone, 2 where it has y and vy too."""
        return len(self.cells) if self.cells else 2


class LatticeSpec(SensorSpec):
    """A target centred on a whole cell, which it marks with a fixed template (Bruno and Moura)."""

    type: Literal["lattice"]
    template: tuple[Real, ...] | tuple[tuple[Real, ...], ...] = Field(
        (1.0,),
        description="Response around the target, as a multiple of its amplitude: one row, or a list of rows. "
        "The target is at the middle entry, or just before the middle.",
    )

    @property
    def template_rows(self) -> list[list[float]]:
        rows: Any = self.template
        return [list(row) for row in rows] if rows and isinstance(rows[0], tuple) else [list(rows)]

    @model_validator(mode="after")
    def _check_template(self) -> Self:
        rows = self.template_rows
        if len({len(row) for row in rows}) > 1 or not any(map(any, rows)):
            raise failure([(("template",), "should have rows of one length, and an entry that is not 0")])
        if len(rows) > 1 and self.state_axes == 1:
            raise failure([(("template",), "has several rows, but `cells` has one axis")])
        return self


class ImageSpec(SensorSpec):
    """A point target blurred by a Gaussian. `x` counts columns and `y` rows."""

    type: Literal["image"]
    blur: Blur | tuple[Blur, Blur] = Field(
        0.7, description="Standard deviation of the blur in cells: one value, or [rows, columns]."
    )


class RangeDopplerSpec(SensorSpec):
    """A range-Doppler map (Boers and Driessen). `x` is range in m and `vx` range rate in m/s."""

    frame_axes = (2,)
    unit = "m"

    type: Literal["range_doppler"]
    range_cell: Positive = Field(description="Size of a range cell, m. Cell 0 is at 0 m.")
    doppler_cell: Real = Field(
        description="Size of a Doppler bin, m/s; negative if the range rate falls along the axis."
    )
    blur: Blur | tuple[Blur, Blur] = Field(
        0.6, description="Standard deviation of the power response in cells: one value, or [range, Doppler]."
    )
    zero_doppler: Real | None = Field(None, description="The bin of zero Doppler. Default: the middle.")

    @field_validator("doppler_cell")
    @classmethod
    def _check_size(cls, size: float) -> float:
        if abs(size) < 1e-12:
            raise ValueError("should not be 0")
        return size

    @property
    def state_axes(self) -> int:
        return 1


class SarSpec(SensorSpec):
    """Azimuth-range SAR images (Gao and Li). `x` is along the track and `y` across, m from the centre."""

    frame_axes = (2,)
    unit = "m"

    type: Literal["sar"]
    platform_speed: Positive = Field(description="m/s.")
    platform_height: NonNegative = Field(description="m.")
    ground_range: Positive = Field(description="Ground range to the scene centre, m.")
    prf: Positive = Field(description="Pulse repetition frequency, Hz.")
    doppler_bandwidth: Positive = Field(description="Hz.")
    sample_rate: Positive = Field(description="Range sample rate, Hz.")
    bandwidth: Positive = Field(description="Transmitted bandwidth, Hz.")

    @property
    def slant_cell(self) -> float:
        """Size of a range cell along the line of sight, m."""
        return 299_792_458.0 / (2 * self.sample_rate)

    @model_validator(mode="after")
    def _check_scene(self) -> Self:
        depth = self.cells[1] / 2 * self.slant_cell if self.cells else 0
        if math.hypot(self.ground_range, self.platform_height) - depth <= self.platform_height:
            raise failure([(("ground_range",), "puts the near edge of the image under the platform; raise it")])
        return self


SENSORS = Family(SensorSpec, LatticeSpec, ImageSpec, RangeDopplerSpec, SarSpec, extensible=True)
AnySensor = Annotated[SensorSpec, SENSORS.whole(), SerializeAsAny()]
