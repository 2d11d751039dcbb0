"""What a FITS file says of its images: which are calibration frames, and which are the planes of another."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tbdrun.arrays import Array
from tbdrun.recordings.formats.stored import Header, Index, Stored

_TYPE_KEYS = ("IMAGETYP", "IMGTYPE", "OBSTYPE", "FRAMETYP", "FRAME")
_CALIBRATION = re.compile(r"dark|bias|zero|flat|offset", re.IGNORECASE)
_SCIENCE = ("SCI", "IMAGE", "SCIENCE")
_MASKS = ("MASK", "DQ", "BPM", "FLAGS", "DQMASK")
# The power that turns each kind of plane into a variance.
_UNCERTAINTIES = {
    **dict.fromkeys(("VARIANCE", "VAR"), 1),
    **dict.fromkeys(("ERR", "ERROR", "SIGMA", "UNCERT", "UNC"), 2),
    **dict.fromkeys(("IVAR", "INVVAR", "WHT", "WEIGHT"), -1),
}
_HARMLESS_FLAGS = ("DETECTED", "DETECTED_NEGATIVE", "NOT_DEBLENDED", "INEXACT_PSF", "INJECTED", "INJECTED_CORE", "FAKE")
_NOISY = 4.0  # times the frame's median variance
_SOURCE_SIGMA = 3.0


def calibration_type(header: Header | None) -> str | None:
    """Return the type that marks a dark, a bias or a flat, as the header writes it, or None for any other image."""
    given = next((str(header[key]).strip() for key in _TYPE_KEYS if header and key in header), "")
    return given if _CALIBRATION.search(given) and not re.search(r"light|object|science", given, re.I) else None


def with_planes(named: Sequence[tuple[str, Stored]]) -> list[tuple[str, Stored]]:
    """Return a file's images by extension name, each science image masked by the planes that follow it.

    Those planes are then taken for the frames only if the user names them.
    """
    images = list(named)
    has_science = any(name in _SCIENCE for name, _ in named)
    owner = None
    for number, (name, plane) in enumerate(named):
        if name not in (*_MASKS, *_UNCERTAINTIES):
            owner = number if name in _SCIENCE or not has_science else None
            images[number] = (name, replace(plane, only_by_name=owner is None))
        elif owner is not None and plane.shape == named[owner][1].shape:
            images[owner] = (named[owner][0], _masked(images[owner][1], plane, name))
            images[number] = (name, replace(plane, only_by_name=True))
        else:
            images[number] = (name, replace(plane, only_by_name=has_science))
    return images


def _masked(image: Stored, plane: Stored, name: str) -> Stored:
    """Return the image with NaN where the plane flags a cell, or gives it a variance that makes it useless."""
    header = plane.header or {}
    bits = (header.get(f"MP_{flag}") for flag in _HARMLESS_FLAGS)
    harmless = sum(1 << bit for bit in bits if isinstance(bit, int))

    def read(index: Index) -> Array:
        values, marks = image.read(index), plane.read(index)
        if name in _MASKS:
            is_bad = (np.nan_to_num(marks, nan=-1).astype(np.int64) & ~harmless) != 0
        else:
            with np.errstate(divide="ignore"):
                is_bad = _is_too_noisy(values, np.sign(marks) * np.abs(marks, dtype=float) ** _UNCERTAINTIES[name])
        return np.where(is_bad, np.float32(np.nan), values)

    flagged = "that it flags" if name in _MASKS else "whose noise it gives as unknown, or as over twice the usual"
    return replace(image, read=read, notes=(*image.notes, f"The plane {name} masks the cells {flagged}."))


def _is_too_noisy(values: Array, variances: Array) -> Array:
    """Return where the variance is no positive number, or is far above the frame's with no source to explain that."""
    is_known = np.isfinite(variances) & (variances > 0)
    if not is_known.any():  # the plane was never filled in
        return is_known
    cell_axes = (-2, -1)[-values.ndim :]
    usual = np.nanmedian(np.where(is_known, variances, np.nan), cell_axes, keepdims=True)
    excess = values - np.nanmedian(values, cell_axes, keepdims=True)
    is_source = (excess > 0) & (excess**2 > _SOURCE_SIGMA**2 * variances)
    return np.asarray(~is_known | ((variances > _NOISY * usual) & ~is_source))
