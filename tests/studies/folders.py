"""Comparing result folders whose filters and points were stored in different orders."""

import pandas as pd

import tbdrun
from tbdrun.store.names import TABLES


def sorted_rows(folder):
    rows = pd.read_parquet(folder / "trials").drop(columns="cpu_seconds")
    keys = list(rows.columns[: rows.columns.get_loc("frame") + 1])
    return rows.sort_values(keys, ignore_index=True)


def assert_equal_folders(first, second):
    pd.testing.assert_frame_equal(sorted_rows(first), sorted_rows(second), check_exact=True)
    for name in TABLES:
        tables = [getattr(tbdrun.load_results(folder), name) for folder in (first, second)]
        tables = [table.filter(regex="^(?!cpu|asked)") for table in tables]
        pd.testing.assert_frame_equal(*tables, check_exact=True, obj=name)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and "lock" not in path.name}
