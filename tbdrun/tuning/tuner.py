"""The steps of `tune`: the search, the studies that report on it from fresh trials, and tuned.yaml."""

import math
import shutil
import time
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from tbdrun.errors import InputError, RunError
from tbdrun.files import output_file
from tbdrun.limit.refusals import why_no_limit
from tbdrun.metrics.sensitivity import by_target
from tbdrun.planning.forecast import duration
from tbdrun.planning.outlook import Work
from tbdrun.planning.plan import Plan, make_points
from tbdrun.planning.progress import Progress
from tbdrun.rare.catalogue import why_no_likelihood_ratio
from tbdrun.results.results import Results, finish
from tbdrun.resume import folder as folders
from tbdrun.resume.fingerprints import Fingerprints, hash_of
from tbdrun.resume.reconcile import ChangedFiltersError, Reconciliation
from tbdrun.resume.stored_scenario import write_scenario
from tbdrun.scenario.reader import load_scenario
from tbdrun.simulation.experiment import Setting, together
from tbdrun.simulation.trial import Batch, Trials
from tbdrun.simulation.world import Kind
from tbdrun.store import locks
from tbdrun.store.names import MANIFEST, TUNED, TUNING_FILES, experiment_files
from tbdrun.store.store import Store
from tbdrun.studies.dispatch import Dispatcher
from tbdrun.studies.experiments import supplied
from tbdrun.studies.study import Destination, open_workers, run_study
from tbdrun.tuning.record import record_of, sensitivity_of, tuned_scenario, with_earlier
from tbdrun.tuning.search import LOWEST_EXTRAPOLATED, Candidate, Goal, Search
from tbdrun.tuning.space import asked_spaces, settings_of

_BEFORE = "before"  # the subfolder of the study of the filters as given
_GAIN_BEYOND_DOUBT_DB = 2.0  # more than a rate a hundred times too high usually gives; it is kept, and marked
_SAMPLED_TRIALS = 20_000  # that a threshold usually takes, in ordinary trials of the same cost
_REPORT_TRIALS = 3000  # that the rest of a study usually takes
_SECONDS_PER_WEIGHTED_CELL = 3e-7  # of the importance weights


@dataclass(frozen=True)
class Machine:
    """Where trials run, and how their progress is shown."""

    jobs: int | None
    scheduler: str | None
    progress: Progress


class Tuner:
    """A request to tune the filters of a plan's scenario. Every refusal comes before the first trial."""

    def __init__(self, plan: Plan, goal: Goal, keys: Mapping[str, Any], destination: Destination, machine: Machine):
        self.plan = plan
        self.goal = goal
        self.destination = destination
        self.folder = destination.folder
        self.machine = machine
        self.point = point = plan.points[0]
        scenario = point.scenario
        fingerprints = Fingerprints()
        self.world = hash_of(fingerprints.world(point), scenario.gate, scenario.gospa_cutoff)
        self.why_no_limit = why_no_limit(scenario, point.background is not None)
        can_sample = plan.pfa_method != "direct" and not (point.background or why_no_likelihood_ratio(scenario))
        self.searches = {
            label: Search(
                Setting(scenario, point.background),
                label,
                point.aims[label],
                goal,
                asked,
                f"{self.world} {hash_of(fingerprints.filter(point, label))}",
                can_sample and (point.rates[label] < LOWEST_EXTRAPOLATED or plan.pfa_method == "importance"),
            )
            for label, asked in asked_spaces(scenario, keys).items()
        }

    def run(self, draw: Callable[[Results], object]) -> Results:
        """Search, report, and return the study of the tuned filters. `draw` makes its pictures."""
        self._search()
        best = {label: search.best for label, search in self.searches.items()}
        changed = {label: search.given for label, search in self.searches.items() if search.best is not search.given}
        before = (
            self._study("as given", changed, self.folder / _BEFORE, False, self.destination.redo) if changed else None
        )
        after = self._study("as tuned", best, self.folder, self.why_no_limit is None, self.destination.redo)
        if before and (losers := list(self._no_better(before, after))):
            for label in losers:
                best[label] = self.searches[label].put_back()
                _copy_experiments(label, before.folder, self.folder)  # so that its threshold is not set again
            after = self._study("with those that gained nothing as given", best, self.folder, self.why_no_limit is None)
        with locks.locked(self.folder):
            manifest = folders.read_manifest(self.folder)
            record = record_of(self.searches, self.goal, before, after, self.why_no_limit)
            manifest.tuning = with_earlier(record, manifest.tuning)
            manifest.files = list(dict.fromkeys([*manifest.files, *TUNING_FILES]))
            manifest.write(self.folder)
            write_scenario(self.folder, tuned_scenario(manifest.scenario, manifest.tuning), TUNED)
            return finish(Store(self.folder, manifest), draw)

    def _search(self) -> None:
        machine = self.machine
        with (
            closing(open_workers(self.plan, machine.jobs, machine.scheduler, machine.progress)) as workers,
            locks.locked(self.folder),
        ):
            self._take_folder()
            machine.progress.message(self._forecast(workers.count))
            dispatcher = Dispatcher(self.folder, {0: self.point}, workers, True, machine.progress)
            planned = [Work((label,), "search", search.planned_trials()) for label, search in self.searches.items()]
            dispatcher.outlook.foresee("search", planned)
            procedure = together([search.run() for search in self.searches.values()])
            try:
                with closing(machine.progress):
                    supplied(dispatcher, 0, self.world, procedure, "search")
            except RunError as error:
                raise RunError(f"{error} Finished candidates are kept in {self.folder}.") from error

    def _take_folder(self) -> None:
        """Refuse a folder that holds something else, and delete what the command replaces."""
        folder = self.folder
        stored = None if self.destination.overwrite else folders.stored_manifest(folder)
        if stored and not (folder / "search").is_dir():
            raise InputError(f"{folder}: holds results that are not those of `tune`. {folders.OTHER_FOLDER}")
        if stored:
            Reconciliation(self.plan, folder, stored, stored.filters)
        folders.claim(folder, TUNING_FILES)
        labels = [None] if self.destination.overwrite else self.destination.redo
        for results in (folder, folder / _BEFORE):
            if self.destination.overwrite and locks.raw_manifest(results):
                folders.clear(results)
                (results / MANIFEST).unlink()
            for path in (path for label in labels for path in experiment_files(results, label)):
                path.unlink()

    def _forecast(self, workers: int) -> str:
        """Return what the whole will cost, from the time of a few trials of each filter."""
        scenario = self.point.scenario
        trials = Trials(scenario, self.point.background)
        trials.warm_up()
        weights = _SECONDS_PER_WEIGHTED_CELL * scenario.frames * math.prod(trials.world.model.sensor.shape)
        seconds = 0.0
        for label, search in self.searches.items():
            began = time.process_time()
            trials.run(Batch(0, Kind.TARGET, 0, 3, (label,)))
            each = (time.process_time() - began) / 3
            is_sampled = label in self.plan.sampled_rates(self.point)
            threshold = (
                _SAMPLED_TRIALS * (each + weights) if is_sampled else 4 * self.plan.noise_trials_at(self.point) * each
            )
            seconds += search.planned_trials() * each + 2 * (threshold + _REPORT_TRIALS * each)
        lines = [
            f"{label}: {one.budget} candidate{'s' * (one.budget > 1)}, over {', '.join(one.space) or 'no key'}"
            for label, one in self.searches.items()
        ]
        seconds = max(seconds + 60 * (self.why_no_limit is None), 10)
        cost = f"From a few trials, this will take roughly {duration(seconds)} of CPU time"
        return "\n".join(
            [*lines, cost + f", or {duration(max(seconds / workers, 10))} on {workers} workers" * (workers > 1) + "."]
        )

    def _plan_of(self, chosen: Mapping[str, Candidate], has_limit: bool = False) -> Plan:
        """Return the plan that measures these candidates, by label, starting from the SNRs that the search found."""
        settings: dict[str, Any] = {}
        for label, candidate in chosen.items():
            settings |= settings_of(self.point.scenario, label, candidate.keys)
        scenario = load_scenario(self.plan.scenario, settings, list(chosen))
        found = {label: candidate.rounds[-1].snr_db for label, candidate in chosen.items()}
        starts = {label: float(round(snr_db)) for label, snr_db in found.items() if math.isfinite(snr_db)}
        snrs = [point.scenario.snr_db for point in self.plan.points]
        points = make_points(scenario, list(starts.values())[:1] or snrs if self.plan.snr_precision else snrs)
        return replace(self.plan, scenario=scenario, points=points, first_snrs=starts, has_limit=has_limit)

    def _study(
        self, name: str, chosen: Mapping[str, Candidate], folder: Path, has_limit: bool, redo: Collection[str] = ()
    ) -> Results:
        """Run the study of these candidates. The stored trials of a filter whose keys were others are replaced."""
        machine = self.machine
        machine.progress.message(f"Measuring {', '.join(chosen)} {name}, on trials that the search never saw.")
        plan = self._plan_of(chosen, has_limit)
        destination = Destination(
            folder, self.destination.command, redo=[one for one in redo if one in chosen], keeps_experiments=True
        )
        if stored := folders.stored_manifest(folder):
            with suppress(InputError):
                try:
                    Reconciliation(plan, folder, stored, destination.redo)
                except ChangedFiltersError as error:
                    destination = replace(destination, redo=[*destination.redo, *error.labels])
        return run_study(
            plan, destination, lambda _: None, jobs=machine.jobs, scheduler=machine.scheduler, progress=machine.progress
        )

    def _no_better(self, before: Results, after: Results) -> Iterator[str]:
        """Yield the filters that were within the limits as given, and that fresh trials show to have gained nothing."""
        for label, search in self.searches.items():
            if search.best is not search.given and not search.why_ruled_out(search.given):
                old, new = (sensitivity_of(results, label, self.goal.level) for results in (before, after))
                is_doubted = new.get("pfa_unreliable") and not old.get("pfa_unreliable")
                curve = by_target(after.summary).query("filter == @label")
                is_gain = (
                    new["snr_db"] <= old["snr_db"] - _GAIN_BEYOND_DOUBT_DB * bool(is_doubted)
                    or (curve["pd"] >= self.goal.level).all()
                )
                if math.isfinite(old["snr_db"]) and not is_gain:
                    yield label


def _copy_experiments(label: str, source: Path, folder: Path) -> None:
    """Copy the trials of a filter's experiments to another folder. Their names say what they hold."""
    with locks.locked(folder):
        for path in experiment_files(source, label):
            with output_file(folder / path.parent.name / path.name) as scratch:
                shutil.copyfile(path, scratch)
