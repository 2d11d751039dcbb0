"""Track after detect, the usual baseline: CFAR, nearest-neighbour association, M-of-N confirmation and a Kalman filter.

The score is above 0 while a track is confirmed, between -1 and 0 for a tentative track, and below -1 for a peak that is
under the CFAR threshold. Within each of these it rises with the signal, so the ROC is a whole curve.
"""

import math
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from tbdrun.arrays import AMPLITUDE, KINEMATIC_SIZE, STATE_SIZE, Array, X, Y
from tbdrun.filters.base import Estimate
from tbdrun.filters.kernels import association, confirmation
from tbdrun.filters.shared.cfar import CFAR_KEYS, Cfar, CfarSpec, Peaks
from tbdrun.filters.shared.gates import Gates, GatingFilter
from tbdrun.filters.shared.kalman import DetectionKalman
from tbdrun.models.model import Model
from tbdrun.parameters.base import failure
from tbdrun.parameters.limits import Rate

_MAX_TRACKS = 100


class CfarKalmanFilter(GatingFilter):
    """Track after detect: CFAR, gated association, M-of-N confirmation and a Kalman filter."""

    tuning_keys = CFAR_KEYS | {
        "confirm": [[1, 1], [2, 2], [2, 3], [2, 5], [3, 5], [3, 8], [4, 12], [6, 20]],
        "delete_after": [1, 2, 3, 4, 6],
    }
    uses_snr = False
    takes_uneven_times = True

    class Parameters(CfarSpec):
        confirm: tuple[Annotated[int, Field(ge=1)], Annotated[int, Field(ge=1, le=100)]] = Field(
            (2, 3), description="[M, N]: a track is confirmed by M hits in N frames."
        )
        delete_after: int = Field(2, ge=1, le=1000, description="Misses in a row that end a confirmed track.")
        gate_probability: Rate = Field(0.999, description="Probability that a track's gate holds its true detection.")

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
        self.kalman = DetectionKalman(model, np.eye(model.frame.axes) / 12)  # a detection is somewhere within its cell
        self.gate = _gate(parameters.gate_probability, model.frame.axes)
        low, high = model.frame.limits.T.copy()
        self._edges = (low, high)
        self.means = np.zeros((STATE_SIZE, 2 * _MAX_TRACKS))
        self.covariances = np.zeros((2 * _MAX_TRACKS, KINEMATIC_SIZE, KINEMATIC_SIZE))
        self.history = np.zeros((2 * _MAX_TRACKS, confirmation.EVIDENCE + self.frames_allowed))
        # A warm-up may begin no track; compile the kernels off the clock.
        positions = np.ascontiguousarray(model.sensor.to_cells(model.sensor.centre))
        peaks = Peaks(positions, np.ones(1), np.ones(1, np.float32))
        self.start()
        self.initiate_tracks(peaks, np.arange(1))
        self.update_tracks(peaks, np.ones(1, bool))
        self.rank()

    def start(self) -> None:
        self.count = 0  # of tracks, of which the best comes first

    def step(self, frame: Array) -> Estimate:
        peaks = self.cfar.detect(frame, _MAX_TRACKS)
        unused = peaks.strengths >= 1
        if self.count:
            self.update_tracks(peaks, unused)
        (fresh,) = unused.nonzero()
        if fresh.size:
            self.initiate_tracks(peaks, fresh)
        if self.count:
            self.rank()
        if not self.count:
            return self.strongest_peak(peaks)
        spread = math.sqrt(self.covariances[0, X, X] + self.covariances[0, Y, Y])
        return Estimate._make((self.history[0, confirmation.SCORE], *self.means[:, 0].tolist(), math.nan, spread))

    def strongest_peak(self, peaks: Peaks) -> Estimate:
        """Return the estimate of a frame with no track, whose score is below -1."""
        if not peaks.strengths.size:
            return Estimate(-2.0, *self.model.sensor.centre[:, 0])
        state = self.kalman.initial_means(self.model.slowest_alias(peaks.positions[:, :1]))[:, 0]
        state[AMPLITUDE] = peaks.amplitudes[0]
        return Estimate(peaks.strengths[0] - 2, *state.tolist())

    def initiate_tracks(self, peaks: Peaks, chosen: Array) -> None:
        """Start a tentative track at each of the peaks with these indices, and at each alias of its velocity."""
        positions = peaks.positions.take(chosen, axis=1)
        if self.model.frame.wraps:
            positions, sources = (values[..., :_MAX_TRACKS] for values in self.model.aliases(positions))
            chosen = chosen[sources]
        new = slice(self.count, self.count + chosen.size)
        self.count = new.stop
        means = self.kalman.initial_means(positions)
        means[AMPLITUDE] = peaks.amplitudes.take(chosen)
        self.means[:, new] = means
        self.covariances[new] = self.kalman.initial_covariances(means)
        self.history[new] = 0
        self.history[new, -1] = np.log1p(peaks.strengths.take(chosen))

    def predict_tracks(self, means: Array, covariances: Array) -> tuple[Array, Array]:
        """Predict the tracks in place, and return their positions in the frame and the Jacobians of those."""
        motion, sensor = self.model.motion, self.model.sensor
        association.predict(means, covariances, self.count, motion.transition, motion.shift, motion.covariance)
        means = means[:, : self.count]
        jacobians = self.kalman.jacobians(means) if self.kalman.is_extended else sensor.jacobian[None]
        return np.ascontiguousarray(sensor.to_cells(means)), jacobians

    def update_tracks(self, peaks: Peaks, unused: Array) -> None:
        """Predict each track, and give it a detection or a miss. Those detections are cleared in `unused`."""
        positions, jacobians = self.predict_tracks(self.means, self.covariances)
        predicted = (self.means, self.covariances, positions, jacobians, self.kalman.measurement_noise)
        found = association.update_by_nearest(*predicted, peaks.positions, unused, self.gate, self.model.frame.periods)
        allowed = (self.frames_allowed - self.hits_needed, self.parameters.delete_after - 1)
        confirmation.record_hits(
            self.means, self.history, found, peaks.strengths, peaks.amplitudes, positions, *self._edges, *allowed
        )

    def rank(self) -> None:
        """Confirm, score and delete tracks, and put the best first."""
        covariances = self.covariances.reshape(2 * _MAX_TRACKS, -1)
        self.count = confirmation.rank(self.means, covariances, self.history, self.count, self.hits_needed, _MAX_TRACKS)

    def gates(self) -> Gates | None:
        if not self.count:
            return None
        means, covariances = self.means.copy(), self.covariances[: self.count].copy()
        positions, jacobians = self.predict_tracks(means, covariances)
        shapes = association.gate_shapes(covariances, jacobians, self.kalman.measurement_noise, self.gate)
        per_evidence = -math.log(self.parameters.cell_pfa)
        return Gates(positions, shapes, confirmation.run_ratios(self.history, self.count, per_evidence))


def _gate(probability: float, axes: int) -> float:
    """Return the gate on the squared Mahalanobis distance: the chi-squared quantile with `axes` degrees of freedom."""
    if axes == 2:
        return -2 * math.log(1 - probability)
    from scipy.special import chdtri  # slow to import, and the usual case above needs none of it

    return float(chdtri(axes, 1 - probability))
