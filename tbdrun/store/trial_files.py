"""Generated trials in a NumPy, HDF5 or MATLAB file. The first two are written a trial at a time."""

import zipfile
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from tbdrun.arrays import Array
from tbdrun.errors import InputError
from tbdrun.files import output_file

ENDINGS = (".npz", ".mat", ".h5", ".hdf5")
_MOST_IN_MAT = 2**31 - 2**10  # bytes of a variable in version 5
Truth = Callable[[], dict[str, Array]]  # called once the frames have all been taken


def write_trials(path: Path, trials: Iterable[Array], shape: tuple[int, ...], dtype: np.dtype, truth: Truth) -> None:
    """Write the `frames`, which fill `shape` in order, and then the truth."""
    ending = path.suffix.lower()
    write = {".npz": _write_npz, ".mat": _write_mat}.get(ending, _write_hdf5)
    with output_file(path) as scratch:
        write(scratch, trials, shape, dtype, truth)


def _write_npz(path: Path, trials: Iterable[Array], shape: tuple[int, ...], dtype: np.dtype, truth: Truth) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        with archive.open("frames.npy", "w", force_zip64=True) as member:
            header = {"descr": np.lib.format.dtype_to_descr(dtype), "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(member, header)
            for frames in trials:
                member.write(frames.astype(dtype, copy=False).tobytes())
        for name, values in truth().items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, values, allow_pickle=False)


def _write_hdf5(path: Path, trials: Iterable[Array], shape: tuple[int, ...], dtype: np.dtype, truth: Truth) -> None:
    try:
        import h5py
    except ImportError:
        raise InputError("--out: an HDF5 file needs the formats extra. Run: pip install h5py") from None
    with h5py.File(path, "w") as file:
        stored = file.create_dataset("frames", shape, dtype)
        for number, frames in enumerate(trials):
            stored[() if frames.shape == shape else number] = frames
        file.update(truth())


def _write_mat(path: Path, trials: Iterable[Array], shape: tuple[int, ...], dtype: np.dtype, truth: Truth) -> None:
    from scipy.io import savemat  # slow to import

    if (size := np.prod(shape, dtype=float) * dtype.itemsize) > _MOST_IN_MAT:
        raise InputError(f"--out: the frames are {size / 1e9:,.1f} GB, and a .mat file holds 2. Write .h5, for h5read.")
    stored = np.empty(shape, dtype, order="F")
    for number, frames in enumerate(trials):
        stored[() if frames.shape == shape else number] = frames
    with path.open("wb") as file:
        savemat(file, {"frames": stored, **truth()})
