"""Track after detect, the usual opponent: CFAR, gated association, M-of-N confirmation and a Kalman filter.

The score is above 0 while a track is confirmed, between -1 and 0 for a tentative track, and below -1 for a peak
that is under the CFAR threshold. Within each of these it rises with the signal, so the ROC is a whole curve.
"""

import math
from collections import deque
from dataclasses import dataclass
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from tbdrun.arrays import AMPLITUDE, KINEMATIC, Array, X, Y
from tbdrun.filters.base import Estimate, Filter
from tbdrun.filters.shared.cfar import Cfar, CfarSpec, Peaks
from tbdrun.filters.shared.kalman import CellKalman
from tbdrun.models.model import Model
from tbdrun.parameters.base import failure
from tbdrun.parameters.limits import Rate

_MOST_TRACKS = 100


@dataclass
class Track:
    mean: Array
    covariance: Array
    recent: deque[float]  # log(1 + strength) of the last N frames, with 0 for a miss
    confirmed: bool = False
    misses: int = 0

    @property
    def score(self) -> float:
        evidence = sum(self.recent)
        return evidence + 0.01 if self.confirmed else -1 / (1 + evidence)


class CfarKalmanFilter(Filter):
    """Track after detect: CFAR, gated association, M-of-N confirmation and a Kalman filter."""

    uses_snr = False

    class Parameters(CfarSpec):
        confirm: tuple[Annotated[int, Field(ge=1)], Annotated[int, Field(ge=1, le=100)]] = Field(
            (2, 3), description="[M, N]: a track is confirmed by M hits in N frames."
        )
        delete_after: int = Field(2, ge=1, le=1000, description="Misses in a row that end a confirmed track.")
        gate_probability: Rate = Field(0.999, description="Chance that a track's gate holds its true detection.")

        @model_validator(mode="after")
        def _check_confirm(self) -> Self:
            hits, frames = self.confirm
            if hits > frames:
                raise failure([(("confirm",), "asks for more hits than frames; write [M, N] with M at most N")])
            return self

    def __init__(self, parameters: Parameters, model: Model) -> None:
        super().__init__(parameters, model)
        self.hits_needed, self.frames_allowed = parameters.confirm
        self.cfar = Cfar(parameters, model)
        self.kalman = CellKalman(model, np.eye(model.frame.axes) / 12)  # a detection is somewhere within its cell
        self.gate = -2 * math.log(1 - parameters.gate_probability)

    def start(self) -> None:
        self.tracks: list[Track] = []

    def step(self, frame: Array) -> Estimate:
        peaks = self.cfar.detect(frame, _MOST_TRACKS)
        unused = peaks.strengths >= 1
        for track in self.tracks:  # the best track chooses first
            track.covariance = self.kalman.predict(track.mean, track.covariance)
            self.update(track, peaks, unused)
        self.tracks = [track for track in self.tracks if self.lives(track)]
        self.tracks += [self.begin(peaks, index) for index in np.flatnonzero(unused)]
        for track in self.tracks:
            track.confirmed |= sum(map(bool, track.recent)) >= self.hits_needed
        self.tracks = sorted(self.tracks, key=lambda track: -track.score)[:_MOST_TRACKS]

        if self.tracks:
            best = self.tracks[0]
            spread = math.sqrt(best.covariance[X, X] + best.covariance[Y, Y])
            return Estimate._make((best.score, *best.mean[:, 0], math.nan, spread))
        if peaks.strengths.size:
            return Estimate(peaks.strengths[0] - 2, *self.begin(peaks, 0).mean[:, 0])
        return Estimate(-2.0, *self.model.sensor.centre[:, 0])

    def begin(self, peaks: Peaks, index: Any) -> Track:
        mean = self.kalman.begin(peaks.cells[:, [index]])
        mean[AMPLITUDE] = peaks.amplitudes[index]
        recent = deque([math.log1p(peaks.strengths[index])], self.frames_allowed)
        return Track(mean, self.kalman.first_covariance, recent)

    def update(self, track: Track, peaks: Peaks, unused: Array) -> None:
        """Give the track the nearest unused detection inside its gate, or a miss."""
        residuals = peaks.cells - self.model.sensor.to_cells(track.mean)
        distances = (residuals * np.linalg.solve(self.kalman.innovation(track.covariance), residuals)).sum(axis=0)
        inside = np.flatnonzero(unused & (distances <= self.gate))
        if not inside.size:
            track.misses += 1
            track.recent.append(0.0)
            return
        nearest = inside[distances[inside].argmin()]
        unused[nearest] = False
        track.misses = 0
        gain, track.covariance = self.kalman.correct(track.covariance)
        track.mean[KINEMATIC, 0] += gain @ residuals[:, nearest]
        track.mean[AMPLITUDE] += (peaks.amplitudes[nearest] - track.mean[AMPLITUDE]) / 2
        track.recent.append(math.log1p(peaks.strengths[nearest]))

    def lives(self, track: Track) -> bool:
        allowed = self.parameters.delete_after - 1 if track.confirmed else self.frames_allowed - self.hits_needed
        sensor = self.model.sensor
        in_view = track.misses == 0 or bool(sensor.contains(sensor.to_cells(track.mean))[0])
        return bool(track.misses <= allowed and in_view)
