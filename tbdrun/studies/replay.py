"""One stored trial again, with each filter's posterior kept frame by frame."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from tbdrun.arrays import ESTIMATE_SIZE, SCORE, STATE, Array, Sightings, X
from tbdrun.errors import InputError
from tbdrun.filters import MultiFilter
from tbdrun.models.model import Model
from tbdrun.models.target import Truth
from tbdrun.parameters.spelling import suggestion
from tbdrun.simulation.tracks import nearest_targets
from tbdrun.simulation.trial import Trials
from tbdrun.simulation.world import Kind
from tbdrun.store.manifest import Manifest, PointRecord, environment
from tbdrun.store.names import SCENARIO
from tbdrun.store.spans import size
from tbdrun.store.store import Store
from tbdrun.studies.location import format_1_identity
from tbdrun.studies.plan import Point, make_points
from tbdrun.studies.recipes import Recipes, differences
from tbdrun.studies.rerun import is_reproduced
from tbdrun.studies.stored_scenario import read_scenario
from tbdrun.studies.varied import remade
from tbdrun.version import RESULTS_VERSION, __version__


@dataclass(frozen=True)
class FilterReplay:
    threshold: float
    estimates: Array  # (8, frames)
    particles: dict[int, Array | None]  # by frame shown
    densities: dict[int, Array | None]
    tracks: Sightings | None = None  # of a filter of several targets


@dataclass(frozen=True)
class Replay:
    title: str
    unit: str
    model: Model
    truth: Truth
    frames: Array
    shown: list[int]
    filters: dict[str, FilterReplay]


def replay_trial(
    folder: Path,
    trial: int,
    snr_db: float | None,
    varied: Mapping[str, Any],
    labels: Sequence[str],
    noise_only: bool,
    shown: Sequence[int] | int,
) -> Replay:
    """`shown` lists the frames whose posteriors are kept, or says how many to spread over the trial."""
    manifest = Manifest.read(folder)
    if manifest.results_version != RESULTS_VERSION:
        raise InputError(f"{folder}: comes from a version whose results differ, so its trials cannot be rerun here.")
    for label in labels:
        if label not in manifest.filters:
            raise InputError(f"There is no filter '{label}'; {suggestion(label, manifest.filters)}")
    index, record = _find_point(manifest, snr_db, _as_stored(folder, manifest, varied))
    kind = Kind.NOISE if noise_only else Kind.TARGET
    store = Store(folder, manifest)
    labels = _having(store, index, kind, trial, labels)
    if isinstance(shown, int):
        shown = np.linspace(0, record.frames - 1, min(shown, record.frames)).round().astype(int).tolist()
    assert not isinstance(shown, int)
    if not shown or not all(0 <= frame < record.frames for frame in shown):
        raise InputError(f"--frames: should be from 0 to {record.frames - 1}.")

    point = remade(read_scenario(folder, manifest, labels), record, manifest.filters)
    trials = Trials(point.scenario, point.background)
    truth, frames = trials.simulate(kind, trial)
    filters = {}
    differing = []
    for label in labels:
        seen = filters[label] = FilterReplay(record.series[label].level, np.empty((ESTIMATE_SIZE, len(frames))), {}, {})
        with trials.watching(label, kind, trial) as tracker:
            for number in range(len(frames)):
                seen.estimates[:, number] = tracker.run(frames[number : number + 1].copy())[0][:, 0]
                if number in shown:
                    seen.particles[number] = tracker.particles()
                    seen.densities[number] = tracker.density()
            if isinstance(tracker, MultiFilter):
                filters[label] = replace(seen, tracks=tracker.take_tracks())
        shown_truth = nearest_targets(truth.sightings, seen.estimates[STATE], trials.world.model.sensor)
        found = {"score": seen.estimates[SCORE], "x": seen.estimates[STATE][X], "true_x": shown_truth[X]}
        differing += [label] * (not is_reproduced(store, index, kind, trial, label, found))
    where = ", ".join([f"{record.snr_db:g} dB", *(f"{key} = {value}" for key, value in record.varied.items())])
    title = f"{manifest.name}: {'noise-only ' * noise_only}trial {trial}, {where}"
    if differing:
        _refuse_unless_elsewhere(store, record, point, differing)
        title = f"Scores differ from those stored by another machine or release. {title}"
    return Replay(title, manifest.unit, trials.world.model, truth, frames, list(shown), filters)


def _as_stored(folder: Path, manifest: Manifest, varied: Mapping[str, Any]) -> dict[str, Any]:
    if not varied:
        return {}
    return make_points(read_scenario(folder, manifest), vary={key: [value] for key, value in varied.items()})[0].varied


def _having(store: Store, point: int, kind: Kind, trial: int, labels: Sequence[str]) -> list[str]:
    """These filters or, by default, all that have the trial."""
    held = {label: store.held(point, kind, label) for label in labels or store.manifest.filters}
    having = [label for label, spans in held.items() if any(trial in span for span in spans)]
    if not having or (labels and len(having) < len(held)):
        stored = max(size(spans) for label, spans in held.items() if label not in having)
        raise InputError(f"--trial {trial}: is not among the {stored:,} stored, which count from 0.")
    return having


def _refuse_unless_elsewhere(store: Store, record: PointRecord, point: Point, labels: list[str]) -> None:
    """Another processor or release changes last bits, which resampling magnifies. The scenario must be unchanged."""
    manifest = store.manifest
    changes = ""
    if manifest.recipes:
        recipes = Recipes()
        pairs = [(record.world, recipes.world(point))]
        pairs += [(record.series[label].recipe, recipes.filter(point, label)) for label in labels]
        changes = next(filter(None, (differences(manifest.recipes[name], fresh) for name, fresh in pairs)), "")
        is_unchanged = not changes
    else:
        whole = read_scenario(store.folder, manifest)
        is_unchanged = format_1_identity(whole, manifest.varied_keys, point.digest) == manifest.identity
    is_same_machine = manifest.machine.get("processor") == environment()["machine"]["processor"]
    is_same_release = manifest.versions.get("tbdrun") == __version__
    if is_unchanged and not (is_same_machine and (is_same_release or point.scenario.plugins())):
        return
    cause = changes or f"its {SCENARIO}, a recording or some code has changed"
    raise InputError(
        f"{store.folder}: this trial does not give the stored scores of {', '.join(labels)}, so it is not drawn: "
        f"{cause}. Undo that, or run the study again."
    )


def _find_point(manifest: Manifest, snr_db: float | None, varied: Mapping[str, Any]) -> tuple[int, PointRecord]:
    matches = [
        (index, record)
        for index, record in enumerate(manifest.points)
        if record.series
        and (snr_db is None or math.isclose(record.snr_db, snr_db, abs_tol=1e-9))
        and all(record.varied.get(key) == value for key, value in varied.items())
    ]
    if len(matches) != 1:
        choices = [
            " ".join(
                [
                    f"--snr {record.snr_db:g}",
                    *(f"--vary {key}={value}" for key, value in record.varied.items()),
                ]
            )
            for record in manifest.points[:12]
        ]
        raise InputError(f"Choose one of the folder's points: {'; '.join(choices)}.")
    return matches[0]
