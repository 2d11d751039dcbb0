"""Reconciling a command's points and filters with what a folder holds. Nothing is written here.

Each stored point is made again from the command's scenario. Its world, and each filter that the command shares
with it, must then come out as they were stored: one curve never joins trials of different settings.
"""

import json
import os
import shlex
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

from tbdrun.errors import InputError
from tbdrun.filters import warning_of_unused_keys
from tbdrun.metrics.sets import Rules
from tbdrun.planning.pfa_method import lowest_rate, what_it_supports
from tbdrun.planning.plan import Plan, Point
from tbdrun.resume.fingerprints import Fingerprints, differences, hash_of, noise_key, target_key
from tbdrun.resume.folder import OTHER_FOLDER
from tbdrun.resume.varied_keys import filter_of, remade, value_at
from tbdrun.scenario.reader import load_scenario
from tbdrun.simulation.world import Background
from tbdrun.store.manifest import Fingerprint, Manifest, PointRecord, Series


class ChangedFiltersError(InputError):
    """The folder holds trials of these `labels` that were run with other keys or code."""

    labels: tuple[str, ...] = ()


class Reconciliation:
    """A plan's points and filters, checked against a folder's manifest and merged into a copy of it.

    `manifest` is that copy. `asked` has the command's points by their index in it, and `others` has the rest, with the
    command's filters.
    """

    def __init__(self, plan: Plan, folder: Path, stored: Manifest | None, redo: Collection[str] = ()) -> None:
        self.plan = plan
        self.folder = folder
        self.fingerprints = Fingerprints()
        self._variants: dict[str, Point] = {}
        self._backgrounds: dict[str, Background] = {}
        scenario = plan.scenario
        fresh = Manifest(name=scenario.name, seed=scenario.seed, filters=[], unit=scenario.sensor.unit)
        self.manifest = (stored or fresh).model_copy(deep=True)
        self._omitted = [label for label in self.manifest.filters if label not in scenario.filters]
        for record in self.manifest.points:
            record.series = {label: series for label, series in record.series.items() if label not in redo}
            for series in record.series.values():
                series.asked = False
        for label in redo:
            self.manifest.most_trials[label] = 0
        self._add_varied_keys()

        wanted = self._wanted()
        self.others = self._stored_points(wanted)
        self._check_shared_beliefs()
        self.asked = self._enter(wanted)
        self.others = {index: point for index, point in self.others.items() if index not in self.asked}
        self._merge_scenario()

    def _add_varied_keys(self) -> None:
        """Give the stored points a value of each newly varied key: the one they ran with, or any for a new filter."""
        manifest = self.manifest
        held = {label for record in manifest.points for label in record.series}
        for key in self.plan.varied_keys:
            if key in manifest.varied_keys:
                continue
            manifest.varied_keys.append(key)
            label = filter_of(key, self.plan.scenario.filters)
            is_new = label is not None and label not in held
            value = {key: self.plan.points[0].varied[key]} if is_new else value_at(manifest.scenario, key)
            for record in manifest.points:
                record.varied |= value

    def _wanted(self) -> list[Point]:
        """Return the command's points, with a value for each of the folder's varied keys.

        A key of a stored filter that the command omits takes all its stored values.
        """
        keys = [key for key in self.manifest.varied_keys if key not in self.plan.varied_keys]
        of_omitted = [key for key in keys if filter_of(key, self._omitted)]
        settings = ({key: r.varied[key] for key in of_omitted if key in r.varied} for r in self.manifest.points)
        combinations = list({json.dumps(values): values for values in settings}.values()) or [{}]
        wanted = []
        for point in self.plan.points:
            data = point.scenario.to_dict() if keys else {}
            own = {key: value for name in keys for key, value in value_at(data, name).items()}
            wanted += [replace(point, varied=own | values | point.varied) for values in combinations]
        return wanted

    def _stored_points(self, wanted: list[Point]) -> dict[int, Point]:
        """Return the stored points as the command's scenario makes them, each checked against what is stored."""
        by_values = {_text(point.varied): point for point in wanted}
        points = {}
        failure = None
        for index, record in enumerate(self.manifest.points):
            try:
                point = by_values.get(_text(record.varied)) or self._remake(record)
            except InputError as error:  # as when a recording that an earlier command varied is gone
                failure = error
                continue
            points[index] = point.at(record.snr_db)
        self._check(points)
        if failure and not points:
            raise InputError(f"{self.folder}: its points do not fit this scenario. {failure} {OTHER_FOLDER}")
        return points

    def _remake(self, record: PointRecord) -> Point:
        """Return a stored point with the filters that it shares with the command. With none, only its world matters."""
        scenario = self.plan.scenario
        shared = [label for label in scenario.filters if label in record.series]
        varied = {key: value for key, value in record.varied.items() if shared or not key.startswith("filters.")}
        name = _text({"filters": shared, "varied": varied})
        if name not in self._variants:
            narrowed = load_scenario(scenario, None, shared)
            labels = [*self.manifest.filters, *scenario.filters]
            self._variants[name] = remade(
                narrowed, record.model_copy(update={"varied": varied}), labels, self._backgrounds
            )
        return self._variants[name]

    def _check(self, points: dict[int, Point]) -> None:
        """Refuse the command if a fingerprint of these points differs from the stored one."""
        changed: dict[str, str] = {}
        for index, point in points.items():
            record = self.manifest.points[index]
            if found := differences(self.manifest.fingerprints[record.world], self.fingerprints.world(point)):
                found = found.replace("noise.path", f"the recording {point.scenario.noise.recording_path}")
                raise InputError(f"{self.folder}: holds another scenario: {found}. {OTHER_FOLDER}")
            for label, series in record.series.items():
                if label in point.scenario.filters and label not in changed:
                    found = differences(
                        self.manifest.fingerprints[series.fingerprint], self.fingerprints.filter(point, label)
                    )
                    changed |= {label: found} if found else {}
        if changed:
            causes = " ".join(f"In filter '{label}', {found}." for label, found in changed.items())
            redo = shlex.join(word for label in changed for word in ("--redo", label))
            error = ChangedFiltersError(
                f"{self.folder}: holds another scenario. {causes} Give {redo} to replace just those trials. "
                "To keep them, use a new label or another --out."
            )
            error.labels = tuple(changed)
            raise error

    def _check_shared_beliefs(self) -> None:
        """Refuse a change to the scenario's `assume`, which must stay true of the filters that the command omits."""
        if not self._omitted:
            return
        varied = {key.split(".")[1] for key in self.manifest.varied_keys if key.startswith("assume.")}
        before, now = (
            {f"assume.{key}": value for key, value in data.get("assume", {}).items() if key not in varied}
            for data in (self.manifest.scenario, self.plan.scenario.to_dict())
        )
        if "assume" not in self.manifest.varied_keys and (found := differences(before, now)):
            raise InputError(
                f"{self.folder}: holds another scenario: {found}, which also decides the stored trials of "
                f"{', '.join(self._omitted)}. Set it in one filter's own `assume`, --redo them all, "
                "or choose another --out."
            )

    def _enter(self, wanted: list[Point]) -> dict[int, Point]:
        """Add the points to the manifest where they are new, and return them by index."""
        records = self.manifest.points
        known = {(record.snr_db, _text(record.varied)): index for index, record in enumerate(records)}
        asked = {}
        for point in wanted:
            scenario = point.scenario
            index = known.setdefault((scenario.snr_db, _text(point.varied)), len(records))
            if index == len(records):
                records.append(
                    PointRecord(
                        snr_db=scenario.snr_db,
                        varied=point.varied,
                        frames=scenario.frames,
                        gate=scenario.gate,
                        world="",
                    )
                )
            describe(self.manifest, records[index], point, self.fingerprints)
            for label in scenario.filters:
                series = records[index].series[label]
                series.asked = True
                if warning := warning_of_unused_keys(scenario, label):
                    series.notes["keys"] = warning
            if point.background:
                records[index].notes["background"] = point.background.note(scenario.trials)
                if min(point.rates.values(), default=1) < lowest_rate(point.background):
                    records[index].notes["background"] += f" {what_it_supports(point.background)}"
            asked[index] = point
        return asked

    def _merge_scenario(self) -> None:
        manifest, scenario = self.manifest, self.plan.scenario
        data = scenario.to_dict()
        if self._omitted:
            data["filters"] = manifest.scenario["filters"] | data["filters"]
            folders = [*data.get("python_path", ()), *filter(os.path.isdir, manifest.scenario.get("python_path", ()))]
            data |= {"python_path": list(dict.fromkeys(folders))} if folders else {}
        manifest.scenario = data
        manifest.filters = list(data["filters"])
        manifest.name = scenario.name
        manifest.pd_levels = list(self.plan.pd_levels)
        manifest.snr_precision = self.plan.snr_precision
        if manifest.tuning:
            manifest.tuning.is_latest = False
        used = {name for r in manifest.points for name in (r.world, *(s.fingerprint for s in r.series.values()))}
        manifest.fingerprints = {
            name: fingerprint for name, fingerprint in manifest.fingerprints.items() if name in used
        }


def describe(manifest: Manifest, record: PointRecord, point: Point, fingerprints: Fingerprints) -> None:
    """Give a record the fingerprints and keys of a point's world and filters."""

    def kept(fingerprint: Fingerprint) -> str:
        manifest.fingerprints[hash_of(fingerprint)] = fingerprint
        return hash_of(fingerprint)

    world = fingerprints.world(point)
    record.world = kept(world)
    record.is_multi_target = point.scenario.is_multi_target
    rules = Rules.of(point.scenario)
    record.cell_periods, record.state_periods = rules.cell_periods, dict(rules.state_periods)
    record.measures_range = point.scenario.sensor.part_class.measures_range
    record.has_range_law = point.scenario.truth().has_range_law
    for label, spec in point.scenario.filters.items():
        own = fingerprints.filter(point, label)
        described = {
            "fingerprint": kept(own),
            "target_key": target_key(world, own, record.snr_db),
            "noise_key": noise_key(world, own, record.snr_db),
            "bayesian": spec.bayesian,
            "smooth": spec.smooths,
            "is_multi_track": spec.is_multi_track,
            "batch": spec.batch_frames(point.scenario.frames),
        }
        before = record.series[label].model_dump() if label in record.series else {}
        record.series[label] = Series.model_validate(before | described)


def _text(varied: dict[str, Any]) -> str:
    return json.dumps(varied, sort_keys=True)
