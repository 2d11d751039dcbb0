"""Keeping the bright movers of a star field out of what a step learns or rejects."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from tbdrun.arrays import Array
from tbdrun.recordings.cleaning.stack import Stack


def mover_cells(stack: Stack, number: int) -> Array:
    """Return the flat indices (n,) of the cells that the protected movers cover in a frame."""
    if not (stack.field and stack.movers):
        return np.zeros(0, int)
    positions = np.array([mover.path[number] for mover in stack.movers])
    positions = positions if stack.is_registered else stack.field.pointing.on_detector(positions, number)
    return disc_cells(stack.frames.shape[1:], positions, np.array([mover.radius for mover in stack.movers]))


def disc_cells(shape: tuple[int, ...], centres: Array, radii: Array) -> Array:
    """Return the flat indices of the cells of an image that lie in discs. The centres (n,) are column + j row."""
    reach = math.ceil(radii.max(initial=0))
    steps = np.arange(-reach, reach + 1)
    centres = centres[:, None, None]
    rows, columns = np.rint(centres.imag).astype(int) + steps[:, None], np.rint(centres.real).astype(int) + steps
    is_inside = (rows >= 0) & (rows < shape[0]) & (columns >= 0) & (columns < shape[1])
    is_near = np.abs(columns + 1j * rows - centres) < radii[:, None, None]
    return np.asarray((rows * shape[1] + columns)[is_inside & is_near])


@contextmanager
def movers_hidden(stack: Stack) -> Iterator[None]:
    """Set the movers' cells to NaN inside the block, and put their values back after it."""
    hidden = []
    for number, frame in enumerate(stack.frames if stack.movers else ()):
        cells = mover_cells(stack, number)
        hidden.append((frame, cells, frame.take(cells)))
        frame.flat[cells] = np.nan
    yield
    for frame, cells, values in hidden:
        frame.flat[cells] = values
