"""Taking a result folder for one run, without harm to what is in it."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import yaml
from filelock import FileLock, Timeout

from tbdrun.errors import InputError, RunError
from tbdrun.files import PARTIAL_PREFIX, write_text
from tbdrun.scenario.scenario import Scenario
from tbdrun.store.manifest import NAME, Manifest

TABLES = ("summary", "per_frame", "roc", "differences", "sensitivity")
PLOTS = ("pd_by_frame", "existence_by_frame", "rmse_by_frame", "pd_by_snr", "rmse_by_snr", "roc", "cost")
_TRACK_FILES = ("scenario.yaml", "summary.parquet", "track.parquet", "track.png", "cleaning.png")
_STUDY_FILES = ("scenario.yaml", "report.html", *(f"{t}.parquet" for t in TABLES), *(f"{p}.png" for p in PLOTS))
_PART_FOLDERS = ("trials", "calibration")
_PART = re.compile(r"p\d{4,}-(target|noise|calibration)-\d{10}-\d{10}\.parquet")
_MANIFEST_KEYS = {"format_version", "results_version", "identity", "filters", "varied_keys", "points"}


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
    held = [name for name in (NAME, *_PART_FOLDERS, *_STUDY_FILES, *_TRACK_FILES) if (folder / name).exists()]
    if not held:
        return fresh
    written = _written(folder)
    if not written:
        raise InputError(
            f"{folder}: holds {held[0]}, and is no result folder, so it is left alone. Choose another --out."
        )
    if overwrite:
        for path in written:
            path.unlink(missing_ok=True)
        for name in _PART_FOLDERS:
            with suppress(OSError):  # it stays if it holds a file of the user's
                (folder / name).rmdir()
        return fresh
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


def _written(folder: Path) -> list[Path]:
    """What tbdrun wrote here. run.json comes last, so that a folder that is half cleared is still known as ours."""
    try:
        data = json.loads((folder / NAME).read_bytes())
    except (OSError, ValueError, RecursionError):
        return []
    if not (isinstance(data, dict) and data.keys() >= _MANIFEST_KEYS):
        return []
    parts = [path for name in _PART_FOLDERS for path in folder.glob(f"{name}/*") if _PART.fullmatch(path.name)]
    names = _STUDY_FILES if data["points"] else _TRACK_FILES
    return [*parts, *(folder / name for name in names), folder / NAME]


def write_scenario(folder: Path, scenario: Scenario) -> None:
    text = yaml.safe_dump(scenario.to_dict(), sort_keys=False, allow_unicode=True, default_flow_style=None)
    write_text(folder / "scenario.yaml", text)
