"""Cutting missing trials into batches, and storing each as it comes back."""

import time
from collections.abc import Iterator
from contextlib import closing

from tbdrun.errors import RunError
from tbdrun.simulation.trial import Batch, Outcome
from tbdrun.simulation.world import Kind
from tbdrun.store.rows import rows_table
from tbdrun.store.store import Store
from tbdrun.studies.plan import Point
from tbdrun.studies.progress import Progress
from tbdrun.workers.pools import InProcess, Processes, WorkerDiedError, Workers
from tbdrun.workers.stopping import check_for_stop

Goals = dict[tuple[int, Kind], int]  # the trials wanted of each point and kind

_MOST_ROWS = 60_000  # in a batch, which bounds memory
_SHORTEST, _LONGEST = 0.25, 30.0  # seconds a batch; they grow with the run, as a crash loses one
_WORTH_WORKERS = 4.0  # seconds of work below which starting processes costs more than it saves
_FRUITLESS_DEATHS = 3


class Dispatcher:
    def __init__(self, store: Store, points: dict[int, Point], workers: Workers, eager: bool, progress: Progress):
        """Unless `eager`, a short run stays in this process."""
        self.store, self.points, self.workers, self.eager, self.progress = (
            store,
            points,
            workers,
            eager,
            progress,
        )
        self.settings = {index: (point.scenario, point.background) for index, point in points.items()}
        self.here = workers if isinstance(workers, InProcess) else InProcess()
        self.seconds: dict[int, float] = {}  # of a trial at each point
        self.latest: float | None = None
        self.began = time.monotonic()
        self._compiled = False

    def fill(self, goals: Goals, later: Goals | None = None) -> None:
        """Run what is missing of the goals. `later` only counts toward the time remaining."""
        deaths = 0
        while gaps := self._gaps(goals):
            self.progress.expect(_size(gaps) + _size(self._gaps(later or {})))
            try:
                workers, gaps = self._choose(gaps)
                with closing(workers.run(self.settings, self._batches(gaps, workers))) as outcomes:
                    for outcome in outcomes:
                        self._keep(outcome)
                        deaths = 0
            except WorkerDiedError:
                deaths += 1
                if deaths == _FRUITLESS_DEATHS:
                    raise RunError(
                        "Workers keep dying, perhaps for lack of memory. Finished trials are kept; "
                        "run the same command again with fewer --jobs."
                    ) from None
                self.progress.message("A worker died. Its trials will be run again.")

    def _gaps(self, goals: Goals) -> list[Batch]:
        return [gap for (point, kind), trials in goals.items() for gap in self.store.missing(point, kind, trials)]

    def _choose(self, gaps: list[Batch]) -> tuple[Workers, list[Batch]]:
        if not isinstance(self.workers, Processes):
            return self.workers, gaps
        if not self.eager and self.latest is None:
            return self.here, [gaps[0]._replace(stop=gaps[0].start + 1)]  # one trial, to learn what the rest cost
        if not self.eager and _size(gaps) * (self.latest or 0) < _WORTH_WORKERS:
            return self.here, gaps
        if not self._compiled:  # once here, and not in every worker at the same time
            self.here.prepare(gaps[0].point, self.settings[gaps[0].point])
        self._compiled = self.eager = True
        return self.workers, gaps

    def _batches(self, gaps: list[Batch], workers: Workers) -> Iterator[Batch]:
        remaining = _size(gaps)
        for gap in gaps:
            scenario, start = self.points[gap.point].scenario, gap.start
            while start < gap.stop:
                duration = min(max((time.monotonic() - self.began) / 15, _SHORTEST), _LONGEST)
                # A point not yet timed may cost far more than the last, so it begins with short batches.
                cost = self.seconds.get(gap.point) or (
                    max(self.latest * duration / _SHORTEST, 1e-6) if self.latest else duration
                )
                share = remaining if workers.count == 1 else max(remaining / (2 * workers.count), 0.05 / cost)
                size = min(duration / cost, share, _MOST_ROWS / (scenario.frames * len(scenario.filters)))
                stop = min(start + max(int(size), 1), gap.stop)
                rated = tuple(self.points[gap.point].rates) if gap.kind is Kind.CALIBRATION else None
                yield gap._replace(start=start, stop=stop, filters=rated)
                remaining, start = remaining - (stop - start), stop

    def _keep(self, outcome: Outcome) -> None:
        batch, point = outcome.batch._replace(filters=None), self.points[outcome.batch.point]
        trials = batch.stop - batch.start
        if trials:
            labels = enumerate(point.scenario.filters)
            ran = [index for index, label in labels if batch.kind is not Kind.CALIBRATION or label in point.rates]
            self.store.add(batch, rows_table(outcome, self.store.manifest, ran))
            self.latest = self.seconds[batch.point] = max(outcome.seconds / trials, 1e-6)
            self.progress.advance(trials)
        check_for_stop()
        if outcome.failure:
            raise RunError(f"{outcome.failure} Finished trials are kept in {self.store.folder}.")


def _size(gaps: list[Batch]) -> int:
    return sum(gap.stop - gap.start for gap in gaps)
