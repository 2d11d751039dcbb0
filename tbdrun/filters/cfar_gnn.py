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
from scipy import sparse
from scipy.special import chdtri

from tbdrun.arrays import AMPLITUDE, KINEMATIC, Array, X, Y
from tbdrun.filters.shared import kalman
from tbdrun.filters.shared.cfar import CFAR_KEYS, Cfar, CfarSpec, Peaks
from tbdrun.filters.shared.log_probabilities import log_probability
from tbdrun.filters.shared.neighbours import kd_tree
from tbdrun.filters.shared.several import MultiFilter, MultiTrackSpec, Track
from tbdrun.models.model import Model
from tbdrun.parameters.limits import Rate

_CANDIDATES = 6  # the nearest detections, among which a track chooses
_DROP_BELOW = 3.0  # a track ends when its score is this far under that of a new one
_MIN_CLUTTER = 0.2  # the least clutter density, as a fraction of `cell_pfa`
_MEMORY = 20  # frames in the running mean of the false alarms


class TrackTable(NamedTuple):
    """The tracker's tracks, with a row of each array for each."""

    labels: Array
    scores: Array
    means: Array  # (tracks, 5)
    covariances: Array

    def take(self, chosen: Array) -> "TrackTable":
        return TrackTable._make(values[chosen] for values in self)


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
        self.kalman = kalman.DetectionKalman(model, parameters.error**2 * np.eye(model.frame.axes))
        self.gate = chdtri(model.frame.axes, 1 - parameters.gate_probability)
        self.is_long = np.array(model.sensor.shape) > 1  # the axes that measure anything
        self.births, self.initial = (parameters.area(cells) / cells * mean for mean in (model.p_birth, model.p_initial))

    def start(self) -> None:
        self.tracks: TrackTable | None = None
        self.next_label = 0
        self.false_alarms = 1.0  # a frame: a running mean, as `cell_pfa` holds only roughly
        self.frames = 0
        self.birth_density = self.births + self.initial  # new targets a cell

    def step(self, frame: Array) -> list[Track]:
        peaks = self.cfar.detect(frame, self.parameters.max_tracks)
        self.estimate_clutter(peaks)
        unused = np.ones(peaks.strengths.size, bool)
        parts = [self.update_tracks(self.tracks, peaks, unused)] if self.tracks else []
        parts += [self.initiate_tracks(peaks, unused)] if unused.any() else []
        if not parts:
            return []
        tracks = TrackTable._make(map(np.concatenate, zip(*parts, strict=True)))
        tracks = tracks.take(np.argsort(-tracks.scores, kind="stable")[: self.parameters.max_tracks])
        self.tracks = tracks if tracks.labels.size else None
        self.birth_density = max(self.births, 0.01 * self.initial)  # some of the first are always found late
        spreads = np.sqrt(tracks.covariances[:, X, X] + tracks.covariances[:, Y, Y])
        return list(map(Track, *(one.tolist() for one in (tracks.labels, tracks.scores, *tracks.means.T, spreads))))

    def estimate_clutter(self, peaks: Peaks) -> None:
        """Update the clutter density from the detections beyond those that the declared tracks are expected to give."""
        of_targets = self.parameters.p_detect * np.count_nonzero(self.tracks.scores > 0) if self.tracks else 0
        count = max(float(np.count_nonzero(peaks.strengths >= 1) - of_targets), 0)
        self.frames += 1
        self.false_alarms += (count - self.false_alarms) / min(self.frames, _MEMORY)
        self.clutter_density = max(self.false_alarms / self.cells, _MIN_CLUTTER * self.parameters.cell_pfa)

    def initiate_tracks(self, peaks: Peaks, chosen: Array) -> TrackTable:
        """Return a new track for each peak in the mask `chosen`, and for each alias of its velocity."""
        positions, sources = self.model.aliases(peaks.positions[:, chosen])
        chosen = np.flatnonzero(chosen)[sources]
        means = self.kalman.initial_means(positions)
        means[AMPLITUDE] = peaks.amplitudes[chosen]
        labels = self.next_label + np.arange(means.shape[1])
        self.next_label += labels.size
        scores = self.initial_score() + self.strength_scores(peaks)[chosen] - np.log(np.bincount(sources))[sources]
        return TrackTable(labels, scores, means.T, self.kalman.initial_covariances(means))

    def update_tracks(self, tracks: TrackTable, peaks: Peaks, unused: Array) -> TrackTable:
        """Predict, assign and update, and return the tracks that survive. Their detections are cleared in `unused`."""
        means = tracks.means.T.copy()
        covariances = self.kalman.predict(means, tracks.covariances)
        positions = self.model.sensor.to_cells(means)
        jacobians = self.kalman.jacobians(means)
        innovation_covariances = kalman.innovation_covariance(covariances, jacobians, self.kalman.measurement_noise)
        log_survival = math.log1p(-min(self.model.p_death, 0.999))
        scores = tracks.scores + log_survival - np.logaddexp(0, tracks.scores + log_probability(self.model.p_death))
        log_miss = math.log1p(-self.parameters.p_detect)

        hit, found, increments = self.assign(scores, positions, innovation_covariances, peaks, log_miss)
        unused[found] = False
        scores += log_miss
        scores[hit] += increments

        gains, covariances[hit] = kalman.update(covariances[hit], jacobians[hit], innovation_covariances[hit])
        innovations = self.model.frame.difference(peaks.positions[:, found], positions[:, hit])
        means[KINEMATIC, hit] += np.einsum("nij,jn->in", gains, innovations)
        means[AMPLITUDE, hit] += (peaks.amplitudes[found] - means[AMPLITUDE, hit]) / 4

        is_kept = scores > min(self.initial_score(), 0) - _DROP_BELOW
        is_kept &= self.model.frame.contains(self.model.sensor.to_cells(means))
        return TrackTable(tracks.labels, scores, means.T, covariances).take(is_kept)

    def assign(
        self, scores: Array, positions: Array, innovation_covariances: Array, peaks: Peaks, log_miss: float
    ) -> tuple[Array, Array, Array]:
        """Return the tracks with a hit, their detections, and what each adds to its score over a miss, all as (hits,).

        `positions` are the predicted measurements, as (axes, tracks).
        """
        count = int(np.count_nonzero(peaks.strengths >= 1))
        if not count:
            return np.zeros(0, int), np.zeros(0, int), np.zeros(0)
        detections = peaks.positions[:, :count]
        _, near = kd_tree(self.model.frame, detections).query(positions.T, range(1, min(_CANDIDATES, count) + 1))
        innovations = self.model.frame.difference(detections[:, near], positions[..., None])
        innovations = innovations.transpose(1, 2, 0)[..., self.is_long]
        covariances = innovation_covariances[:, self.is_long][:, :, self.is_long]
        distances = np.einsum("nki,nij,nkj->nk", innovations, np.linalg.inv(covariances), innovations)
        log_densities = -(distances + np.linalg.slogdet(2 * np.pi * covariances)[1][:, None]) / 2
        log_ratios = log_densities + math.log(self.parameters.p_detect / self.clutter_density)
        increments = log_ratios + self.strength_scores(peaks)[near] - log_miss
        # The rise in log(1 + odds), so that a track that is unlikely to exist has little claim on a detection.
        after_miss = (scores + log_miss)[:, None]
        claims = np.logaddexp(0, after_miss + increments) - np.logaddexp(0, after_miss)
        rows, choices = np.nonzero((distances < self.gate) & (increments > 0))

        tracks = np.arange(scores.size)  # each also has a column of its own, for a miss
        benefits = np.r_[1 + claims[rows, choices], np.ones(tracks.size)]
        links = (np.r_[rows, tracks].astype(np.int32), np.r_[near[rows, choices], count + tracks].astype(np.int32))
        graph = sparse.csr_array((benefits, links), shape=(tracks.size, count + tracks.size))
        _, taken = sparse.csgraph.min_weight_full_bipartite_matching(graph, maximize=True)
        hit, choice = np.nonzero(near == taken[:, None])
        return hit, taken[hit], increments[hit, choice]

    def initial_score(self) -> float:
        """Return the score of a new track, before the term for its strength."""
        return log_probability(max(self.birth_density, 1e-15) * self.parameters.p_detect / self.clutter_density)

    def strength_scores(self, peaks: Peaks) -> Array:
        """Return what each peak's power adds to a track's score, as (peaks,)."""
        return np.asarray(self.parameters.strength_weight * np.log(np.maximum(peaks.strengths, 1e-30)))
