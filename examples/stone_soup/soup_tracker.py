"""An opponent from another project: Stone Soup's global nearest-neighbour tracker, behind a threshold.

It takes images in Gaussian noise, and needs `pip install stonesoup`.
"""

from datetime import datetime, timedelta

import numpy as np
from pydantic import Field
from scipy import ndimage
from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
from stonesoup.deleter.time import UpdateTimeStepsDeleter
from stonesoup.hypothesiser.distance import DistanceHypothesiser
from stonesoup.initiator.simple import SimpleMeasurementInitiator
from stonesoup.measures import Mahalanobis
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import CombinedLinearGaussianTransitionModel, ConstantVelocity
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.tracker.simple import MultiTargetTracker
from stonesoup.types.detection import Detection
from stonesoup.types.state import GaussianState
from stonesoup.types.update import Update
from stonesoup.updater.kalman import KalmanUpdater

import tbdrun

EPOCH = datetime(2000, 1, 1)


class SoupTracker(tbdrun.MultiFilter):
    """A track's score is the number of its last `window` frames that had a detection, so its threshold is M of N."""

    uses_snr = False
    tuning_keys = {"detect_at": (2.5, 4.5), "window": [4, 6, 8, 12], "coast": [2, 3, 4, 6]}  # noqa: RUF012

    class Parameters(tbdrun.Parameters):
        detect_at: float = Field(3.0, description="The matched filter's threshold, in sigmas.")
        error: float = Field(0.55, gt=0, description="The sigma of a detection's position, in cells.")
        window: int = Field(6, ge=1)
        coast: int = Field(3, ge=1, description="Frames without a detection, after which a track is deleted.")

    def start(self):
        model, keys = self.model, self.parameters
        axis = ConstantVelocity(model.motion.covariance[1, 1] / model.period)
        self.measurement = LinearGaussian(4, (0, 2), keys.error**2 * np.eye(2))
        updater = KalmanUpdater(self.measurement)
        predictor = KalmanPredictor(CombinedLinearGaussianTransitionModel([axis, axis]))
        prior = GaussianState(np.zeros(4), np.diag([0, 1, 0, 1]) * model.max_speed**2 / 3)
        self.tracker = MultiTargetTracker(
            initiator=SimpleMeasurementInitiator(prior_state=prior, measurement_model=self.measurement),
            deleter=UpdateTimeStepsDeleter(keys.coast),
            detector=None,
            data_associator=GNNWith2DAssignment(DistanceHypothesiser(predictor, updater, Mahalanobis(), 3)),
            updater=updater,
        )
        self.time = EPOCH
        self.labels = {}

    def step(self, frame):
        self.time += timedelta(seconds=self.model.period)
        _, tracks = self.tracker.update_tracker(self.time, self.detections(frame))
        found = []
        # Stone Soup's tracks come as a set, whose order must not decide the labels.
        for track in sorted(tracks, key=lambda track: tuple(track.state_vector.ravel())):
            label = self.labels.setdefault(track.id, len(self.labels))
            hits = sum(isinstance(state, Update) for state in track.states[-self.parameters.window :])
            found.append(tbdrun.Track(label, hits, *map(float, track.state_vector.ravel())))
        return found

    def detections(self, frame):
        """Return the matched filter's peaks above the threshold, each at the centroid of its nine cells."""
        psf = self.model.sensor.response(*np.mgrid[-3:4, -3:4])
        snrs = ndimage.correlate(np.nan_to_num(frame), psf, mode="constant") / np.linalg.norm(psf)
        snrs /= self.model.noise.power**0.5
        is_peak = (snrs > self.parameters.detect_at) & (snrs == ndimage.maximum_filter(snrs, 3))
        weights = np.pad(snrs.clip(min=0) ** 3, 1)
        found = set()
        for row, column in np.argwhere(is_peak):
            down, across = ndimage.center_of_mass(weights[row : row + 3, column : column + 3])
            found.add(Detection([column + across - 1, row + down - 1], self.time, self.measurement))
        return found
