"""The key `noise.level_db`: a noise level that differs from cell to cell."""

from pathlib import Path
from typing import Any

import numpy as np

from tbdrun.arrays import Array
from tbdrun.parameters.base import FilePath
from tbdrun.parameters.limits import HIGHEST_SNR_DB, Decibels

_Line = tuple[Decibels, ...]
LevelDb = Decibels | _Line | tuple[_Line, ...] | tuple[tuple[_Line, ...], ...] | FilePath


def read_level_db(given: Any, cells: tuple[int, ...]) -> Array:
    """Return the levels in dB, in the shape `cells`. Raise ValueError with the reason if they do not suit it."""
    try:
        levels = _read_file(given) if isinstance(given, Path) else np.array(given, np.float64)
    except ValueError as error:
        raise ValueError(str(error) if isinstance(given, Path) else "should have rows of one length") from None
    if not (np.abs(levels) <= HIGHEST_SNR_DB).all():
        raise ValueError(f"should hold numbers between -{HIGHEST_SNR_DB} and {HIGHEST_SNR_DB} dB, and no NaN")
    try:
        return np.broadcast_to(levels, cells)
    except ValueError:
        by_row = "; for a value in each row, write [[a], [b], ...]" * (levels.shape == cells[:1])
        raise ValueError(
            f"has the shape {list(levels.shape)}, which does not broadcast to the frame's {list(cells)}{by_row}"
        ) from None


def _read_file(path: Path) -> Array:
    if path.suffix.lower() != ".npy":
        raise ValueError(f"should be a list of numbers or a .npy file, not {path.name!r:.60}")
    try:
        with path.open("rb") as file:
            levels = np.lib.format.read_array(file, allow_pickle=False)
    except OSError as error:
        raise ValueError(f"{path} cannot be read: {error.strerror}") from None
    except (ValueError, EOFError):
        raise ValueError(f"{path} is not a .npy file of numbers") from None
    if levels.dtype.kind not in "iuf":
        raise ValueError(f"{path} should hold real numbers in dB, not {levels.dtype}")
    return levels.astype(np.float64)
