"""NumPy's .npy and .npz. Headers are checked first, and nothing is ever unpickled."""

import math
import zipfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from tbdrun.arrays import Array
from tbdrun.errors import InputError
from tbdrun.recordings.formats.stored import Index, Stored, check_length, check_memory, is_numeric


def open_npy(path: Path, resources: ExitStack) -> list[Stored]:
    with path.open("rb") as file:
        if _numeric_shape(path, file, path.stat().st_size) is None:
            raise InputError(
                f"{path}: holds text or pickled objects, which are never loaded. Save an array of numbers."
            )
    return [Stored.of(path.stem, np.load(path, mmap_mode="r", allow_pickle=False))]


def open_npz(path: Path, resources: ExitStack) -> list[Stored]:
    archive = resources.enter_context(zipfile.ZipFile(path))

    def read(member: zipfile.ZipInfo, shape: tuple[int, ...], index: Index) -> Array:
        check_memory(path, shape, item_bytes=1)  # a member is unpacked whole, but only once
        with archive.open(member) as file:
            return npy.read_array(file, allow_pickle=False)[index]

    members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    arrays = []
    for member in members:
        with archive.open(member) as file:
            shape = _numeric_shape(path, file, member.file_size)
        if shape is not None:
            arrays.append(Stored(member.filename.removesuffix(".npy"), shape, partial(read, member, shape)))
    if members and not arrays:
        raise InputError(f"{path}: holds text or pickled objects, which are never loaded. Save numbers.")
    return arrays


def _numeric_shape(path: Path, file: IO[bytes], file_bytes: int) -> tuple[int, ...] | None:
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if not is_numeric(dtype):
        return None
    check_length(path, file.tell() + math.prod(shape) * dtype.itemsize, file_bytes)
    return shape
