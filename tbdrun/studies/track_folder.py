"""The result folder of `track`."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import pandas as pd

from tbdrun.errors import InputError
from tbdrun.files import atomic
from tbdrun.recordings.formats.reading import Recording
from tbdrun.scenario.scenario import Scenario
from tbdrun.store import folder as folders
from tbdrun.store.manifest import NAME, Manifest, environment
from tbdrun.studies.plan import Plan, Point


def track_identity(scenario: Scenario, recording: Recording) -> str:
    content = [Plan(scenario, [Point(scenario)]).identity, scenario.snr_db, recording.digest]
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()


def default_track_folder(scenario: Scenario, identity: str) -> Path:
    study = Plan(scenario, [Point(scenario)]).default_folder
    return study.with_name(f"{study.name.rpartition('-')[0]}-track-{identity[:8]}")


@contextmanager
def track_folder(folder: Path, scenario: Scenario, identity: str, command: str, overwrite: bool) -> Iterator[None]:
    """Take the folder. The same scenario on the same frames may write it again; nothing else may, unasked."""
    manifest = Manifest(
        name=scenario.name,
        identity=identity,
        seed=scenario.seed,
        filters=list(scenario.filters),
        unit=scenario.sensor.unit,
        varied_keys=[],
        commands=[command],
        **environment(),
    )
    with folders.locked(folder):
        with suppress(OSError, ValueError, KeyError, TypeError):
            overwrite = overwrite or json.loads((folder / NAME).read_bytes())["identity"] == identity
        if not overwrite and (folder / "track.parquet").exists():
            raise InputError(
                f"{folder}: holds the track of another scenario or recording. "
                "Choose another --out, or give --overwrite to delete its results."
            )
        folders.adopt(folder, manifest, overwrite)
        manifest.write(folder)
        folders.write_scenario(folder, scenario)
        yield


def write_table(path: Path, table: pd.DataFrame) -> None:
    with atomic(path) as scratch:
        table.to_parquet(scratch, index=False)  # NaN becomes null
