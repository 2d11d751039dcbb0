"""Each track's frames, stacked along its path, for a person to vet."""

import math
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np

from tbdrun.arrays import Array
from tbdrun.recordings.cleaning.robust import median, robust_sigma
from tbdrun.recordings.cleaning.spool import Frames
from tbdrun.report.style import picture, shorten
from tbdrun.tracking.tables import Declared
from tbdrun.tracking.tracking import Tracking, TrackTables

_MOST_TRACKS = 90
_COLUMNS = 3
_THIRDS = 3
_GREYS = mpl.colormaps["gray"].with_extremes(bad="#f6e8c3")
_GUIDE = (
    "Each strip is a track's frames stacked along its path: all of them, each third, and all at one fixed position.\n"
    "A target is a round spot in the first four, and a streak or nothing in the last. Beige cells carry no evidence."
)


def draw_contact_sheet(tracking: Tracking, tracks: TrackTables, path: Path) -> None:
    """Draw a strip of shift-and-stack images for each of the best tracks."""
    listed = tracks.listed.loc[tracks.listed.groupby("filter").cumcount().nsmallest(_MOST_TRACKS).index.sort_values()]
    rows = max(math.ceil(len(listed) / _COLUMNS), 1)
    height = 1.35 * rows + 1.0
    radius = max(round(7 * tracking.expected.psf_sigma), 6)
    with picture(path, 14, height, layout=None) as figure:
        margins = {"left": 0.01, "right": 0.99, "bottom": 0.05 / height, "top": 1 - 1.2 / height}
        panels = figure.subplots(rows, _COLUMNS, squeeze=False, gridspec_kw=margins | {"hspace": 0.45, "wspace": 0.05})
        for axes in panels.flat:
            axes.set_axis_off()
        for axes, track in zip(panels.flat, listed.to_dict("records"), strict=False):
            _draw_strip(axes, stacks(tracking.frames, tracks.declared[track["filter"]].of(track["label"]), radius))
            axes.set_title(_title(track, len(tracking.multi_track_labels) > 1), fontsize=9, loc="left", pad=3)
        count = len(tracks.listed)
        shown = (
            f"the {len(listed)} best of {count:,} tracks"
            if count > len(listed)
            else f"{count} track{'s' * (count != 1)}"
        )
        name = shorten(tracking.recording.source.name)
        figure.suptitle(f"{name}: {shown}\n{_GUIDE}", x=0.01, y=1 - 0.1 / height, ha="left", fontsize=10)


def stacks(frames: Frames, track: Declared, radius: int) -> list[Array]:
    """Return the shift-and-stack images in noise sigmas: the whole track, each third, and one fixed position.

    Each is (2 radius + 1, 2 radius + 1).
    """
    cells = np.rint(track.smoothed_cells()).astype(int).T
    stamps = np.array([_stamp(frames[number], cell, radius) for number, cell in zip(track.frames, cells, strict=True)])
    fixed = np.array([_stamp(frames[number], cells[len(cells) // 2], radius) for number in track.frames])
    level = median(stamps)
    noise = robust_sigma(stamps)
    return [_stacked((part - level) / noise) for part in (stamps, *np.array_split(stamps, _THIRDS), fixed)]


def _stamp(frame: Array, cell: Array, radius: int) -> Array:
    """Return the square cutout around a cell. A frame of three axes is sliced at the cell's middle coordinate."""
    if frame.ndim == 3:
        frame = frame[:, np.clip(cell[1], 0, frame.shape[1] - 1)]
    frame = np.atleast_2d(frame)
    rows, columns = (at + np.arange(-radius, radius + 1) for at in (cell[0], cell[-1]))
    rows = rows * (len(frame) > 1)
    is_inside = ((rows >= 0) & (rows < len(frame)))[:, None] & (columns >= 0) & (columns < frame.shape[1])
    stamp = frame[np.ix_(rows.clip(0, len(frame) - 1), columns.clip(0, frame.shape[1] - 1))]
    return np.where(is_inside, np.abs(stamp) if np.iscomplexobj(stamp) else stamp, np.nan)


def _stacked(stamps: Array) -> Array:
    with np.errstate(invalid="ignore"):
        return np.asarray(np.nansum(stamps, axis=0) / np.sqrt(np.sum(~np.isnan(stamps), axis=0)))


def _draw_strip(axes: Any, views: list[Array]) -> None:
    top = np.fmax(np.fmax.reduce(views[0], axis=None), 6)
    for number, view in enumerate(views):
        left = 1.06 * number
        scale = top / math.sqrt(_THIRDS) if number else top
        axes.imshow(view, _GREYS, vmin=-2, vmax=max(5, scale), extent=(left, left + 1, 1, 0), interpolation="nearest")
    axes.set(xlim=(0, 1.06 * len(views)), ylim=(1, 0))


def _title(track: Any, with_filter: bool) -> str:
    name = f"{shorten(track['filter'], 12)} {track['label']}" if with_filter else f"Track {track['label']}"
    position = ", ".join(f"{track[axis]:.0f}" for axis in ("x", "y") if not math.isnan(track[axis]))
    frames = f"frames {track['first_frame']} to {track['last_frame']}"
    doubt = f", {track['doubt']}" if isinstance(track["doubt"], str) else ""
    return f"{name}: {frames}, from ({position}), SNR {track['stacked_snr']:.0f}{doubt}"
