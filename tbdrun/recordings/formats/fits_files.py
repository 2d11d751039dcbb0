"""FITS images, cubes, and images in the columns of tables. Row 0 is the first row stored."""

import re
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tbdrun.arrays import Array
from tbdrun.recordings.formats.packing import Packing
from tbdrun.recordings.formats.stored import Index, Stored, check_length, optional_reader, split_index

_NUMERIC_COLUMNS = "BIJKEDCM"
_SECTION = re.compile(r"\[(\d+):(\d+),(\d+):(\d+)\]")


def open_fits(path: Path, resources: ExitStack) -> list[Stored]:
    fits = optional_reader("astropy.io.fits", path)
    file = resources.enter_context(path.open("rb"))
    units = resources.enter_context(
        fits.open(file, memmap=False, ignore_missing_end=True, do_not_scale_image_data=True)
    )
    names = [unit.name for unit in units]
    primary = _cards(units[0].header)
    images: list[Stored] = []
    columns: list[Stored] = []
    for number, (name, unit) in enumerate(zip(names, units, strict=True)):
        label = name if name and names.count(name) == 1 else str(number)
        is_plain = path.suffix.lower() != ".gz" and not isinstance(unit, fits.CompImageHDU)
        needed_bytes = unit.fileinfo()["datLoc"] + unit.size if is_plain else 0
        if unit.is_image and unit.shape:
            images.append(_image(path, label, unit, needed_bytes, primary | _cards(unit.header)))
        elif isinstance(unit, fits.BinTableHDU):
            columns += _columns(path, label, unit, needed_bytes)
    # Beside an image, a column of vectors is far more often a catalogue than a recording.
    fewest_axes = 3 if images else 2
    return images + [replace(column, only_by_name=column.long_axes < fewest_axes) for column in columns]


def _cards(header: Any) -> dict[str, Any]:
    """A card that cannot be parsed is no reason to refuse the frames."""
    cards = {}
    for card in header.cards:
        try:
            cards[card.keyword.upper()] = card.value
        except Exception:
            continue
    return cards


def _image(path: Path, name: str, unit: Any, needed_bytes: int, header: Mapping[str, Any]) -> Stored:
    bits = unit.header["BITPIX"]
    blank = unit.header.get("BLANK")
    missing = (blank,) if bits > 0 and isinstance(blank, int) else ()
    packing = Packing(unit.header.get("BSCALE", 1), unit.header.get("BZERO", 0), missing)
    levels = [header.get(key) for key in ("SATURATE", "SATLEVEL")]
    if bits > 0 and packing.scale == 1:
        levels.append(packing.offset + (255 if bits == 8 else 2 ** (bits - 1) - 1))
    full_scale = min((level for level in levels if isinstance(level, int | float) and level > 1), default=None)

    def read(index: Index) -> Array:
        check_length(path, needed_bytes, path.stat().st_size)
        frames, cells = split_index(index)
        # Whole frames are contiguous in the file; a section of each row would be a read of its own.
        return packing.unpack(np.asarray(unit.section[frames][(slice(None), *cells)]))

    in_parts = path.suffix.lower() != ".gz"
    stored = Stored(name, unit.shape, read, "first", full_scale=full_scale, headers=[header], reads_in_parts=in_parts)
    return _trimmed(stored, header) if len(unit.shape) > 1 else stored


def _trimmed(stored: Stored, header: Mapping[str, Any]) -> Stored:
    """A section is written [columns,rows], from 1."""
    for key in ("TRIMSEC", "DATASEC"):
        if found := _SECTION.fullmatch(str(header.get(key)).replace(" ", "")):
            left, right, top, bottom = (int(end) - 1 for end in found.groups())
            box = ((min(top, bottom), max(top, bottom)), (min(left, right), max(left, right)))
            if all(first >= 0 and last < size for (first, last), size in zip(box, stored.shape[-2:], strict=True)):
                return replace(stored, exposed=(key, box))
            return replace(stored, notes=(f"{key} {found[0]} does not fit the image, which is taken as trimmed.",))
    return stored


def _columns(path: Path, table: str, unit: Any, needed_bytes: int) -> Iterator[Stored]:
    has_times = "TIME" in (column.name.upper() for column in unit.columns if column.name)
    for column in unit.columns:
        if not column.name or column.format.format not in _NUMERIC_COLUMNS:
            continue
        cells = [int(length) for length in re.findall(r"\d+", column.dim or "")][::-1]
        if not cells and column.format.repeat != 1:
            cells = [column.format.repeat]
        missing = (column.null * (column.bscale or 1) + (column.bzero or 0),) if isinstance(column.null, int) else ()

        def read(index: Index, name: str = column.name, packing: Packing = Packing(missing=missing)) -> Array:  # noqa: B008
            check_length(path, needed_bytes, path.stat().st_size)
            return packing.unpack(np.asarray(unit.data[name][index]))

        shape = (unit.header["NAXIS2"], *cells)
        times_name = f"{table}.TIME" if has_times else None
        yield Stored(f"{table}.{column.name}", shape, read, "first", times_name=times_name, reads_in_parts=False)
