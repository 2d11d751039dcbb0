"""The trial rows as an Arrow table, in the order trial, filter, frame."""

import json
from typing import Any

import numpy as np
import pyarrow as pa
from scipy.special import expit

from tbdrun.arrays import STATE_NAMES, Array
from tbdrun.filters import Estimate
from tbdrun.simulation.trial import Outcome
from tbdrun.simulation.world import Kind
from tbdrun.store.manifest import Manifest


def rows_table(outcome: Outcome, manifest: Manifest, filters: list[int]) -> Any:
    """`filters` are the indices of those that ran."""
    batch, shape = outcome.batch, outcome.cpu_seconds.shape
    point = manifest.points[batch.point]

    def column(values: Any) -> Any:
        return pa.array(np.broadcast_to(values, shape).ravel(), from_pandas=True)  # NaN becomes null

    estimates = dict(zip(Estimate._fields, np.moveaxis(outcome.estimates, 2, 0), strict=True))
    score = estimates.pop("score")
    table = pa.table(
        {
            "filter": pa.array(manifest.filters).take(column(np.array(filters)[:, None])),
            "snr_db": column(point.snr_db),
            **_varied_columns(manifest, batch.point, score.size),
            "noise_only": column(batch.kind is not Kind.TARGET),
            "trial": column(np.arange(batch.start, batch.stop)[:, None, None]),
            "frame": column(np.arange(shape[2])),
            "present": column(outcome.present[:, None]),
            "score": column(score),
            "p_exist": column(np.where(np.array(point.bayesian)[filters, None], expit(score), np.nan)),
            "detected": column(score > point.levels[filters, None]),
            **{name: column(values) for name, values in estimates.items()},
            **{f"true_{name}": column(outcome.truth[:, None, row]) for row, name in enumerate(STATE_NAMES)},
            "cell_error": column(outcome.cell_errors),
            "cpu_seconds": column(outcome.cpu_seconds),
        }
    )
    if batch.kind is Kind.CALIBRATION:
        table = table.select(["filter", "snr_db", "trial", "frame", "score"])
    metadata = {"stamp": stamp(manifest, batch.point), "workload_seconds": repr(outcome.workload_seconds)}
    return table.replace_schema_metadata(metadata)


def stamp(manifest: Manifest, point: int) -> str:
    """All in a part that a longer study can change: the thresholds, and the types of the varied columns."""
    types = [type(value).__name__ for value in varied_values(manifest, point).values()]
    return json.dumps([manifest.points[point].thresholds, types])


def restamp(table: Any, manifest: Manifest, point: int) -> Any:
    record = manifest.points[point]
    scores: Array = table["score"].to_numpy().reshape(-1, len(manifest.filters), record.frames)
    fresh = {
        "detected": pa.array((scores > record.levels[:, None]).ravel()),
        **_varied_columns(manifest, point, len(table)),
    }
    for name, values in fresh.items():
        table = table.set_column(table.schema.get_field_index(name), name, values)
    return table.replace_schema_metadata({**table.schema.metadata, b"stamp": stamp(manifest, point)})


def varied_values(manifest: Manifest, point: int) -> dict[str, Any]:
    """A varied key's column holds numbers if all its values are numbers, and text otherwise."""
    values = {}
    for key in manifest.varied_keys:
        kinds, value = (
            {type(record.varied[key]) for record in manifest.points},
            manifest.points[point].varied[key],
        )
        if kinds in ({int}, {bool}) and abs(value) < 2**63:
            values[key] = value
        elif kinds <= {int, float}:
            values[key] = float(value)
        else:
            values[key] = value if isinstance(value, str) else json.dumps(value)
    return values


def _varied_columns(manifest: Manifest, point: int, rows: int) -> dict[str, Any]:
    return {key: pa.repeat(value, rows) for key, value in varied_values(manifest, point).items()}
