"""Tables as people read them: cells of text, for the terminal, Markdown and HTML alike."""

import math
import re
from typing import Any, NamedTuple

import pandas as pd

from tbdrun.metrics.lives import MOSTLY_SEEN
from tbdrun.results.results import Results

NOTHING = "-"
UNRELIABLE = "unreliable"


class TextTable(NamedTuple):
    """A table whose cells are formatted text."""

    title: str
    header: list[str]
    rows: list[list[str]]


def figure(value: float, digits: int = 3) -> str:
    """Return the value to `digits` significant figures, or a dash for NaN."""
    if math.isnan(value):
        return NOTHING
    return f"{value:,.0f}" if 10**digits <= abs(value) + 0.5 < 1e9 else f"{value:.{digits}g}"


def with_interval(row: Any, name: str, form: str | None = None) -> str:
    """Return the column `name` of a row as "value [low, high]"."""
    value, low, high = (row[name + end] for end in ("", "_low", "_high"))
    if math.isnan(value):
        return NOTHING
    texts = [
        NOTHING if math.isnan(v) else format(v, form) if form else figure(v, 2 if v < 1 else 3)
        for v in (value, low, high)
    ]
    return texts[0] if math.isnan(low) and math.isnan(high) else f"{texts[0]} [{texts[1]}, {texts[2]}]"


def marked(text: str, row: Any) -> str:
    """Return the text, marked if it rests on a false-alarm rate that failed its checks."""
    return text if pd.isna(row.get("pfa_unreliable")) else f"{text} {UNRELIABLE}"


def with_overall_interval(row: Any, name: str, form: str) -> str:
    """Return the value with the interval that includes the threshold's own error, where there is one."""
    ends = {f"{name}_{end}": row.get(f"{name}_overall_{end}", math.nan) for end in ("low", "high")}
    return with_interval(row if all(map(math.isnan, ends.values())) else {**row, **ends}, name, form)


def hold_text(row: Any) -> str:
    """Return a row's hold, marked as a lower bound if the ends of trials cut many short."""
    hold = row.get("hold_frames", math.nan)
    return NOTHING if math.isnan(hold) else ">" * bool(row["hold_censored"] > MOSTLY_SEEN) + f"{hold:.1f}"


def _overall(row: Any) -> str:
    if math.isnan(row.get("threshold_pfa", math.nan)) or math.isnan(row.get("pd_overall_low", math.nan)):
        return NOTHING
    return f"[{row['pd_overall_low']:.3f}, {row['pd_overall_high']:.3f}]"


def has_sets(summary: pd.DataFrame) -> bool:
    """Return whether any row has a multi-target truth or a multi-track filter."""
    return "several" in summary and bool(summary["several"].any())


def looking_ahead(summary: pd.DataFrame) -> list[str]:
    """Return a remark on each batch filter, with its delay at the highest SNR and that of the causal filters."""
    if "batch" not in summary:
        return []
    rows = summary.sort_values("snr_db", kind="stable") if "snr_db" in summary else summary
    rows = rows.drop_duplicates(["filter", "batch"], keep="last")
    delays = rows["delay_frames"] if "delay_frames" in rows else pd.Series(math.nan, rows.index)
    causal = delays[rows["batch"].isna()].dropna()
    remarks = []
    for index, row in rows[rows["batch"].notna()].iterrows():
        remark = f"{row['filter']} looks ahead, which is an advantage: it decides on {row['batch']:,} frames at once"
        if not math.isnan(delay := delays.at[index]):
            remark += f". Its delay is {delay:.1f} frames"
            if len(causal):
                span = " to ".join(dict.fromkeys(f"{one:.1f}" for one in (causal.min(), causal.max())))
                remark += f", against {span} for the causal filters"
        remarks.append(f"{remark}.")
    return remarks


def detail_tables(results: Results, is_unfair: bool) -> list[TextTable]:
    """Return the long tables, which --details prints."""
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
        "hold": hold_text,
        "false reports": lambda row: figure(row["false_report_rate"], 2),
        "pfa": lambda row: marked(with_interval(row, "pfa"), row),
        "steady pfa": lambda row: with_interval(row, "pfa_steady") if "pfa_steady" in row else NOTHING,
        "false tracks": lambda row: figure(row["false_tracks"], 2),
        "an hour": lambda row: figure(row.get("false_tracks_per_hour", math.nan), 2),
        "their frames": lambda row: figure(row["false_track_frames"], 2),
        "CPU ms": lambda row: figure(1000 * row["cpu_seconds_per_trial"]),
    }
    names = {"steady-state": "rmse_settled", "on target": "rmse_on_target", "median": "median_error"}
    names |= {"all declared": "rmse_position", "smoothed": "rmse_smoothed"}
    errors = {title: (lambda row, name=name: with_interval(row, name)) for title, name in names.items()}
    differences: dict[str, Any] = {
        "minus": lambda row: row["versus"],
        "difference in Pd": lambda row: with_interval(row, "pd_difference", "+.3f"),
    }
    sets = {"GOSPA": "gospa", "localisation": "gospa_localisation", "missed": "gospa_missed", "false": "gospa_false"}
    sets |= {"switches": "switches", "false tracks": "false_tracks"}
    of_sets = {title: (lambda row, name=name: with_interval(row, name)) for title, name in sets.items()}
    if has_sets(results.summary):
        detection["on target"] = lambda row: with_interval(row, "pd_on_target", ".3f")
        del differences["difference in Pd"]
        for title, name in ({"fraction on target": "pd_on_target"} | sets).items():
            differences[f"in {title}"] = lambda row, name=name: with_interval(row, f"{name}_difference", "+.3g")
    paired = "Paired differences, on the same frames" + ", but not at the same false-alarm rate" * is_unfair
    paired += "; a batch filter looks ahead" * results._manifest.has_batches
    tables = (
        *[table_of("GOSPA in cells, with its parts", results.summary, point | of_sets)] * has_sets(results.summary),
        table_of("Detection and false alarms", results.summary, point | detection),
        table_of(f"Position error, {unit}", results.summary, point | errors),
        table_of(paired, results.differences, point | differences),
    )
    return [_without_blank_columns(table) for table in tables if table.rows]


def _without_blank_columns(table: TextTable) -> TextTable:
    kept = [index for index in range(len(table.header)) if any(row[index] != NOTHING for row in table.rows)]
    return TextTable(table.title, [table.header[i] for i in kept], [[row[i] for i in kept] for row in table.rows])


def track_tables(summary: pd.DataFrame) -> list[TextTable]:
    """Return the tables of a recording: what each filter declared and, given a truth, how accurately."""
    summary = summary.astype({name: float for name in ("first_declared", "tracks") if name in summary})
    declared = {"tracks": "tracks", "declared": "fraction declared", "first_declared": "first frame"}
    declared |= {"threshold": "threshold", "cpu_seconds": "CPU s"}
    scored = {"pd": "Pd", "pd_on_target": "on target", "false_report_rate": "false reports"}
    scored |= {"rmse_settled": "steady-state RMSE", "rmse_position": "RMSE", "delay_frames": "delay"}
    if has_sets(summary):
        scored = {name: title for name, title in scored.items() if name not in ("pd", "rmse_position")}
        scored |= {"gospa": "GOSPA cells", "switches": "switches"}

    def cells(names: dict[str, str]) -> dict[str, Any]:
        shown = {name: title for name, title in names.items() if name in summary}
        shown = {name: title for name, title in shown.items() if name != "tracks" or summary[name].notna().any()}
        figures = {title: (lambda row, name=name: figure(row[name])) for name, title in shown.items()}
        return {"filter": lambda row: row["filter"], **figures}

    first = cells(declared) | {"threshold": lambda row: marked(figure(row["threshold"]), row)}
    tables = [table_of("Tracks", summary, first)]
    return [*tables, table_of("Against the truth", summary, cells(scored))] if "pd" in summary else tables


def on_negated_frames(summary: pd.DataFrame) -> list[str]:
    """Return a remark on each filter that also searched the negated frames."""
    rows = summary.dropna(subset="negated_tracks").to_dict("records") if "negated_tracks" in summary else []
    return [
        f"{row['filter']} lists {row['tracks']:,} track{'s' * (row['tracks'] != 1)}. "
        f"It finds {row['negated_tracks']:,} in the negated frames, which is an estimate of how many are false."
        for row in rows
    ]


def list_tables(listed: pd.DataFrame, unit: str) -> list[TextTable]:
    """Return a table of each filter's tracks, and others of those that are in doubt."""
    cells: dict[str, Any] = {
        "label": lambda row: str(row["label"]),
        "first frame": lambda row: str(row["first_frame"]),
        "last frame": lambda row: str(row["last_frame"]),
        "frames declared": lambda row: f"{row['frames']:,}",
        **{name: (lambda row, name=name: _decimals(row[name], 1)) for name in ("x", "y")},
        **{name: (lambda row, name=name: _decimals(row[name], 2)) for name in ("vx", "vy")},
        "amplitude": lambda row: figure(row["amplitude"], 2),
        "best score": lambda row: figure(row["best_score"]),
    }
    if "doubt" in listed:  # an older folder's list has none of these columns
        cells["score"] = cells.pop("best score")
        cells["stacked SNR"] = lambda row: _decimals(row["stacked_snr"], 0)
        if listed["flux"].notna().any():
            cells.pop("amplitude")
            cells["flux"] = lambda row: figure(row["flux"])
    tables = []
    doubts = listed["doubt"].fillna("") if "doubt" in listed else pd.Series("", listed.index)
    for (label, doubt), rows in listed.groupby(["filter", doubts], sort=False):
        title = (
            f"Tracks of {label} that are {doubt}"
            if doubt
            else f"Tracks of {label}, with their first positions in {unit}"
        )
        tables.append(_without_blank_columns(table_of(title, rows, cells)))
    return tables


def _decimals(value: float, digits: int) -> str:
    return NOTHING if math.isnan(value) else f"{value:z.{digits}f}"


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
    """Return a text table. `cells` maps each header to a function that formats a row of `data`."""
    return TextTable(title, list(cells), [[cell(row) for cell in cells.values()] for row in data.to_dict("records")])


def plain_value(value: Any) -> str:
    if pd.isna(value):
        return "default"
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def declared_range_text(row: Any, percentage: int) -> str:
    """Return the range in km by which this percentage is declared, with its interval, or that it never is."""
    name = f"declared_range_{percentage}"
    if math.isnan(row[name]):
        return "not reached"
    value, low, high = (row[name + end] / 1000 for end in ("", "_low", "_high"))
    ends = (NOTHING if math.isnan(end) else f"{end:#.3g}" for end in (low, high))
    return f"{value:#.3g} [{', '.join(ends)}]"
