"""Running a plan into a result folder: thresholds first, then the trials, then the tables."""

import math
from collections.abc import Callable, Collection, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from tbdrun.errors import InputError, RunError
from tbdrun.metrics.detection import pd_interval
from tbdrun.numerics.jit import on_first_compile
from tbdrun.planning.plan import Plan, Point
from tbdrun.planning.progress import Progress
from tbdrun.planning.snr_search import Measured, search_points
from tbdrun.results.results import Results, finish
from tbdrun.resume import folder as folders
from tbdrun.resume.migration import migrated
from tbdrun.resume.reconcile import Reconciliation
from tbdrun.resume.stored_scenario import write_scenario
from tbdrun.simulation.experiment import run_procedure
from tbdrun.simulation.world import Kind
from tbdrun.store import locks
from tbdrun.store.manifest import Manifest, Series, environment
from tbdrun.store.names import study_files
from tbdrun.store.spans import size
from tbdrun.store.store import Store
from tbdrun.studies.bounds import add_theory
from tbdrun.studies.dispatch import Dispatcher
from tbdrun.studies.gaps import Goal, grouped
from tbdrun.studies.limits import add_limits
from tbdrun.studies.measured import measured_pd
from tbdrun.studies.thresholds import Calibrator, set_fixed
from tbdrun.workers.compiling import SecondCompiler
from tbdrun.workers.memory import workers_that_fit
from tbdrun.workers.pools import Cluster, InProcess, Processes, Workers
from tbdrun.workers.stopping import Stopped, stop_on_signals

_FIRST_CHECK = 50  # trials before --precision may stop a point


def open_workers(plan: Plan, jobs: int | None, scheduler: str | None, progress: Progress) -> Workers:
    """Return a cluster, a pool of as many processes as fit in memory, or this process alone."""
    if jobs is not None and not 1 <= jobs <= 4096:
        raise InputError(f"--jobs: should be from 1 to 4096, not {jobs}.")
    if scheduler:
        return Cluster(scheduler, progress.message)
    from joblib import cpu_count

    count = workers_that_fit([point.scenario for point in plan.points], jobs, cpu_count())
    return Processes(count) if count > 1 else InProcess()


@dataclass(frozen=True)
class Destination:
    """The folder that a plan is run into, and what the run may replace there."""

    folder: Path
    command: str  # that runs it again
    overwrite: bool = False
    redo: Collection[str] = ()
    keeps_experiments: bool = False  # those of the redone filters, which serve again if their keys come back


def run_study(
    plan: Plan,
    request: Destination,
    draw: Callable[[Results], object],
    *,
    jobs: int | None,
    scheduler: str | None,
    progress: Progress,
) -> Results:
    """Compute what the folder lacks. `draw` makes the pictures, while the folder is still locked."""
    folder = request.folder
    with closing(open_workers(plan, jobs, scheduler, progress)) as workers, locks.locked(folder):
        study = Study(plan, request, progress)
        ending: Stopped | RunError | None = None
        try:
            with closing(progress), stop_on_signals(), _compiling(plan, workers, progress):
                study.run(Dispatcher(folder, study.points, workers, jobs is not None, progress))
        except Stopped as stop:
            ending = stop
        except RunError as error:
            ending = RunError(f"{error} Finished trials are kept in {folder}.")
        # A stop can fall between a part's rename and its entry in the list, so look at the folder again.
        store = Store(folder, study.manifest) if ending else study.store
        try:
            add_theory(store, run_users_code=True)
        except RunError as error:
            ending = ending or RunError(f"{error} The tables in {folder} lack it.")
        results = finish(store, draw)
    if isinstance(ending, Stopped):
        ending.results = results
    if ending:
        raise ending
    return results


def simulated_thresholds(plan: Plan, progress: Progress) -> dict[str, Series]:
    """Return the series of a plan's one point, with the thresholds that a study sets. No trial is kept."""
    with TemporaryDirectory(prefix="tbdrun-") as folder, closing(progress):
        study = Study(plan, Destination(Path(folder), command=""), progress)
        calibrator = Calibrator(plan, study.store, Dispatcher(Path(folder), study.points, InProcess(), True, progress))
        calibrator.foresee(study.points, measures=False)
        calibrator.set_thresholds(study.points, {}, [])
        return study.manifest.points[0].series


@contextmanager
def _compiling(plan: Plan, workers: Workers, progress: Progress) -> Iterator[None]:
    """Say so if the block has to compile, and get help with it where a second process is allowed."""

    def begin() -> None:
        progress.message("Compiling the kernels that this scenario needs. This happens once.")
        if isinstance(workers, Processes):
            second.start()

    with closing(SecondCompiler(plan.points[0].scenario)) as second, on_first_compile(begin):
        yield


class Study:
    """A plan that has been reconciled with its result folder, and can run the trials that the folder lacks."""

    def __init__(self, plan: Plan, request: Destination, progress: Progress) -> None:
        """Prepare the folder. Every refusal comes before the first change to it."""
        self.folder = folder = request.folder
        self.plan = plan
        stored = None if request.overwrite else self._stored(folder)
        manifest = self._reconcile(plan, stored, request.redo)
        manifest.commands = list(dict.fromkeys([*manifest.commands, request.command]))
        folders.claim(folder, manifest.files)

        if request.overwrite:
            folders.clear(folder)
        locks.remove_leftovers(folder)
        self.store = Store(folder, stored or manifest)
        if stored and request.redo:  # under the old manifest, which a kill here leaves true of the parts
            stored.summarised = False
            stored.write(folder)
            self._set_aside_damaged(progress)
            self.store.drop(request.redo, request.keeps_experiments)
        self.store.use(manifest)
        manifest.write(folder)
        write_scenario(folder, manifest.scenario)
        self._set_aside_damaged(progress)
        if held := self._held():
            progress.message(f"Resuming: {held:,} trials are already in {folder}.")

    def run(self, dispatcher: Dispatcher) -> None:
        """Run all that the plan asks for and the folder lacks."""
        calibrator = Calibrator(self.plan, self.store, dispatcher)
        if self.plan.snr_precision:
            dispatcher.outlook.is_open_ended = True
            run_procedure(search_points(self.plan), lambda points: self._run_round(points, calibrator, dispatcher))
            dispatcher.outlook.is_open_ended = False
        else:
            self._run_points(calibrator, dispatcher)
        calibrator.measure_steady_rates(self.points | self.others)
        if self.plan.has_limit:
            dispatcher.outlook.is_open_ended = True
            add_limits(self.plan, self.manifest, self.points, dispatcher)

    def _reconcile(self, plan: Plan, stored: Manifest | None, redo: Collection[str] = ()) -> Manifest:
        """Take a plan's points into the manifest, which is returned and not written."""
        reconciled = Reconciliation(plan, self.folder, stored, redo)
        self.points = reconciled.asked
        self.others = reconciled.others
        self.manifest = manifest = reconciled.manifest.model_copy(update={"summarised": False, **environment()})
        manifest.files = list(dict.fromkeys([*manifest.files, *self._files()]))
        for index, point in (self.others | self.points).items():
            set_fixed(manifest.points[index], point)
        return manifest

    def _run_points(self, calibrator: Calibrator, dispatcher: Dispatcher) -> None:
        """Set the thresholds, then run trials until their number or the requested precision is reached."""
        plan = self.plan
        trials = min(plan.scenario.trials, _FIRST_CHECK) if plan.precision else plan.scenario.trials
        goals = []
        for index, point in self.points.items():
            each = {label: point.efforts[label].trials if point.efforts else trials for label in point.labels}
            goals += grouped(Goal(index, Kind.TARGET, (label,), count) for label, count in each.items())
            goals.append(Goal(index, Kind.NOISE, point.labels, plan.noise_trials_at(point)))
        dispatcher.outlook.is_open_ended |= bool(plan.precision)
        calibrator.foresee(self.points)
        calibrator.set_thresholds(self.points, self.others, later=goals)
        self.manifest.write(self.folder)
        self.store.restamp()
        while goals:
            dispatcher.fill(self.store, goals)
            goals = [later for goal in goals if goal.kind is Kind.TARGET and (later := self._next_goal(goal))]

    def _run_round(self, points: list[Point], calibrator: Calibrator, dispatcher: Dispatcher) -> list[Measured]:
        """Run the points that the search for the SNRs has reached so far, and return the Pd of each filter at each."""
        self.store.use(self._reconcile(replace(self.plan, points=points), self.manifest))
        self.manifest.write(self.folder)
        dispatcher.use(self.points)
        self._run_points(calibrator, dispatcher)
        indices = {id(point.efforts): index for index, point in self.points.items()}
        return [measured_pd(self.store, indices[id(point.efforts)], point) for point in points]

    def _stored(self, folder: Path) -> Manifest | None:
        stored = folders.stored_manifest(folder)
        if stored and stored.is_track:
            raise InputError(f"{folder}: holds a track from a recording, and no trials. {folders.OTHER_FOLDER}")
        return migrated(stored, folder, self.plan) if stored and not stored.is_current else stored

    def _files(self) -> list[str]:
        points = self.manifest.points
        return study_files(
            noise_trials=any(map(self.plan.noise_trials_at, self.plan.points)),
            several_snrs=len({point.snr_db for point in points}) > 1 or bool(self.plan.snr_precision),
            several_filters=len(self.manifest.filters) > 1,
            several_rows=len(self.manifest.filters) * len(points) > 1 or bool(self.plan.snr_precision),
            sets=self.manifest.has_sets,
            limit=self.plan.has_limit,
            ranges=self.manifest.has_range_law,
        )

    def _held(self) -> int:
        """Return how many trials of the requested points at least one of the command's filters has."""
        labels = self.plan.scenario.filters
        held = ((self.store.held(index, kind, label) for label in labels) for index in self.points for kind in Kind)
        return sum(max(map(size, spans)) for spans in held)

    def _set_aside_damaged(self, progress: Progress) -> None:
        self.store.remove_orphans()
        if damaged := self.store.damaged:
            names = ", ".join(path.name for path in damaged[:3])
            progress.message(
                f"{len(damaged)} damaged or foreign part(s) ({names}) go to {self.store.folder / 'damaged'}, "
                "and their trials are run again if this command asks for them."
            )
            self.store.set_aside_damaged()

    def _next_goal(self, goal: Goal) -> Goal | None:
        """Return the next goal of the sequential stopping rule, or None to stop.

        It depends on the goal's trials alone, and so not on the number of jobs.
        """
        precision = self.plan.precision
        most = self.plan.scenario.trials
        record = self.manifest.points[goal.point]
        record.notes.pop("precision", None)
        if precision is None:
            return None
        blocks = self.store.blocks(goal.point, Kind.TARGET, goal.filters, (range(goal.trials),))
        pd = pd_interval(record.levels(goal.filters), blocks, bool(record.labels_with_sets(Kind.TARGET, goal.filters)))
        half_width = float(np.nan_to_num((pd.high - pd.low) / 2, nan=1).max())
        if half_width <= precision:
            return None
        if goal.trials >= most:
            record.notes["precision"] = (
                f"At {record.snr_db:g} dB, {goal.trials:,} trials give Pd to ±{half_width:.2g} "
                f"and not ±{precision:g}; raise --trials."
            )
            return None
        needed = math.ceil(1.02 * goal.trials * (half_width / precision) ** 2)
        return goal._replace(trials=min(max(needed, goal.trials + 10), 3 * goal.trials, most))
