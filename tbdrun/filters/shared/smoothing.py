"""Filters that can also give their best whole path, given all the frames."""

from abc import abstractmethod
from typing import Any

from pydantic import Field

from tbdrun.arrays import Array
from tbdrun.filters.base import Filter, FilterSpec
from tbdrun.models.belief import Belief


class SmoothingSpec(FilterSpec):
    smooth: bool = Field(
        False, description="Also give the best whole path, given all the frames. No score or live estimate changes."
    )

    @property
    def smooths(self) -> bool:
        return self.smooth


class SmoothingFilter(Filter):
    """Its `Parameters` extend `SmoothingSpec`. It keeps a history only when told to, as a live one would never end."""

    @classmethod
    @abstractmethod
    def history_bytes(cls, parameters: Any, belief: Belief) -> float:
        """For each frame."""

    @abstractmethod
    def keep_history(self) -> None:
        """From here to the next `restart`."""

    @abstractmethod
    def whole_path(self) -> Array:
        """States (5, frames). As with live estimates there is one for each frame, with a target or without."""
