"""The names of the files in a result folder."""

import re
from collections.abc import Iterator
from pathlib import Path

MANIFEST = "run.json"
SCENARIO = "scenario.yaml"
TABLES = ("summary", "per_frame", "roc", "differences", "sensitivity")
PART_FOLDERS = ("trials", "calibration")
# The tag tells apart the parts that hold the same trials of different filters. Format 1 has none.
PART = re.compile(r"p(?P<point>\d{4,})-(?P<kind>[a-z]+)(-f[0-9a-f]{10})?-(?P<start>\d{10})-(?P<stop>\d{10})\.parquet")


def study_files(*, noise_trials: bool, several_snrs: bool, several_filters: bool, several_rows: bool) -> list[str]:
    """What a study writes beside its manifest and its parts."""
    names = [SCENARIO, "report.html", "summary.parquet", "per_frame.parquet"]
    names += ["pd_by_frame.png", "existence_by_frame.png", "rmse_by_frame.png"]
    names += ["roc.parquet", "roc.png"] * noise_trials
    names += ["sensitivity.parquet", "pd_by_snr.png", "rmse_by_snr.png"] * several_snrs
    names += ["differences.parquet"] * several_filters
    names += ["cost.png"] * several_rows
    return names


def track_files(*, cleaned: bool) -> list[str]:
    return [SCENARIO, "summary.parquet", "track.parquet", "track.png", *["cleaning.png"] * cleaned]


EVERY_FILE = {
    *study_files(noise_trials=True, several_snrs=True, several_filters=True, several_rows=True),
    *track_files(cleaned=True),
}


def part_files(folder: Path) -> Iterator[Path]:
    for name in PART_FOLDERS:
        yield from (path for path in sorted((folder / name).glob("p*")) if PART.fullmatch(path.name))
