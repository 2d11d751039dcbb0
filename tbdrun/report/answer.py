"""What a study says first: how faint a target each filter finds, at what false-alarm rate, error and cost."""

import math
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import pandas as pd

from tbdrun.limit.result import describe
from tbdrun.metrics.ranges import PERCENTAGES
from tbdrun.metrics.sensitivity import by_target, operating_row
from tbdrun.planning.aims import Aim
from tbdrun.report.tables import (
    NOTHING,
    UNRELIABLE,
    TextTable,
    declared_range_text,
    figure,
    has_sets,
    hold_text,
    looking_ahead,
    plain_value,
    table_of,
    with_interval,
    with_overall_interval,
)
from tbdrun.report.tuning import tuning_remarks, tuning_table
from tbdrun.results.results import Results
from tbdrun.results.tables import comparable

WITHHELD = "withheld"
_WHY_WITHHELD = "Withheld: at that threshold noise alone is declared about as often, so the figure would say nothing."
_BY_TARGET = "Pd is here the fraction of all targets, in all their frames, that have a declared track on them."
_NOT_ALIKE = (
    "The filters are not at the same false-alarm rate, so this is no ranking. Add --pfa 0.01 to compare them fairly."
)


_PERHAPS_ALIKE = (
    "The thresholds are given as scores, so this is no ranking unless they were set for one false-alarm rate, as those "
    "of tuned.yaml are. Otherwise, add --pfa 0.01."
)
_OF_SETS: dict[str, Any] = {
    "GOSPA, cells": lambda row: with_interval(row, "gospa", ".2f"),
    "on target": lambda row: with_interval(row, "pd_on_target", ".3f"),
    "switches": lambda row: figure(row["switches"], 2),
}
_RANGES: dict[str, Any] = {
    f"{percentage}% declared by, km": partial(declared_range_text, percentage=percentage) for percentage in PERCENTAGES
}
_BY_RANGE = "Those are the ranges by which that share of the closing targets has had a declared track on it."


class Answer(NamedTuple):
    """A study's headline table, with its remarks."""

    table: TextTable
    remarks: list[str]  # that must stand beside it
    is_by_point: bool  # so the table of points would only repeat it


def answer(results: Results, whole: pd.DataFrame) -> Answer:
    """Return the headline table. `whole` is the summary of the whole folder, through which the curves run."""
    aim = common_aim(results.summary)
    at_rate = f", at {aim}" if aim else ""
    specs = results._manifest.scenario.get("filters", {}).values()
    are_scores = bool(specs) and all("score" in spec.get("threshold", {}) for spec in specs)
    remarks = [_PERHAPS_ALIKE if are_scores else _NOT_ALIKE] * is_unfair(results.summary)
    remarks += looking_ahead(results.summary)
    if (tuning := results._manifest.tuning) and tuning.is_latest:
        remarks = [
            *looking_ahead(results.summary),
            *[_BY_TARGET] * has_sets(whole),
            *tuning_remarks(results),
            *_on_the_limit(results)[-1:],
        ]
        return Answer(tuning_table(tuning), remarks, is_by_point=True)
    if not len(results.sensitivity):
        snrs = results.summary["snr_db"].unique()
        where = f" at {snrs[0]:g} dB" if len(snrs) == 1 else ""
        table = points_table(results)._replace(title=f"Summary{where}{at_rate}, with 95% intervals")
        remarks += [_BY_RANGE] * results._manifest.has_range_law
        return Answer(table, remarks + _on_rates(results.summary) + _on_the_limit(results), is_by_point=True)
    table = _sensitivities(results, by_target(comparable(whole)))._replace(
        title=f"SNR in dB for each Pd{at_rate}, with 95% intervals"
    )
    remarks += [_BY_TARGET] * has_sets(whole)
    remarks += [_WHY_WITHHELD] * bool(results.sensitivity["reached_by_noise"].any())
    remarks += _on_rates(results.summary)
    is_searched = bool(results._manifest.snr_precision)
    where = "each filter's first SNR" if is_searched else f"{results.summary['snr_db'].max():g} dB"
    remarks.append(f"The hold in frames, the steady-state RMSE and the CPU time of a trial are at {where}.")
    return Answer(table, remarks + _on_the_limit(results), is_by_point=is_searched)


def common_aim(summary: pd.DataFrame) -> Aim | None:
    """Return the rate for which every threshold was set, if there is one."""
    first, *others = _aims(summary)
    return None if others else first


def _aims(summary: pd.DataFrame) -> set[Aim | None]:
    aims: set[Aim | None] = set()
    for row in summary.to_dict("records"):
        if not math.isnan(per_hour := row.get("threshold_tracks_per_hour", math.nan)):
            aims.add(Aim(0, True, per_hour))
        else:
            aims.add(
                None
                if math.isnan(row["threshold_pfa"])
                else Aim(row["threshold_pfa"], row.get("threshold_steady", False))
            )
    return aims


def _on_the_limit(results: Results) -> list[str]:
    """Return the limit's SNR for each rate and Pd, and then what it assumes and how tight it is."""
    limits = results._manifest.limits
    remarks = []
    for stored in limits:
        where = "".join(f" with {key} {plain_value(value)}" for key, value in stored.varied.items())
        for pfa, entries in groupby(stored.limit.snrs, lambda entry: entry.pfa):
            snrs = [f"{one.snr_db:.1f} dB for a Pd of {one.pd:g}" for one in entries if one.snr_db is not None]
            remarks += [f"At a pfa of {pfa:g}{where}, the limit is {' and '.join(snrs)}."] * bool(snrs)
    loosest = max((stored.limit for stored in limits), key=lambda limit: limit.rise_db or 0, default=None)
    return remarks + ([describe(loosest, results._manifest.has_batches)] if loosest else [])


def is_unfair(summary: pd.DataFrame) -> bool:
    """Return whether rows that a reader would rank differ in their false-alarm rates."""
    return common_aim(summary) is None and bool(summary["snr_db"].duplicated().any())


def points_table(results: Results) -> TextTable:
    """Return the main figures of each filter and point."""
    summary = results.summary
    cells: dict[str, Any] = {
        "filter": lambda row: _name(row, results),
        "SNR dB": lambda row: f"{row['snr_db']:g}",
        "trials": lambda row: f"{row['trials']:,}",
        "Pd": lambda row: with_overall_interval(row, "pd", ".3f"),
        "pfa": _pfa,
        "false reports": lambda row: figure(row["false_report_rate"], 2),
        "hold": hold_text,
        f"steady-state RMSE, {results._manifest.unit}": lambda row: figure(row["rmse_settled"]),
        "CPU ms": lambda row: figure(1000 * row["cpu_seconds_per_trial"]),
    }
    if has_sets(summary):
        cells = (
            {title: cells[title] for title in ("filter", "SNR dB")}
            | _OF_SETS
            | {"pfa": _pfa, "hold": hold_text, "CPU ms": cells["CPU ms"]}
        )
    if results._manifest.has_range_law:
        first, last = ({title: cells[title] for title in part} for part in (("filter", "SNR dB"), ("pfa", "CPU ms")))
        cells = first | _RANGES | {"Pd on target": _OF_SETS["on target"]} | last
    if summary["pfa"].isna().all():
        del cells["pfa"]
    if "hold_frames" not in summary or summary["hold_frames"].isna().all():
        cells.pop("hold", None)
    if summary["snr_db"].nunique() == 1:
        del cells["SNR dB"]
    return table_of("Summary by SNR", summary, cells)


def _pfa(row: Any) -> str:
    if row["pfa_method"] != "importance":
        return figure(row["pfa"], 2)
    return with_interval(row, "pfa") if pd.isna(row["pfa_unreliable"]) else UNRELIABLE


def _sensitivities(results: Results, curves: pd.DataFrame) -> TextTable:
    manifest = results._manifest
    summary = results.summary

    def by_series(table: pd.DataFrame) -> dict[Any, pd.DataFrame]:
        keys = [table[key].map(plain_value) for key in ("filter", *manifest.varied_keys)]
        return dict(iter(table.groupby(keys, sort=False)))

    curve_of = by_series(curves)
    shown = by_series(summary if manifest.snr_precision else summary[summary["snr_db"] == summary["snr_db"].max()])
    rows = []
    for key, levels in by_series(results.sensitivity).items():
        found = levels.to_dict("records")
        crossings = [crossing_text(row, curve_of[key]) for row in found]
        rest = [NOTHING] * 3
        if key in shown:
            there = operating_row(shown[key], found[0]["snr_db"])
            rest = [
                hold_text(there),
                with_interval(there, "rmse_settled"),
                figure(1000 * there["cpu_seconds_per_trial"]),
            ]
        is_reliable = levels["pfa_unreliable"].isna().all()
        false_alarms = figure(levels["false_alarms"].max(), 2) if is_reliable else UNRELIABLE
        rows.append([_name(found[0], results), *crossings, false_alarms, *rest])
    rate = "pfa" if summary["pfa"].notna().all() else "false reports"
    wanted = [f"Pd {level:g}" for level in manifest.pd_levels]
    return TextTable("", ["filter", *wanted, rate, "hold", f"steady-state RMSE, {manifest.unit}", "CPU ms"], rows)


def crossing_text(row: Any, curve: pd.DataFrame) -> str:
    """Return the SNR at which Pd reaches the row's level, or the side of the sweep on which it lies."""
    if row["reached_by_noise"]:
        return WITHHELD
    if not math.isnan(row["snr_db"]):
        return with_overall_interval(row, "snr_db", ".1f")
    measured = curve.dropna(subset="pd")
    if measured.empty:
        return NOTHING
    is_reached = (measured["pd"] >= row["pd"]).all()
    return f"below {measured['snr_db'].min():g}" if is_reached else f"above {measured['snr_db'].max():g}"


def _on_rates(summary: pd.DataFrame) -> list[str]:
    if has_sets(summary):
        return ["GOSPA counts the error of each track, and each missed or false one. Lower is better."]
    if summary["pfa"].fillna(summary["false_report_rate"]).isna().any():
        return ["Every frame held a target, so no false-alarm rate is known. Add --pfa or --noise-trials."]
    return ["The intervals include the error of the thresholds."] * any(_aims(summary))


def _name(row: Any, results: Results) -> str:
    """Return a row's label. A varied key goes by its last word, unless another has the same."""
    keys = results._manifest.varied_keys
    words = [key.rpartition(".")[2] for key in keys]
    names = words if len(set(words)) == len(words) else keys
    return ", ".join(
        [row["filter"], *(f"{name} {plain_value(row[key])}" for name, key in zip(names, keys, strict=True))]
    )
