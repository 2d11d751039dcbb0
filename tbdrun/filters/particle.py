"""What the particle filters share: weighing particles against a frame, and reporting on them."""

import math
from typing import Any

from tbdrun.arrays import AMPLITUDE, Array
from tbdrun.filters.base import Estimate, Filter
from tbdrun.filters.cloud import Cloud, Group
from tbdrun.models.likelihood import Likelihood
from tbdrun.models.model import Model
from tbdrun.numerics.random import Random


class ParticleFilter(Filter):
    def __init__(self, parameters: Any, model: Model) -> None:
        super().__init__(parameters, model)
        self.likelihood = Likelihood(model.sensor, model.noise, parameters.window)
        self.varying_rows = model.varying_rows
        self._cloud: Cloud | None = None

    def weigh(self, states: Array, log_weights: Array | None = None) -> tuple[Group, float]:
        """Weights L(frame | state) / n, times `log_weights` if given, and the share that has left the frame.

        A target that leaves is absent, so those particles get no weight here.
        """
        cells = self.model.sensor.coordinates(states[:5])
        log_ratios, gone = self.likelihood.evaluate(cells[0], cells[1], states[AMPLITUDE])
        if log_weights is not None:
            log_ratios += log_weights
        return Group(states, cells, log_ratios, -math.log(log_ratios.size)), gone / log_ratios.size

    def report(self, score: float, cloud: Cloud) -> Estimate:
        self._cloud = cloud
        state, spread = cloud.mode(self.model.sensor) if self.parameters.estimate == "map" else cloud.mean()
        return Estimate._make((score, *state, cloud.ess, spread))

    def particles(self) -> Array | None:
        return self._cloud.resample(2000, Random("picture"))[:5] if self._cloud else None
