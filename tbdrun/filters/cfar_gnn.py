"""Track after detect for several targets: a matched filter, CFAR, and global nearest-neighbour assignment.

A track's score is the sequential log ratio of Sittler (1964): target against false alarms, from its hits and misses.
The assignment is the one that raises the sum of the tracks' scores most.
"""

import math
from typing import NamedTuple

import numpy as np
from pydantic import Field
from scipy import sparse
from scipy.spatial import KDTree
from scipy.special import chdtri

from tbdrun.arrays import AMPLITUDE, KINEMATIC, Array, X, Y
from tbdrun.filters.shared.cfar import Cfar, CfarSpec, Peaks
from tbdrun.filters.shared.chances import log_chance
from tbdrun.filters.shared.kalman import CellKalman
from tbdrun.filters.shared.several import MultiFilter, SeveralSpec, Track
from tbdrun.models.model import Model
from tbdrun.parameters.limits import Rate

_CANDIDATES = 6  # the nearest detections, among which a track chooses
_DROP_BELOW = 3.0  # a track ends when its score is this far under that of a new one
_FEWEST_PEAKS = 0.2  # for each cell above the threshold
_MEMORY = 20  # frames


class Tracks(NamedTuple):
    labels: Array
    scores: Array
    means: Array  # (tracks, 5)
    covariances: Array

    def take(self, chosen: Array) -> "Tracks":
        return Tracks._make(values[chosen] for values in self)


class CfarGnnFilter(MultiFilter):
    """Track after detect for several targets: CFAR, global nearest-neighbour assignment and Kalman filters."""

    uses_snr = False
    takes_uneven_times = True

    class Parameters(SeveralSpec, CfarSpec):
        cell_pfa: float = Field(0.01, ge=1e-30, le=0.4, description=CfarSpec.model_fields["cell_pfa"].description)
        matched: bool = Field(True, description=CfarSpec.model_fields["matched"].description)
        p_detect: Rate = Field(0.7, description="Assumed chance that a target is detected in a frame.")
        error: float = Field(0.6, gt=0, le=100, description="Assumed deviation of a detection's place, in cells.")
        strength_weight: float = Field(
            1.0, ge=0, le=100, description="A hit adds this times the log of its power over the threshold to the score."
        )
        gate_probability: Rate = Field(0.999, description="Chance that a track's gate holds its true detection.")

    def __init__(self, parameters: Parameters, model: Model) -> None:
        super().__init__(parameters, model)
        cells = math.prod(model.sensor.shape)
        self.cfar = Cfar(parameters, model)
        self.kalman = CellKalman(model, parameters.error**2 * np.eye(model.frame.axes))
        self.gate = chdtri(model.frame.axes, 1 - parameters.gate_probability)
        self.cells = cells
        self.is_long = np.array(model.sensor.shape) > 1
        self.births, self.initial = (parameters.area(cells) / cells * mean for mean in (model.p_birth, model.p_initial))

    def start(self) -> None:
        self.tracks: Tracks | None = None
        self.next_label = 0
        self.false_alarms = 1.0  # a frame: a running mean, as `cell_pfa` holds only roughly
        self.frames = 0
        self.due = self.births + self.initial  # new targets a cell

    def step(self, frame: Array) -> list[Track]:
        peaks = self.cfar.detect(frame, self.parameters.max_tracks)
        self.count_false_alarms(peaks)
        unused = np.ones(peaks.strengths.size, bool)
        parts = [self.follow(self.tracks, peaks, unused)] if self.tracks else []
        parts += [self.begin(peaks, unused)] if unused.any() else []
        if not parts:
            return []
        tracks = Tracks._make(map(np.concatenate, zip(*parts, strict=True)))
        tracks = tracks.take(np.argsort(-tracks.scores, kind="stable")[: self.parameters.max_tracks])
        self.tracks = tracks if tracks.labels.size else None
        self.due = max(self.births, 0.01 * self.initial)  # some of the first are always found late
        spreads = np.sqrt(tracks.covariances[:, X, X] + tracks.covariances[:, Y, Y])
        return list(map(Track, *(one.tolist() for one in (tracks.labels, tracks.scores, *tracks.means.T, spreads))))

    def count_false_alarms(self, peaks: Peaks) -> None:
        """The detections beyond those that the declared tracks are expected to give."""
        of_targets = self.parameters.p_detect * np.count_nonzero(self.tracks.scores > 0) if self.tracks else 0
        count = max(float(np.count_nonzero(peaks.strengths >= 1) - of_targets), 0)
        self.frames += 1
        self.false_alarms += (count - self.false_alarms) / min(self.frames, _MEMORY)
        self.clutter = max(self.false_alarms / self.cells, _FEWEST_PEAKS * self.parameters.cell_pfa)

    def begin(self, peaks: Peaks, chosen: Array) -> Tracks:
        means = self.kalman.begin(peaks.cells[:, chosen])
        means[AMPLITUDE] = peaks.amplitudes[chosen]
        labels = self.next_label + np.arange(means.shape[1])
        self.next_label += labels.size
        scores = self.first_score() + self.strength_scores(peaks)[chosen]
        return Tracks(labels, scores, means.T, self.kalman.first_covariances(means))

    def follow(self, tracks: Tracks, peaks: Peaks, unused: Array) -> Tracks:
        """The tracks that live on, each with a detection or a miss. Those detections are no longer `unused`."""
        means = tracks.means.T.copy()
        covariances = self.kalman.predict(means, tracks.covariances)
        places = self.model.sensor.to_cells(means)
        slopes = self.kalman.slopes(means)
        innovations = slopes @ covariances @ slopes.swapaxes(1, 2) + self.kalman.error
        lives = math.log1p(-min(self.model.p_death, 0.999))
        scores = tracks.scores + lives - np.logaddexp(0, tracks.scores + log_chance(self.model.p_death))
        missed = math.log1p(-self.parameters.p_detect)

        hit, found, gains = self.assign(scores, places.T, innovations, peaks, missed)
        unused[found] = False
        scores += missed
        scores[hit] += gains
        weights = covariances[hit] @ slopes[hit].swapaxes(1, 2) @ np.linalg.inv(innovations[hit])
        means[KINEMATIC, hit] += np.einsum("nij,jn->in", weights, peaks.cells[:, found] - places[:, hit])
        means[AMPLITUDE, hit] += (peaks.amplitudes[found] - means[AMPLITUDE, hit]) / 4
        covariances[hit] -= weights @ slopes[hit] @ covariances[hit]
        is_kept = scores > min(self.first_score(), 0) - _DROP_BELOW
        is_kept &= self.model.sensor.contains(self.model.sensor.to_cells(means))
        return Tracks(tracks.labels, scores, means.T, covariances).take(is_kept)

    def assign(
        self, scores: Array, places: Array, innovations: Array, peaks: Peaks, missed: float
    ) -> tuple[Array, Array, Array]:
        """The tracks with a hit, their detections, and what each adds to its score over a miss."""
        count = int(np.count_nonzero(peaks.strengths >= 1))
        if not count:
            return np.zeros(0, int), np.zeros(0, int), np.zeros(0)
        detections = peaks.cells.T[:count]
        _, near = KDTree(detections).query(places, range(1, min(_CANDIDATES, count) + 1))
        residuals = (detections[near] - places[:, None])[..., self.is_long]
        spreads = innovations[:, self.is_long][:, :, self.is_long]
        squares = np.einsum("nki,nij,nkj->nk", residuals, np.linalg.inv(spreads), residuals)
        densities = -(squares + np.linalg.slogdet(2 * np.pi * spreads)[1][:, None]) / 2
        gains = (
            densities + math.log(self.parameters.p_detect / self.clutter) + self.strength_scores(peaks)[near] - missed
        )
        # A track that is unlikely to exist has little claim: this is the rise in the log of 1 + its odds.
        claims = np.logaddexp(0, (scores + missed)[:, None] + gains) - np.logaddexp(0, scores + missed)[:, None]
        rows, choices = np.nonzero((squares < self.gate) & (gains > 0))

        everyone = np.arange(len(places))  # each also has a miss of its own
        worth = np.r_[1 + claims[rows, choices], np.ones(everyone.size)]
        links = (np.r_[rows, everyone].astype(np.int32), np.r_[near[rows, choices], count + everyone].astype(np.int32))
        graph = sparse.csr_array((worth, links), shape=(everyone.size, count + everyone.size))
        _, taken = sparse.csgraph.min_weight_full_bipartite_matching(graph, maximize=True)
        hit, choice = np.nonzero(near == taken[:, None])
        return hit, taken[hit], gains[hit, choice]

    def first_score(self) -> float:
        return log_chance(max(self.due, 1e-15) * self.parameters.p_detect / self.clutter)

    def strength_scores(self, peaks: Peaks) -> Array:
        return np.asarray(self.parameters.strength_weight * np.log(np.maximum(peaks.strengths, 1e-30)))
