"""Tables as people read them: cells of text, for the terminal, Markdown and HTML alike."""

import math
import re
from typing import Any, NamedTuple

import pandas as pd

from tbdrun.store.results import Results

NOTHING = "-"
UNRELIABLE = "unreliable"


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


def marked(text: str, row: Any) -> str:
    """With a mark if it rests on a false-alarm rate that failed its checks."""
    return text if pd.isna(row.get("pfa_unreliable")) else f"{text} {UNRELIABLE}"


def with_overall_interval(row: Any, name: str, form: str) -> str:
    """With the interval that includes the threshold's own error, where there is one."""
    ends = {f"{name}_{end}": row.get(f"{name}_overall_{end}", math.nan) for end in ("low", "high")}
    return with_interval(row if all(map(math.isnan, ends.values())) else {**row, **ends}, name, form)


def _overall(row: Any) -> str:
    if math.isnan(row.get("threshold_pfa", math.nan)) or math.isnan(row.get("pd_overall_low", math.nan)):
        return NOTHING
    return f"[{row['pd_overall_low']:.3f}, {row['pd_overall_high']:.3f}]"


def detail_tables(results: Results, is_unfair: bool) -> list[TextTable]:
    """The long tables."""
    unit = results._manifest.unit
    point = {
        "filter": lambda row: row["filter"],
        **{key: (lambda row, key=key: plain_value(row[key])) for key in results._manifest.varied_keys},
        "SNR dB": lambda row: f"{row['snr_db']:g}",
    }
    detection = {
        "trials": lambda row: f"{row['trials']:,}",
        "Pd": lambda row: with_interval(row, "pd", ".3f"),
        "with the threshold's error": _overall,
        "on target": lambda row: NOTHING if math.isnan(row["pd"]) else f"{row['pd_on_target']:.3f}",
        "acquired": lambda row: with_interval(row, "p_acquired", ".2f"),
        "delay": lambda row: figure(row["delay_frames"], 2),
        "false reports": lambda row: figure(row["false_report_rate"], 2),
        "pfa": lambda row: marked(with_interval(row, "pfa"), row),
        "false tracks": lambda row: figure(row["false_tracks"], 2),
        "their frames": lambda row: figure(row["false_track_frames"], 2),
        "CPU ms": lambda row: figure(1000 * row["cpu_seconds_per_trial"]),
    }
    names = {"settled": "rmse_settled", "on target": "rmse_on_target", "median": "median_error"}
    names |= {"all declared": "rmse_position", "smoothed": "rmse_smoothed"}
    errors = {title: (lambda row, name=name: with_interval(row, name)) for title, name in names.items()}
    differences = {
        "minus": lambda row: row["versus"],
        "difference in Pd": lambda row: with_interval(row, "pd_difference", "+.3f"),
    }
    paired = "Paired differences, on the same frames" + ", but not at the same false-alarm rate" * is_unfair
    tables = (
        table_of("Detection and false alarms", results.summary, point | detection),
        table_of(f"Position error, {unit}", results.summary, point | errors),
        table_of(paired, results.differences, point | differences),
    )
    return [_without_blank_columns(table) for table in tables if table.rows]


def _without_blank_columns(table: TextTable) -> TextTable:
    kept = [index for index in range(len(table.header)) if any(row[index] != NOTHING for row in table.rows)]
    return TextTable(table.title, [table.header[i] for i in kept], [[row[i] for i in kept] for row in table.rows])


def track_table(summary: pd.DataFrame) -> TextTable:
    names = {"declared": "share declared", "first_declared": "first frame", "threshold": "threshold"}
    names |= {"pd": "Pd", "pd_on_target": "on target", "false_report_rate": "false reports"}
    names |= {"rmse_settled": "settled error", "rmse_position": "RMSE", "delay_frames": "delay", "cpu_seconds": "CPU s"}
    cells: dict[str, Any] = {
        title: (lambda row, name=name: figure(row[name])) for name, title in names.items() if name in summary
    }
    cells["threshold"] = lambda row: marked(figure(row["threshold"]), row)
    return table_of("Tracks", summary.astype({"first_declared": float}), {"filter": lambda row: row["filter"], **cells})


def comparison_table(comparison: pd.DataFrame) -> TextTable:
    keys = comparison.columns[: list(comparison.columns).index("metric") + 1]
    cells = {
        **{key: (lambda row, key=key: plain_value(row[key])) for key in keys},
        "old": lambda row: figure(row["old"]),
        "new": lambda row: figure(row["new"]),
        "adjusted p": lambda row: figure(row["p_value"], 2),
        "verdict": lambda row: row["verdict"].replace("regression", "REGRESSION"),
    }
    return table_of("Comparison", comparison, cells)


def markdown(table: TextTable) -> str:
    def line(cells: list[str]) -> str:
        escaped = (
            re.sub(r"([\\|`*<>&!]|\](?=[(\[])|(?<!\w)_|_(?!\w))", r"\\\1", " ".join(cell.split())) for cell in cells
        )
        return f"| {' | '.join(escaped)} |\n"

    return line(table.header) + "|---" * len(table.header) + "|\n" + "".join(map(line, table.rows))


def table_of(title: str, data: pd.DataFrame, cells: dict[str, Any]) -> TextTable:
    return TextTable(title, list(cells), [[cell(row) for cell in cells.values()] for row in data.to_dict("records")])


def plain_value(value: Any) -> str:
    if pd.isna(value):
        return "default"
    return f"{value:.12g}" if isinstance(value, float) else str(value)
