"""Running a plan into a result folder: thresholds first, then the trials, then the tables."""

import json
import math
import sys
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from tbdrun.errors import InputError, RunError
from tbdrun.metrics.detection import pd_half_width
from tbdrun.metrics.thresholds import calibrate
from tbdrun.numerics.jit import on_first_compile
from tbdrun.simulation.world import Kind
from tbdrun.store import folder as folders
from tbdrun.store.manifest import Manifest, PointRecord, environment
from tbdrun.store.results import Results, summarise
from tbdrun.store.store import Store
from tbdrun.studies.dispatch import Dispatcher, Goals
from tbdrun.studies.plan import Plan, Point
from tbdrun.studies.progress import Progress
from tbdrun.workers.memory import workers_that_fit
from tbdrun.workers.pools import Cluster, InProcess, Processes, Workers
from tbdrun.workers.stopping import Stopped, stop_on_signals

_FIRST_LOOK = 50  # trials before --precision may stop a point


def open_workers(plan: Plan, jobs: int | None, scheduler: str | None) -> Workers:
    if jobs is not None and not 1 <= jobs <= 4096:
        raise InputError(f"--jobs: should be from 1 to 4096, not {jobs}.")
    if scheduler:
        return Cluster(scheduler)
    from joblib import cpu_count

    count = workers_that_fit([point.scenario for point in plan.points], jobs, cpu_count())
    return Processes(count) if count > 1 else InProcess()


def run_study(
    plan: Plan,
    folder: Path,
    command: str,
    draw: Callable[[Results], object],
    *,
    jobs: int | None,
    scheduler: str | None,
    overwrite: bool,
    progress: Progress,
) -> Results:
    """Compute what the folder lacks. `draw` makes the pictures, while the folder is still locked."""
    with closing(open_workers(plan, jobs, scheduler)) as workers, folders.locked(folder):
        study = Study(plan, folder, command, overwrite, progress)
        ending: Stopped | RunError | None = None
        compiling = "Compiling the kernels that this scenario needs. This happens once."
        try:
            with closing(progress), stop_on_signals(), on_first_compile(lambda: progress.message(compiling)):
                study.run(Dispatcher(study.store, study.points, workers, jobs is not None, progress))
        except (Stopped, RunError) as error:
            ending = error
        # A stop can fall between a part's rename and its entry in the list, so look at the folder again.
        results = summarise(Store(folder, study.manifest) if ending else study.store)
        if len(results.summary):
            draw(results)
    if isinstance(ending, Stopped):
        ending.results = results
    if ending:
        raise ending
    return results


class Study:
    def __init__(self, plan: Plan, folder: Path, command: str, overwrite: bool, progress: Progress) -> None:
        self.plan, self.folder, scenario = plan, folder, plan.scenario
        fresh = Manifest(
            name=scenario.name,
            identity=plan.identity,
            seed=scenario.seed,
            filters=list(scenario.filters),
            unit=scenario.sensor.unit,
            varied_keys=plan.varied_keys,
        )
        manifest = folders.adopt(folder, fresh, overwrite)
        commands = list(dict.fromkeys([*manifest.commands, command]))
        self.manifest = manifest.model_copy(
            update={"commands": commands, "pd_levels": list(plan.pd_levels), **environment()}
        )
        self.points = self._register(plan.points)
        self.manifest.write(folder)
        folders.write_scenario(folder, scenario)

        self.store = Store(folder, self.manifest)
        if self.store.damaged:
            names = ", ".join(path.name for path in self.store.damaged[:3])
            progress.message(
                f"{len(self.store.damaged)} damaged or foreign part(s) ({names}) go to {folder / 'damaged'}, "
                "and their trials are run again if this command asks for them."
            )
            self.store.set_aside_damaged()
        stored = sum(self.store.count(index, kind) for index in self.points for kind in Kind)
        if stored:
            progress.message(f"Resuming: {stored:,} trials are already in {folder}.")

    def run(self, dispatcher: Dispatcher) -> None:
        plan, points = self.plan, self.points
        setting = {(i, Kind.CALIBRATION): plan.noise_trials_at(point) for i, point in points.items() if point.rates}
        goals: Goals = {}
        for index, point in points.items():
            goals[index, Kind.TARGET] = min(plan.scenario.trials, _FIRST_LOOK if plan.precision else 2**62)
            goals[index, Kind.NOISE] = plan.noise_trials_at(point)
        dispatcher.fill(setting, later=goals)
        for index, _ in setting:
            self._set_thresholds(index)
        self.manifest.write(self.folder)
        self.store.restamp()
        while goals:
            dispatcher.fill(goals)
            looks = {index: self._next_look(index, n) for (index, kind), n in goals.items() if kind is Kind.TARGET}
            goals = {(index, Kind.TARGET): trials for index, trials in looks.items() if trials}

    def _register(self, points: list[Point]) -> dict[int, Point]:
        """Each point's index in the manifest, which gains those that are new."""
        records = self.manifest.points
        known = {json.dumps([record.snr_db, record.varied], sort_keys=True): i for i, record in enumerate(records)}
        indexed = {}
        for point in points:
            scenario = point.scenario
            index = known.setdefault(json.dumps([scenario.snr_db, point.varied], sort_keys=True), len(records))
            if index == len(records):
                levels = [spec.fixed_threshold for spec in scenario.filters.values()]
                records.append(
                    PointRecord(
                        snr_db=scenario.snr_db,
                        varied=point.varied,
                        frames=scenario.frames,
                        gate=scenario.gate,
                        bayesian=[spec.bayesian for spec in scenario.filters.values()],
                        thresholds=[level if math.isfinite(level) else None for level in levels],
                    )
                )
            if point.background:
                records[index].notes["background"] = point.background.note(scenario.trials)
            indexed[index] = point
        return indexed

    def _set_thresholds(self, index: int) -> None:
        record, rates = self.manifest.points[index], self.points[index].rates
        frames = self.store.count(index, Kind.CALIBRATION) * record.frames
        found = calibrate(self.store.blocks(index, Kind.CALIBRATION), frames, list(rates.values()))
        for (label, aim), (threshold, rate) in zip(rates.items(), found, strict=True):
            level = min(threshold, sys.float_info.max) if threshold > -math.inf else None
            record.thresholds[self.manifest.filters.index(label)] = level
            record.notes.pop(f"pfa {label}", None)
            if rate < 0.8 * aim:
                record.notes[f"pfa {label}"] = (
                    f"{label} cannot reach a pfa of {aim:g} at {record.snr_db:g} dB, because many of its scores "
                    f"are equal. The nearest rate below, {rate:.2g}, is used."
                )

    def _next_look(self, index: int, trials: int) -> int | None:
        """How far to run before looking again. It depends on the first `trials` alone, and so not on the jobs."""
        precision, most, record = self.plan.precision, self.plan.scenario.trials, self.manifest.points[index]
        record.notes.pop("precision", None)
        if precision is None:
            return None
        reach = pd_half_width(record.levels, self.store.blocks(index, Kind.TARGET, below=trials))
        if reach <= precision:
            return None
        if trials >= most:
            record.notes["precision"] = (
                f"At {record.snr_db:g} dB, {trials:,} trials give Pd to ±{reach:.2g} "
                f"and not ±{precision:g}; raise --trials."
            )
            return None
        needed = math.ceil(1.02 * trials * (reach / precision) ** 2)
        return min(max(needed, trials + 10), 3 * trials, most)
