"""The tables of a result folder."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from tbdrun.errors import InputError
from tbdrun.files import atomic
from tbdrun.metrics.detection import PointMetrics
from tbdrun.metrics.roc import roc_table
from tbdrun.metrics.sensitivity import sensitivity_table
from tbdrun.simulation.world import Kind
from tbdrun.store.folder import TABLES
from tbdrun.store.manifest import Manifest
from tbdrun.store.rows import varied_values
from tbdrun.store.store import Store

_COLLAPSE_WARNING = 0.2  # the share of declared frames above which the summary warns


@dataclass(frozen=True, repr=False)
class Results:
    """A study's tables. One that does not apply, such as `roc` without noise-only trials, is empty."""

    folder: Path
    summary: pd.DataFrame
    per_frame: pd.DataFrame
    roc: pd.DataFrame
    differences: pd.DataFrame
    sensitivity: pd.DataFrame
    _manifest: Manifest

    def trials(self) -> pd.DataFrame:
        """Every stored row, one for each filter, point, trial and frame. This can be large."""
        return pd.read_parquet(self.folder / "trials")

    @property
    def notes(self) -> list[str]:
        """Warnings that belong beside the figures."""
        notes = [note for point in self._manifest.points for note in point.notes.values()]
        if len(self.summary):
            notes += _warnings(self.summary)
        return list(dict.fromkeys(notes))

    def __repr__(self) -> str:
        return f"Results({str(self.folder)!r}, {len(self.summary)} summary rows)"


def _warnings(summary: pd.DataFrame) -> Iterator[str]:
    if summary["pd"].isna().any():
        yield "At some points no frame held a target inside the image, so there is no Pd. Check `target` and its units."
    for label, rows in summary.groupby("filter", sort=False):
        if rows["unscored"].any():
            share = rows["unscored"].max()
            yield f"{label}: its score was NaN in up to {share:.2%} of frames, which count as not declared."
        if snrs := [f"{snr:g}" for snr in rows[rows["collapsed"] > _COLLAPSE_WARNING]["snr_db"].unique()]:
            yield (
                f"{label}: the particles collapsed in up to {rows['collapsed'].max():.0%} of declared frames at "
                f"{', '.join(snrs)} dB, so its errors are not the model's best. Use more particles, or another filter."
            )


def load_results(folder: str | os.PathLike[str]) -> Results:
    """Open the tables of a result folder, without changing it."""
    path = Path(folder)
    manifest, tables = Manifest.read(path), {}
    for name in TABLES:
        file = path / f"{name}.parquet"
        try:
            tables[name] = pd.read_parquet(file) if file.exists() or name == "summary" else pd.DataFrame()
        except (OSError, pa.ArrowException):
            raise InputError(
                f"{file}: is missing or damaged; `tbdrun report` makes it again from the trials."
            ) from None
    return Results(path, **tables, _manifest=manifest)


def summarise(store: Store) -> Results:
    """Compute the tables from all the stored trials, and write them."""
    manifest = store.manifest
    parts: dict[str, list[pd.DataFrame]] = {name: [] for name in TABLES}
    for index in _in_order(manifest):
        if not store.count(index, Kind.TARGET):
            continue
        point = manifest.points[index]
        trials = (store.blocks(index, Kind.TARGET), store.blocks(index, Kind.NOISE))
        metrics = PointMetrics(manifest.filters, point.levels, point.gate, *trials)
        found = {
            "summary": metrics.summary(),
            "per_frame": metrics.per_frame(),
            "differences": metrics.differences(),
        }
        if metrics.noise_trials:
            found["roc"] = roc_table(manifest.filters, point.levels, *trials)
        for name, table in found.items():
            for place, (key, value) in enumerate({"snr_db": point.snr_db, **varied_values(manifest, index)}.items(), 1):
                table.insert(place, key, value)
            parts[name].append(table)
    tables = {name: pd.concat(found, ignore_index=True) if found else pd.DataFrame() for name, found in parts.items()}
    if len(tables["summary"]) and tables["summary"]["snr_db"].nunique() > 1:
        tables["sensitivity"] = sensitivity_table(tables["summary"], manifest.varied_keys, manifest.pd_levels)
    for name, table in tables.items():
        if len(table):
            with atomic(store.folder / f"{name}.parquet") as scratch:
                table.to_parquet(scratch, index=False)
    manifest.workload_seconds = store.workload_seconds()
    manifest.write(store.folder)
    return Results(store.folder, **tables, _manifest=manifest)


def _in_order(manifest: Manifest) -> list[int]:
    """The points by value, so that the tables do not depend on the order in which they were asked for."""

    def rank(index: int) -> list[Any]:
        point = manifest.points[index]
        values = [point.varied[key] for key in manifest.varied_keys]
        return [*((0, v) if isinstance(v, int | float) else (1, str(v)) for v in values), point.snr_db]

    return sorted(range(len(manifest.points)), key=rank)
