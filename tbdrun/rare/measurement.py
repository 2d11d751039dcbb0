"""The result of importance sampling for one filter.

A result folder keeps it in run.json, so that its tables need none of the method. The fields are that file's keys.
"""

from typing import NamedTuple

from pydantic import BaseModel

LOWEST_PFA = 1e-10
LEAST_TRIALS = 4000  # roughly, of all stages together


class PfaPoint(NamedTuple):
    """A threshold, and its estimated false-alarm probability with a 95% interval."""

    threshold: float
    pfa: float
    pfa_low: float
    pfa_high: float


class PfaResult(BaseModel, frozen=True):
    """The threshold for a wanted false-alarm probability, the estimates at and below it, and their reliability."""

    row: PfaPoint  # at the threshold for the wanted pfa
    threshold_range: tuple[float, float]  # a 95% interval for the threshold that has exactly that pfa
    aimed: float  # the pfa in the trials that set the threshold; below the wanted one where scores tie
    false_tracks: tuple[float, float, float]  # runs of alarms per frame, with a 95% interval
    curve: list[PfaPoint]  # at round values of pfa above the wanted one
    trials: int  # of all stages
    counted_to: float = 1.0  # the lowest pfa that direct counts confirm
    doubt: str | None  # why the estimate is unreliable, as a clause
    late_pfa: tuple[float, float, float] | None = None  # in the second half of a trial, with a 95% interval
    late_false_tracks: tuple[float, float, float] | None = None
    is_rising: bool = False  # whether the rate had yet to level off there

    def achieved_high(self, is_steady: bool, counts_tracks: bool) -> float:
        """Return the upper end of the interval for the rate that was aimed at."""
        late = self.late_false_tracks if counts_tracks else self.late_pfa
        if is_steady and late:
            return late[2]
        return self.false_tracks[2] if counts_tracks else self.row.pfa_high
