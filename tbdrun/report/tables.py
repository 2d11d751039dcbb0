"""Tables as people read them: cells of text, for the terminal, Markdown and HTML alike."""

import math
import re
from typing import Any, NamedTuple

import pandas as pd

from tbdrun.store.results import Results
from tbdrun.store.tables import comparable

NOTHING = "-"


class TextTable(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]


def figure(value: float, digits: int = 3) -> str:
    if math.isnan(value):
        return NOTHING
    return f"{value:,.0f}" if 10**digits <= abs(value) + 0.5 < 1e9 else f"{value:.{digits}g}"


def with_interval(row: Any, name: str, form: str | None = None) -> str:
    value, low, high = (row[name + end] for end in ("", "_low", "_high"))
    if math.isnan(value):
        return NOTHING
    texts = [
        NOTHING if math.isnan(v) else format(v, form) if form else figure(v, 2 if v < 1 else 3)
        for v in (value, low, high)
    ]
    return texts[0] if math.isnan(low) and math.isnan(high) else f"{texts[0]} [{texts[1]}, {texts[2]}]"


def study_tables(results: Results, whole: pd.DataFrame) -> list[TextTable]:
    """`whole` is the summary of the whole folder, which the curves behind the sensitivity run through."""
    varied, unit = results._manifest.varied_keys, results._manifest.unit
    point = {"SNR dB": lambda row: f"{row['snr_db']:g}"}
    keys = {
        "filter": lambda row: row["filter"],
        **{key: (lambda row, key=key: plain_value(row[key])) for key in varied},
    }
    summary = {
        **keys,
        **point,
        "trials": lambda row: f"{row['trials']:,}",
        "Pd": lambda row: with_interval(row, "pd", ".3f"),
        "on target": lambda row: NOTHING if math.isnan(row["pd"]) else f"{row['pd_on_target']:.3f}",
        "false reports": lambda row: figure(row["false_report_rate"], 2),
        "pfa": lambda row: with_interval(row, "pfa"),
        f"RMSE {unit}": lambda row: figure(row["rmse_position"]),
        "delay": lambda row: figure(row["delay_frames"], 2),
        "CPU ms": lambda row: figure(1000 * row["cpu_seconds_per_trial"]),
    }
    if results.summary["pfa"].isna().all():
        del summary["pfa"]
    sensitivity = {
        **keys,
        "Pd": lambda row: f"{row['pd']:g}",
        "SNR dB": lambda row: _crossing(row, comparable(whole), list(keys)),
    }
    differences = {
        **keys,
        "minus": lambda row: row["versus"],
        **point,
        "difference in Pd": lambda row: with_interval(row, "pd_difference", "+.3f"),
    }
    tables = (
        _table("Summary, with 95% intervals", results.summary, summary),
        _table("SNR at which Pd is reached", results.sensitivity, sensitivity),
        _table("Paired differences, on the same frames", results.differences, differences),
    )
    return [table for table in tables if table.rows]


def track_table(summary: pd.DataFrame) -> TextTable:
    names = {"declared": "share declared", "first_declared": "first frame", "threshold": "threshold"}
    names |= {"pd": "Pd", "pd_on_target": "on target", "false_report_rate": "false reports"}
    names |= {"rmse_position": "RMSE", "delay_frames": "delay", "cpu_seconds": "CPU s"}
    cells = {title: (lambda row, name=name: figure(row[name])) for name, title in names.items() if name in summary}
    return _table("Tracks", summary.astype({"first_declared": float}), {"filter": lambda row: row["filter"], **cells})


def comparison_table(comparison: pd.DataFrame) -> TextTable:
    keys = comparison.columns[: list(comparison.columns).index("metric") + 1]
    cells = {
        **{key: (lambda row, key=key: plain_value(row[key])) for key in keys},
        "old": lambda row: figure(row["old"]),
        "new": lambda row: figure(row["new"]),
        "adjusted p": lambda row: figure(row["p_value"], 2),
        "verdict": lambda row: row["verdict"].replace("regression", "REGRESSION"),
    }
    return _table("Comparison", comparison, cells)


def markdown(table: TextTable) -> str:
    def line(cells: list[str]) -> str:
        escaped = (
            re.sub(r"([\\|`*<>&!]|\](?=[(\[])|(?<!\w)_|_(?!\w))", r"\\\1", " ".join(cell.split())) for cell in cells
        )
        return f"| {' | '.join(escaped)} |\n"

    return line(table.header) + "|---" * len(table.header) + "|\n" + "".join(map(line, table.rows))


def _table(title: str, data: pd.DataFrame, cells: dict[str, Any]) -> TextTable:
    return TextTable(title, list(cells), [[cell(row) for cell in cells.values()] for row in data.to_dict("records")])


def plain_value(value: Any) -> str:
    if pd.isna(value):
        return "default"
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def _crossing(row: Any, summary: pd.DataFrame, keys: list[str]) -> str:
    if not math.isnan(row["snr_db"]):
        return with_interval(row, "snr_db", ".2f")
    curve = summary[(summary[keys].map(plain_value) == [plain_value(row[key]) for key in keys]).all(axis=1)]
    return (
        f"below {curve['snr_db'].min():g}" if (curve["pd"] >= row["pd"]).all() else f"above {curve['snr_db'].max():g}"
    )
