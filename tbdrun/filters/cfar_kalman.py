"""Track after detect, the usual opponent: CFAR, gated association, M-of-N confirmation and a Kalman filter.

The score is above 0 while a track is confirmed, between -1 and 0 for a tentative track, and below -1 for a peak
that is under the CFAR threshold. Within each of these it rises with the signal, so the ROC is a whole curve.
"""

import math
from typing import Annotated, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from tbdrun.arrays import AMPLITUDE, Array, X, Y
from tbdrun.filters.base import Estimate, Filter
from tbdrun.filters.kernels.association import MISS, correct_by_nearest
from tbdrun.filters.shared.cfar import Cfar, CfarSpec, Peaks
from tbdrun.filters.shared.kalman import CellKalman
from tbdrun.models.model import Model
from tbdrun.parameters.base import failure
from tbdrun.parameters.limits import Rate

_MOST_TRACKS = 100


class Tracks(NamedTuple):
    """Side by side, since a low CFAR threshold keeps dozens alive."""

    means: Array  # (tracks, 5)
    covariances: Array
    recent: Array  # (tracks, N): log(1 + strength) of the last N frames, with 0 for a miss
    confirmed: Array
    misses: Array  # in a row

    def take(self, chosen: Array) -> "Tracks":
        return Tracks._make(values.take(chosen, axis=0) for values in self)

    def scores(self) -> Array:
        evidence = self.recent.sum(axis=1)
        return np.asarray(np.where(self.confirmed, evidence + 0.01, -1 / (1 + evidence)))


class CfarKalmanFilter(Filter):
    """Track after detect: CFAR, gated association, M-of-N confirmation and a Kalman filter."""

    uses_snr = False
    takes_uneven_times = True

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
        self.gate = _gate(parameters.gate_probability, model.frame.axes)
        # A warm-up may begin no track; compile the kernel off the clock.
        peaks = Peaks(np.ascontiguousarray(model.sensor.to_cells(model.sensor.centre)), np.ones(1), np.ones(1))
        self.follow(self.begin(peaks, np.ones(1, bool)), peaks, np.ones(1, bool))

    def start(self) -> None:
        self.tracks: Tracks | None = None  # the best first

    def step(self, frame: Array) -> Estimate:
        peaks = self.cfar.detect(frame, _MOST_TRACKS)
        unused = peaks.strengths >= 1
        tracks = self.follow(self.tracks, peaks, unused) if self.tracks else None
        if unused.any():
            begun = self.begin(peaks, unused)
            tracks = Tracks._make(map(np.concatenate, zip(tracks, begun, strict=True))) if tracks else begun
        if tracks is None:
            self.tracks = None
            return self.without_tracks(peaks)

        tracks.confirmed[(tracks.recent > 0).sum(axis=1) >= self.hits_needed] = True
        scores = tracks.scores()
        order = (-scores).argsort(kind="stable")[:_MOST_TRACKS]
        self.tracks = tracks.take(order)
        best = order[0]
        spread = math.sqrt(tracks.covariances[best, X, X] + tracks.covariances[best, Y, Y])
        return Estimate._make((scores[best], *tracks.means[best], math.nan, spread))

    def without_tracks(self, peaks: Peaks) -> Estimate:
        if not peaks.strengths.size:
            return Estimate(-2.0, *self.model.sensor.centre[:, 0])
        state = self.kalman.begin(peaks.cells[:, :1])[:, 0]
        state[AMPLITUDE] = peaks.amplitudes[0]
        return Estimate(peaks.strengths[0] - 2, *state)

    def begin(self, peaks: Peaks, chosen: Array) -> Tracks:
        means = self.kalman.begin(peaks.cells[:, chosen])
        means[AMPLITUDE] = peaks.amplitudes[chosen]
        count = means.shape[1]
        recent = np.zeros((count, self.frames_allowed))
        recent[:, -1] = np.log1p(peaks.strengths[chosen])
        return Tracks(
            means.T, self.kalman.first_covariances(means), recent, np.zeros(count, bool), np.zeros(count, int)
        )

    def follow(self, tracks: Tracks, peaks: Peaks, unused: Array) -> Tracks | None:
        """The tracks that live on, each with a detection or a miss. Those detections are no longer `unused`."""
        means = tracks.means.T.copy()
        covariances = self.kalman.predict(means, tracks.covariances)
        places = np.ascontiguousarray(self.model.sensor.to_cells(means))
        slopes = self.kalman.slopes(means)
        found = correct_by_nearest(
            means, covariances, places, slopes, self.kalman.error, peaks.cells, unused, self.gate
        )
        hit = found != MISS
        found = found[hit]
        means[AMPLITUDE, hit] += (peaks.amplitudes[found] - means[AMPLITUDE, hit]) / 2
        recent = np.zeros(tracks.recent.shape)
        recent[:, :-1] = tracks.recent[:, 1:]
        recent[hit, -1] = np.log1p(peaks.strengths[found])
        misses = np.where(hit, 0, tracks.misses + 1)
        allowed = np.where(tracks.confirmed, self.parameters.delete_after - 1, self.frames_allowed - self.hits_needed)
        lives = hit | ((misses <= allowed) & self.model.sensor.contains(places))
        kept = lives.nonzero()[0]
        return Tracks(means.T, covariances, recent, tracks.confirmed, misses).take(kept) if kept.size else None


def _gate(probability: float, axes: int) -> float:
    """The quantile of a squared distance."""
    if axes == 2:
        return -2 * math.log(1 - probability)
    from scipy.special import chdtri  # slow to import, and the usual case above needs none of it

    return float(chdtri(axes, 1 - probability))
