"""The labelled tracks and targets of a part, in two files of its name beside `trials/`.

They are written before the part and count only once it is there, so a kill leaves no trial with some of its rows.
"""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tbdrun.arrays import STATE_NAMES, Array
from tbdrun.metrics.sets import POSITION_COLUMNS, SET_COLUMNS, Entries, score_sets
from tbdrun.simulation.trial import Outcome
from tbdrun.simulation.world import Kind
from tbdrun.store.columns import detection_columns
from tbdrun.store.manifest import PointRecord
from tbdrun.store.names import SET_FOLDERS
from tbdrun.store.parquet import read_arrow, write_arrow
from tbdrun.store.rows import PointColumns

_NUMBERS = ("trial", "frame", "label")
_STATE = (*STATE_NAMES, *POSITION_COLUMNS)


class Sets(NamedTuple):
    """A part's labelled tracks and true targets, as Arrow tables in the order trial, filter, frame."""

    tracks: Any
    truth: Any

    @classmethod
    def of(cls, outcome: Outcome, labels: Sequence[str]) -> "Sets | None":
        if outcome.tracks is None or outcome.targets is None:
            return None
        tables = []
        for found in (outcome.tracks, outcome.targets):
            values = {name: pa.array(column, from_pandas=True) for name, column in found.items()}  # NaN becomes null
            tables.append(pa.table(values | {"filter": pa.array(labels).take(values["filter"])}))
        return cls(*tables)

    @classmethod
    def read(cls, part: Path) -> "Sets":
        return cls(*map(read_arrow, files_of(part)))

    def only(self, trials: range, labels: Sequence[str]) -> "Sets":
        is_kept = (
            pc.field("filter").isin(labels) & (pc.field("trial") >= trials.start) & (pc.field("trial") < trials.stop)
        )
        return Sets(*(table.filter(is_kept) for table in self))

    def renewed(self, columns: PointColumns, point: int, kind: Kind) -> "Sets":
        """Return the sets with the columns that follow from this point's record in the manifest."""
        series = columns.manifest.points[point].series
        filters = pc.index_in(self.tracks["filter"], pa.array(list(series))).to_numpy()
        scores = self.tracks["score"].to_numpy()
        is_bayesian = np.array([one.bayesian for one in series.values()])[filters]
        levels = np.array([one.level for one in series.values()])[filters]
        detections = detection_columns(scores, levels, is_bayesian)
        scored = {name: pa.array(values, from_pandas=True) for name, values in detections.items()}

        def table(old: Any, own: dict[str, Any]) -> Any:
            first = {"filter": old["filter"], **columns.of_point(point, len(old))}
            first["noise_only"] = pa.repeat(kind is not Kind.TARGET, len(old))
            return pa.table(first | {name: old[name] for name in _NUMBERS} | own | {name: old[name] for name in _STATE})

        tracks = table(self.tracks, scored)
        for name in columns.decided:
            decided = columns.manifest.points[point].decided_frames(list(series))
            tracks = tracks.append_column(name, pa.array(decided[filters, self.tracks["frame"].to_numpy()]))
        return Sets(tracks, table(self.truth, {}))

    def write(self, part: Path, keys: dict[str, str], stamp: str) -> None:
        for path, table in zip(files_of(part), self, strict=True):
            path.parent.mkdir(exist_ok=True)
            marked = table.replace_schema_metadata({"keys": json.dumps(keys), "stamp": stamp})
            write_arrow(path, marked, ("filter", "snr_db", *_NUMBERS))

    def marks(self) -> list[tuple[dict[str, str], str]]:
        """Return the keys and the stamp of each file."""
        return [(json.loads(one.schema.metadata[b"keys"]), one.schema.metadata[b"stamp"].decode()) for one in self]

    def scored(self, record: PointRecord, label: str, trials: range) -> dict[str, Array]:
        """Return the `SET_COLUMNS` of one filter, each as (trials, frames)."""
        tracks, truth = (_by_trial(table, trials) for table in self.only(trials, [label]))
        level = record.series[label].level
        found = [score_sets(*pair, record.frames, level, record.rules) for pair in zip(tracks, truth, strict=True)]
        return {name: np.array([one[name] for one in found]) for name in SET_COLUMNS}


def files_of(part: Path) -> list[Path]:
    """Return the paths of a part's tracks and truth."""
    return [part.parents[1] / name / part.name for name in SET_FOLDERS]


def _by_trial(table: Any, trials: range) -> list[Entries]:
    columns = {name: table[name].to_numpy() for name in (*_NUMBERS, "score", *_STATE) if name in table.column_names}
    ends = np.searchsorted(columns["trial"], range(trials.start, trials.stop + 1))
    return [{name: values[span] for name, values in columns.items()} for span in map(slice, ends[:-1], ends[1:])]
