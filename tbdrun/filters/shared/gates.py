"""Trackers that can say where they will look for their next detections."""

from abc import abstractmethod
from typing import NamedTuple

from tbdrun.arrays import Array
from tbdrun.filters.base import Filter


class Gates(NamedTuple):
    """An ellipsoid in the next frame for each track."""

    centres: Array  # (axes, tracks)
    shapes: Array  # (tracks, axes, axes), lower triangles, each of which turns the unit ball into the gate
    log_weights: Array  # (tracks,): how promising a place in each is


class GatingFilter(Filter):
    """Its estimate shows only its best track, so decoys are aimed at its gates instead."""

    @abstractmethod
    def gates(self) -> Gates | None:
        """After the last frame. None if there is no track."""
