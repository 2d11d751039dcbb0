"""Track after detect for several targets: a matched filter, CFAR, and global nearest-neighbour (GNN) assignment.

Each track is a Kalman filter with a track score, the sequential log likelihood ratio of a target against false alarms.
With v the innovation, S its covariance and c the clutter density, the score starts at log(birth density x p_detect /
c), and gains

    for a hit    log(p_detect N(v; 0, S) / c) + strength_weight x log(power / threshold)
    for a miss   log(1 - p_detect)

Each frame also discounts it for `p_death`, as log odds of existence. The assignment maximises the sum of log(1 +
exp(score)), where the textbook's maximises that of the scores.
"""

import math
from typing import NamedTuple

import numpy as np
from pydantic import Field
from scipy.special import chdtri

from tbdrun.arrays import AMPLITUDE, KINEMATIC_SIZE, STATE_SIZE, Array, X, Y
from tbdrun.filters.kernels import association, track_scores
from tbdrun.filters.kernels.assignment import best_assignment
from tbdrun.filters.shared.cfar import CFAR_KEYS, Cfar, CfarSpec, Peaks
from tbdrun.filters.shared.kalman import DetectionKalman
from tbdrun.filters.shared.log_probabilities import log_probability
from tbdrun.filters.shared.several import MultiFilter, MultiTrackSpec, Track
from tbdrun.models.model import Model
from tbdrun.parameters.limits import Rate

_CANDIDATES = 6  # the nearest detections, among which a track chooses
_DROP_BELOW = 3.0  # a track ends when its score is this far under that of a new one
_ENDED = -math.inf  # in place of a track's score
_MIN_CLUTTER = 0.2  # the least clutter density, as a fraction of `cell_pfa`
_MEMORY = 20  # frames in the running mean of the false alarms
_TRACK_AXES = (0, 0, 1, 0)  # of the fields of a `TrackTable`


class TrackTable(NamedTuple):
    """The tracker's tracks."""

    labels: Array
    scores: Array
    means: Array  # (5, tracks)
    covariances: Array  # (tracks, 4, 4)

    def take(self, indices: Array) -> "TrackTable":
        return TrackTable._make(values.take(indices, axis) for values, axis in zip(self, _TRACK_AXES, strict=True))

    def join(self, other: "TrackTable") -> "TrackTable":
        return TrackTable._make(map(np.concatenate, zip(self, other, strict=True), _TRACK_AXES))


_NO_TRACKS = TrackTable(
    np.zeros(0, np.int64), np.zeros(0), np.zeros((STATE_SIZE, 0)), np.zeros((0, KINEMATIC_SIZE, KINEMATIC_SIZE))
)


class CfarGnnFilter(MultiFilter):
    """Track after detect for several targets: CFAR, global nearest-neighbour assignment and Kalman filters."""

    tuning_keys = CFAR_KEYS | {"p_detect": [0.3, 0.5, 0.7, 0.9], "strength_weight": [0.0, 0.5, 1.0, 2.0]}
    uses_snr = False
    takes_uneven_times = True

    class Parameters(MultiTrackSpec, CfarSpec):
        cell_pfa: float = Field(0.01, ge=1e-30, le=0.4, description=CfarSpec.model_fields["cell_pfa"].description)
        matched: bool = Field(True, description=CfarSpec.model_fields["matched"].description)
        p_detect: Rate = Field(0.7, description="Assumed probability that a target is detected in a frame.")
        error: float = Field(
            0.6, gt=0, le=100, description="Assumed standard deviation of a detection's position, in cells."
        )
        strength_weight: float = Field(
            1.0, ge=0, le=100, description="A hit adds this times the log of its power over the threshold to the score."
        )
        gate_probability: Rate = Field(0.999, description="Probability that a track's gate holds its true detection.")

    def __init__(self, parameters: Parameters, model: Model) -> None:
        super().__init__(parameters, model)
        self.cells = cells = math.prod(model.sensor.shape)
        self.cfar = Cfar(parameters, model)
        self.kalman = DetectionKalman(model, parameters.error**2 * np.eye(model.frame.axes))
        self.gate = chdtri(model.frame.axes, 1 - parameters.gate_probability)
        self.log_miss = math.log1p(-parameters.p_detect)
        self.long_axes = np.flatnonzero(np.array(model.sensor.shape) > 1) if cells > 1 else np.arange(1)
        self.births, self.initial = (parameters.area(cells) / cells * mean for mean in (model.p_birth, model.p_initial))
        # A warm-up may begin no track; compile the kernels off the clock.
        peaks = Peaks(
            np.ascontiguousarray(model.sensor.to_cells(model.sensor.centre)), np.ones(1), np.ones(1, np.float32)
        )
        self.start()
        self.estimate_clutter(1)
        self.tracks = self.initiate_tracks(peaks, np.zeros(1), np.arange(1))
        self.update_tracks(peaks, np.zeros(1), np.ones(1, bool))

    def start(self) -> None:
        self.tracks = _NO_TRACKS
        self.next_label = 0
        self.false_alarms = 1.0  # a frame: a running mean, as `cell_pfa` holds only roughly
        self.frames = 0
        self.birth_density = self.births + self.initial  # new targets a cell

    def step(self, frame: Array) -> list[Track]:
        peaks = self.cfar.detect(frame, self.parameters.max_tracks)
        detections = int(np.count_nonzero(peaks.strengths >= 1))
        self.estimate_clutter(detections)
        tracks = self.tracks
        unused = np.ones(peaks.strengths.size, bool)
        if not tracks.labels.size and not unused.size:
            return []
        strength_scores = self.parameters.strength_weight * np.log(np.maximum(peaks.strengths, 1e-30))
        if tracks.labels.size:
            self.update_tracks(peaks, strength_scores[:detections], unused)
        (fresh,) = unused.nonzero()
        if fresh.size:
            tracks = tracks.join(self.initiate_tracks(peaks, strength_scores, fresh))
        count = min(np.count_nonzero(tracks.scores > _ENDED), self.parameters.max_tracks)
        self.tracks = tracks = tracks.take((-tracks.scores).argsort(kind="stable")[:count])
        self.birth_density = max(self.births, 0.01 * self.initial)  # some of the first are always found late
        spreads = np.sqrt(tracks.covariances[:, X, X] + tracks.covariances[:, Y, Y])
        columns = (tracks.labels.tolist(), tracks.scores.tolist(), *tracks.means.tolist(), spreads.tolist())
        return list(map(Track._make, zip(*columns, strict=True)))

    def estimate_clutter(self, detections: int) -> None:
        """Update the clutter density from the detections beyond those that the declared tracks are expected to give."""
        of_targets = self.parameters.p_detect * np.count_nonzero(self.tracks.scores > 0)
        count = max(float(detections - of_targets), 0)
        self.frames += 1
        self.false_alarms += (count - self.false_alarms) / min(self.frames, _MEMORY)
        self.clutter_density = max(self.false_alarms / self.cells, _MIN_CLUTTER * self.parameters.cell_pfa)

    def initiate_tracks(self, peaks: Peaks, strength_scores: Array, chosen: Array) -> TrackTable:
        """Return a new track for each of the peaks with these indices, and for each alias of its velocity."""
        positions = peaks.positions.take(chosen, axis=1)
        scores = self.initial_score() + strength_scores.take(chosen)
        if self.model.frame.wraps:
            positions, sources = self.model.aliases(positions)
            chosen = chosen[sources]
            scores = (scores - np.log(np.bincount(sources)))[sources]
        means = self.kalman.initial_means(positions)
        means[AMPLITUDE] = peaks.amplitudes.take(chosen)
        labels = np.arange(self.next_label, self.next_label + chosen.size)
        self.next_label += labels.size
        return TrackTable(labels, scores, means, self.kalman.initial_covariances(means))

    def update_tracks(self, peaks: Peaks, strength_scores: Array, unused: Array) -> None:
        """Predict, assign and update the tracks in place, and mark those that end.

        `strength_scores` are those of the peaks that are detections. The assigned ones are cleared in `unused`.
        """
        labels, scores, means, covariances = self.tracks
        model, motion, sensor = self.model, self.model.motion, self.model.sensor
        association.predict(means, covariances, labels.size, motion.transition, motion.shift, motion.covariance)
        positions = np.ascontiguousarray(sensor.to_cells(means))
        jacobians = self.kalman.jacobians(means) if self.kalman.is_extended else sensor.jacobian[None]
        log_survival = math.log1p(-min(model.p_death, 0.999))
        track_scores.after_miss(scores, log_probability(model.p_death), log_survival + self.log_miss)

        if strength_scores.size:
            found = self.assign(positions, jacobians, peaks.positions[:, : strength_scores.size], strength_scores)
            predicted = (means, covariances, positions, jacobians, self.kalman.measurement_noise)
            association.update_by_assigned(
                *predicted, peaks.positions, model.frame.periods, peaks.amplitudes, found, unused
            )
        is_kept = scores > min(self.initial_score(), 0) - _DROP_BELOW
        scores[~(is_kept & model.frame.contains(sensor.to_cells(means)))] = _ENDED

    def assign(self, positions: Array, jacobians: Array, detections: Array, strength_scores: Array) -> Array:
        """Return each track's detection, or MISS, as (tracks,), and add the hits to the scores.

        `positions` are the predicted measurements, as (axes, tracks).
        """
        axes, scores = self.long_axes, self.tracks.scores
        near, increments = association.gated_detections(
            self.tracks.covariances,
            positions.take(axes, axis=0),
            jacobians.take(axes, axis=1),
            self.kalman.measurement_noise,  # which is the same on every axis
            detections.take(axes, axis=0),
            self.model.frame.periods.take(axes),
            self.gate,
            _CANDIDATES,
        )
        over_a_miss = math.log(self.parameters.p_detect / self.clutter_density) - self.log_miss
        claims = track_scores.claims(scores, near, increments, strength_scores + over_a_miss)
        found = best_assignment(near, claims, strength_scores.size)
        track_scores.take_hits(scores, near, increments, found)
        return found

    def initial_score(self) -> float:
        """Return the score of a new track, before the term for its strength."""
        return log_probability(max(self.birth_density, 1e-15) * self.parameters.p_detect / self.clutter_density)
