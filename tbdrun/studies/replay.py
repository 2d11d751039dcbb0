"""One stored trial again, with each filter's posterior kept frame by frame."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from tbdrun.arrays import SCORE, STATE, Array, LabelledStates, X
from tbdrun.errors import InputError
from tbdrun.filters.shared.external.process import closing_children
from tbdrun.models.model import Model
from tbdrun.models.target import Truth
from tbdrun.parameters.spelling import suggestion
from tbdrun.planning.plan import make_points
from tbdrun.resume.folder import read_manifest
from tbdrun.resume.rerun import is_reproduced, refuse_if_changed
from tbdrun.resume.stored_scenario import read_scenario
from tbdrun.resume.varied_keys import remade
from tbdrun.simulation.tracks import nearest_targets
from tbdrun.simulation.trial import Trials
from tbdrun.simulation.world import Kind
from tbdrun.store.manifest import Manifest, PointRecord
from tbdrun.store.spans import size
from tbdrun.store.store import Store
from tbdrun.version import RESULTS_VERSION


@dataclass(frozen=True)
class FilterReplay:
    """One filter's estimates in a replayed trial, with its posterior at the frames that are shown."""

    threshold: float
    estimates: Array  # (8, frames)
    particles: dict[int, Array | None]  # by frame shown
    densities: dict[int, Array | None]
    tracks: LabelledStates | None = None  # of a multi-track filter


@dataclass(frozen=True)
class Replay:
    """A replayed trial: its truth, its frames (frames, *cells) and each filter's output."""

    title: str
    unit: str
    model: Model
    truth: Truth
    frames: Array
    shown: list[int]
    filters: dict[str, FilterReplay]


@closing_children()
def replay_trial(
    folder: Path,
    trial: int,
    snr_db: float | None,
    varied: Mapping[str, Any],
    labels: Sequence[str],
    noise_only: bool,
    shown: Sequence[int] | int,
) -> Replay:
    """Run a stored trial again, and check it against the stored scores.

    `shown` lists the frames whose posteriors are kept, or says how many to spread over the trial.
    """
    manifest = read_manifest(folder)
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
        seen = filters[label] = _replay_filter(trials, label, kind, trial, frames, shown, record.series[label].level)
        shown_truth = nearest_targets(truth.labelled_states, seen.estimates[STATE], trials.world.model.sensor)
        found = {"score": seen.estimates[SCORE], "x": seen.estimates[STATE][X], "true_x": shown_truth[X]}
        differing += [label] * (not is_reproduced(store, index, kind, trial, label, found))
    where = ", ".join([f"{record.snr_db:g} dB", *(f"{key} = {value}" for key, value in record.varied.items())])
    title = f"{manifest.name}: {'noise-only ' * noise_only}trial {trial}, {where}"
    if differing:
        refuse_if_changed(store, record, point, differing)
        title = f"Scores differ from those stored by another machine or release. {title}"
    return Replay(title, manifest.unit, trials.world.model, truth, frames, list(shown), filters)


def _replay_filter(
    trials: Trials, label: str, kind: Kind, trial: int, frames: Array, shown: Sequence[int], threshold: float
) -> FilterReplay:
    """Run a filter a frame at a time, and keep its posterior after each frame that is shown."""
    tracker = trials.steppers[label].filter
    numbers = count()
    particles = {}
    densities = {}

    def keep_posterior(_: int) -> None:
        if (number := next(numbers)) in shown:
            particles[number] = tracker.particles()
            densities[number] = tracker.density()

    if trials.steppers[label].batch:  # it has no posterior between frames
        output = trials.run_filter(label, kind, trial, frames)
        return FilterReplay(threshold, output.estimates, dict.fromkeys(shown), dict.fromkeys(shown), output.tracks)
    output = trials.run_filter(label, kind, trial, list(frames[:, None]), tick=keep_posterior)
    return FilterReplay(threshold, output.estimates, particles, densities, output.tracks)


def _as_stored(folder: Path, manifest: Manifest, varied: Mapping[str, Any]) -> dict[str, Any]:
    """Return varied values in the form that the manifest stores."""
    if not varied:
        return {}
    return make_points(read_scenario(folder, manifest), vary={key: [value] for key, value in varied.items()})[0].varied


def _having(store: Store, point: int, kind: Kind, trial: int, labels: Sequence[str]) -> list[str]:
    """Return these filters or, by default, all that have the trial."""
    held = {label: store.held(point, kind, label) for label in labels or store.manifest.filters}
    having = [label for label, spans in held.items() if any(trial in span for span in spans)]
    if not having or (labels and len(having) < len(held)):
        stored = max(size(spans) for label, spans in held.items() if label not in having)
        raise InputError(f"--trial {trial}: is not among the {stored:,} stored, which count from 0.")
    return having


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
