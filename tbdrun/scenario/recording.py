"""The `recording` section: which part of a file holds the frames, and how to clean them."""

import re
from typing import Annotated, Any, Literal

from pydantic import Field, NonNegativeInt, TypeAdapter, ValidationInfo, field_validator

from tbdrun.parameters.base import Ascending, FilePath, Parameters

Axis = Literal["frame", "row", "column", "layer", "cell", "colour", "channel", "iq"]
DateOrder = Literal["day_first", "month_first"]
FrameOrder = Literal["time", "decimal_names", "whole_names"]
Step = Literal[
    "analytic",
    "level",
    "background",
    "haze",
    "defects",
    "detail",
    "moving_scene",
    "stars",
    "static",
    "flat",
    "glows",
    "mask_sources",
    "scale_frames",
    "scale_cells",
    "mask_unsteady",
    "spikes",
    "align",
    "rims",
    "transients",
    "scale_patches",
    "dim",
    "clip",
]
Span = Annotated[tuple[NonNegativeInt, NonNegativeInt], Ascending]
Box = Annotated[tuple[Span, ...], Field(min_length=1, max_length=3)]

_LAYOUTS = ({"frame", "cell"}, {"frame", "row", "column"}, {"frame", "row", "column", "layer"})
_EXTRA_AXES = {"colour", "channel", "iq"}
TABLE_ENDINGS = (".csv", ".tsv", ".txt")


def _span(value: Any) -> Any:
    """Accept `first:last` for `[first, last]`."""
    if not isinstance(value, str):
        return value
    if value.count(":") != 1:
        raise ValueError(f"should be first:last, with both ends included, not {value!r:.60}")
    return value.split(":")


def _box(value: Any) -> Any:
    """Accept `top:bottom,left:right`, and `[first, last]` for a single axis."""
    spans = value.split(",") if isinstance(value, str) else value
    if not isinstance(spans, list | tuple):
        return value
    if not isinstance(value, str) and all(isinstance(end, int | str) and ":" not in str(end) for end in spans):
        return [spans]
    return [_span(span) for span in spans]


class RecordingSpec(Parameters):
    """How to read and clean recorded frames. Left out, frames are taken as they are."""

    variable: str | None = Field(
        None, description="The array, dataset, `struct.field` or FITS extension that holds the frames."
    )
    axes: tuple[Axis, ...] | None = Field(
        None,
        description="What each axis of the stored array is, such as `[row, column, frame]`. "
        "A third axis of cells is `layer`. Axes of length 1 may be left out.",
    )
    channel: NonNegativeInt | None = Field(
        None, description="Which channel, band, plane or series of the file, counted from 0."
    )
    times: str | None = Field(
        None,
        description="The header key, variable or CSV file with each frame's time; `names` for the number in each "
        "file's name; `none` for even steps. Default: the times that the format provides. `period` then stands for "
        "the median step.",
    )
    order: FrameOrder | None = Field(
        None,
        description="`time` sorts the frames by their times. `decimal_names` puts a file `1.10` before `1.9`, and "
        "`whole_names` after it. Default: as stored, and files as their names imply.",
    )
    date_order: DateOrder | None = Field(
        None, description="How to read a date such as 01/02/2024, where the other dates leave it open."
    )
    frames: Span | None = Field(None, description="First and last frame to use, counted from 0.")
    crop: Box | None = Field(
        None, description="First and last cell to use on each axis: `[[top, bottom], [left, right]]`."
    )
    dark: bool = Field(False, description="The target is darker than its background.")
    decibels: bool = Field(False, description="The values are power in dB.")
    colour: Literal["grey", "red", "green", "blue"] = Field(
        "grey", description="The channel of colour frames to use; `grey` is the mean of the three."
    )
    saturation: float | Literal["auto", "off"] = Field(
        "auto",
        description="Stored value from which a cell is saturated, and carries no evidence. "
        "`auto` is the full scale that the header gives, or that of integer data.",
    )
    missing: float | None = Field(
        None, description="A value that marks cells with no evidence, such as -9999, where the file does not say so."
    )
    mask: tuple[Box, ...] = Field((), description="Boxes that carry no evidence, each written like `crop`.")
    mask_file: FilePath | None = Field(
        None, description="An image or array of one whole frame, not zero where cells carry no evidence."
    )
    clean: tuple[Step, ...] = Field(
        (),
        description="Cleaning steps, in the order in which they run. `haze` is a high-pass filter, "
        "`detail` a difference of Gaussians, `glows` a low-rank background, `rims` a PSF-wing mask "
        "and `spikes` a cosmic-ray mask.",
    )
    learn_frames: Span | None = Field(
        None, description="First and last frame from which steps learn the scene and its noise. Default: all."
    )
    psf: Literal["given", "stars"] = Field(
        "given",
        description="With `stars`, the steps `stars` and `align` measure the stars' PSF, and `track` uses it in place "
        "of `sensor.blur` if they differ by over 15%.",
    )
    background_cells: int = Field(16, ge=4, description="Side of a tile of the `background` step, in cells.")
    source_sigma: float = Field(
        8.0, gt=0, description="`stars` and `mask_sources` mask what is this many noise sigmas bright."
    )
    clip_sigma: float = Field(5.0, gt=0, description="Limit of the `dim` and `clip` steps, in noise sigmas.")

    @field_validator("axes", "clean", mode="before")
    @classmethod
    def _split_words(cls, value: Any) -> Any:
        if not isinstance(value, str):
            return value
        return [] if value.strip().lower() == "none" else re.findall(r"[^\s,]+", value)

    _split_span = field_validator("frames", "learn_frames", mode="before")(_span)

    _split_crop = field_validator("crop", mode="before")(_box)

    @field_validator("mask", mode="before")
    @classmethod
    def _split_mask(cls, value: Any) -> Any:
        return [_box(box) for box in value] if isinstance(value, list | tuple) else [_box(value)]

    @field_validator("times")
    @classmethod
    def _find_table(cls, times: str | None, info: ValidationInfo) -> str | None:
        if times is None or not times.lower().endswith(TABLE_ENDINGS):
            return times
        return str(TypeAdapter(FilePath).validate_python(times, context=info.context))

    @field_validator("axes")
    @classmethod
    def _check_axes(cls, axes: tuple[Axis, ...] | None) -> tuple[Axis, ...] | None:
        if axes is not None and (len(set(axes)) < len(axes) or set(axes) - _EXTRA_AXES not in ({"frame"}, *_LAYOUTS)):
            raise ValueError("should name frame and cell, or frame, row, column and any layer, once each in any order")
        return axes
