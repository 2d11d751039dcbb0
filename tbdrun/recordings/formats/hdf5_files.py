"""HDF5, and MATLAB v7.3, which is HDF5 with its axes reversed."""

from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tbdrun.arrays import Array
from tbdrun.errors import InputError
from tbdrun.recordings.formats.stored import Index, Stored, check_memory, is_numeric, optional_reader, split_index


def open_hdf5(path: Path, resources: ExitStack) -> list[Stored]:
    h5py = optional_reader("h5py", path)
    with path.open("rb") as header:
        from_matlab = header.read(6) == b"MATLAB"
    file = resources.enter_context(h5py.File(path, "r"))
    arrays: list[Stored] = []

    def visit(name: str, node: Any) -> None:
        if not isinstance(node, h5py.Dataset) or not node.shape:
            return
        if from_matlab or "MATLAB_class" in node.attrs:
            arrays.extend(_matlab_arrays(path, name, node, h5py))
        elif is_numeric(node.dtype):
            arrays.append(Stored(name, node.shape, partial(_read, path, node)))

    file.visititems(visit)
    return arrays


def _read(path: Path, dataset: Any, index: Index) -> Array:
    if not dataset.is_virtual and dataset.id.get_storage_size() == 0:
        raise InputError(f"{path}: {dataset.name} is declared, but no values were ever written to it.")
    return np.asarray(dataset[index])


def _matlab_arrays(path: Path, name: str, dataset: Any, h5py: Any) -> list[Stored]:
    if name.startswith("#") or dataset.attrs.get("MATLAB_class") == b"char" or "MATLAB_empty" in dataset.attrs:
        return []
    name = name.replace("/", ".")
    if is_numeric(dataset.dtype):
        return [Stored(name, dataset.shape[::-1], lambda index: _read(path, dataset, index[::-1]).T, "unknown")]
    if h5py.check_ref_dtype(dataset.dtype) is None:
        return []
    # A cell array, or a field of a struct array, holds one reference for each frame.
    check_memory(path, dataset.shape)
    items = [dataset.file[reference] for reference in dataset[()].ravel() if reference]
    if not all(isinstance(item, h5py.Dataset) and is_numeric(item.dtype) for item in items):
        return []
    if len({item.shape for item in items}) != 1:
        return []

    def read(index: Index) -> Array:
        frames, cells = split_index(index)
        return np.stack([_read(path, item, cells[::-1]).T for item in items[frames]])

    return [Stored(name, (len(items), *items[0].shape[::-1]), read, "first")]
