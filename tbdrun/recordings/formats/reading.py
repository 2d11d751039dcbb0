"""Reading of the selected frames and crop of a recording as floats, with NaN for masked and saturated cells."""

import hashlib
import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from tbdrun.arrays import Array
from tbdrun.errors import InputError
from tbdrun.recordings.formats.astrometry import Astrometry
from tbdrun.recordings.formats.axes import CELL_AXES, Dims, name_axes
from tbdrun.recordings.formats.extra_axes import resolve_extra_axes
from tbdrun.recordings.formats.screening import Screen, typical_magnitude
from tbdrun.recordings.formats.sources import open_source, read_mask
from tbdrun.recordings.formats.stored import (
    Region,
    Stored,
    check_memory,
    complex_fields,
    is_numeric,
    shape_text,
    spread_evenly,
)
from tbdrun.recordings.formats.times import FrameTimes
from tbdrun.recordings.formats.values import as_floats
from tbdrun.scenario.recording import RecordingSpec

_PIECE_VALUES = 2**23
_FEWEST_SAMPLE_FRAMES = 5
_SAMPLE_VALUES = 64


@dataclass(frozen=True)
class RecordingInfo:
    """The metadata of a recording: everything but its values."""

    source: Path
    shape: tuple[int, ...]  # (frame, *cells) of the part in use
    origin: tuple[int, ...]  # the index of its first value in the whole recording
    whole_shape: tuple[int, ...]  # before the frame range and the crop
    notes: tuple[str, ...]  # what was chosen or left out, for the user to check
    times: Array | None  # (frames,), increasing
    digest: str  # the SHA-256 of the values
    utc: Array | None  # (frames,), in seconds since 1970
    astrometry: Astrometry | None


@dataclass(frozen=True)
class Recording(RecordingInfo):
    """A recording that is held in memory."""

    frames: Array  # (frames, *cells), float32 or complex64


class Reader:
    """A reader of the selected frames and crop of an open recording. It numbers those frames from 0."""

    def __init__(self, source: Path, whole: Stored, spec: RecordingSpec, cells: Dims | None, notes: list[str]) -> None:
        stored, axes = resolve_extra_axes(source, whole, spec, len(cells or ()), notes)
        self._names = name_axes(source, stored, axes, cells)
        self._order = ["frame", *CELL_AXES[len(set(self._names) - {"frame", "colour", None})]]
        self.whole_shape = tuple(stored.shape[self._names.index(name)] for name in self._order)
        self._part = (
            *_slices("frames", spec.frames and (spec.frames,), self.whole_shape[:1], source),
            *_slices("crop", _crop(spec, stored, self._names, notes), self.whole_shape[1:], source),
        )
        self.source = source
        self.origin = tuple(span.start for span in self._part)
        self.shape = tuple(span.stop - span.start for span in self._part)
        self.reads_in_parts = stored.reads_in_parts
        self._stored = stored
        self._spec = spec
        self._notes = notes
        self._kept = [name for name in self._names if name]
        self._piece_length = max(_PIECE_VALUES // math.prod(self.shape[1:]), 1)
        self._times = FrameTimes(source, stored, spec, self.whole_shape[0])
        self._numbers = np.arange(self._part[0].start, self._part[0].stop)  # of the frames in use, as stored
        if spec.order == "time":
            self._numbers = self._times.sorted_numbers()[self._part[0]]
            notes.append("The frames are sorted by their times, and numbered in that order.")
        self._typical_magnitude = cache(self._sample_magnitude)

    def is_known_complex(self) -> bool:
        """Return whether the values are complex, or False if finding out would mean reading the whole file."""
        if not self.reads_in_parts:
            return False
        dtype = self._stored.read((slice(0, 1),) * len(self._stored.shape)).dtype
        return dtype.kind == "c" or complex_fields(dtype) is not None

    def recording(self) -> Recording:
        """Return the recording with all its frames, after checking that they fit in memory."""
        check_memory(self.source, self.shape)
        info, frames = self.read_all()
        return Recording(**vars(info), frames=frames)

    def read_all(self) -> tuple[RecordingInfo, Array]:
        """Return the metadata and all frames (frames, *cells). The caller must have checked that they fit in memory."""
        # Where frames do not come first, each piece would be gathered from all over the file.
        length = self._piece_length if self.reads_in_parts and self._kept[0] == "frame" else self.shape[0]
        screen = self._screen()
        frames = _concatenate(self._pieces(range(self.shape[0]), length, screen), self.shape[0])
        return self._info(iter([frames]), screen), frames

    def read_info(self, most_frames: int) -> RecordingInfo:
        """Return the metadata, for which all frames are read, at most `most_frames` at a time."""
        screen = self._screen()
        pieces = self._pieces(range(self.shape[0]), min(most_frames, self._piece_length), screen)
        return self._info(pieces, screen)

    def frames(self, numbers: Array) -> Array:
        """Return the frames with these increasing `numbers`, as (numbers, *cells)."""
        runs = [range(run[0], run[-1] + 1) for run in np.split(numbers, 1 + np.flatnonzero(np.diff(numbers) > 1))]
        pieces = (piece for run in runs for piece in self._pieces(run, self._piece_length, self._screen()))
        return _concatenate(pieces, len(numbers))

    def _screen(self) -> Screen:
        return Screen(self._spec, self.origin[0], self._typical_magnitude)

    def _sample_magnitude(self) -> float:
        """Return the typical magnitude of the values, from frames that are spread over those in use."""
        count = max(_SAMPLE_VALUES // math.prod(self.shape[1:]), _FEWEST_SAMPLE_FRAMES)
        return typical_magnitude(self._floats(number, number + 1)[0] for number in spread_evenly(self.shape[0], count))

    def _pieces(self, numbers: range, length: int, screen: Screen) -> Iterator[Array]:
        """Yield these frames as masked floats, at most `length` at a time."""
        masked = _mask(self.source, self._spec, self.whole_shape[1:])[self._part[1:]]
        for start in numbers[::length]:
            frames, saturated = self._floats(start, min(start + length, numbers.stop))
            screen.mask(frames, saturated, masked)
            yield frames

    def _floats(self, start: int, stop: int) -> tuple[Array, Array]:
        """Return frames `start` to `stop` as floats and the mask of their saturated values, both (frames, *cells)."""
        numbers = self._numbers[start:stop]
        if (np.diff(numbers) == 1).all():
            values = self._values(numbers[0], numbers[-1] + 1)
        elif self.reads_in_parts:
            values = np.concatenate([self._values(number, number + 1) for number in numbers])
        else:
            values = self._values(0, self.whole_shape[0])[numbers]
        return as_floats(self.source, values, self._spec, "colour" in self._kept, self._stored)

    def _values(self, start: int, stop: int) -> Array:
        """Return the stored frames `start` to `stop` in their own type, as (frames, *cells) and any colour axis."""
        spans: dict[str | None, slice] = dict(zip(self._order, self._part, strict=True))
        spans["frame"] = slice(int(start), int(stop))
        values = self._stored.read(tuple(spans.get(name, slice(None)) for name in self._names))
        values = values.squeeze(tuple(axis for axis, name in enumerate(self._names) if not name))
        return values.transpose([self._kept.index(name) for name in (*self._order, "colour") if name in self._kept])

    def _info(self, pieces: Iterator[Array], screen: Screen) -> RecordingInfo:
        digest = hashlib.sha256()
        has_cells = False
        for piece in pieces:
            digest.update(piece.data)
            has_cells = has_cells or not all(np.isnan(frame).all() for frame in piece)
        notes = list(self._notes)
        times = self._times.read(self._numbers, self.origin[0], notes)
        is_colour_a_guess = "colour" in self._kept and not self._stored.has_colour and not self._spec.axes
        if is_colour_a_guess or self._kept[: len(self._order)] != self._order:
            notes.append(f"The stored axes are taken as {', '.join(self._kept)}.")
        if self._stored.unit.lower().startswith(("db", "decibel")) and not self._spec.decibels:
            notes.append(
                f"Warning: the file gives its unit as {self._stored.unit}, but the values are taken as linear. "
                "If they are power in dB, set recording.decibels."
            )
        notes += screen.notes()
        if not has_cells:
            raise InputError(f"{self.source}: has no usable cell: every value is NaN, infinite, saturated or masked.")
        sky = (self._times.utc(self._numbers), self._astrometry(notes))
        return RecordingInfo(
            self.source, self.shape, self.origin, self.whole_shape, tuple(notes), times, digest.hexdigest(), *sky
        )

    def _astrometry(self, notes: list[str]) -> Astrometry | None:
        stored = self._stored
        if self._kept != ["frame", "row", "column"]:
            return None
        headers = list(map(stored.frame_header, self._numbers)) if stored.frame_header else [stored.header or {}]
        return Astrometry.of(headers, self.shape[0], notes)


@contextmanager
def open_recording(given: Path | Array, spec: RecordingSpec, cells: Dims | None = None) -> Iterator[Reader]:
    """Open a path or an array, and yield its reader.

    `cells`, the sensor's shape, gives the number of axes and helps to tell them apart. It does not set the frame size.
    """
    notes: list[str] = []
    source, opened = _open(given, spec, cells, notes)
    with opened as whole:
        yield Reader(source, whole, spec, cells, notes)


def read_recording(given: Path | Array, spec: RecordingSpec, cells: Dims | None = None) -> Recording:
    """Return the selected frames and crop of a path or an array, in memory."""
    with open_recording(given, spec, cells) as reader:
        return reader.recording()


def _concatenate(pieces: Iterator[Array], count: int) -> Array:
    """Return the pieces joined as by `numpy.concatenate`, without holding the frames twice."""
    first = next(pieces)
    if len(first) == count:
        return first
    frames = np.empty((count, *first.shape[1:]), first.dtype)
    frames[: len(first)] = first
    done = len(first)
    for piece in pieces:
        frames[done : done + len(piece)] = piece
        done += len(piece)
    return frames


def _open(
    given: Path | Array, spec: RecordingSpec, cells: Dims | None, notes: list[str]
) -> tuple[Path, AbstractContextManager[Stored]]:
    if isinstance(given, Path):
        return given, open_source(given.expanduser(), spec, cells, notes)
    if not is_numeric(given.dtype) or not given.size:
        raise InputError(f"frames: should be a path or an array of numbers, not {given.size} of {given.dtype}.")
    return Path("frames"), nullcontext(Stored.of("frames", given, frame_axis="first"))


def _crop(spec: RecordingSpec, stored: Stored, names: list[str | None], notes: list[str]) -> Region | None:
    """Return the user's crop, or else the header's data section, which leaves out the overscan."""
    if stored.data_section is None or names[-2:] != ["row", "column"]:
        return spec.crop
    key, box = stored.data_section
    text = ",".join(f"{first}:{last}" for first, last in box)
    if spec.crop is None:
        if tuple(last + 1 - first for first, last in box) != stored.shape[-2:]:
            notes.append(f"Cropped to {text}, as {key} says. --crop overrides it.")
        return box
    if any(first < low or last > high for (first, last), (low, high) in zip(spec.crop, box, strict=False)):
        notes.append(f"Warning: the crop reaches beyond {key}, {text}, into cells that saw no light.")
    return spec.crop


def _slices(key: str, box: Region | None, shape: Dims, source: Path) -> tuple[slice, ...]:
    """Return a slice for each axis of the region that `recording.<key>` gives, after checking that it fits `shape`."""
    if box is None:
        return tuple(slice(0, length) for length in shape)
    if len(box) != len(shape) or any(last >= length for (_, last), length in zip(box, shape, strict=True)):
        asked = ",".join(f"{first}:{last}" for first, last in box)
        whole = ",".join(f"0:{length - 1}" for length in shape)
        raise InputError(f"{source}: recording.{key} is {asked}, which does not fit the recording's {whole}.")
    return tuple(slice(first, last + 1) for first, last in box)


def _mask(source: Path, spec: RecordingSpec, cells: Dims) -> Array:
    """Return the user's mask (*cells) of a whole frame, from `recording.mask` and `recording.mask_file`."""
    mask = np.zeros(cells, bool)
    if spec.mask_file is not None:
        marked = read_mask(spec.mask_file, len(cells))
        if marked.shape != cells:
            raise InputError(
                f"{spec.mask_file}: the mask is {shape_text(marked.shape)}, but a whole frame is {shape_text(cells)}."
            )
        mask |= marked
    for box in spec.mask:
        mask[_slices("mask", box, cells, source)] = True
    return mask
