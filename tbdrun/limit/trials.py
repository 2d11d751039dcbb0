"""Trials with a target, each of which gives the likelihood ratio Λ of the genie's list."""

import math

import numpy as np

from tbdrun.arrays import AMPLITUDE, COMMON, Array
from tbdrun.limit.path_list import FINALISTS, PathList, TruePath, faded, log_sum
from tbdrun.limit.prior import PathPrior
from tbdrun.limit.refusals import why_no_limit
from tbdrun.limit.windows import exact_window
from tbdrun.models.likelihood import Likelihood
from tbdrun.models.model import Model
from tbdrun.numerics.random import Random
from tbdrun.scenario.scenario import Scenario

__all__ = ["LimitTrials", "why_no_limit"]

CERTAIN = 1e30  # the log Λ of a target that counts as detected
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples fill (0, 1) evenly, however many are taken


class LimitTrials:
    """The trials of a scenario that `why_no_limit` accepts. With `resamples` off, the list is a plain one."""

    def __init__(self, scenario: Scenario, resamples: bool = True) -> None:
        self.seed = scenario.seed
        self.resamples = resamples
        self.prior = PathPrior(scenario)
        model = self.prior.model(0.0)
        self._noise = model.noise.given_power or model.noise
        self._quick = Likelihood(model.sensor, self._noise)
        self._exact = Likelihood(model.sensor, self._noise, exact_window(model.sensor))
        self._first_quantile = Random(self.seed, "limit", "ages").generator.random()

    def run(self, snr_db: float, paths: int, start: int, stop: int) -> dict[str, Array]:
        """Return float64 arrays (trials,) for the trials from `start` up to `stop`.

        `full` is log Λ for a list of `paths`, `tenth` for a list a tenth as long, and `known` for the true path alone.
        `quantile` is that of the target's age, by which the trials are stratified. All SNRs share their random numbers.
        """
        model = self.prior.model(snr_db)
        trials = np.arange(start, stop)
        quantiles = (self._first_quantile + _GOLDEN * trials) % 1
        lengths = (int(paths), max(int(paths) // 10, 1))
        rows = [self._trial(model, lengths, *pair) for pair in zip(trials.tolist(), quantiles, strict=True)]
        full, tenth, known = np.reshape(rows, (-1, 3)).T.copy()
        return {"full": full, "tenth": tenth, "known": known, "quantile": quantiles}

    def weigh(self, lists: list[PathList], frames: Array, last_frame: int) -> list[float]:
        """Return each list's log Λ in these frames (ages, *the sensor's shape), and then the true path's, if any."""
        self._follow(lists, frames, last_frame)
        tracks, offsets = zip(*(paths.finalists() for paths in lists), strict=True)
        exact = self._exact_ratios(frames, np.concatenate(tracks, axis=-1)).reshape(len(lists), FINALISTS)
        found = [log_sum(logs) - math.log(FINALISTS) for logs in exact + np.array(offsets)]
        return [*found, exact[0, 0]] if lists[0].truth else found

    def _trial(self, model: Model, lengths: tuple[int, ...], trial: int, quantile: float) -> list[float]:
        """Return log Λ for lists of these lengths, and then for the true path alone."""
        random = Random(self.seed, "limit", trial, "truth")
        age, frame = self.prior.ages.draw(quantile, random.generator)
        if age > self.prior.oldest:
            return [CERTAIN] * (len(lengths) + 1)
        states = self.prior.draw(model, age, frame, random)
        truth = TruePath(states, faded(model, states[:, AMPLITUDE], random))
        weights = self.prior.weights(frame)
        frames = self._simulate(model, truth, weights.size, trial)
        lists = [PathList(model, weights, paths, truth, Random(self.seed, "limit", trial, paths)) for paths in lengths]
        return self.weigh(lists, frames, frame)

    def _simulate(self, model: Model, truth: TruePath, count: int, trial: int) -> Array:
        """Return frames (count, *the sensor's shape), the last of which hold the target with its whole response."""
        sensor = model.sensor
        cells = np.array(sensor.coordinates(np.ascontiguousarray(truth.states.T[COMMON])), np.float64)
        signal = np.zeros((count, *sensor.shape), np.float32)
        signal[-truth.amplitudes.size :] = model.render(cells, truth.amplitudes)
        if sensor.cell_gains is not None:  # the frames are normalised by their level, as the likelihood takes them
            signal *= sensor.cell_gains
        signal = self._noise.fluctuate(signal, Random(self.seed, "limit", trial, "fluctuation"))
        frames = self._noise.draw(signal, Random(self.seed, "limit", trial, "noise"))
        return np.ascontiguousarray(frames, np.complex64 if self._noise.frame_kind == "complex" else np.float32)

    def _follow(self, lists: list[PathList], frames: Array, last_frame: int) -> None:
        """Take the lists through the frames."""
        for age, image in zip(range(len(frames), 0, -1), frames, strict=True):
            self._quick.load(image)
            for paths in lists:
                paths.step(self._quick, age, last_frame - age + 1)
                if age > 1 and self.resamples:
                    paths.resample(self.prior.is_deterministic)
                elif age > 1:
                    paths.drop_out_of_view()

    def _exact_ratios(self, frames: Array, tracks: Array) -> Array:
        """Return the log ratios (n,) of paths with these positions and amplitudes (frames, axes + 1, n)."""
        totals = np.zeros(tracks.shape[-1])
        for image, track in zip(frames, tracks, strict=True):
            alive = ~np.isnan(track[0])
            if alive.any():
                *positions, amplitudes = track.compress(alive, axis=1)
                self._exact.load(image)
                totals[alive] += self._exact.evaluate(tuple(positions), amplitudes)[0]
        return totals
