"""Pictures of a recording: the track over the data, the cleaning steps, and the tails of the noise models."""

import math
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.colors import FuncNorm
from matplotlib.ticker import FuncFormatter

from tbdrun.arrays import Array
from tbdrun.numerics.threads import all_cores, thread_map
from tbdrun.recordings.cleaning.robust import masked_matched_filter
from tbdrun.recordings.cleaning.spool import blocks
from tbdrun.recordings.cleaning.windows import set_nan
from tbdrun.recordings.noise.fitting import RankedFits
from tbdrun.report.style import COLOURS, LABEL_LOOK, log_axis, picture, shorten
from tbdrun.tracking.tracking import Tracking, TrackTables

_MOST_PIXELS = 1000  # on a side of a panel
_SMALL_PIXELS = 400  # where five panels lie side by side
_MOST_NAMED = 200  # tracks
_GREYS = mpl.colormaps["gray_r"].with_extremes(bad="#f6e8c3")
_TRUTH: Any = {"color": "#00B050", "linewidth": 5, "alpha": 0.35, "solid_capstyle": "round", "label": "truth"}
_TRACK_COLOURS = (COLOURS[1], COLOURS[0], *COLOURS[3:6], *COLOURS[8:])  # none is the truth's, or a grey


class CleaningViews:
    """An observer that keeps a small view of the frames after each cleaning step."""

    def __init__(self) -> None:
        self.views: list[tuple[str, Array]] = []
        self.shape: tuple[int, ...] = ()

    def __call__(self, step: str, frames: Array) -> None:
        self.shape = frames.shape
        view = frames.T if frames.ndim == 2 else frames[len(frames) // 2]
        view = _flattened(_brightness(view))
        pixels = _MOST_PIXELS if frames.ndim == 2 else _SMALL_PIXELS
        down, across = (math.ceil(length / pixels) for length in view.shape)
        # The highest of each block would hide all but the widest masks.
        self.views.append((step, set_nan(_shrunk(view, pixels), np.isnan(view[::down, ::across]))))


def draw_cleaning(views: CleaningViews, origin: tuple[int, ...], path: Path) -> None:
    """Draw a panel for each cleaning step."""
    columns = min(len(views.views), 5 if len(views.shape) > 2 else 2)
    rows = math.ceil(len(views.views) / columns)
    spans = [(start - 0.5, start + length - 0.5) for start, length in zip(origin, views.shape, strict=True)]
    across, down = spans if len(spans) == 2 else (spans[-1], spans[1])
    height = 2.9 * rows + 0.6
    # A fixed layout and axes that are not shared: either of the others takes longer than all the drawing.
    margins = {"left": 0.04, "right": 0.955, "bottom": 0.35 / height, "top": 1 - 0.75 / height}
    with picture(path, 15, height, layout=None) as figure:
        grid = figure.add_gridspec(rows, columns, wspace=0.06 * columns, hspace=0.18, **margins)
        for number, (step, view) in enumerate(views.views):
            axes = figure.add_subplot(grid[number])
            axes.tick_params(labelleft=number % columns == 0, labelbottom=number + columns >= len(views.views))
            axes.locator_params(nbins=4, integer=True)
            image = _show(axes, view, across, down)
            ticks = image.norm.inverse(np.linspace(0.02, 0.98, 4))
            bar = axes.inset_axes((1.02, 0.075, 0.007 * columns, 0.85))
            figure.colorbar(image, cax=bar, ticks=ticks, format=FuncFormatter(_level_text))
            bar.tick_params(labelsize=8)
            axes.set_title(f"{number}. after {step}" if number else step, y=1)
        what = "Cells by frame" if len(spans) == 2 else f"Frame {origin[0] + views.shape[0] // 2}"
        figure.suptitle(f"{what}, through the cleaning steps. Beige cells carry no evidence.", y=1 - 0.1 / height)


def draw_track(tracking: Tracking, tracks: TrackTables, path: Path) -> None:
    """Draw the cleaned frames with the declared estimates, and each filter's score."""
    origin, numbers = tracking.recording.origin, tracking.frame_numbers
    spans = [(start - 0.5, start + size - 0.5) for start, size in zip(origin, tracking.frames.shape, strict=True)]
    is_image = len(spans) > 2
    axis_names = tracking.whole_sensor.axis_names
    shown = axis_names if is_image else axis_names[-1:]
    layout: Any = [["image", name] for name in (*shown, "score")] if is_image else [[*shown], [*shown], ["score"]]
    first_cells = np.array((0, *origin[1:])[-len(axis_names) :])[:, None]
    with picture(path, 14 if is_image else 12, 7) as figure:
        panels = figure.subplot_mosaic(layout)
        image, by_axis = _projections(tracking)
        if is_image:
            _show(panels["image"], _shrunk(image), spans[-1], spans[1])
        for name, view, span in zip(shown, by_axis, spans[1:], strict=True):
            _show(panels[name], _shrunk(view), spans[0], span)
            panels[name].set_ylabel(name if is_image else "cell")

        def plot(frames: Array, cells: Array, **style: Any) -> None:
            positions = cells + first_cells
            lines = {name: (frames, along) for name, along in zip(axis_names, positions, strict=True)}
            lines["image"] = (positions[-1], positions[0])
            for name in lines.keys() & panels.keys():
                panels[name].plot(*lines[name], scalex=False, scaley=False, **style)

        truths = [] if tracks.true_cells is None else list(tracks.true_cells)
        for cells in truths:
            plot(numbers, cells, **_TRUTH)
        for index, (label, rows) in enumerate(tracks.rows.groupby("filter", sort=False)):
            colour = _TRACK_COLOURS[index % len(_TRACK_COLOURS)]
            order = 3 - index / 100  # the first on top
            declared = tracks.declared[str(label)]
            dot = 5 if len(numbers) < 300 and max(tracking.frames.shape[1:]) < 300 else 1.5
            style = {"color": colour, "marker": ".", "markersize": dot, "linestyle": "", "zorder": order}
            plot(numbers[declared.frames], declared.cells, label=shorten(label), **style)
            for number in tracks.listed.loc[tracks.listed["filter"] == label, "label"][:_MOST_NAMED]:
                own = declared.of(number)
                row, *_, column = own.cells[:, 0] + first_cells[:, 0]
                position = (column, row) if is_image else (numbers[own.frames[0]], column)
                axes = panels["image" if is_image else shown[0]]
                axes.annotate(str(number), position, color=colour, zorder=4, **LABEL_LOOK)
            panels["score"].plot(numbers, rows["score"], color=colour, linewidth=1, zorder=order)
            panels["score"].axhline(tracks.summary["threshold"][index], color=colour, linewidth=0.8, linestyle="--")

        panels["score"].set_yscale("symlog", linthresh=10)
        panels["score"].autoscale(axis="y")
        panels["score"].set(
            xlabel="frame",
            ylabel="best score (dashed: threshold)" if tracking.multi_track_labels else "score (dashed: threshold)",
            xlim=spans[0],
        )
        panels["score"].yaxis.set_major_formatter(lambda value, _: f"{value:g}")
        if is_image:
            panels["image"].set(xlabel=axis_names[-1], ylabel=axis_names[0], title="Highest value over all frames")
        lines = panels[axis_names[-1]].get_lines()[max(len(truths) - 1, 0) :]  # one stands for all the truths
        names = [str(line.get_label()) for line in lines]
        figure.legend(lines, names, loc="outside lower center", ncols=min(len(lines), 6), markerscale=2)
        figure.suptitle(f"{shorten(tracking.recording.source.name)}: declared estimates over the cleaned frames")


def draw_tails(fits: RankedFits, path: Path) -> None:
    """Plot the empirical exceedance probability beside that of each fitted noise model."""
    count = fits.levels.size
    above = np.unique(np.geomspace(1, count, 150).astype(int))
    levels = np.linspace(fits.levels[count // 10], fits.levels[-1], 400)
    with picture(path, 7.5, 5) as figure:
        axes = figure.subplots()
        axes.plot(fits.levels[-above], above / count, "k.", markersize=4, label="frames")
        for colour, fit in zip(COLOURS, fits.fits, strict=False):
            axes.plot(levels, fit.exceedance(levels), color=colour, label=fit.section["type"])
        axes.set(yscale="log", ylim=(0.3 / count, 1.2), xlim=(levels[0], None))
        axes.set(xlabel="level (magnitude, for complex frames)", ylabel="fraction of cells above the level")
        log_axis(axes.yaxis)
        axes.grid()
        axes.legend()


def _projections(tracking: Tracking) -> tuple[Array, list[Array]]:
    """Return the maximum projection over all frames, and one for each axis as (cells, frames or fewer).

    Real images are matched-filtered, to show a faint target.
    """
    frames = tracking.frames
    expected = tracking.expected
    frames_a_pixel = math.ceil(len(frames) / _MOST_PIXELS)
    pixels = math.ceil(len(frames) / frames_a_pixel)
    image = np.full(frames.shape[1:], np.nan, np.float32)
    by_axis = [np.full((pixels, size), np.nan, np.float32) for size in frames.shape[1:]]
    done = 0
    with all_cores(image.size):
        for block in blocks(frames):
            if expected.kind == "real" and frames.ndim > 2:
                views = np.array(
                    thread_map(lambda frame: masked_matched_filter(frame, max(expected.psf_sigma, 0.5)), block)
                )
            else:
                views = _brightness(block)
            np.fmax(image, np.fmax.reduce(views), out=image)
            pixel_of = (done + np.arange(len(block))) // frames_a_pixel
            for axis, highest in enumerate(by_axis, 1):
                np.fmax.at(highest, pixel_of, np.fmax.reduce(views, axis=tuple(set(range(1, views.ndim)) - {axis})))
            done += len(block)
    return _flattened(image), [highest.T for highest in by_axis]


def _level_text(level: float, _: object) -> str:
    return f"{level:.0f}" if 1e3 <= abs(level) < 1e6 else f"{level:.4g}"


def _flattened(frame: Array) -> Array:
    """Return the frame with at most two axes, by a maximum projection along the middle one of three."""
    return np.fmax.reduce(frame, axis=1) if frame.ndim == 3 else frame


def _brightness(values: Array) -> Array:
    return np.abs(values) if np.iscomplexobj(values) else values.copy()


def _shrunk(view: Array, pixels: int = _MOST_PIXELS) -> Array:
    """Return the view downsampled by the maximum of each block, so that a point target survives."""
    for axis, length in enumerate(view.shape):
        step = math.ceil(length / pixels)
        lines = view.swapaxes(0, axis)
        highest = lines[::step].copy("K")
        for first in range(1, step):  # several times faster than `reduceat`
            others = lines[first::step]
            np.fmax(highest[: len(others)], others, out=highest[: len(others)])
        view = highest.swapaxes(0, axis)
    return view


def _show(axes: Any, view: Array, across: tuple[float, float], down: tuple[float, float]) -> Any:
    """Show an image on an asinh scale, linear in the noise and logarithmic above, for faint and bright alike."""
    known = view[~np.isnan(view)]
    low, usual, high = np.percentile(known, (1, 75, 99.9)) if known.size else (0, 1, 2)
    width = max(3 * (usual - low), 1e-30)
    scale = (lambda value: np.arcsinh((value - low) / width), lambda level: np.sinh(level) * width + low)
    norm = FuncNorm(scale, low, max(high, low + width, np.nextafter(np.float32(low), np.inf)))
    return axes.imshow(view, _GREYS, norm, aspect="auto", interpolation="nearest", extent=(*across, *down[::-1]))
