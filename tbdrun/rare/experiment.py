"""Importance-sampled trials as an experiment, which workers can run and a result folder can store.

The column `decoy` is the component of the importance density from which a trial was drawn.
"""

from collections.abc import Callable, Generator
from dataclasses import dataclass

import numpy as np

from tbdrun.rare.pilot import TrialRequest
from tbdrun.rare.trials import ImportanceSampler, Stage, WeightedScores
from tbdrun.simulation.experiment import Columns, Experiment, Procedure, Request, Result, Setting, translated


@dataclass(frozen=True)
class SampledTrials(Experiment):
    """The trials of one stage. They have the scenario's length, unless `frames` gives another."""

    subfolder = "weighted"
    stage: Stage
    frames: int | None = None
    snr_db: float | None = None

    @property
    def other_snr_db(self) -> float | None:
        return self.snr_db

    @property
    def key(self) -> str:
        return f"frames-{self.frames}-{self.stage.key}" if self.frames else self.stage.key

    def prepare(self, setting: Setting) -> Callable[[int, int], Columns]:
        changes = {"frames": self.frames, "snr_db": self.snr_db}
        scenario = setting.scenario.model_copy(update={key: one for key, one in changes.items() if one is not None})
        sampler = ImportanceSampler(scenario, self.label)
        sampler.warm_up(self.stage)
        return lambda start, stop: _as_columns(sampler.run(self.stage, start, stop))


def as_experiments(
    procedure: Generator[list[TrialRequest], list[WeightedScores], Result], label: str, frames: int | None = None
) -> Procedure[Result]:
    """Return a procedure of this package as one that asks for the `SampledTrials` of a filter."""

    def request(one: TrialRequest) -> Request:
        return Request(SampledTrials(label, one.stage, frames, one.snr_db), one.trials)

    return translated(procedure, request, _as_scores)


def _as_columns(trials: WeightedScores) -> Columns:
    each = np.moveaxis(trials.component_log_ratios, 2, 0)
    return {
        "decoy": np.broadcast_to(trials.components[:, None], trials.scores.shape),
        "score": trials.scores,
        "log_ratio": trials.log_ratios,
        **{f"log_ratio_{index}": values for index, values in enumerate(each)},
    }


def _as_scores(columns: Columns) -> WeightedScores:
    each = [values for name, values in columns.items() if name.startswith("log_ratio_")]
    stacked = np.array(each, np.float32).reshape(len(each), *columns["score"].shape)
    return WeightedScores(columns["decoy"][:, 0], columns["score"], columns["log_ratio"], np.moveaxis(stacked, 0, 2))
