"""run.json: what a result folder holds, and how it was made. The tables need this and the trials alone."""

import base64
import json
import math
import os
import platform
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, Field

from tbdrun.arrays import Array
from tbdrun.files import write_text
from tbdrun.limit.result import DetectionLimit
from tbdrun.metrics.lives import decided_frames
from tbdrun.metrics.sets import Rules
from tbdrun.rare.measurement import PfaResult
from tbdrun.simulation.world import Kind
from tbdrun.store.names import MANIFEST
from tbdrun.store.tuning import Tuning
from tbdrun.version import FORMAT_VERSION, RESULTS_VERSION, __version__

# All that decides the scores of the world or of one filter, by dotted key or file name. The SNR is left out.
Fingerprint = dict[str, Any]


class _Stored(BaseModel, populate_by_name=True):
    """A part of run.json. Where a field has an alias, that is its released key in the file."""


class Theory(_Stored):
    """The PCRB and the model mismatch along the first trials' true paths.

    It is stored, since a report may run no user's code.
    """

    trials: int
    bound: str  # the PCRB by frame, as `packed` gives it; empty where there is none
    cell: float  # its diagonal, in the units of position
    ruled_out: str  # what the target does that the filter's model all but rules out
    mismatched: list[str]  # the keys of `assume` that describe other frames than the true ones

    def bound_by_frame(self, frames: int) -> Array:
        """Return the PCRB on position as (frames,), or NaN where there is none."""
        return np.frombuffer(base64.b64decode(self.bound), "<f4") if self.bound else np.full(frames, np.nan)


def packed(values: Array) -> str:
    """Return the values as little-endian float32 in base64."""
    return base64.b64encode(values.astype("<f4").tobytes()).decode()


class SteadyState(_Stored):
    """A filter's false-alarm rates once it has forgotten its start, each with its 95% interval."""

    pfa: tuple[float, float, float] | None = None
    false_tracks_per_hour: tuple[float, float, float] | None = None
    why_unknown: str | None = None  # as a clause


class Series(_Stored):
    """The record of one filter at one point. Trials with equal keys and numbers are equal."""

    fingerprint: Annotated[str, Field(alias="recipe")]
    target_key: str
    noise_key: str
    bayesian: bool
    smooth: bool = False
    is_multi_track: Annotated[bool, Field(alias="several")] = False
    batch: int | None = None  # the frames that it takes at once, if it looks ahead
    threshold: float | None = None  # None declares every frame
    pfa: float | None = None  # the rate per frame for which noise-only trials set the threshold
    is_steady: bool = False  # whether that rate holds in the steady state
    tracks_per_hour: float | None = None  # if that rate is one of false tracks
    doubt: str | None = None  # why it may not hold, as a clause
    steady: SteadyState | None = None
    limit_pfa: float | None = None  # at which it stands beside the detection limit
    threshold_range: tuple[float, float] | None = None  # a 95% interval for the threshold that has just that rate
    importance_sampled: Annotated[PfaResult | None, Field(alias="weighed")] = None  # if that set the threshold
    outdated: bool = False  # the threshold is that of an earlier command, for lack of noise-only trials
    asked: bool = True  # by the latest command
    from_format_1: bool = False  # so its parts may hold no keys
    notes: dict[str, str] = {}  # by frozen keys: "pfa", "keys" (unused ones), "decoys" (sampling), "settings"
    theory: Theory | None = None

    @property
    def level(self) -> float:
        """The threshold as a number, which is -inf if every frame is declared."""
        return -math.inf if self.threshold is None else self.threshold

    @property
    def why_unreliable(self) -> str | None:
        """Why the threshold may not have the rate that it was set for, as a clause."""
        return (self.importance_sampled and self.importance_sampled.doubt) or self.doubt

    def key(self, kind: Kind) -> str:
        """Return the key that identifies this series' trials of a kind."""
        return self.target_key if kind is Kind.TARGET else self.noise_key


class PointRecord(_Stored):
    """The record of one point of a sweep, with a series for each filter."""

    snr_db: float
    varied: dict[str, Any]  # a varied key is missing where the scenario left it to its default
    frames: int
    gate: float
    gospa_cutoff: float = 3.0
    is_multi_target: Annotated[bool, Field(alias="several")] = False
    world: str  # its fingerprint
    series: dict[str, Series] = {}
    notes: dict[str, str] = {}
    cell_periods: tuple[float, ...] = ()
    state_periods: dict[str, float] = {}
    measures_range: bool = False
    has_range_law: bool = False

    def decided_frames(self, labels: Sequence[str]) -> Array:
        """Return the last frame that each filter's decision on each frame saw, as (filters, frames)."""
        return np.array([decided_frames(self.frames, self.series[label].batch) for label in labels])

    @property
    def rules(self) -> Rules:
        """The distances by which this point's trials are scored."""
        return Rules(self.gate, self.gospa_cutoff, self.cell_periods, self.state_periods)

    def levels(self, labels: Sequence[str]) -> Array:
        """Return the thresholds of these filters as (filters,)."""
        return np.array([self.series[label].level for label in labels])

    def labels_with_sets(self, kind: Kind, labels: Sequence[str]) -> list[str]:
        """Return the filters whose trials of this kind come with labelled tracks."""
        return [label for label in labels if kind.has_sets(self.series[label].is_multi_track, self.is_multi_target)]


class StoredLimit(_Stored):
    """The detection limit for one combination of the varied keys."""

    varied: dict[str, Any]
    limit: DetectionLimit


class Manifest(_Stored):
    """The contents of run.json."""

    format_version: int = FORMAT_VERSION
    results_version: int = RESULTS_VERSION
    name: str
    identity: str = ""  # of a track, or of a study that began in format 1
    seed: int
    filters: list[str]
    unit: str
    varied_keys: list[str] = []
    pd_levels: list[float] = []
    snr_precision: float | None = None  # if the latest command searched for its SNRs
    points: list[PointRecord] = []  # a part's file name holds its index in this list
    fingerprints: Annotated[dict[str, Fingerprint], Field(alias="recipes")] = {}  # by their hashes
    scenario: dict[str, Any] = {}  # with every filter of the folder, and whole paths
    most_trials: dict[str, int] = {}  # that each filter has had in trials/, so that a lost part is noticed
    limits: list[StoredLimit] = []
    tuning: Tuning | None = None
    files: list[str] = []  # the names beside this file that are tbdrun's
    summarised: bool = True  # whether the tables cover the stored trials
    commands: list[str] = []
    workload_seconds: float | None = None
    versions: dict[str, str] = {}
    machine: dict[str, Any] = {}

    @property
    def is_track(self) -> bool:
        return not self.points

    @property
    def has_smoothing(self) -> bool:
        return any(series.smooth for point in self.points for series in point.series.values())

    @property
    def has_batches(self) -> bool:
        return any(series.batch for point in self.points for series in point.series.values())

    @property
    def has_range_law(self) -> bool:
        """Whether the SNR follows the range of a single target, so that the answer is a range."""
        return any(point.has_range_law and not point.is_multi_target for point in self.points)

    @property
    def has_sets(self) -> bool:
        return any(point.labels_with_sets(Kind.TARGET, list(point.series)) for point in self.points)

    @property
    def is_current(self) -> bool:
        """Whether the folder has today's format."""
        return self.format_version == FORMAT_VERSION

    def write(self, folder: Path) -> None:
        assert self.is_current, "an older manifest is migrated before it is written"
        write_text(folder / MANIFEST, json.dumps(self.model_dump(by_alias=True), indent=2) + "\n")


def environment() -> dict[str, Any]:
    """Return the package versions and the machine, without its name."""
    packages = {name: metadata.version(name) for name in ("numpy", "scipy", "numba", "pandas", "pyarrow", "joblib")}
    return {
        "versions": {"tbdrun": __version__, "python": platform.python_version(), **packages},
        "machine": {"system": platform.system(), "processor": _processor(), "cores": os.cpu_count()},
    }


def _processor() -> str:
    from llvmlite import binding

    return f"{platform.machine()} {binding.get_host_cpu_name()}"
