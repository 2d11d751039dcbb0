"""Searching for neighbours among positions in a frame."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from tbdrun.arrays import Array
from tbdrun.models.frame import FrameGeometry


def kd_tree(frame: FrameGeometry, positions: Array, units: Any = 1.0) -> KDTree:
    """Return a tree of positions (axes, n), in `units` (axes,) of cells, that sees across the frame's seams."""
    points = positions.T / units
    if not frame.wraps:
        return KDTree(points)
    periods = frame.periods / units
    for axis in np.flatnonzero(periods):
        points[:, axis] = points[:, axis] % periods[axis] % periods[axis]  # the first can round up to the period
    return KDTree(points, boxsize=periods)
