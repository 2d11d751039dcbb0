"""The look of every picture."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from tbdrun.files import atomic
from tbdrun.report.fonts import use_fallback_fonts

# Okabe and Ito's colours, which people with colour blindness can tell apart, and three more.
COLOURS = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
    "#000000",
    "#999999",
    "#7F3C8D",
    "#8C6D31",
)
LABEL_LOOK: Any = {  # of a track's label
    "xytext": (4, 4),
    "textcoords": "offset points",
    "fontsize": 8,
    "fontweight": "bold",
    "bbox": {"boxstyle": "square,pad=0.1", "facecolor": "white", "edgecolor": "none", "alpha": 0.7},
    "in_layout": False,
}
_STYLE: Any = {
    "text.parse_math": False,  # a label with dollar signs stays as the user typed it
    "text.usetex": False,
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 11,
    "grid.color": "#e4e4e4",
    "legend.frameon": False,
    "legend.fontsize": 9,
}
COLUMN_WIDTH = 3.5  # inches, of a two-column journal
MARKERS = "os^vD<>PX*"
# With these, and a marker each, curves differ in grey too.
PRINT_DASHES: tuple[Any, ...] = ("-", "--", "-.", (0, (1.5, 1)), (0, (6, 1.5)), (0, (3, 1, 1, 1, 1, 1)), (0, (2, 2.5)))
_PRINT_STYLE: Any = {
    **dict.fromkeys(("font.size", "axes.titlesize", "legend.fontsize"), 8),
    "lines.linewidth": 1.1,
    "pdf.fonttype": 42,  # publishers refuse Type 3
    "svg.fonttype": "none",
    "svg.hashsalt": "tbdrun",
}


@contextmanager
def styled() -> Iterator[None]:
    """Apply the plot style within the block."""
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|constrained_layout not applied")
        yield


@contextmanager
def picture(path: Path, width: float, height: float, layout: str | None = "constrained") -> Iterator[Figure]:
    """Yield a figure of this size in inches, and save it as a PNG when the block ends. It needs no display."""
    with styled():
        figure = Figure((width, height), dpi=110, layout=layout)  # type: ignore[arg-type]
        canvas = FigureCanvasAgg(figure)
        yield figure
        use_fallback_fonts(figure)
        with atomic(path) as scratch:
            canvas.print_png(scratch)  # type: ignore[no-untyped-call]


@contextmanager
def printed_picture(path: Path, height: float) -> Iterator[Figure]:
    """Yield a figure one column wide, and save it as PDF and as SVG when the block ends."""
    with styled(), mpl.rc_context(_PRINT_STYLE):
        figure = Figure((COLUMN_WIDTH, height), layout="constrained")
        yield figure
        use_fallback_fonts(figure)
        for artist in figure.findobj():
            artist.set_gid(None)
        for kind, undated in (("pdf", "CreationDate"), ("svg", "Date")):
            with atomic(path.with_suffix(f".{kind}")) as scratch:
                figure.savefig(scratch, format=kind, metadata={undated: None})


def legend_below(figure: Figure, entries: list[tuple[str, Any]]) -> None:
    """Put a legend of names and lines under a figure that is one column wide, and make the figure taller for it."""
    columns = max(min(52 // (max((len(name) for name, _ in entries), default=0) + 7), 3), 1)
    figure.set_figheight(figure.get_figheight() + 0.165 * math.ceil(len(entries) / columns))
    names, lines = [name for name, _ in entries], [line for _, line in entries]
    figure.legend(
        lines, names, loc="outside lower center", ncols=columns, handlelength=2.6, handletextpad=0.2, columnspacing=1
    )


def log_axis(axis: Any) -> None:
    """Give a log axis plain tick labels, since matplotlib's own need the maths parser."""
    low, high = sorted(axis.get_view_interval())
    axis.set_major_formatter(lambda value, _: f"{value:g}")
    few_decades = high < 200 * low
    digits = "23456789" if high < 4 * low else "25" if few_decades else ""
    axis.set_minor_formatter(lambda value, _: f"{value:g}" if f"{value:e}"[0] in digits else "")


def shorten(text: object, length: int = 40) -> str:
    """Return the text on one line, cut to `length` characters."""
    line = " ".join(str(text).split())
    return line if len(line) <= length else f"{line[: length - 1]}…"
