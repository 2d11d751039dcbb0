"""FITS, TIFF, and the pictures that Pillow reads. Row 0 is the first row stored."""

import logging
import math
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from tbdrun.arrays import Array
from tbdrun.errors import InputError
from tbdrun.recordings.formats.stored import (
    Index,
    Stored,
    check_length,
    check_memory,
    optional_reader,
    shape_text,
    split_index,
)

_GREY_MODES = ("1", "L", "I", "F", "I;16", "I;16L", "I;16B")


def open_fits(path: Path, resources: ExitStack) -> list[Stored]:
    fits = optional_reader("astropy.io.fits", path)
    file = resources.enter_context(path.open("rb"))
    units = resources.enter_context(fits.open(file, memmap=False, ignore_missing_end=True))

    def read(unit: Any, index: Index) -> Array:
        if path.suffix.lower() != ".gz" and not isinstance(unit, fits.CompImageHDU):
            check_length(path, unit.fileinfo()["datLoc"] + unit.size, path.stat().st_size)
        frames, cells = split_index(index)
        # Whole frames are contiguous in the file; a section of each row would be a read of its own.
        return np.asarray(unit.section[frames][(slice(None), *cells)])

    names = [unit.name for unit in units]
    return [
        Stored(name if name and names.count(name) == 1 else str(number), unit.shape, partial(read, unit), "first")
        for number, (name, unit) in enumerate(zip(names, units, strict=True))
        if unit.is_image and unit.shape
    ]


class _RaiseLoggedErrors(logging.Handler):
    """tifffile only logs a broken chain of pages, and then returns the frames before the break."""

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.ERROR:
            raise ValueError(record.getMessage())


def open_tiff(path: Path, resources: ExitStack) -> list[Stored]:
    tifffile = optional_reader("tifffile", path)
    handler = _RaiseLoggedErrors()
    logger = logging.getLogger("tifffile")
    logger.addHandler(handler)
    resources.callback(logger.removeHandler, handler)
    file = resources.enter_context(tifffile.TiffFile(path))
    pages = [page for page in file.pages if not page.is_reduced]
    for number, page in enumerate(pages):
        if page.shape != pages[0].shape:
            raise InputError(
                f"{path}: frames differ in size: page 0 is {shape_text(pages[0].shape)} and page {number} is "
                f"{shape_text(page.shape)}."
            )
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
        check_length(path, max(ends, default=0), path.stat().st_size)
    first = pages[0]
    series = file.series[0]
    has_colour = first.axes.endswith("S") and first.shape[-1] <= 4
    planar_colour = first.axes.startswith("S") and first.shape[0] == 3 and len(pages) > 1
    if math.prod(series.shape) > len(pages) * math.prod(first.shape):  # ImageJ's large stacks have one page
        check_memory(path, series.shape, item_bytes=1)
        return [Stored.of(path.stem, series.asarray(), frame_axis="first", has_colour=has_colour)]

    def read_page(number: int) -> Array:
        check_memory(path, first.shape)
        try:
            values: Array = pages[number].asarray()
        except (ValueError, ImportError) as error:
            if "imagecodecs" not in str(error):
                raise
            with Image.open(path) as picture:  # Pillow has LZW and JPEG built in
                picture.seek(pages[number].index)
                return np.asarray(picture)
        return np.moveaxis(values, 0, -1) if planar_colour else values

    if len(pages) == 1:
        return [Stored(path.stem, first.shape, lambda index: read_page(0)[index], "first", has_colour)]

    def read(index: Index) -> Array:
        frames, cells = split_index(index)
        return np.stack([read_page(number)[cells].copy() for number in range(len(pages))[frames]])

    shape = (*first.shape[1:], 3) if planar_colour else first.shape
    return [Stored(path.stem, (len(pages), *shape), read, "first", has_colour or planar_colour)]


def open_picture(path: Path, resources: ExitStack) -> list[Stored]:
    picture = resources.enter_context(Image.open(path, formats=("PNG", "BMP", "JPEG", "PPM")))
    has_colour = picture.mode not in _GREY_MODES
    shape = (picture.height, picture.width, 3)[: 2 + has_colour]

    def read(index: Index) -> Array:
        return np.asarray(picture.convert("RGB") if has_colour else picture)[index]

    return [Stored(path.stem, shape, read, "first", has_colour)]
