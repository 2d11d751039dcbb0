"""Taking a result folder for one run, without harm to what is in it."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import yaml
from filelock import FileLock, Timeout

from tbdrun.errors import InputError, RunError
from tbdrun.experiment.manifest import NAME, Manifest
from tbdrun.files import PARTIAL_PREFIX, write_text
from tbdrun.scenario.scenario import Scenario

TABLES = ("summary", "per_frame", "roc", "differences", "sensitivity")
PLOTS = ("pd_by_frame", "existence_by_frame", "rmse_by_frame", "pd_by_snr", "rmse_by_snr", "roc", "cost")
# run.json comes last, so that a folder that is half cleared is still known for what it was.
_OURS = (
    *("trials", "calibration", "scenario.yaml", "report.html", "track.parquet", "track.png", "cleaning.png"),
    *(f"{name}.parquet" for name in TABLES),
    *(f"{name}.png" for name in PLOTS),
    NAME,
)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other runs out. The system frees the lock when the process ends, however it ends."""
    lock = FileLock(folder / ".lock", blocking=False)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(
            f"{folder}: another tbdrun is using this folder. Wait for it, or choose another --out."
        ) from None
    except OSError as error:
        raise InputError(f"{folder}: cannot be used as a result folder: {error.strerror}.") from None
    try:
        for leftover in [*folder.glob(f"{PARTIAL_PREFIX}*"), *folder.glob(f"*/{PARTIAL_PREFIX}*.parquet")]:
            leftover.unlink()
        yield
    except OSError as error:
        raise RunError(
            f"{folder}: cannot be written: {error.strerror or error}. Finished trials are kept; "
            "make room or mend that, and run the same command again."
        ) from error
    finally:
        lock.release()


def adopt(folder: Path, fresh: Manifest, overwrite: bool) -> Manifest:
    """The folder's manifest if this run continues it, or the fresh one if the folder holds no results."""
    held = [folder / name for name in _OURS if (folder / name).exists()]
    if overwrite and (folder / NAME).exists():
        for path in held:
            shutil.rmtree(path) if path.is_dir() else path.unlink()
        return fresh
    if not held:
        return fresh
    if not (folder / NAME).exists():
        raise InputError(f"{folder}: holds {held[0].name} but no {NAME}, so it is left alone. Choose another --out.")
    remedy = "Choose another --out, or give --overwrite to delete its results."
    try:
        stored = Manifest.read(folder)
    except InputError as error:
        raise InputError(f"{error} {remedy}") from None
    if stored.results_version != fresh.results_version:
        version = stored.versions.get("tbdrun", "another version")
        raise InputError(
            f"{folder}: holds trials from tbdrun {version}, whose results differ from this one's. {remedy}"
        )
    if stored.identity != fresh.identity:
        raise InputError(
            f"{folder}: holds another scenario: its settings, seed, filters, varied keys, data or code differ "
            f"from this run's (see its scenario.yaml). {remedy}"
        )
    return stored


def write_scenario(folder: Path, scenario: Scenario) -> None:
    text = yaml.safe_dump(scenario.to_dict(), sort_keys=False, allow_unicode=True, default_flow_style=None)
    write_text(folder / "scenario.yaml", text)
