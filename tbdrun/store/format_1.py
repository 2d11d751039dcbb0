"""Reading the manifest of format 1, whose parts are read as they are."""

from pathlib import Path
from typing import Any

from tbdrun.store.names import study_files, track_files


def reshaped(data: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The data of a manifest in today's shape. Keys are unique to each series, as nothing is known to be shared."""
    points = [_point(index, point, data["filters"]) for index, point in enumerate(data["points"])]
    return {**data, "points": points, "files": _files(data, folder)}


def _point(index: int, point: dict[str, Any], labels: list[str]) -> dict[str, Any]:
    series = {}
    for label, bayesian, threshold in zip(labels, point["bayesian"], point["thresholds"], strict=True):
        key = f"{index} {label}"
        note = point["notes"].pop(f"pfa {label}", None)
        series[label] = {
            "recipe": "",
            "target_key": key,
            "noise_key": key,
            "bayesian": bayesian,
            "threshold": threshold,
            "from_format_1": True,
            "notes": {"pfa": note} if note else {},
        }
    return {**point, "world": "", "series": series}


def _files(data: dict[str, Any], folder: Path) -> list[str]:
    points, filters = data["points"], data["filters"]
    if not points:
        return track_files(cleaned=True)
    return study_files(
        noise_trials=any(folder.glob("trials/p*-noise-*.parquet")),
        several_snrs=len({point["snr_db"] for point in points}) > 1,
        several_filters=len(filters) > 1,
        several_rows=len(filters) * len(points) > 1,
    )
