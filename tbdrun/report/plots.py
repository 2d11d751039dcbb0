"""The plots of a study. Every curve carries its 95% interval as a band."""

import math
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import cycle
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from tbdrun.metrics.sensitivity import by_target
from tbdrun.metrics.threshold_error import roc_band
from tbdrun.report.answer import common_aim, is_unfair
from tbdrun.report.style import (
    COLOURS,
    MARKERS,
    PRINT_DASHES,
    legend_below,
    log_axis,
    picture,
    printed_picture,
    shorten,
)
from tbdrun.report.tables import UNRELIABLE, has_sets, plain_value
from tbdrun.report.tuning import draw_tuning
from tbdrun.results.results import Results
from tbdrun.results.tables import comparable
from tbdrun.store.names import EVERY_FILE

_MOST_PANELS = 12
_MOST_PRINTED_PANELS = 6
_MOST_POINTS = 2000
_WIDE_RANGE = 12
_PCRB = "PCRB"
_LIMIT = "limit"
_PCRB_STYLE: Any = {"linestyle": (0, (1, 1.2)), "linewidth": 2}
_DASHES = ("-", "--", ":", "-.")


def draw_plots(results: Results, for_print: Path | None = None) -> list[Path]:
    """Write the PNG files that apply, and return their paths. Given a folder `for_print`, write PDF and SVG there."""
    plots = _Plots(results, for_print)
    summary = results.summary
    unit = results._manifest.unit
    steady_state = f"Steady-state position RMSE, {unit}"
    stride = math.ceil((results.per_frame["frame"].max() + 1) / _MOST_POINTS)
    per_frame = results.per_frame[results.per_frame["frame"] % stride == 0]
    gospa = "RMS GOSPA, cells"
    pd_name = "Fraction of targets on target" if has_sets(summary) else "Pd"
    if results._manifest.has_range_law:
        ranged = per_frame.dropna(subset="true_range")
        title = f"Cumulative detection{plots.rate}"
        plots.curves("cumulative_pd_by_range", title, ranged, "true_range", "pd_cumulative", "Cumulative Pd")
    if has_sets(summary):
        if summary["snr_db"].nunique() > 1:
            plots.curves("gospa_by_snr", f"GOSPA{plots.rate}", comparable(summary), "snr_db", "gospa", gospa)
        plots.curves("gospa_by_frame", f"GOSPA{plots.rate}", per_frame, "frame", "gospa", gospa)
        per_frame = by_target(per_frame.assign(several=True))
    if summary["snr_db"].nunique() > 1:
        joined = by_target(comparable(summary))
        plots.curves("pd_by_snr", f"Detection{plots.rate}", joined, "snr_db", "pd", pd_name)
        plots.curves("rmse_by_snr", "Error once on target", joined, "snr_db", "rmse_settled", steady_state)
    if len(results.roc):
        measured = results.roc[(results.roc["pfa"] > 0) & results.roc["pfa_unreliable"].isna()]
        plots.curves("roc", "ROC", measured, "pfa", "pd", "Pd of any target" if has_sets(summary) else "Pd")
    plots.curves("pd_by_frame", f"Detection{plots.rate}", per_frame, "frame", "pd", pd_name)
    plots.curves("rmse_by_frame", "Error on target", per_frame, "frame", "rmse_on_target", f"Position RMSE, {unit}")
    plots.curves("existence_by_frame", "Existence by frame", per_frame, "frame", "p_exist", "Mean p_exist")
    if len(summary) > 1:
        plots.cost(summary, steady_state)
    if results._manifest.tuning:
        looks = {key[0]: (style.colour, style.marker) for key, style in plots.styles.items()}
        plots.paths.insert(0, draw_tuning(results, looks, for_print))
    for name in () if for_print else results._manifest.files:  # a redone filter may have taken a plot's rows with it
        if name.endswith(".png") and name in EVERY_FILE and results.folder / name not in plots.paths:
            (results.folder / name).unlink(missing_ok=True)
    return plots.paths


class _Style(NamedTuple):
    colour: str
    dashes: Any
    marker: str


class _Plots:
    X_LABELS = {"snr_db": "SNR, dB", "frame": "Frame", "true_range": "Range, m", "pfa": "False-alarm rate (pfa)"}  # noqa: RUF012

    def __init__(self, results: Results, for_print: Path | None) -> None:
        self.folder = for_print or results.folder
        self.is_printed = for_print is not None
        self.manifest = results._manifest
        aim = common_aim(results.summary)
        self.limit = results.limit
        self.rate = f" at {aim}" if aim else ", at unequal false-alarm rates" * is_unfair(results.summary)
        unreliable = results.summary.dropna(subset="pfa_unreliable")
        self.keys = ["filter", *self.manifest.varied_keys]
        series = [key for key, _ in self._series(results.summary)]
        self.unreliable = {key for key, _ in self._series(unreliable)}
        styles: Iterator[_Style] = cycle(_Style(colour, dash, "o") for dash in _DASHES for colour in COLOURS)
        if for_print:
            styles = map(_Style, cycle(COLOURS), cycle(PRINT_DASHES), cycle(MARKERS))
        self.styles = dict(zip(series, styles, strict=False))
        self.paths: list[Path] = []

    def curves(self, name: str, title: str, table: pd.DataFrame, x: str, y: str, y_label: str) -> None:
        """Draw a curve for each filter and varied value, in one panel for each SNR unless SNR is the x axis."""
        snrs = [None] if x == "snr_db" else _panel_snrs(sorted(table["snr_db"].unique()), self.is_printed) or [None]
        columns = min(len(snrs), 2 if len(snrs) == 4 or self.is_printed else 3)
        rows = math.ceil(len(snrs) / columns)
        panel = (5.6, 3.5) if len(snrs) == 1 else (3.7, 2.7)
        with self._picture(name, title, rows, columns, panel, share=True) as panels:
            for axes, snr in zip(panels, snrs, strict=False):
                series = list(self._series(table if snr is None else table[table["snr_db"] == snr]))
                if y == "rmse_on_target":
                    self._draw_pcrb(axes, series)
                if y == "pd" and x == "snr_db" and len(self.limit):
                    self._limits(axes, table[x].min(), table[x].max())
                for key, curve in series:
                    colour, dash, marker = self.styles[key]
                    xs, ys, low, high = (curve[c].to_numpy(float) for c in (x, y, f"{y}_low", f"{y}_high"))
                    marks: dict[str, Any] = {"marker": marker if x != "pfa" and len(curve) <= 40 else ""}
                    if self.is_printed:
                        marks = {"marker": marker, "markevery": 0.15 if np.isfinite(ys).sum() > 12 else 1}
                    axes.plot(xs, ys, linestyle=dash, color=colour, markersize=3.5, gid=str(key), **marks)
                    if x == "pfa":
                        _, low, high = roc_band(curve)
                    elif x == "snr_db" and y == "pd":
                        low = np.fmin(low, curve["pd_overall_low"])
                        high = np.fmax(high, curve["pd_overall_high"])
                    axes.fill_between(xs, low, high, color=colour, alpha=0.18, linewidth=0)
                if snr is not None:
                    axes.set_title(f"{snr:g} dB", y=1.0)
            for index, axes in enumerate(panels):
                axes.set_visible(index < len(snrs))
                if index + columns >= len(snrs):
                    axes.set_xlabel(self.X_LABELS[x])
                    axes.tick_params(labelbottom=True)
                if index % columns == 0:
                    axes.set_ylabel(textwrap.fill(y_label, 20) if self.is_printed and len(snrs) > 1 else y_label)
            self._scale(panels[0], table, x, y)

    def _draw_pcrb(self, axes: Any, series: list[tuple[Any, pd.DataFrame]]) -> None:
        """Draw the posterior Cramér-Rao bound: in grey if the filters share it, and otherwise in their colours."""
        bounds = {key: curve for key, curve in series if curve["pcrb_position"].notna().any()}
        is_shared = len({curve["pcrb_position"].to_numpy().tobytes() for curve in bounds.values()}) == 1
        for key, curve in list(bounds.items())[: 1 if is_shared else None]:
            colour = "#444444" if is_shared else self.styles[key][0]
            axes.plot(curve["frame"], curve["pcrb_position"], color=colour, gid=_PCRB, **_PCRB_STYLE)

    def _limits(self, axes: Any, lowest: float, highest: float) -> None:
        """Draw the detection limit at each rate and varied value, over the SNRs at which it still changes."""
        for _, curve in self.limit.groupby(["pfa", *self.manifest.varied_keys], dropna=False):
            is_rising = curve["pd"].between(0.05, 0.95)
            shown = curve[is_rising | curve["snr_db"].between(lowest - 1, highest + 1)].sort_values("snr_db")
            axes.plot(shown["snr_db"], shown["pd"], color="#444444", gid=_LIMIT, **_PCRB_STYLE)

    def cost(self, summary: pd.DataFrame, rmse: str) -> None:
        """Plot accuracy against CPU time, at the SNR that separates the filters best."""
        spreads = summary.groupby("snr_db")["pd_on_target"].std().fillna(0)
        table = summary[summary["snr_db"] == spreads.idxmax()]
        title = f"Accuracy against CPU time at {spreads.idxmax():g} dB{self.rate}"
        with self._picture("cost", title, *((2, 1) if self.is_printed else (1, 2)), (3.9, 3.3), share=False) as panels:
            for axes, y, label in zip(panels, ("pd_on_target", "rmse_settled"), ("Pd on target", rmse), strict=True):
                for key, row in self._series(table):
                    cost = np.maximum(1000 * row["cpu_seconds_per_trial"].to_numpy(float), 1e-4)
                    axes.vlines(cost, row[f"{y}_low"], row[f"{y}_high"], color=self.styles[key][0])
                    axes.plot(cost, row[y], self.styles[key].marker, color=self.styles[key].colour, gid=str(key))
                axes.set(xlabel="CPU time a trial, ms", ylabel=label, xscale="log")
                axes.margins(x=0.15)
                log_axis(axes.xaxis)
                self._scale(axes, table, "cost", y)

    def _series(self, table: pd.DataFrame) -> Any:
        return table.groupby([table[key].map(plain_value) for key in self.keys], sort=False)

    @staticmethod
    def _scale(axes: Any, table: pd.DataFrame, x: str, y: str) -> None:
        values = table[y].dropna()
        if values.empty:
            axes.text(0.5, 0.5, "No filter gives this here", ha="center", color="#666666", transform=axes.transAxes)
        if y.startswith(("rmse", "gospa")):
            _scale_errors(axes, table, y)
        else:
            axes.set_ylim(-0.02, 1.02)
        if x == "frame":
            axes.set_xlim(-0.5, table[x].max() + 0.5)
            axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
        if x == "pfa":
            axes.set(xscale="log", xlim=(min(table[x].min(), 0.01) if len(table) else 0.01, 1))
            log_axis(axes.xaxis)

    @contextmanager
    def _picture(
        self, name: str, title: str, rows: int, columns: int, panel: tuple[float, float], share: bool
    ) -> Iterator[Any]:
        """Yield the panels of a figure. Margins are fixed, as automatic layout doubles the time of a short run."""
        names = {key: self._name(key) for key in list(self.styles)[:30]}
        if self.is_printed:  # the caption will be the title, but the rate must not be lost
            with printed_picture(self.folder / name, 0.6 + rows * (1.9 if columns == 1 else 1.2)) as figure:
                panels = figure.subplots(rows, columns, sharex=share, sharey=share, squeeze=False)
                yield panels.ravel()
                legend_below(figure, _finished(panels, names))
                if condition := title.partition(" at ")[2]:
                    figure.suptitle(textwrap.fill(f"At {condition}", 52), fontsize=8)
            return
        panel_width, panel_height = panel
        legend = 0.9 + 0.075 * max(map(len, [_PCRB, *names.values()]))
        width = 0.8 + columns * panel_width + legend
        height = max(1.3 + rows * panel_height, 0.9 + 0.21 * len(names))
        self.paths.append(self.folder / f"{name}.png")
        with picture(self.paths[-1], width, height, layout=None) as figure:
            margins = {
                "left": 0.8 / width,
                "right": 1 - legend / width,
                "bottom": 0.6 / height,
                "top": 1 - 0.7 / height,
            }
            gaps = {"wspace": 0.14 if share else 0.28, "hspace": 0.3}
            panels = figure.subplots(
                rows, columns, sharex=share, sharey=share, squeeze=False, gridspec_kw=margins | gaps
            )
            yield panels.ravel()
            shown = _finished(panels, names)
            corner = (margins["right"], margins["top"])
            figure.legend(
                [line for _, line in shown], [name for name, _ in shown], loc="upper left", bbox_to_anchor=corner
            )
            figure.suptitle(
                f"{shorten(self.manifest.name)}: {title}", x=margins["left"], y=1 - 0.12 / height, ha="left"
            )

    def _name(self, key: tuple[Any, ...]) -> str:
        settings = (
            f"{name.rpartition('.')[2]} {shorten(value, 24)}"
            for name, value in zip(self.keys[1:], key[1:], strict=True)
        )
        # The space in front keeps a label that starts with an underscore in the legend.
        return " " + ", ".join([shorten(key[0], 30), *settings, *[f"pfa {UNRELIABLE}"] * (key in self.unreliable)])


def _finished(panels: Any, names: dict[Any, str]) -> list[tuple[str, Any]]:
    """Give the panels their grids, and return the name and a line for each entry of the legend."""
    lines = {
        line.get_gid(): line
        for axes in panels.flat
        for line in axes.lines
        if np.isfinite(line.get_xydata()).all(axis=1).any()
    }
    shown = [(name, lines[str(key)]) for key, name in names.items() if str(key) in lines]
    shown += [(f" {gid}", Line2D([], [], color="#444444", **_PCRB_STYLE)) for gid in (_PCRB, _LIMIT) if gid in lines]
    for axes in panels.flat:
        axes.grid()
        axes.set_axisbelow(True)
    return shown


def _scale_errors(axes: Any, table: pd.DataFrame, y: str) -> None:
    """Set the error axis, on a log scale if a first frame far from the truth would flatten the rest."""
    values = table.filter([y] if y == "gospa" else [y, "pcrb_position"]).stack().dropna().to_numpy(float)
    if not values.any():
        axes.set_ylim(0, 1)
    elif y != "gospa" and 0 < _WIDE_RANGE * values.min() < values.max():
        axes.set(yscale="log", ylim=(values.min() / 1.3, 1.5 * values.max()))
        log_axis(axes.yaxis)
    else:  # an interval from two or three trials can be enormous
        axes.set_ylim(0, min(1.5 * values.max(), 1.05 * np.nanmax([values.max(), table[f"{y}_high"].max()])))


def _panel_snrs(snrs: list[Any], is_printed: bool) -> list[Any]:
    """Return the SNRs, or an evenly spaced subset if there are too many for one figure."""
    count = min(len(snrs), _MOST_PRINTED_PANELS if is_printed else _MOST_PANELS)
    return [snrs[index] for index in np.linspace(0, len(snrs) - 1, count).round().astype(int)]
