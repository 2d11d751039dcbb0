"""The names of the files in a result folder."""

import hashlib
import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

MANIFEST = "run.json"
SCENARIO = "scenario.yaml"
TABLES = ("summary", "per_frame", "roc", "differences", "sensitivity")
ALL_TABLES = (*TABLES, "limit", "tuning")  # these two come from the manifest, and not from trials
TUNED = "tuned.yaml"
TUNING_FILES = (TUNED, "tuning.parquet", "tuning.png")
TRIAL_FOLDERS = ("trials", "calibration")
EXPERIMENT_FOLDERS = ("weighted", "steady", "limit", "search")
SET_FOLDERS = ("tracks", "truth")  # each file in these goes with the part of the same name in trials/
PART_FOLDERS = (*TRIAL_FOLDERS, *EXPERIMENT_FOLDERS, *SET_FOLDERS)
# The tag tells apart the parts that hold the same trials of different filters. Format 1 has none.
PART = re.compile(r"p(?P<point>\d{4,})-(?P<kind>[a-z]+)(-f[0-9a-f]{10})?-(?P<start>\d{10})-(?P<stop>\d{10})\.parquet")
EXPERIMENT_PART = re.compile(
    r"w(?P<tag>[0-9a-f]{10})-[0-9a-f]{20}-[a-z0-9-]+-[0-9a-f]{12}-(?P<start>\d{10})-(?P<stop>\d{10})\.parquet"
)


def filter_tag(labels: Sequence[str]) -> str:
    """Return the short hash of these labels that goes into a part's name."""
    return hashlib.sha256(json.dumps(labels).encode()).hexdigest()[:10]


def study_files(
    *,
    noise_trials: bool,
    several_snrs: bool,
    several_filters: bool,
    several_rows: bool,
    sets: bool,
    limit: bool = False,
    ranges: bool = False,
) -> list[str]:
    """Return the names of the files that a study writes beside its manifest and its parts."""
    names = [SCENARIO, "report.html", "summary.parquet", "per_frame.parquet"]
    names += ["pd_by_frame.png", "existence_by_frame.png", "rmse_by_frame.png"]
    names += ["roc.parquet", "roc.png"] * noise_trials
    names += ["sensitivity.parquet", "pd_by_snr.png", "rmse_by_snr.png"] * several_snrs
    names += ["differences.parquet"] * several_filters
    names += ["limit.parquet"] * limit
    names += ["cumulative_pd_by_range.png"] * ranges
    names += ["cost.png"] * several_rows
    names += ["gospa_by_frame.png", *["gospa_by_snr.png"] * several_snrs] * sets
    return names


def track_files(*, cleaned: bool, is_multi_track: bool) -> list[str]:
    """Return the names of the files that `track` writes beside its manifest."""
    names = [SCENARIO, "summary.parquet", "track.parquet", "tracks.parquet", "track.png"]
    names += ["cleaning.png", "set_apart.parquet"] * cleaned
    names += ["track_list.parquet", "contact_sheet.png"] * is_multi_track
    return names


EVERY_FILE = {
    *TUNING_FILES,
    "cumulative_pd_by_range.png",
    *study_files(noise_trials=True, several_snrs=True, several_filters=True, several_rows=True, sets=True, limit=True),
    *track_files(cleaned=True, is_multi_track=True),
}


def part_files(folder: Path, subfolders: Sequence[str] = TRIAL_FOLDERS) -> Iterator[Path]:
    for name in subfolders:
        yield from (path for path in sorted((folder / name).glob("p*")) if PART.fullmatch(path.name))


def stray_files(folder: Path) -> list[Path]:
    """Return the files beside the parts that are none of tbdrun's, and that pandas would read along with them."""
    paths = (path for name in PART_FOLDERS for path in sorted((folder / name).glob("[!._]*")))
    return [path for path in paths if not (PART.fullmatch(path.name) or EXPERIMENT_PART.fullmatch(path.name))]


def experiment_files(folder: Path, label: str | None = None) -> list[Path]:
    """Return the parts of the experiments of one filter or, by default, of all."""
    start = "w" if label is None else f"w{filter_tag([label])}"
    paths = (path for name in EXPERIMENT_FOLDERS for path in sorted((folder / name).glob(f"{start}*")))
    return [path for path in paths if EXPERIMENT_PART.fullmatch(path.name)]


def has_broad_pilot(folder: Path, label: str, key: str) -> bool:
    """Return whether a folder holds a filter's screening of every kind of component, under a noise key."""
    first_stage = re.compile(rf"-{key}-(frames-\d+-)?scout-1-")
    return any(first_stage.search(path.name) for path in experiment_files(folder, label))
