"""The rows of a part as an Arrow table, in the order trial, filter, frame."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from tbdrun.arrays import SCORE
from tbdrun.metrics.detection import SMOOTHED
from tbdrun.simulation.trial import Outcome
from tbdrun.simulation.world import Kind
from tbdrun.store.columns import estimate_columns, truth_columns
from tbdrun.store.manifest import Manifest

_ARROW_TYPES = {int: pa.int64(), bool: pa.bool_(), float: pa.float64(), str: pa.string()}


class PointColumns:
    """The columns that follow from the manifest and not from the trials, so that a later command can change them."""

    def __init__(self, manifest: Manifest) -> None:
        self.manifest = manifest
        self._types = {key: _column_type(manifest, key) for key in manifest.varied_keys}
        self.smoothed = SMOOTHED if manifest.has_smoothing else ()  # every part needs the same columns
        self.decided = ("decided_frame",) * manifest.has_batches

    def of_point(self, point: int, rows: int) -> dict[str, Any]:
        """Return the columns of the SNR and the varied keys, each as (rows,)."""
        record = self.manifest.points[point]
        values = {"snr_db": pa.scalar(record.snr_db)}
        for key, kind in self._types.items():
            value = _as(kind, record.varied[key]) if key in record.varied else None
            values[key] = pa.scalar(value, _ARROW_TYPES[kind])
        return {name: pa.repeat(value, rows) for name, value in values.items()}

    def stamp(self, point: int, labels: Sequence[str]) -> str:
        """Return the text that is stored with a part. A part with another stamp has to be written again."""
        series = self.manifest.points[point].series
        types = [kind.__name__ for kind in self._types.values()]
        # Frozen: stored stamps are compared with this text.
        return json.dumps([[series[label].threshold for label in labels], types, *self.smoothed, *self.decided])

    def renewed(self, table: Any, point: int, kind: Kind, labels: Sequence[str]) -> Any:
        """Return rows of these filters from any point, with this point's values and thresholds."""
        own = self.of_point(point, len(table))
        if kind is Kind.CALIBRATION:
            return table.set_column(1, "snr_db", own["snr_db"])
        record = self.manifest.points[point]
        scores = table["score"].to_numpy().reshape(-1, len(labels), record.frames)
        rest = table.column_names[table.column_names.index("noise_only") : table.column_names.index("cpu_seconds") + 1]
        columns = {"filter": table["filter"], **own, **{name: table[name] for name in rest}}
        columns["detected"] = pa.array((scores > record.levels(labels)[:, None]).ravel())
        for name in self.smoothed:
            columns[name] = table[name] if name in table.column_names else pa.nulls(len(table), pa.float64())
        for name in self.decided:
            columns[name] = pa.array(np.broadcast_to(record.decided_frames(labels), scores.shape).ravel())
        return pa.table(columns)


def rows_table(outcome: Outcome, labels: Sequence[str], columns: PointColumns) -> Any:
    """Return a batch's outcome as an Arrow table. Calibration trials keep only their scores."""
    batch = outcome.batch
    point = columns.manifest.points[batch.point]

    def column(values: Any) -> Any:
        flat = np.broadcast_to(values, outcome.cpu_seconds.shape).ravel()
        return pa.array(flat, from_pandas=True)  # NaN becomes null

    score = outcome.estimates[:, :, SCORE]
    filters = pa.array(labels).take(column(np.arange(len(labels))[:, None]))
    numbers = {
        "trial": column(np.arange(batch.start, batch.stop)[:, None, None]),
        "frame": column(np.arange(point.frames)),
    }
    if batch.kind is Kind.CALIBRATION:
        return pa.table({"filter": filters, "snr_db": column(point.snr_db), **numbers, "score": column(score)})
    truth = outcome.truth[:, None] if outcome.nearest is None else outcome.nearest
    bayesian = np.array([point.series[label].bayesian for label in labels])
    values = {
        "present": outcome.present[:, None],
        **estimate_columns(np.moveaxis(outcome.estimates, 2, 0), point.levels(labels)[:, None], bayesian[:, None]),
        **truth_columns(np.moveaxis(truth, 2, 0)),
        "cell_error": outcome.cell_errors,
        "cpu_seconds": outcome.cpu_seconds,
        **{name: outcome.smoothed[:, :, axis] for axis, name in enumerate(columns.smoothed)},
        **{name: point.decided_frames(labels) for name in columns.decided},
    }
    first = {"filter": filters, **columns.of_point(batch.point, score.size)}
    first["noise_only"] = column(batch.kind is not Kind.TARGET)
    return pa.table(first | numbers | {name: column(value) for name, value in values.items()})


def _column_type(manifest: Manifest, key: str) -> type:
    """Return the type of a varied key's column: numeric if all its values are, and text otherwise."""
    values = [point.varied[key] for point in manifest.points if key in point.varied]
    kinds = set(map(type, values))
    if kinds in ({int}, {bool}) and max(map(abs, values)) < 2**63:
        return kinds.pop()
    return float if kinds <= {int, float} else str


def _as(kind: type, value: Any) -> Any:
    return json.dumps(value) if kind is str and not isinstance(value, str) else kind(value)
