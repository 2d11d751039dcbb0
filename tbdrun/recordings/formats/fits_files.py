"""A reader of FITS images, cubes, and images in the columns of tables. Row 0 is the first row stored."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tbdrun.arrays import Array
from tbdrun.recordings.formats.axes import is_time_name, with_time_axis
from tbdrun.recordings.formats.fits_planes import calibration_type, with_planes
from tbdrun.recordings.formats.packing import Packing
from tbdrun.recordings.formats.stored import Index, Region, Stored, check_length, import_optional

_NUMERIC_COLUMNS = "BIJKEDCM"
_SPAN = re.compile(r"(\d+):(\d+)(?::1)?")
_FEWEST_EXTENSIONS = 3  # two are more often an image and its variance than a recording
_DETECTOR_KEYS = ("CCDNAME", "CCDNUM", "CCDCHIP", "CCDID", "DETSEC", "AMPNAME")
_OTHER_THAN_TIME = ("FREQ", "WAVE", "AWAV", "ENER", "VRAD", "VOPT", "VELO", "STOKES", "RGB")


def open_fits(path: Path, resources: ExitStack) -> list[Stored]:
    """Return the file's images, each series of like image extensions, and the numeric columns of its binary tables."""
    fits = import_optional("astropy.io.fits", path)
    file = resources.enter_context(path.open("rb"))
    hdus = resources.enter_context(fits.open(file, memmap=False, ignore_missing_end=True, do_not_scale_image_data=True))
    names = [hdu.name for hdu in hdus]
    primary = _cards(hdus[0].header)
    named: list[tuple[str, Stored]] = []
    columns: list[Stored] = []
    for number, (name, hdu) in enumerate(zip(names, hdus, strict=True)):
        label = name if name and names.count(name) == 1 else str(number)
        is_plain = path.suffix.lower() != ".gz" and not isinstance(hdu, fits.CompImageHDU)
        needed_bytes = hdu.fileinfo()["datLoc"] + hdu.size if is_plain else 0
        if hdu.is_image and hdu.shape:
            named.append((_series_name(name), _image(path, label, hdu, needed_bytes, primary | _cards(hdu.header))))
        elif isinstance(hdu, fits.BinTableHDU):
            columns += _columns(path, label, hdu, needed_bytes)
    named = with_planes(named)
    images = [image for _, image in named]
    series: dict[str, list[Stored]] = defaultdict(list)
    for name, image in named:
        series[name].append(image)
    # Beside an image, a column of vectors is far more often a catalogue than a recording.
    fewest_axes = 3 if images else 2
    return (
        images
        + _stacks(series, images)
        + [replace(column, only_by_name=column.long_axes < fewest_axes) for column in columns]
    )


def _series_name(extension: str) -> str:
    """Return an extension's name without its number. The primary image belongs with those that have no name."""
    name = re.sub(r"[\W_]*\d+$", "", extension)
    return "extensions" if name in ("", "PRIMARY") else name


def _stacks(series: Mapping[str, list[Stored]], images: list[Stored]) -> list[Stored]:
    """Return an array (frames, *cells) for each name that several images of one shape share."""
    has_cube = any(image.long_axes > 2 for image in images)
    stacks = []
    for name, every in series.items():
        members = [member for member in every if not calibration_type(member.header)] or every
        if len(members) < 2 or len({member.shape for member in members}) > 1:
            continue
        stack = _stack("extensions" if any(image.name == name for image in images) else name, members)
        headers = [member.header or {} for member in members]
        notes = [*stack.notes, f"Each of {len(members)} extensions is taken as a frame, in the order of the file."]
        if len(members) < len(every):
            notes.append(f"{len(every) - len(members)} more are left out, as they are calibration frames.")
        versions = [header.get("EXTVER") for header in headers]
        if all(isinstance(version, int) for version in versions) and (np.diff(np.array(versions)) < 0).any():
            notes.append("Warning: their EXTVER is in another order. --order time sorts them by their times.")
        is_mosaic = any(len({str(header.get(key)) for header in headers}) > 1 for key in _DETECTOR_KEYS)
        is_doubtful = has_cube or is_mosaic or len(members) < _FEWEST_EXTENSIONS or stack.only_by_name
        stacks.append(replace(stack, notes=tuple(notes), only_by_name=is_doubtful))
    return stacks


def _stack(name: str, members: list[Stored]) -> Stored:
    def read(index: Index) -> Array:
        return np.stack([member.read(index[1:]) for member in members[index[0]]])

    return replace(
        members[0],
        name=name,
        shape=(len(members), *members[0].shape),
        read=read,
        axes=None,
        description="a frame in each extension",
        frame_header=lambda number: members[number].header or {},
    )


def _cards(header: Any) -> dict[str, Any]:
    """Return a header's values by keyword. A card that astropy cannot parse is skipped, as the frames may be sound."""
    cards = {}
    for card in header.cards:
        try:
            cards[card.keyword.upper()] = card.value
        except Exception:
            continue
    return cards


def _image(path: Path, name: str, hdu: Any, needed_bytes: int, header: Mapping[str, Any]) -> Stored:
    bits = hdu.header["BITPIX"]
    blank = hdu.header.get("BLANK")
    missing = (blank,) if bits > 0 and isinstance(blank, int) else ()
    packing = Packing(hdu.header.get("BSCALE", 1), hdu.header.get("BZERO", 0), missing)
    levels = [header.get(key) for key in ("SATURATE", "SATLEVEL")]
    if bits > 0 and packing.scale == 1:
        levels.append(packing.offset + (255 if bits == 8 else 2 ** (bits - 1) - 1))
    full_scale = min((level for level in levels if isinstance(level, int | float) and level > 1), default=None)

    def read(index: Index) -> Array:
        check_length(path, needed_bytes, path.stat().st_size)
        frames, cells = index[0], index[1:]
        # Whole frames are contiguous in the file; a section of each row would be a read of its own.
        return packing.unpack(np.asarray(hdu.section[frames][(slice(None), *cells)]))

    in_parts = path.suffix.lower() != ".gz"
    stored = Stored(name, hdu.shape, read, "first", full_scale=full_scale, header=header, reads_in_parts=in_parts)
    stored = _with_axis_types(replace(stored, unit=str(header.get("BUNIT", ""))), header)
    return _with_data_section(stored, header) if len(hdu.shape) > 1 else stored


def _with_axis_types(stored: Stored, header: Mapping[str, Any]) -> Stored:
    """Return the array with its frames on the axis that CTYPEn calls time. FITS counts the axes from the last."""
    types = [str(header.get(f"CTYPE{number}", "")) for number in range(len(stored.shape), 0, -1)]
    stored = with_time_axis(stored, [is_time_name(kind) for kind in types])
    if not stored.axes and stored.shape[0] > 1 and types[0].upper().startswith(_OTHER_THAN_TIME):
        note = f"Warning: CTYPE{len(types)} says that the first axis is {types[0]}, not time. --axes names the axes."
        return replace(stored, notes=(note,))
    return stored


def _with_data_section(stored: Stored, header: Mapping[str, Any]) -> Stored:
    """Return the array with the section from TRIMSEC, or else from DATASEC, and a note on any that is unusable."""
    for key in ("TRIMSEC", "DATASEC"):
        if not header.get(key):
            continue
        if box := _section(str(header[key]), stored.shape[-2:]):
            return replace(stored, data_section=(key, box))
        note = f"{key} {header[key]} is no section of the image, which may be trimmed already, and is not used."
        stored = replace(stored, notes=(*stored.notes, note))
    return stored


def _section(text: str, shape: tuple[int, ...]) -> Region | None:
    """Return the rows and columns of an IRAF section, or None if it is malformed or does not fit.

    A section is [columns,rows], counted from 1, with `*` for a whole axis and in either direction.
    """
    spans = text.replace(" ", "").strip("[]").split(",")
    if len(spans) < 2:
        return None
    box = []
    for span, length in zip(spans[1::-1], shape, strict=True):
        found = _SPAN.fullmatch(f"1:{length}" if span in ("*", "-*") else span)
        if not found:
            return None
        first, last = sorted(int(end) - 1 for end in found.groups())
        if first < 0 or last >= length:
            return None
        box.append((first, last))
    return tuple(box)


def _columns(path: Path, table: str, hdu: Any, needed_bytes: int) -> Iterator[Stored]:
    has_times = "TIME" in (column.name.upper() for column in hdu.columns if column.name)
    for column in hdu.columns:
        if not column.name or column.format.format not in _NUMERIC_COLUMNS:
            continue
        cells = [int(length) for length in re.findall(r"\d+", column.dim or "")][::-1]
        if not cells and column.format.repeat != 1:
            cells = [column.format.repeat]
        missing = (column.null * (column.bscale or 1) + (column.bzero or 0),) if isinstance(column.null, int) else ()

        def read(index: Index, name: str = column.name, packing: Packing = Packing(missing=missing)) -> Array:  # noqa: B008
            check_length(path, needed_bytes, path.stat().st_size)
            return packing.unpack(np.asarray(hdu.data[name][index]))

        shape = (hdu.header["NAXIS2"], *cells)
        times_name = f"{table}.TIME" if has_times else None
        stored = Stored(f"{table}.{column.name}", shape, read, "first", times_name=times_name, reads_in_parts=False)
        yield replace(stored, unit=column.unit or "")
