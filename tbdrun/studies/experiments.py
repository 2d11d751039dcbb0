"""Supplying a procedure with the trials of its experiments, from the folder or from the workers."""

from collections import defaultdict
from collections.abc import Callable, Hashable
from functools import cache, partial

from tbdrun.simulation.experiment import Columns, Experiment, Procedure, Request, Result, run_procedure
from tbdrun.store.experiments import ExperimentStore
from tbdrun.store.store import set_aside
from tbdrun.studies.dispatch import Dispatcher
from tbdrun.workers.job import ExperimentBatch, ExperimentOutcome


class NotStoredError(Exception):
    """A procedure asked for trials of a point that the command may not run."""


def supplied(
    dispatcher: Dispatcher,
    point: int,
    key: str,
    procedure: Procedure[Result],
    name: Hashable = None,
    key_at: Callable[[float], str] | None = None,
) -> Result:
    """Return the result of a procedure at a point, whose trials are stored under `key`.

    `key_at` gives the key of those that are run at another SNR.
    Trials are run only at the dispatcher's own points. They count against its forecast of this `name`, if any.
    """
    folder = dispatcher.folder
    asked: dict[Experiment, int] = defaultdict(int)

    @cache
    def stored(experiment: Experiment) -> ExperimentStore:
        snr_db = experiment.other_snr_db
        trials = ExperimentStore(folder, key_at(snr_db) if key_at and snr_db is not None else key, experiment)
        if trials.damaged:
            dispatcher.progress.message(
                f"{len(trials.damaged)} damaged part(s) in {trials.folder} go to {folder / 'damaged'}."
            )
            set_aside(folder, trials.damaged)
        return trials

    def gaps(requests: list[Request]) -> list[ExperimentBatch]:
        most = {one: max(count for other, count in requests if other == one) for one, _ in requests}
        spans = ((one, span) for one, count in most.items() for span in stored(one).missing(count))
        return [ExperimentBatch(point, experiment, span.start, span.stop) for experiment, span in spans]

    def keep(outcome: ExperimentOutcome) -> None:
        stored(outcome.batch.experiment).add(outcome.batch.start, outcome.trials)

    def supply(requests: list[Request]) -> list[Columns]:
        if point in dispatcher.settings:
            new = [ExperimentBatch(point, one, min(asked[one], count), count) for one, count in requests]
            dispatcher.outlook.begin(name, dispatcher.work(new))
            asked.update({one: max(asked[one], count) for one, count in requests})
        if gaps(requests):
            if point not in dispatcher.settings:
                raise NotStoredError
            dispatcher.complete(partial(gaps, requests), keep)
        return [stored(experiment).first(count) for experiment, count in requests]

    try:
        return run_procedure(procedure, supply)
    finally:
        dispatcher.outlook.finish(name)
