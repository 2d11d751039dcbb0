"""Running filters on recorded frames, and fitting noise models to them."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pydantic import ValidationError

from tbdrun.api.settings import with_options
from tbdrun.arrays import Array
from tbdrun.errors import InputError
from tbdrun.files import output_file
from tbdrun.parameters.base import problems_of
from tbdrun.planning.progress import Progress
from tbdrun.recordings.cleaning.pipeline import ExpectedFrames, clean
from tbdrun.recordings.formats.reading import read_recording
from tbdrun.recordings.noise.correlation import correlations
from tbdrun.recordings.noise.fitting import TAIL_PROBABILITIES, fit_distributions
from tbdrun.report.contact_sheet import draw_contact_sheet
from tbdrun.report.recording_plots import CleaningViews, draw_cleaning, draw_tails, draw_track
from tbdrun.report.terminal import TerminalProgress, say
from tbdrun.scenario.reader import Source, load_scenario
from tbdrun.scenario.recording import RecordingSpec
from tbdrun.simulation.recorded import fit_sensor, read_for
from tbdrun.store.parquet import write_table
from tbdrun.tracking.folder import default_track_folder, track_folder
from tbdrun.tracking.tracking import Tracking

PathLike = str | os.PathLike[str]


def track(
    scenario: Source,
    frames: PathLike | ArrayLike,
    *,
    truth: PathLike | None = None,
    recording: Mapping[str, Any] | None = None,
    overrides: Mapping[str, Any] | None = None,
    filters: Sequence[str] | None = None,
    seed: int | None = None,
    pfa: float | None = None,
    false_tracks_per_hour: float | None = None,
    pfa_method: str | None = None,
    noise_trials: int | None = None,
    calibrate_on: PathLike | tuple[int, int] | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> pd.DataFrame:
    """Run the filters on a file, folder, glob or array of frames. Return a row for each filter and frame.

    `recording` holds keys of that section, and `truth` names a CSV file. `calibrate_on` names frames with no target,
    as (first, last) or a file, from which the thresholds for `pfa` are set. The table's `attrs` hold the `summary`
    of each filter, the `notes` on how the frames were read and on what to doubt, the result `folder`, and a list of the
    `tracks` of the multi-track filters. For those, a row holds the strongest track.
    """
    settings = with_options(_settings(recording, overrides), pfa, false_tracks_per_hour, seed=seed)
    resolved = load_scenario(scenario, settings, filters)
    empty = None
    if calibrate_on is not None:
        empty = ":".join(map(str, calibrate_on)) if isinstance(calibrate_on, tuple | list) else os.fspath(calibrate_on)
    views = CleaningViews()
    bar = TerminalProgress() if progress else Progress()
    truth_file = Path(truth) if truth else None
    tracking = Tracking(resolved, _source(frames), truth_file, noise_trials, views, pfa_method or "auto", empty, bar)
    if progress:
        say("\n".join(tracking.notes), stderr=True)

    folder = Path(out or default_track_folder(resolved, tracking.recording, empty)).expanduser()
    with track_folder(folder, resolved, tracking.recording, empty, overwrite):
        said = len(tracking.notes)
        tracks = tracking.run(bar)
        if progress and tracking.notes[said:]:
            say("\n".join(tracking.notes[said:]), stderr=True)
        write_table(folder / "track.parquet", tracks.rows)
        write_table(folder / "summary.parquet", tracks.summary)
        write_table(folder / "tracks.parquet", tracks.each)
        draw_track(tracking, tracks, folder / "track.png")
        if tracking.multi_track_labels:
            write_table(folder / "track_list.parquet", tracks.listed)
            draw_contact_sheet(tracking, tracks, folder / "contact_sheet.png")
        if len(views.views) > 1:
            write_table(folder / "set_apart.parquet", tracks.set_apart)
            draw_cleaning(views, tracking.recording.origin, folder / "cleaning.png")
    summary = tracks.summary.astype({"first_declared": float, "tracks": float}).to_dict("records")
    tracks.rows.attrs = {"summary": summary, "notes": tracking.notes, "folder": str(folder)}
    tracks.rows.attrs["tracks"] = _plain_records(tracks.listed)
    return tracks.rows


def fit(
    frames: PathLike | ArrayLike,
    scenario: Source | None = None,
    *,
    recording: Mapping[str, Any] | None = None,
    overrides: Mapping[str, Any] | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
) -> pd.DataFrame:
    """Fit the noise models to frames, read and cleaned as `scenario` and `recording` say. Return them best first.

    `tail_0.001` is the fraction of cells above the level that the model exceeds with probability 0.001. The table's
    `attrs` hold the `noise` section to paste, the `correlation` of successive `frames` and of neighbouring `cells` on
    each axis, and `notes`. `out` is a folder for the table and a plot of the tails.
    """
    folder = None if out is None else Path(out).expanduser()
    if folder and not overwrite and any((folder / name).exists() for name in ("fit.parquet", "fit.png")):
        raise InputError(f"{folder}: already holds a fit. Choose another --out, or give --overwrite.")
    if scenario is None:
        if overrides:
            raise InputError("--set changes a scenario; name one with --scenario.")
        spec = _recording_spec(recording or {})
        read = read_recording(_source(frames), spec)
        expected = ExpectedFrames("complex" if np.iscomplexobj(read.frames) or "analytic" in spec.clean else "real")
    else:
        resolved = load_scenario(scenario, _settings(recording, overrides))
        spec = resolved.recording or RecordingSpec()
        read = read_for(resolved, _source(frames))
        expected = ExpectedFrames.of(fit_sensor(resolved, read))
    cleaned = clean(read.frames, spec, expected, read.origin[0], overwrite=True)
    fits = fit_distributions(cleaned.frames, expected.kind)

    rows = [
        {
            **fitted.section,
            **_correlation_column(fitted.section),
            "usable": fitted.usable,
            "misfit": fits.misfit(fitted),
        }
        | {f"tail_{probability:g}": fits.tail_fraction(fitted, probability) for probability in TAIL_PROBABILITIES}
        for fitted in fits.fits
    ]
    tails = [f"tail_{probability:g}" for probability in TAIL_PROBABILITIES]
    keys = ["type", "sigma", "correlation", "power", "shape", "texture_cells", "detector", "looks"]
    kinds: dict[str, Any] = {
        "texture_cells": "Int64",
        "detector": "string",
        "looks": "Int64",
        **dict.fromkeys(tails, float),
    }
    table = pd.DataFrame(rows, columns=[*keys, "usable", "misfit", *tails]).astype(kinds)
    if folder:
        with output_file(folder / "fit.parquet") as scratch:
            write_table(scratch, table)
            draw_tails(fits, folder / "fit.png")
    counted = f"{fits.levels.size:,} values from {len(read.frames):,} frames."
    found = correlations(cleaned.frames)
    table.attrs = {
        "noise": fits.best.section,
        "correlation": {"frames": found.frames, "cells": list(found.cells)},
        "notes": [*read.notes, *cleaned.notes, counted, *fits.notes, *found.notes()],
    }
    return table


def _plain_records(listed: pd.DataFrame) -> list[dict[Any, Any]]:
    """Return the rows with values that JSON can hold, as pandas writes `attrs` to Parquet that way."""
    texts = {"utc": listed["utc"].dt.strftime("%Y-%m-%dT%H:%M:%S.%fZ"), "doubt": listed["doubt"]}
    plain = {name: column.astype(object).where(column.notna(), None) for name, column in texts.items()}
    return listed.assign(**plain).to_dict("records")


def _correlation_column(section: Mapping[str, Any]) -> dict[str, float]:
    """Return a section's correlation as one number: the mean over the axes, where they differ."""
    return {"correlation": float(np.mean(section["correlation"]))} if "correlation" in section else {}


def _source(frames: PathLike | ArrayLike) -> Path | Array:
    if isinstance(frames, str | os.PathLike):
        return Path(frames)
    return np.ma.filled(frames * 1.0, np.nan) if isinstance(frames, np.ma.MaskedArray) else np.asarray(frames)


def _settings(recording: Mapping[str, Any] | None, overrides: Mapping[str, Any] | None) -> dict[str, Any]:
    return {**(overrides or {}), **{f"recording.{key}": value for key, value in (recording or {}).items()}}


def _recording_spec(keys: Mapping[str, Any]) -> RecordingSpec:
    try:
        return RecordingSpec.model_validate(keys)
    except ValidationError as error:
        faults = (f"{'.'.join(map(str, ('recording', *where)))}: {text}" for where, text in problems_of(error))
        raise InputError("\n".join(faults)) from None
