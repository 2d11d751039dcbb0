"""A replayed trial as a sheet of frames, or as an animation."""

from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from PIL import Image

from tbdrun.arrays import COLUMN, SCORE, STATE, STATE_SIZE, VX, Array, LabelledStates, X, Y
from tbdrun.files import atomic
from tbdrun.models.sensors import Sensor
from tbdrun.report.fonts import use_fallback_fonts
from tbdrun.report.style import COLOURS, LABEL_LOOK, picture, shorten, styled
from tbdrun.studies.replay import FilterReplay, Replay

_TRUTH: Any = {
    "marker": "o",
    "markerfacecolor": "none",
    "color": "#00B050",
    "markersize": 11,
    "markeredgewidth": 1.6,
    "linestyle": "",
}
_ESTIMATE: Any = {
    "marker": "+",
    "color": COLOURS[1],
    "markersize": 10,
    "markeredgewidth": 1.8,
    "linestyle": "",
}
_UNDECLARED: Any = _ESTIMATE | {"marker": "x", "color": "#999999", "markersize": 6}
_TRAIL: Any = {"color": COLOURS[1], "linewidth": 0.8}
_MOST_UNDECLARED = 3
_MOST_SCORES = 30  # tracks
_OUTLINE: Any = {"color": "#BBBBBB", "linewidth": 0.8}
_PARTICLES: Any = {"marker": ".", "color": COLOURS[0], "markersize": 2, "alpha": 0.35, "linestyle": ""}


def draw_sheet(replay: Replay, path: Path) -> None:
    """Draw the frames on top, a row of posteriors for each filter, and the scores below."""
    columns, rows = len(replay.shown), len(replay.filters) + 1
    with picture(path, max(2.3 * columns + 0.6, 7), 2.2 * rows + 2.8) as figure:
        top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=[2.2 * rows, 2.3]).flat
        panels = top.subplots(rows, columns, squeeze=False, sharex="row", sharey="row")
        for column, frame in enumerate(replay.shown):
            _draw_frame(panels[0, column], replay, frame)
            for axes, label in zip(panels[1:, column], replay.filters, strict=True):
                _draw_posterior(axes, replay, label, frame)
        for axes in panels[:, 1:].flat:
            axes.set_ylabel("")
        _draw_scores(bottom, replay, None)
        _finish(figure, replay)


def draw_animation(replay: Replay, path: Path) -> None:
    """Write a GIF of each shown frame beside the filters' posteriors."""
    images, columns = [], len(replay.filters) + 1
    with styled():
        for frame in replay.shown:
            figure = Figure((max(3.0 * columns, 7.5), 5.6), dpi=72, layout="constrained")
            top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=[3, 2]).flat
            panels = top.subplots(1, columns)
            _draw_frame(panels[0], replay, frame)
            for axes, label in zip(panels[1:], replay.filters, strict=True):
                _draw_posterior(axes, replay, label, frame)
            _draw_scores(bottom, replay, frame)
            _finish(figure, replay)
            use_fallback_fonts(figure)
            data, size = FigureCanvasAgg(figure).print_to_buffer()  # type: ignore[no-untyped-call]
            images.append(Image.frombytes("RGBA", size, data).convert("RGB"))
    with atomic(path) as scratch:
        images[0].save(scratch, format="GIF", save_all=True, append_images=images[1:], duration=400, loop=0)


def _finish(figure: Figure, replay: Replay) -> None:
    figure.suptitle(shorten(replay.title, 100))
    marks = {
        "truth": _TRUTH,
        "declared": _ESTIMATE,
        "not declared": _UNDECLARED,
        "posterior": _PARTICLES | {"markersize": 8},
    }
    figure.legend(
        [Line2D([], [], **style) for style in marks.values()], list(marks), loc="outside lower center", ncols=4
    )


def _draw_frame(axes: Any, replay: Replay, frame: int) -> None:
    sensor = replay.model.sensor
    view = replay.model.noise.linear_view(replay.frames[frame].reshape(sensor.shape))[0]
    cells = sensor.to_cells(replay.truth.labelled_states.between(frame, frame + 1).states)
    row, *_, column = sensor.frame_geometry.wrapped(cells)
    down, *_, across = sensor.axis_names
    if sensor.parameters.has_layers:
        view = np.fmax.reduce(view, axis=COLUMN)
        down += f"\n(brightest {sensor.axis_names[COLUMN]})"
    if len(view) == 1:
        axes.plot(view[0], color="#444444", linewidth=0.8)
        axes.plot(column, np.interp(column, np.arange(view.size), view[0]), **_TRUTH)
        axes.set(xlabel="cell", ylabel="value")
    else:
        axes.imshow(view, cmap="gray", origin="lower", aspect="auto", interpolation="nearest")
        axes.plot(column, row, **_TRUTH)
        axes.set(xlabel=across, ylabel=down)
    axes.set_title(f"Frame {frame}")


def _draw_posterior(axes: Any, replay: Replay, label: str, frame: int) -> None:
    """Draw a posterior in state coordinates, where SAR's ambiguity between azimuth and speed shows as a line."""
    model, seen = replay.model, replay.filters[label]
    second = Y if model.sensor.axes == 2 else VX if model.motion.has_velocity else None
    in_cells = replay.unit == "cells" and second != VX

    def plot(states: Array, style: Any) -> None:
        states = states.copy()
        model.sensor.fold(states)
        if style is _TRAIL and model.frame.wraps:  # no line across the frame where a track passes a seam
            states[X, _after_seam(model.sensor, states)] = np.nan
        axes.plot(states[X], np.zeros(states.shape[1]) if second is None else np.nan_to_num(states[second]), **style)

    particles, density = seen.particles[frame], seen.densities[frame]
    rows, *_, columns = model.sensor.shape
    if particles is not None and second is None:
        density = (
            np.bincount(np.clip(np.rint(particles[X]), 0, columns - 1).astype(int), minlength=columns)[None]
            / particles.shape[1]
        )
    elif particles is not None:
        plot(particles, _PARTICLES)
    if model.sensor.parameters.is_curved:
        density = None  # it is over cells, which are not these axes
        plot(_outline(model.sensor), _OUTLINE)
    if density is not None and rows == 1:
        axes.stairs(
            density[0] / density.sum(),
            np.linspace(-0.5, columns - 0.5, density.size + 1),
            fill=True,
            color=COLOURS[0],
        )
    elif density is not None and in_cells:
        axes.imshow(
            np.sqrt(density),
            cmap="Blues",
            origin="lower",
            aspect="auto",
            extent=(-0.5, columns - 0.5, -0.5, rows - 0.5),
        )
    plot(replay.truth.labelled_states.between(frame, frame + 1).states, _TRUTH)
    tracks = seen.tracks or LabelledStates.of_one(seen.estimates[STATE], seen.estimates[SCORE])
    now = tracks.between(frame, frame + 1)
    declared = now.take(now.scores > seen.threshold)
    plot(now.take(np.argsort(-now.scores)[declared.labels.size :][:_MOST_UNDECLARED]).states, _UNDECLARED)
    plot(declared.states, _ESTIMATE)
    for number, state in zip(declared.labels, declared.states.T, strict=True) if seen.tracks else ():
        plot(tracks.take((tracks.labels == number) & (tracks.frames <= frame)).states, _TRAIL)
        position = (state[X], 0 if second is None else np.nan_to_num(state[second]))
        axes.annotate(str(number), position, color=_ESTIMATE["color"], **LABEL_LOOK)

    corners = _corners(replay)
    axes.set_xlim(np.nanmin(corners[X]), np.nanmax(corners[X]))
    axes.set_ylim((-0.1, 1.05) if second is None else (np.nanmin(corners[second]), np.nanmax(corners[second])))
    names = {Y: f"y, {replay.unit}", VX: f"vx, {replay.unit}/s", None: "probability"}
    axes.set(xlabel=f"x, {replay.unit}", ylabel=f"{shorten(label, 22)}\n{names[second]}")


def _after_seam(sensor: Sensor, states: Array) -> Array:
    """Return whether each of a track's states (5, n) lies across a seam from the one before, as (n,)."""
    jumps = [
        np.abs(np.diff(states[row], prepend=np.nan)) > period / 2 for row, _, period in sensor.parameters.periodic_rows
    ]
    return np.asarray(np.any([np.zeros(states.shape[1], bool), *jumps], axis=0))


def _corners(replay: Replay) -> Array:
    """Return the states at the corners of the frame, at top speed either way, as (5, n)."""
    sensor, speed = replay.model.sensor, max(replay.model.max_speed, 1e-6)
    if sensor.parameters.is_curved:
        return _outline(sensor)
    states = np.zeros((5, 4))
    states[[1, 3]] = [-speed, speed, -speed, speed]
    edges = np.array([sensor.low, sensor.high]).T
    for axis in sensor.alias_axes:
        edges[axis] = replay.model.birth_low[axis], replay.model.birth_high[axis]
    sensor.place(states, np.repeat(edges, 2, axis=1))
    if sensor.whole_cells:
        states[[X, Y]] += [-0.5, -0.5, 0.5, 0.5]
    return states


def _outline(sensor: Sensor) -> Array:
    """Return states along the edges of the frame as (5, n), with NaN between edges."""
    edges = []
    for axis, corner in product(range(len(sensor.shape)), product(*zip(sensor.low, sensor.high, strict=True))):
        cells = np.repeat(np.array(corner)[:, None], 100, axis=1)
        cells[axis] = np.linspace(sensor.low[axis], sensor.high[axis], cells.shape[1])
        states = np.zeros((STATE_SIZE, cells.shape[1]))
        sensor.place(states, cells)
        edges += [states, np.full((STATE_SIZE, 1), np.nan)]
    return np.hstack(edges)


def _draw_scores(figure: Any, replay: Replay, current: int | None) -> None:
    panels = figure.subplots(1, len(replay.filters), squeeze=False)[0]
    for axes, (label, seen) in zip(panels, replay.filters.items(), strict=True):
        _draw_score(axes, seen, replay.truth.present)
        axes.set(xlabel="Frame (shaded: target present)", title=f"Score of {shorten(label, 22)}")
        if current is not None:
            axes.axvline(current, color="black", linewidth=1)


def _draw_score(axes: Any, seen: FilterReplay, present: Array) -> None:
    edges = np.arange(present.size + 1) - 0.5
    axes.stairs(present, edges, fill=True, color="#00B050", alpha=0.1, transform=axes.get_xaxis_transform())
    if seen.tracks:
        axes.plot(seen.estimates[SCORE], color="#CCCCCC", linewidth=3)  # of the strongest, declared or not
        for number in np.unique(seen.tracks.labels[seen.tracks.scores > seen.threshold])[:_MOST_SCORES]:
            own = seen.tracks.take(seen.tracks.labels == number)
            (line,) = axes.plot(own.frames, own.scores, linewidth=1)
            axes.annotate(str(number), (own.frames[0], own.scores[0]), color=line.get_color(), **LABEL_LOOK)
    else:
        axes.plot(seen.estimates[SCORE], color=COLOURS[0])
    if np.isfinite(seen.threshold):
        axes.axhline(seen.threshold, color=COLOURS[1], linestyle="--", linewidth=1)
    axes.locator_params(axis="x", integer=True)
