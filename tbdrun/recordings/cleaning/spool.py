"""Cleaned frames that wait in a temporary file, because they are too many for memory."""

import copy
import math
import shutil
import tempfile
import weakref
from collections.abc import Iterator
from typing import IO, Any, Self

import numpy as np

from tbdrun.arrays import Array
from tbdrun.errors import InputError

_BLOCK_VALUES = 2**22


class Spool:
    """Indexed by frame like an array. The file has no name, and goes with this object or with the process."""

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
        self.shape = shape
        self.dtype = dtype
        self.ndim = len(shape)
        self._frame_bytes = dtype.itemsize * math.prod(shape[1:])
        self._first = 0
        self._whole: Spool | None = None
        needed = self._frame_bytes * len(self)
        free = shutil.disk_usage(tempfile.gettempdir()).free
        if needed > free:
            raise _refusal(f"they need {needed / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB is free")
        self._file: IO[bytes] = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, chosen: int | slice) -> Array:
        """A single frame is only mapped, so that a few cells of it cost little."""
        if not isinstance(chosen, slice):
            return self._mapped(range(len(self))[chosen], 1)[0]  # type: ignore[no-any-return]
        numbers = range(len(self))[chosen]
        if numbers.step == 1:
            return self._mapped(numbers.start, len(numbers)).copy()
        return np.array([self[number].copy() for number in numbers])

    def append(self, frames: Array) -> None:
        try:
            self._file.seek(0, 2)
            frames.tofile(self._file)
        except OSError as error:
            raise _refusal(error.strerror or "the disk is full") from None

    def part(self, chosen: slice) -> Self:
        """Successive frames, which stay in the file."""
        numbers = range(len(self))[chosen]
        part = copy.copy(self)
        part.shape = (len(numbers), *self.shape[1:])
        part._first += numbers.start
        part._whole = self  # keeps the file open
        return part

    def _mapped(self, start: int, count: int) -> Array:
        offset = (self._first + start) * self._frame_bytes
        return np.asarray(np.memmap(self._file, self.dtype, "r", offset, (count, *self.shape[1:])))


Frames = Array | Spool


def blocks(frames: Frames) -> Iterator[Array]:
    """All the frames in order, a few megabytes at a time."""
    step = max(_BLOCK_VALUES // math.prod(frames.shape[1:]), 1)
    return (frames[start : start + step] for start in range(0, len(frames), step))


def _refusal(cause: str) -> InputError:
    return InputError(
        f"{tempfile.gettempdir()}: cannot hold the cleaned frames, which are too many for memory: {cause}. "
        "Set TMPDIR to a folder on a larger disk, or take a part with --frames or --crop."
    )
