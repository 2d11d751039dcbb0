"""Read the chosen part of a recording as floats, with NaN wherever a cell carries no evidence."""

import hashlib
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tbdrun.arrays import Array
from tbdrun.errors import InputError
from tbdrun.recordings.formats.axes import CELL_AXES, Cells, name_axes
from tbdrun.recordings.formats.extra_axes import plain_frames
from tbdrun.recordings.formats.sources import open_source
from tbdrun.recordings.formats.stored import Box, Stored, check_memory, complex_fields, is_numeric, shape_text
from tbdrun.recordings.formats.times import read_times
from tbdrun.scenario.recording import RecordingSpec

_CHANNELS = {"grey": slice(0, 3), "red": slice(0, 1), "green": slice(1, 2), "blue": slice(2, 3)}


@dataclass(frozen=True)
class Recording:
    source: Path
    frames: Array  # (frame, *cells), float32 or complex64
    origin: tuple[int, ...]  # where frames[0, 0, ...] lies in the whole recording
    whole_shape: tuple[int, ...]  # before the frame range and the crop
    notes: tuple[str, ...]  # what was chosen or left out, for the user to check
    times: Array | None = None  # of each frame, rising

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.frames.data).hexdigest()


def read_recording(given: Path | Array, spec: RecordingSpec, cells: Cells | None = None) -> Recording:
    """`cells`, the sensor's, gives the number of axes and helps to tell them apart; it sets no size."""
    notes: list[str] = []
    long_axes = (len(cells) + 1,) if cells else (2, 3)
    source, opened = _open(given, spec, long_axes, notes)
    with opened as whole:
        stored, axes = plain_frames(source, whole, spec.axes or whole.axes, spec.channel, len(cells or ()), notes)
        names = name_axes(source, stored, axes, cells)
        order = ["frame", *CELL_AXES[len(set(names) - {"frame", "colour", None})]]
        whole_shape = tuple(stored.shape[names.index(name)] for name in order)
        part = (*_slices("frames", spec.frames and (spec.frames,), whole_shape[:1], source),)
        part += _slices("crop", _crop(spec, stored, names, notes), whole_shape[1:], source)
        check_memory(source, [span.stop - span.start for span in part])
        spans: dict[str | None, slice] = dict(zip(order, part, strict=True))
        values = stored.read(tuple(spans.get(name, slice(None)) for name in names))
        kept = [name for name in names if name]
        values = values.squeeze(tuple(axis for axis, name in enumerate(names) if not name))
        values = values.transpose([kept.index(name) for name in (*order, "colour") if name in kept])
        frames, saturated = _as_floats(source, values, spec, "colour" in kept, stored.full_scale)
        times = read_times(source, stored, spec.times, part[0], whole_shape[0], notes)

    if kept[: len(order)] != order:
        notes.append(f"The stored axes are taken as {', '.join(kept)}.")
    if saturated.any():
        notes.append(f"{np.count_nonzero(saturated):,} values are saturated.")
    elif spec.saturation == "auto" and (level := _piled_level(frames)):
        notes.append(f"Many values are {level}, and none is higher. If that is full scale, set recording.saturation.")
    frames[saturated | ~np.isfinite(frames)] = np.nan
    frames[:, _mask(source, spec, whole_shape[1:])[part[1:]]] = np.nan
    if np.isnan(frames).all():
        raise InputError(f"{source}: has no usable cell: every value is NaN, infinite, saturated or masked.")
    return Recording(source, frames, tuple(span.start for span in part), whole_shape, tuple(notes), times)


def _open(
    given: Path | Array, spec: RecordingSpec, long_axes: Cells, notes: list[str]
) -> tuple[Path, AbstractContextManager[Stored]]:
    if isinstance(given, Path):
        return given, open_source(given.expanduser(), spec.variable, long_axes, notes, spec.channel)
    if not is_numeric(given.dtype) or not given.size:
        raise InputError(f"frames: should be a path or an array of numbers, not {given.size} of {given.dtype}.")
    return Path("frames"), nullcontext(Stored.of("frames", given, frame_axis="first"))


def _crop(spec: RecordingSpec, stored: Stored, names: list[str | None], notes: list[str]) -> Box | None:
    """The user's, or else the part of the detector that saw light."""
    if stored.exposed is None or names[-2:] != ["row", "column"]:
        return spec.crop
    key, box = stored.exposed
    text = ",".join(f"{first}:{last}" for first, last in box)
    if spec.crop is None:
        if tuple(last + 1 - first for first, last in box) != stored.shape[-2:]:
            notes.append(f"Cropped to {text}, as {key} says. --crop overrides it.")
        return box
    if any(first < low or last > high for (first, last), (low, high) in zip(spec.crop, box, strict=False)):
        notes.append(f"Warning: the crop reaches beyond {key}, {text}, into cells that saw no light.")
    return spec.crop


def _piled_level(frames: Array) -> int | None:
    """The top of a converter of 10 to 15 bits, if more values lie there than in the ten steps below it."""
    if np.iscomplexobj(frames):
        return None
    top = np.fmax.reduce(frames, axis=None)
    if top not in [2**bits - 1 for bits in range(10, 16)]:
        return None
    return int(top) if 2 * np.count_nonzero(frames == top) > 2 + np.count_nonzero(frames >= top - 10) else None


def _slices(key: str, box: Box | None, shape: Cells, source: Path) -> tuple[slice, ...]:
    if box is None:
        return tuple(slice(0, length) for length in shape)
    if len(box) != len(shape) or any(last >= length for (_, last), length in zip(box, shape, strict=True)):
        asked = ",".join(f"{first}:{last}" for first, last in box)
        whole = ",".join(f"0:{length - 1}" for length in shape)
        raise InputError(f"{source}: recording.{key} is {asked}, which does not fit the recording's {whole}.")
    return tuple(slice(first, last + 1) for first, last in box)


def _as_floats(
    source: Path, values: Array, spec: RecordingSpec, has_colour: bool, full_scale: float | None
) -> tuple[Array, Array]:
    """A native, contiguous copy of the values, and where they are saturated."""
    if has_colour:
        values = values[..., _CHANNELS[spec.colour] if values.shape[-1] >= 3 else slice(0, 1)]
    if fields := complex_fields(values.dtype):
        real, imaginary = (values[field] for field in fields)
        frames = real.astype(np.complex64, order="C")
        frames.imag = imaginary
        saturated = _saturated(real, spec, full_scale) | _saturated(imaginary, spec, full_scale)
    else:
        frames = np.array(values, np.complex64 if values.dtype.kind == "c" else np.float32, order="C")
        saturated = _saturated(values, spec, full_scale)
    if has_colour:
        frames = frames.mean(axis=-1)
        saturated = np.asarray(saturated.any(axis=-1))
    if np.iscomplexobj(frames) and (spec.dark or spec.decibels):
        raise InputError(f"{source}: holds complex values, so neither `dark` nor `decibels` has a meaning.")
    return frames, saturated


def _saturated(values: Array, spec: RecordingSpec, full_scale: float | None) -> Array:
    if not isinstance(spec.saturation, str):
        return np.asarray((np.abs(values) if values.dtype.kind == "c" else values) >= spec.saturation)
    saturated = np.zeros(values.shape, bool)
    if spec.saturation == "auto" and values.dtype.kind in "iu":
        limits = np.iinfo(values.dtype)
        saturated |= (values == limits.max) | (values == (limits.min or limits.max))
    if spec.saturation == "auto" and full_scale is not None and values.dtype.kind != "c":
        saturated |= values >= np.float64(full_scale)
    return saturated


def _mask(source: Path, spec: RecordingSpec, cells: Cells) -> Array:
    mask = np.zeros(cells, bool)
    if spec.mask_file is not None:
        with open_source(spec.mask_file, None, (len(cells),), []) as stored:
            marked = stored.read_all() != 0
        marked = (marked[..., :3].any(axis=-1) if stored.has_colour else marked).squeeze()
        if marked.shape != cells:
            raise InputError(
                f"{spec.mask_file}: the mask is {shape_text(marked.shape)}, but a whole frame is {shape_text(cells)}."
            )
        mask |= marked
    for box in spec.mask:
        mask[_slices("mask", box, cells, source)] = True
    return mask
