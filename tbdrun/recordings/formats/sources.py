"""Resolution of a file, a folder or a glob to one stored array."""

import glob
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from tbdrun.arrays import Array
from tbdrun.errors import InputError
from tbdrun.recordings.formats.axes import Dims, long_axes_for
from tbdrun.recordings.formats.csv_files import open_csv
from tbdrun.recordings.formats.file_names import in_order, name_pattern
from tbdrun.recordings.formats.fits_files import open_fits
from tbdrun.recordings.formats.fits_planes import calibration_type
from tbdrun.recordings.formats.hdf5_files import open_hdf5
from tbdrun.recordings.formats.joining import FileSeries
from tbdrun.recordings.formats.matlab_files import open_mat
from tbdrun.recordings.formats.netcdf_files import open_netcdf
from tbdrun.recordings.formats.numpy_files import open_npy, open_npz
from tbdrun.recordings.formats.picture_files import open_pgm, open_picture, video_error
from tbdrun.recordings.formats.ser_files import open_ser
from tbdrun.recordings.formats.stored import Index, Stored, choose, damage_as_input_error, shape_text
from tbdrun.recordings.formats.tiff_files import open_tiff
from tbdrun.scenario.recording import TABLE_ENDINGS, RecordingSpec

Opener = Callable[[Path, ExitStack], list[Stored]]

_IMAGES: dict[tuple[str, ...], Opener] = {
    (".fits", ".fit", ".fts", ".fz", ".fits.gz", ".fit.gz"): open_fits,
    (".tif", ".tiff"): open_tiff,
    (".png",): open_picture,
    (".bmp",): open_picture,
    (".jpg", ".jpeg"): open_picture,
    (".pgm",): open_pgm,
}
_FORMATS: dict[tuple[str, ...], Opener] = {
    (".npy",): open_npy,
    (".npz",): open_npz,
    (".mat",): open_mat,
    (".h5", ".hdf5", ".hdf", ".he5", ".nxs"): open_hdf5,
    (".nc", ".nc4", ".cdf"): open_netcdf,
    (".ser",): open_ser,
    TABLE_ENDINGS: open_csv,
    **_IMAGES,
}
_VIDEOS = (".mp4", ".m4v", ".avi", ".mov", ".mkv", ".webm", ".mpg", ".mpeg", ".wmv", ".mts", ".gif")


@contextmanager
def open_source(source: Path, spec: RecordingSpec, cells: Dims | None, notes: list[str]) -> Iterator[Stored]:
    """Yield the array of frames, which is readable inside the block. Choices that were made are added to `notes`.

    `cells` is the sensor's shape, if there is a sensor.
    """
    if not source.is_file():
        files = _frame_files(source, spec, notes)
        are_images = _format_endings(files[0]) in _IMAGES
        if are_images or len(files) > 1:
            stored = FileSeries(source, files, _open_file, spec, cells, notes).join(are_images)
            notes += stored.notes
            yield stored
            return
        (source,) = files
    with _open_file(source) as arrays:
        stored = choose(source, arrays, spec.variable, long_axes_for(cells), spec.channel)
        if stored.channel is not None:
            notes.append(f"The frames are {stored.description}, {shape_text(stored.shape)}.")
        elif sum(not array.only_by_name for array in arrays) > 1:
            notes.append(f"The frames are the array '{stored.name}', {shape_text(stored.shape)}.")
        notes += stored.notes
        yield replace(stored, siblings=arrays)


def read_mask(path: Path, cell_axes: int) -> Array:
    """Return where the image or array in a file is not zero, without its axes of length 1."""
    with _open_file(path) as arrays:
        stored = choose(path, arrays, None, (cell_axes,))
        marked = stored.read_all() != 0
    if stored.has_colour or stored.band_axis == -1:
        marked = marked[..., : 3 if marked.shape[-1] >= 3 else 1].any(axis=-1)
    return np.asarray(marked).squeeze()


@contextmanager
def _open_file(path: Path) -> Iterator[list[Stored]]:
    endings = _format_endings(path)
    if path.suffix.lower() in _VIDEOS:
        raise video_error(path)
    if endings is None:
        known = ", ".join(endings[0] for endings in _FORMATS)
        raise InputError(f"{path}: is not of a known format. Use one of {known}, or a folder of frames.")
    with ExitStack() as resources:
        with damage_as_input_error(path):
            arrays = _FORMATS[endings](path, resources)
        yield [replace(array, read=partial(_read_or_refuse, path, array)) for array in arrays]


def _read_or_refuse(path: Path, array: Stored, index: Index) -> Array:
    with damage_as_input_error(path):
        return array.read(index)


def _format_endings(path: Path) -> tuple[str, ...] | None:
    """Return the file endings of the format that `path` belongs to, or None if it is unknown."""
    return next((endings for endings in _FORMATS if path.name.lower().endswith(endings)), None)


def _frame_files(source: Path, spec: RecordingSpec, notes: list[str]) -> list[Path]:
    """Return the files of the folder or glob that hold frames, in order."""
    with damage_as_input_error(source):
        found = list(source.iterdir() if source.is_dir() else map(Path, glob.glob(str(source))))  # noqa: PTH207
    if not found and not source.is_dir():
        raise InputError(f"{source}: no such file or folder.")
    files = sorted(path for path in found if path.is_file() and path.name[0] != ".")
    endings = _commonest_format(source, files)
    frames = [path for path in files if _format_endings(path) == endings]
    others = len(files) - len(frames)
    if _FORMATS[endings] is open_fits:
        frames = _without_calibration_frames(frames, notes)
    is_series = len(set(map(name_pattern, frames))) == 1 and (len(frames) > 1 or not source.is_dir())
    if endings not in _IMAGES and not is_series:
        names = ", ".join(path.name for path in files if _format_endings(path))
        raise InputError(
            f"{source}: holds no images, nor files whose names differ only in a number. "
            f"Name one file, or give a glob in quotes: {names:.200}."
        )
    order_notes: list[str] = []
    frames = in_order(source, frames, spec, order_notes)
    passed_over = f"; {others} other passed over" if others else ""
    notes.append(f"{len(frames)} files, from {frames[0].name} to {frames[-1].name}{passed_over}.")
    notes += order_notes
    return frames


def _without_calibration_frames(files: list[Path], notes: list[str]) -> list[Path]:
    """Return the FITS files that are no darks, biases or flats, or all if there are only those."""
    types = {}
    for path in files:
        with _open_file(path) as arrays:
            types[path] = calibration_type(arrays[0].header) if arrays else None
    counts = Counter(filter(None, types.values()))
    listed = ", ".join(f"{count} of type '{name}'" for name, count in counts.items())
    if counts.total() == len(files):
        notes.append(f"Warning: their headers mark all the files as calibration frames: {listed}.")
        return files
    if counts:
        notes.append(f"The files whose IMAGETYP or the like marks a calibration frame are left out: {listed}.")
    return [path for path in files if not types[path]]


def _commonest_format(source: Path, files: list[Path]) -> tuple[str, ...]:
    """Return the endings of the format that holds the frames. Images come before arrays, and arrays before tables."""
    counts = Counter(endings for path in files if (endings := _format_endings(path))).most_common()
    images = [(endings, count) for endings, count in counts if endings in _IMAGES]
    arrays = [(endings, count) for endings, count in counts if endings not in (*_IMAGES, TABLE_ENDINGS)]
    if images and images[0][1] == 1:  # it may be a preview of the others
        images = [(endings, count) for endings, count in counts if endings in _IMAGES or count > 1]
    formats = images or arrays or counts
    if not formats:
        raise InputError(f"{source}: holds no FITS, TIFF, PNG or BMP frames, nor files of another known format.")
    (commonest, most), *rarer = formats
    if any(2 * count > most for _, count in rarer):
        kinds = " and ".join(f"{count} {endings[0]}" for endings, count in formats)
        example = source / f"*{next(path.suffix for path in files if _format_endings(path) == commonest)}"
        raise InputError(f"{source}: holds {kinds} files. Choose with a glob in quotes, such as '{example}'.")
    return commonest
