"""What weighted trials say of one filter. A result folder keeps it, so that its tables need none of the method."""

from typing import NamedTuple

from pydantic import BaseModel

LOWEST_PFA = 1e-10


class Row(NamedTuple):
    threshold: float
    pfa: float
    pfa_low: float
    pfa_high: float


class Measurement(BaseModel, frozen=True):
    row: Row  # of the threshold for the wanted rate
    threshold_range: tuple[float, float]  # a 95% interval for the threshold that has just that rate
    aimed: float  # the rate in the trials that set the threshold; below the wanted one where scores tie
    false_tracks: tuple[float, float, float]  # with its interval
    curve: list[Row]  # at round rates above the wanted one
    trials: int  # of all stages
    counted_to: float = 1.0  # the lowest rate that direct counts confirm
    doubt: str | None  # why the rate is unreliable, as a clause
