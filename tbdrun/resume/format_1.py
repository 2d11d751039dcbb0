"""Reading the manifest of format 1, whose parts are read as they are."""

import copy
from contextlib import suppress
from pathlib import Path
from typing import Any

from tbdrun.errors import InputError
from tbdrun.files import read_text
from tbdrun.parameters import limits
from tbdrun.resume.identity import identity_of
from tbdrun.scenario.document import parse
from tbdrun.scenario.overrides import assign
from tbdrun.scenario.reader import load_scenario
from tbdrun.scenario.scenario import Scenario
from tbdrun.store.manifest import Manifest
from tbdrun.store.names import SCENARIO, study_files, track_files

_ADDED_FILTERS = ("cfar-tuned",)  # that the bundled scenarios lacked in the time of format 1


def reshaped(data: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Return a manifest's data in the current format. Each series gets its own keys, as none is known to be shared."""
    specs = scenario_data(folder).get("filters", {}) if (folder / "calibration").is_dir() else {}
    points = [_point(index, point, data["filters"], specs) for index, point in enumerate(data["points"])]
    return {**data, "points": points, "files": _files(data, folder)}


def scenario_data(folder: Path) -> dict[str, Any]:
    """Return the folder's scenario.yaml as plain data with text values, or nothing. No class is loaded."""
    with suppress(InputError):
        data = parse(read_text(folder / SCENARIO, limits.FILE_BYTES), SCENARIO).data
        return data if isinstance(data, dict) else {}
    return {}


def unedited_scenario_data(folder: Path, manifest: Manifest) -> dict[str, Any]:
    """Return `scenario_data`, or nothing if the file is known to have been edited since the trials were run."""
    with suppress(InputError):
        scenario = load_scenario(folder / SCENARIO)
        if identity_of(scenario, manifest.varied_keys, None) != manifest.identity and not scenario.noise.recording_path:
            return {}
    return scenario_data(folder)


def possible_identities(scenario: Scenario, varied_keys: list[str], data: str | None) -> list[str]:
    """Return the hashes by which format 1 may have known a study of this scenario."""
    as_released = {label: spec for label, spec in scenario.filters.items() if label not in _ADDED_FILTERS}
    candidates = (scenario, scenario.model_copy(update={"filters": as_released or scenario.filters}))
    return [identity_of(candidate, varied_keys, data) for candidate in candidates]


def _rate(label: str, specs: Any, varied: dict[str, Any]) -> float | None:
    """Return the pfa for which a filter's threshold was set, which the manifest did not say."""
    with suppress(LookupError, TypeError, ValueError, AttributeError, InputError):
        data = {"filters": copy.deepcopy(specs)}
        for key, value in varied.items():
            assign(data, key, value)
        return float(data["filters"][label]["threshold"]["pfa"])
    return None


def _point(index: int, point: dict[str, Any], labels: list[str], specs: Any) -> dict[str, Any]:
    series = {}
    for label, bayesian, threshold in zip(labels, point["bayesian"], point["thresholds"], strict=True):
        key = f"{index} {label}"
        note = point["notes"].pop(f"pfa {label}", None)
        series[label] = {
            "fingerprint": "",
            "target_key": key,
            "noise_key": key,
            "bayesian": bayesian,
            "threshold": threshold,
            "pfa": _rate(label, specs, point["varied"]),
            "from_format_1": True,
            "notes": {"pfa": note} if note else {},
        }
    return {**point, "world": "", "series": series}


def _files(data: dict[str, Any], folder: Path) -> list[str]:
    points, filters = data["points"], data["filters"]
    if not points:
        later = ("tracks.parquet", "set_apart.parquet")
        return [name for name in track_files(cleaned=True, is_multi_track=False) if name not in later]
    return study_files(
        noise_trials=any(folder.glob("trials/p*-noise-*.parquet")),
        several_snrs=len({point["snr_db"] for point in points}) > 1,
        several_filters=len(filters) > 1,
        several_rows=len(filters) * len(points) > 1,
        sets=False,
    )
