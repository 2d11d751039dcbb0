"""The tracks of a recording: a row for each in each frame, and a list with a row for each."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tbdrun.arrays import STATE_NAMES, Array, LabelledStates
from tbdrun.recordings.cleaning.robust import median
from tbdrun.store.columns import detection_columns

_LISTED = ["filter", "label", "first_frame", "last_frame", "frames", "x", "y", "last_x", "last_y"]
_LISTED += ["vx", "vy", "amplitude", "best_score", "stacked_snr", "doubt", "flux", "ra", "dec", "utc"]
_SMOOTHED_OVER = 15  # frames


class Declared(NamedTuple):
    """The positions of a filter's declared tracks in the cleaned frames, which are numbered from 0."""

    frames: Array
    labels: Array
    cells: Array  # (axes, entries)

    def of(self, label: int) -> "Declared":
        """Return the entries of one track."""
        return self.take(self.labels == label)

    def take(self, is_chosen: Array) -> "Declared":
        return Declared(*(values[..., is_chosen] for values in self))

    def smoothed_cells(self) -> Array:
        """Return one track's cells after a first-order Savitzky-Golay filter, which interpolates over gaps.

        Stacking on the filter's jitter would sharpen noise.
        """
        if self.frames.size < 3:
            return self.cells
        from scipy.signal import savgol_filter  # slow to import

        numbers = np.arange(self.frames[0], self.frames[-1] + 1)
        every = [np.interp(numbers, self.frames, along) for along in self.cells]
        smoothed = savgol_filter(every, min(_SMOOTHED_OVER, numbers.size), 1)[:, self.frames - self.frames[0]]
        return np.where(np.abs(smoothed - self.cells).max(axis=0) < 1.5, smoothed, self.cells)  # as at a turn or a gap

    def by_frame(self, frames: int) -> Array:
        """Return the cells of one track as (axes, frames), with NaN where it is not declared."""
        cells = np.full((len(self.cells), frames), np.nan)
        cells[:, self.frames] = self.cells
        return cells


class Verdict(NamedTuple):
    """The evidence along a whole track, and any reason to take it for an artefact."""

    stacked_snr: float
    doubt: str | None


def track_rows(label: str, tracks: LabelledStates, first_frame: int, threshold: float, bayesian: bool) -> pd.DataFrame:
    """Return a row for each of one filter's tracks in each frame."""
    states = dict(zip(STATE_NAMES, tracks.states, strict=True))
    columns = {
        "filter": np.repeat(label, tracks.frames.size),
        "frame": first_frame + tracks.frames,
        "label": tracks.labels,
        **detection_columns(tracks.scores, threshold, bayesian),
    }
    return pd.DataFrame(columns | {name: states[name] for name in ("x", "y", "vx", "vy", "amplitude")})


def track_list(rows: pd.DataFrame, verdicts: dict[Any, dict[Any, Verdict]]) -> pd.DataFrame:
    """Return a row for each track that was ever declared, with the verdict for its filter and its label.

    Each filter's tracks are ranked by their stacked SNR, with those in doubt last.
    """
    listed = []
    for name, of_filter in rows[rows["detected"]].groupby("filter", sort=False):
        found = [_summary(own) | verdicts[name][label]._asdict() for label, own in of_filter.groupby("label")]
        listed += sorted(found, key=lambda row: (bool(row["doubt"]), -row["stacked_snr"]))
    table = pd.DataFrame(listed, columns=_LISTED).astype({"doubt": "string"})
    return table.assign(utc=pd.to_datetime(table["utc"], utc=True).dt.as_unit("us"))


def _summary(rows: pd.DataFrame) -> dict[str, Any]:
    first = rows.iloc[0]
    last = rows.iloc[-1]
    steady_state = rows.iloc[len(rows) // 2 :]
    return {
        **{name: first[name] for name in ("filter", "label", "x", "y", "ra", "dec", "utc")},
        "first_frame": first["frame"],
        "last_frame": last["frame"],
        "frames": len(rows),
        "last_x": last["x"],
        "last_y": last["y"],
        **{name: np.median(steady_state[name]) for name in ("vx", "vy", "amplitude")},
        "flux": median(rows["flux"].to_numpy()),
        "best_score": rows["score"].max(),
    }
