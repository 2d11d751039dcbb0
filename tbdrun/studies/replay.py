"""One stored trial again, with each filter's posterior kept frame by frame."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tbdrun.arrays import Array
from tbdrun.errors import InputError
from tbdrun.models.model import Model
from tbdrun.models.target import Truth
from tbdrun.parameters.spelling import suggestion
from tbdrun.scenario.reader import load_scenario
from tbdrun.simulation.trial import Trials
from tbdrun.simulation.world import Kind
from tbdrun.store.manifest import Manifest, PointRecord
from tbdrun.store.store import Store
from tbdrun.studies.plan import make_points
from tbdrun.version import RESULTS_VERSION


@dataclass(frozen=True)
class FilterReplay:
    threshold: float
    estimates: Array  # (8, frames)
    particles: dict[int, Array | None]  # by frame shown
    densities: dict[int, Array | None]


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
    scenario = load_scenario(folder / "scenario.yaml")
    wanted = make_points(scenario, vary={key: [value] for key, value in varied.items()})[0].varied if varied else {}
    index, record = _find_point(manifest, snr_db, wanted)
    kind, store = Kind.NOISE if noise_only else Kind.TARGET, Store(folder, manifest)
    gaps = store.missing(index, kind, trial + 1)
    if trial < 0 or (gaps and gaps[-1].stop > trial):
        raise InputError(f"--trial {trial}: is not among the {store.count(index, kind):,} stored, which count from 0.")
    if isinstance(shown, int):
        shown = np.linspace(0, record.frames - 1, min(shown, record.frames)).round().astype(int).tolist()
    assert not isinstance(shown, int)
    if not shown or not all(0 <= frame < record.frames for frame in shown):
        raise InputError(f"--frames: should be from 0 to {record.frames - 1}.")

    point = make_points(scenario, [record.snr_db], {key: [value] for key, value in record.varied.items()})[0]
    trials = Trials(point.scenario, point.background)
    truth, frames = trials.simulate(kind, trial)
    filters = {}
    for label in labels or manifest.filters:
        level = record.levels[manifest.filters.index(label)]
        seen = filters[label] = FilterReplay(level, np.empty((8, len(frames))), {}, {})
        with trials.watching(label, kind, trial) as tracker:
            for number in range(len(frames)):
                seen.estimates[:, number] = tracker.run(frames[number : number + 1].copy())[0][:, 0]
                if number in shown:
                    seen.particles[number], seen.densities[number] = tracker.particles(), tracker.density()
    where = ", ".join([f"{record.snr_db:g} dB", *(f"{key} = {value}" for key, value in record.varied.items())])
    title = f"{manifest.name}: {'noise-only ' * noise_only}trial {trial}, {where}"
    return Replay(title, manifest.unit, trials.world.model, truth, frames, list(shown), filters)


def _find_point(manifest: Manifest, snr_db: float | None, varied: Mapping[str, Any]) -> tuple[int, PointRecord]:
    matches = [
        (index, record)
        for index, record in enumerate(manifest.points)
        if (snr_db is None or math.isclose(record.snr_db, snr_db, abs_tol=1e-9))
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
