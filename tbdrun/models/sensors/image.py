"""An image, or a line of cells, with the signal A exp(-d² / 2 blur²) at a distance d from the target."""

from collections.abc import Iterator

import numpy as np
from pydantic import Field

from tbdrun.arrays import Array, X, Y
from tbdrun.models.belief import Belief
from tbdrun.models.sensors.base import PeriodicRow, PsfSigma
from tbdrun.models.sensors.shared.receiver import ReceiverSensor, ReceiverSpec
from tbdrun.parameters.base import Problem


class ImageSensor(ReceiverSensor):
    """An image of a point target with a Gaussian point spread function (PSF). `x` counts columns and `y` rows."""

    cells_are_position = True

    class Parameters(ReceiverSpec):
        blur: PsfSigma | tuple[PsfSigma, PsfSigma] = Field(
            0.7, description="Sigma of the point spread function (PSF) in cells: one value, or [rows, columns]."
        )

        @property
        def periodic_rows(self) -> tuple[PeriodicRow, ...]:
            axes = zip((X, Y), (self.cells or ())[::-1], self.wrapping_axes[::-1], strict=False)
            return tuple(PeriodicRow(row, -0.5, cells) for row, cells, wraps in axes if wraps)

    @classmethod
    def find_conflicts(cls, parameters: Parameters, belief: Belief) -> Iterator[Problem]:
        if parameters.state_axes == 1 and isinstance(parameters.blur, tuple):
            yield ("blur",), "has two values, but `cells` has one axis"

    @classmethod
    def finest_detail(cls, parameters: Parameters) -> float:
        return parameters.mean_sigma if parameters.is_tapered else float(np.min(parameters.blur))

    def __init__(self, parameters: Parameters) -> None:
        super().__init__(parameters)
        self.widths = np.full(len(self.shape), parameters.blur)

    def coordinates(self, states: Array) -> tuple[Array, Array]:
        return states[Y], states[X]
