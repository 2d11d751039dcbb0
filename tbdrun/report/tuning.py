"""The answer of `tune`: one table, and a plot of SNR against CPU time."""

import json
import math
from pathlib import Path
from typing import Any

from tbdrun.report.style import COLOURS, legend_below, log_axis, picture, printed_picture, shorten
from tbdrun.report.tables import NOTHING, UNRELIABLE, TextTable, figure, with_interval, with_overall_interval
from tbdrun.results.results import Results
from tbdrun.store.tuning import Snr, TunedFilter, Tuning

_SHOWN_ABOVE_DB = 3.0  # candidates this far above the worst filter are off the plot


def tuning_table(tuning: Tuning) -> TextTable:
    """Return a row for each filter, the most sensitive first."""
    rows = [
        [
            one.label,
            _snr(one.before and (one.before[0], None, None), one.is_before_reliable),
            _snr(one.after, one.is_after_reliable),
            f"{one.after[0] - one.limit_snr_db:z.1f}" if one.after and one.limit_snr_db is not None else NOTHING,
            f"{one.hold_frames:.1f}",
            figure(one.cpu_ms, 2),
            "\n".join(f"{key} {_value(value)}" for key, value in one.keys.items()) or "none",
        ]
        for one in _ranked(tuning)
    ]
    header = ["filter", "before", "after", "to limit", "hold", "CPU ms", "keys changed"]
    return TextTable(f"SNR in dB for a Pd of {tuning.pd:g}, at {tuning.aim}, with 95% intervals", header, rows)


def tuning_remarks(results: Results) -> list[str]:
    """Return the sentences that must stand beside the table."""
    tuning = results._manifest.tuning
    assert tuning
    remarks = ["The hold is in frames after the target has gone. tuned.yaml has these keys, and the thresholds."]
    for level in (level for level in results._manifest.pd_levels if level != tuning.pd):
        rows = [row for row in results.sensitivity.to_dict("records") if row["pd"] == level and row["asked"]]
        snrs = (f"{row['filter']} {with_overall_interval(row, 'snr_db', '.1f')}" for row in rows)
        remarks.append(f"For a Pd of {level:g}, as tuned: {', '.join(snrs)}.")
    limits = sorted({one.limit_snr_db for one in tuning.filters if one.limit_snr_db is not None})
    if limits:
        remarks.append(
            f"The limit is {' to '.join(dict.fromkeys(f'{one:.1f}' for one in (limits[0], limits[-1])))} dB."
        )
    if tuning.why_no_limit:
        remarks.append(f"There is no limit, as {tuning.why_no_limit}.")
    return remarks


def draw_tuning(results: Results, looks: dict[str, tuple[str, str]], for_print: Path | None = None) -> Path:
    """Draw each filter before and after, among its candidates, with the limit as a line.

    `looks` holds a colour and a marker for each label.
    """
    tuning = results._manifest.tuning
    assert tuning
    path = results.folder / "tuning.png"
    with printed_picture(for_print / path.stem, 2.7) if for_print else picture(path, 8.2, 4.6) as figure_:
        axes = figure_.subplots()
        for one in tuning.filters:
            _draw_filter(
                axes,
                one,
                results.tuning[results.tuning["filter"] == one.label],
                *looks.get(one.label, (COLOURS[0], "o")),
            )
        axes.plot([], [], "o", color="#444444", markerfacecolor="white", label=" as given")
        axes.plot([], [], ".", color="#444444", alpha=0.3, label=" candidates (rough)")
        limits = [one.limit_snr_db for one in tuning.filters if one.limit_snr_db is not None]
        if limits:
            axes.axhline(min(limits), color="#444444", linestyle=":", linewidth=2, label=" limit")
        snrs = [snr[0] for one in tuning.filters for snr in (one.before, one.after) if snr]
        if snrs:
            axes.set_ylim(min(snrs + limits) - 1, max(snrs + limits) + _SHOWN_ABOVE_DB / 2)
        axes.set(xscale="log", xlabel="CPU time a trial, ms", ylabel=f"SNR for a Pd of {tuning.pd:g}, dB")
        log_axis(axes.xaxis)
        axes.grid()
        axes.set_axisbelow(True)
        if for_print:
            axes.set_title(f"At {tuning.aim}")
            legend_below(figure_, list(zip(*axes.get_legend_handles_labels()[::-1], strict=True)))
        else:
            axes.set_title(f"{shorten(results._manifest.name)}: Tuned filters at {tuning.aim}", loc="left")
            figure_.legend(loc="outside right upper")
    return path


def _draw_filter(axes: Any, tuned: TunedFilter, candidates: Any, colour: str, marker: str) -> None:
    costs = (1000 * candidates["cpu_seconds_per_trial"]).clip(lower=1e-3)
    is_allowed = candidates["ruled_out"].isna()
    axes.plot(costs[is_allowed], candidates["snr_db"][is_allowed], ".", color=colour, alpha=0.3, markeredgewidth=0)
    cost = max(tuned.cpu_ms, 1e-3)
    if tuned.before:
        given = cost if tuned.before == tuned.after else costs[candidates["given"]].iloc[0]
        axes.plot([given, cost], [tuned.before[0], (tuned.after or tuned.before)[0]], color=colour, linewidth=0.8)
        axes.plot(given, tuned.before[0], marker, color=colour, markerfacecolor="white", markersize=7)
    if tuned.after:
        value, low, high = tuned.after
        axes.vlines(cost, value if low is None else low, value if high is None else high, color=colour, linewidth=2)
        axes.plot(cost, value, marker, color=colour, markersize=7, label=f" {shorten(tuned.label, 30)}")


def _ranked(tuning: Tuning) -> list[TunedFilter]:
    return sorted(tuning.filters, key=lambda one: one.after[0] if one.after else math.inf)


def _snr(snr: Snr | None, is_reliable: bool) -> str:
    if snr is None:
        return NOTHING
    row = dict(zip(("snr", "snr_low", "snr_high"), (math.nan if end is None else end for end in snr), strict=True))
    return with_interval(row, "snr", ".1f") + f"\n{UNRELIABLE}" * (not is_reliable)


def _value(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else value if isinstance(value, str) else json.dumps(value)
