"""SER, the uncompressed video of astronomers' cameras."""

import math
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from tbdrun.arrays import Array
from tbdrun.recordings.formats.stored import Stored, check_length

_NUMBERS = ("camera", "colour", "byte_order", "width", "height", "bits", "frames")
_HEADER = np.dtype([("signature", "S14"), *((name, "<i4") for name in _NUMBERS), ("texts_and_dates", "V136")])
_MONO = 0
_RGB = 100
_BGR = 101
_TICKS_A_SECOND = 10**7


def open_ser(path: Path, resources: ExitStack) -> list[Stored]:
    size = path.stat().st_size
    check_length(path, _HEADER.itemsize, size)
    (record,) = np.fromfile(path, _HEADER, 1)
    header = {name: int(record[name]) for name in _NUMBERS}
    if not 1 <= header["bits"] <= 16:
        raise ValueError(f"it declares {header['bits']} bits a value")
    has_colour = header["colour"] in (_RGB, _BGR)
    shape = (header["frames"], header["height"], header["width"], 3)[: 3 + has_colour]
    dtype = np.dtype("u1" if header["bits"] <= 8 else ">u2" if header["byte_order"] else "<u2")
    end = _HEADER.itemsize + math.prod(shape) * dtype.itemsize
    check_length(path, end, size)
    values: Array = np.memmap(path, dtype, "r", _HEADER.itemsize, shape)

    notes = []
    # Programs disagree on what the flag means. In the wrong order, neighbours differ far more.
    swapped = values.view(dtype.newbyteorder())
    if 2 * _roughness(swapped[0]) < _roughness(values[0]):
        values = swapped
        notes.append("The byte order is taken from the values, since programs disagree on the header's flag.")
    if header["colour"] == _BGR:
        values = values[..., ::-1]
    elif not has_colour and header["colour"] != _MONO:
        notes.append("The frames are a raw colour mosaic, and are taken as grey.")
    full_scale = 2 ** header["bits"] - 1
    if values[0].max() > full_scale:  # the bits in use are the high ones
        full_scale <<= 8 * dtype.itemsize - header["bits"]

    ticks = np.fromfile(path, "<i8", header["frames"], offset=end)
    times = []
    if len(ticks) == header["frames"] and ticks.any():
        times.append(Stored.of("time", (ticks - ticks[0]) / _TICKS_A_SECOND, only_by_name=True))
    frames = Stored.of(
        "frames",
        values,
        frame_axis="first",
        has_colour=has_colour,
        full_scale=full_scale,
        times_name="time" if times else None,
        notes=tuple(notes),
    )
    return [frames, *times]


def _roughness(frame: Array) -> float:
    return float(np.abs(np.diff(frame.astype(np.float32).ravel())).sum())
