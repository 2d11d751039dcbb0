"""A study for a paper: its tables as CSV and MATLAB files, its answer as LaTeX, and its plots at a column's width."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.io import savemat

from tbdrun.errors import InputError
from tbdrun.files import output_file
from tbdrun.report.answer import answer
from tbdrun.report.latex import latex_table
from tbdrun.report.plots import draw_plots
from tbdrun.report.tables import list_tables, looking_ahead, on_negated_frames, track_tables
from tbdrun.results.results import Results
from tbdrun.store.parquet import read_table

_FORMULA = r"^(?=\s*[=+\-@]|[\t\r])"  # the starts of text that a spreadsheet would evaluate
_LONGEST_FIELD = 63  # in MATLAB


def export(results: Results, folder: Path) -> None:
    """Write every export to a folder."""
    tables = _tables(results)
    for name, table in tables.items():
        with output_file(folder / f"{name}.csv") as scratch:
            _write_csv(table, scratch)
    with output_file(folder / "results.mat") as scratch, scratch.open("wb") as file:
        savemat(
            file, {name: _as_struct(table) for name, table in tables.items()}, long_field_names=True, oned_as="column"
        )
    with output_file(folder / "answer.tex") as scratch:
        scratch.write_text(_answer(results), encoding="ascii")
    if not results._manifest.is_track:
        try:
            draw_plots(results, folder)
        except OSError as error:
            raise InputError(f"{folder}: cannot be written: {error.strerror}.") from None


def _tables(results: Results) -> dict[str, pd.DataFrame]:
    if results._manifest.is_track:
        files = (results.folder / name for name in results._manifest.files if name.endswith(".parquet"))
        return {file.stem: read_table(file) for file in files if file.exists()}
    return {name: table for name, table in vars(results).items() if isinstance(table, pd.DataFrame) and len(table)}


def _answer(results: Results) -> str:
    name = results._manifest.name
    warnings = [f"Warning: {note}" for note in results.notes]
    if results._manifest.is_track:
        listed = _tables(results).get("track_list")
        lists = [] if listed is None else list_tables(listed, results._manifest.unit)
        remarks = [*on_negated_frames(results.summary), *looking_ahead(results.summary)]
        shown = [latex_table(table, name, remarks) for table in track_tables(results.summary)]
        return "".join([*shown, *(latex_table(table, name, []) for table in lists)])
    found = answer(results, results.summary)
    return latex_table(found.table, name, [*found.remarks, *warnings])


def _is_text(column: "pd.Series[Any]") -> bool:
    return not (pd.api.types.is_numeric_dtype(column) or pd.api.types.is_bool_dtype(column))


def _write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table, with an apostrophe before any text that would pass for a formula."""
    texts = {name: table[name].astype("string") for name in table if _is_text(table[name])}
    safe = table.assign(**{str(name): text.str.replace(_FORMULA, "'", regex=True) for name, text in texts.items()})
    text = safe.rename(columns=lambda name: re.sub(_FORMULA, "'", name)).to_csv(index=False, lineterminator="\n")
    path.write_text(text, encoding="utf-8" if text.isascii() else "utf-8-sig")  # the mark that Excel needs


def _as_struct(table: pd.DataFrame) -> dict[str, Any]:
    """Return a column vector for each column, and a cell array for text. Null is NaN, or empty text."""
    fields: dict[str, Any] = {}
    for name in table:
        field = re.sub(r"^(?=[^A-Za-z])", "x", re.sub(r"[^A-Za-z0-9]", "_", str(name)))[:_LONGEST_FIELD]
        while field in fields:
            field = f"{field[: _LONGEST_FIELD - 4]}_{len(fields)}"
        column = table[name]
        if _is_text(column):
            fields[field] = column.astype("string").fillna("").to_numpy(object)
        else:
            fields[field] = column.to_numpy() if column.dtype == bool else column.to_numpy(float, na_value=np.nan)
    return fields
