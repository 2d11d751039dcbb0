"""The tables of a study, from its stored trials."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tbdrun.arrays import Array
from tbdrun.metrics.detection import ExtraColumns, PointMetrics
from tbdrun.metrics.differences import Pairs
from tbdrun.metrics.roc import roc_table
from tbdrun.metrics.sensitivity import sensitivity_table
from tbdrun.results.advice import trouble_of
from tbdrun.results.limits import limit_table, tuning_table, with_limits
from tbdrun.results.rates import roc_thresholds, roc_with_rates, summary_with_rates
from tbdrun.simulation.world import Kind
from tbdrun.store.manifest import Manifest, PointRecord, Theory
from tbdrun.store.names import TABLES
from tbdrun.store.parquet import read_arrow
from tbdrun.store.spans import Spans, common
from tbdrun.store.store import Store


def compute_tables(store: Store) -> dict[str, pd.DataFrame]:
    """Return every table by name. One that does not apply is empty."""
    manifest = store.manifest
    pieces: dict[str, list[pd.DataFrame]] = {name: [] for name in TABLES}
    for point in _in_order(manifest):
        for name, table in _tables_at(store, point).items():
            pieces[name].append(table)
    tables = {name: pd.concat(found, ignore_index=True) if found else pd.DataFrame() for name, found in pieces.items()}
    summary = tables["summary"]
    if len(summary) and summary["snr_db"].nunique() > 1:
        tables["sensitivity"] = sensitivity_table(
            comparable(summary), manifest.varied_keys, manifest.pd_levels, is_anchored=bool(manifest.snr_precision)
        )
        tables["sensitivity"] = with_limits(tables["sensitivity"], store)
    return tables | {"limit": limit_table(store), "tuning": tuning_table(store)}


def comparable(summary: pd.DataFrame) -> pd.DataFrame:
    """Return the rows that can be joined into curves, because their thresholds follow one rule."""
    return summary[~summary["outdated"]]


def _tables_at(store: Store, point: int) -> dict[str, pd.DataFrame]:
    record = store.manifest.points[point]
    labels = [label for label in store.manifest.filters if store.held(point, Kind.TARGET, label)]
    pieces: dict[str, list[pd.DataFrame]] = defaultdict(list)
    for name, table in (*_by_filter(store, point, labels), *_by_pair(store, point, labels)):
        pieces[name].append(table)
    tables = {}
    for name, found in pieces.items():
        table = _in_filter_order(found, labels)
        for index, (key, values) in enumerate(store.columns.of_point(point, len(table)).items(), 1):
            table.insert(index, key, values.to_pandas())
        asked = [label for label in labels if record.series[label].asked]
        table["asked"] = table.filter(["filter", "versus"]).isin(asked).all(axis=1)
        if name == "summary":
            _add_status(table, record)
        tables[name] = table
    return tables


def _add_status(summary: pd.DataFrame, record: PointRecord) -> None:
    """Add the columns that say how each threshold was set, whether there are sets, and what limits each filter."""
    series = [record.series[label] for label in summary["filter"]]
    summary["threshold_pfa"] = np.array([None if one.tracks_per_hour else one.pfa for one in series], float)
    summary["threshold_tracks_per_hour"] = np.array([one.tracks_per_hour for one in series], float)
    summary["threshold_steady"] = [one.is_steady for one in series]
    summary["several"] = [record.is_multi_target or one.is_multi_track for one in series]
    summary["batch"] = pd.array([one.batch for one in series], "Int64")
    summary["outdated"] = [one.outdated for one in series]
    troubles = [trouble_of(row, one.theory) for row, one in zip(summary.to_dict("records"), series, strict=True)]
    summary["trouble"] = pd.array(troubles, "string")


def _pcrb(theory: Theory | None, frames: int) -> Array:
    return theory.bound_by_frame(frames) if theory else np.full(frames, np.nan)


def _by_filter(store: Store, point: int, labels: list[str]) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield the summary, per-frame and ROC tables by name. Filters that have the same trials are read together."""
    record = store.manifest.points[point]
    groups: dict[tuple[Spans, Spans, bool], list[str]] = defaultdict(list)
    for label in labels:
        has_sets = bool(record.labels_with_sets(Kind.TARGET, [label]))
        groups[store.held(point, Kind.TARGET, label), store.held(point, Kind.NOISE, label), has_sets].append(label)
    has_range = record.measures_range and not record.is_multi_target
    for (*_, has_sets), group in groups.items():
        trials = store.blocks(point, Kind.TARGET, group)
        noise_trials = store.blocks(point, Kind.NOISE, group)
        decided = record.decided_frames(group) if any(record.series[label].batch for label in group) else None
        extra = ExtraColumns(any(record.series[label].smooth for label in group), has_sets, has_range, decided)
        metrics = PointMetrics(group, record.levels(group), record.rules, trials, noise_trials, extra)
        series = {label: record.series[label] for label in group}
        yield "summary", summary_with_rates(metrics.summary(), list(series.values()), trials)
        pcrbs = [_pcrb(record.series[label].theory, record.frames) for label in group]
        yield "per_frame", metrics.per_frame().assign(pcrb_position=np.concatenate(pcrbs, dtype=np.float64))
        if metrics.noise_trials:
            roc = roc_table(group, list(map(roc_thresholds, series.values())), trials, noise_trials)
            yield "roc", roc_with_rates(roc, series)


def _by_pair(store: Store, point: int, labels: list[str]) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield the tables of paired differences, each pair over the trials that both filters have."""
    groups: dict[tuple[Spans, ...], list[tuple[str, str]]] = defaultdict(list)
    kinds = (Kind.TARGET, Kind.NOISE)
    for first, second in combinations(labels, 2):
        both = tuple(common(store.held(point, kind, first), store.held(point, kind, second)) for kind in kinds)
        if both[0]:
            groups[both].append((first, second))
    for both, pairs in groups.items():
        group = list(dict.fromkeys(label for pair in pairs for label in pair))
        blocks = (store.blocks(point, kind, group, trials) for kind, trials in zip(kinds, both, strict=True))
        yield "differences", Pairs(group, pairs).table(store.manifest.points[point].levels(group), *blocks)


def _in_filter_order(pieces: list[pd.DataFrame], labels: list[str]) -> pd.DataFrame:
    if len(pieces) == 1:
        return pieces[0]
    table = pd.concat(pieces)
    keys = [name for name in ("filter", "versus") if name in table]
    return table.sort_values(keys, key=lambda column: column.map(labels.index), kind="stable", ignore_index=True)


def _in_order(manifest: Manifest) -> list[int]:
    """Return the points' indices sorted by value, so that tables do not depend on the order of the commands."""

    def rank(index: int) -> list[Any]:
        point = manifest.points[index]
        values = [point.varied.get(key) for key in manifest.varied_keys]
        return [*((0, v) if isinstance(v, int | float) else (1, str(v)) for v in values), point.snr_db]

    return sorted(range(len(manifest.points)), key=rank)


def all_rows(store: Store) -> pd.DataFrame:
    """Return the trial rows in order of point, kind, trial, filter and frame, however they were stored."""
    tables = []
    for point, kind in product(range(len(store.manifest.points)), (Kind.NOISE, Kind.TARGET)):
        parts = [store.columns.renewed(read_arrow(p.path), point, kind, p.filters) for p in store.parts_at(point, kind)]
        if parts:
            table = pa.concat_tables(parts)
            filter_order = pc.index_in(table["filter"], pa.array(store.manifest.filters))
            tables.append(table.take(np.lexsort((filter_order.to_numpy(), table["trial"].to_numpy()))))
    return pa.concat_tables(tables).to_pandas() if tables else pd.DataFrame()


def all_sets(store: Store) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the tracks in the order of `all_rows`, and the targets, each once however many filters saw it."""
    tracks = []
    targets = []
    for point, kind in product(range(len(store.manifest.points)), (Kind.NOISE, Kind.TARGET)):
        held = (part.sets(part.trials, part.filters) for part in store.parts_at(point, kind))
        if found := [sets.renewed(store.columns, point, kind) for sets in held if sets]:
            own, truth = (pa.concat_tables(tables).to_pandas() for tables in zip(*found, strict=True))
            filter_order = own["filter"].map(store.manifest.filters.index)
            tracks.append(own.iloc[np.lexsort((filter_order, own["trial"]))])
            order = ["trial", "frame", "label"]
            targets.append(truth.drop(columns=["filter", "noise_only"]).drop_duplicates(order).sort_values(order))
    if not tracks:
        return pd.DataFrame(), pd.DataFrame()
    return pd.concat(tracks, ignore_index=True), pd.concat(targets, ignore_index=True)
