"""Working with stored results: the report, replays and comparisons."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from tbdrun.errors import InputError
from tbdrun.files import output_file
from tbdrun.metrics.regression import Tolerances, compare_summaries, compare_tracks, one_sided_metrics
from tbdrun.results.results import Results, finish, load_results, refuse_damage, results_so_far, write_tables
from tbdrun.resume.folder import read_manifest
from tbdrun.simulation.world import Kind
from tbdrun.store.locks import BusyError, locked, writing_tables
from tbdrun.store.store import Store
from tbdrun.studies.bounds import add_theory

Folder = str | os.PathLike[str]


def write_report(folder: Folder, export: Folder | None = None) -> Results:
    """Make the tables, the plots and report.html again from the stored trials. No scenario code runs.

    A study that is still running gives those of its trials so far. `export` is a folder for the tables as CSV,
    `results.mat` and `answer.tex`, and for the plots as PDF and SVG.
    """
    results = _reported(Path(folder).expanduser())
    if export is not None:
        from tbdrun.report import export as exports

        exports.export(results, Path(export).expanduser())
    return results


def _reported(path: Path) -> Results:
    from tbdrun.report.page import write_page  # matplotlib is slow to import, and `compare` needs none of it

    if read_manifest(path).is_track:  # its frames are not stored, so there is nothing to make again
        return load_results(path)
    with ExitStack() as held:
        try:
            held.enter_context(locked(path))
        except BusyError:
            return _report_so_far(path, write_page)
        store = Store(path, read_manifest(path))
        refuse_damage(store)
        if not any(part.kind is Kind.TARGET for part in store.parts()):
            raise InputError(f"{path}: holds no trials to report on.")
        add_theory(store, run_users_code=False)
        return finish(store, write_page)


def _report_so_far(folder: Path, draw: Callable[[Results], object]) -> Results:
    with writing_tables(folder):
        results = results_so_far(folder, partial(add_theory, run_users_code=False))
        if not len(results.summary):
            raise InputError(f"{folder}: its study is running, and has stored no trial with a target yet.")
        write_tables(results)
        draw(results)
    return results


def replay(
    folder: Folder,
    trial: int = 0,
    out: Folder | None = None,
    *,
    snr_db: float | None = None,
    vary: Mapping[str, Any] | None = None,
    filters: Sequence[str] = (),
    frames: Sequence[int] | None = None,
    noise_only: bool = False,
) -> Path:
    """Rerun one stored trial and draw it: a sheet if `out` ends in .png, an animation if in .gif.

    `snr_db` and `vary` choose the point of a sweep, and `frames` those to draw.
    """
    from tbdrun.report.replay import draw_animation, draw_sheet
    from tbdrun.studies.replay import replay_trial

    folder = Path(folder).expanduser()
    path = Path(out or folder / f"replay-{trial}.png").expanduser()
    if read_manifest(folder).is_track:
        return _replay_track(folder, path)
    if path.suffix.lower() not in (".png", ".gif"):
        raise InputError(f"--out {path}: should end in .png or .gif.")
    draw, most = (draw_sheet, 6) if path.suffix.lower() == ".png" else (draw_animation, 60)
    if frames and len(frames) > 5 * most:
        raise InputError(f"--frames: lists {len(frames)} frames; a {path.suffix} holds up to {5 * most}.")
    replayed = replay_trial(folder, trial, snr_db, vary or {}, filters, noise_only, frames or most)
    with output_file(path) as scratch:
        draw(replayed, scratch)
    return path


def _replay_track(folder: Path, path: Path) -> Path:
    from tbdrun.report.recording_plots import draw_track
    from tbdrun.tracking.folder import track_again

    if path.suffix.lower() != ".png":
        raise InputError(f"--out {path}: should end in .png, as {folder} holds a track from a recording.")
    tracking, tracks = track_again(load_results(folder))
    with output_file(path) as scratch:
        draw_track(tracking, tracks, scratch)
    return path


def compare(
    old: Folder,
    new: Folder,
    *,
    alpha: float = Tolerances.alpha,
    min_pd: float = Tolerances.pd,
    min_false_alarms: float = Tolerances.false_alarms,
    min_rmse: float = Tolerances.rmse,
    cpu: float | None = None,
) -> pd.DataFrame:
    """Test each metric of the filters and points that both folders hold, and return a row for each.

    `verdict` is regression, improvement, same, or inconclusive for a change that is large but not significant. A change
    counts when it is significant at the family-wise level `alpha` (Holm), and larger than `min_pd` (absolute),
    `min_false_alarms` or `min_rmse` (relative). CPU time is tested only if `cpu` gives the relative change that
    matters. `attrs["notes"]` lists what was not compared.
    """
    if not 0 < alpha < 1 or min(min_pd, min_false_alarms, min_rmse, cpu or 0) < 0:
        raise InputError("--alpha should be between 0 and 1, and no tolerance should be negative.")
    before, after = load_results(old), load_results(new)
    for results in (before, after):
        if not len(results.summary):
            raise InputError(f"{results.folder}: holds no trials to compare.")
    if before._manifest.is_track != after._manifest.is_track:
        raise InputError(f"One of {old} and {new} holds a study and the other a track, which cannot be compared.")
    if before._manifest.is_track:
        return compare_tracks(before.summary, after.summary)
    if set(before._manifest.varied_keys) != set(after._manifest.varied_keys):
        raise InputError(f"{old} and {new} vary different keys, so their points cannot be matched.")
    keys, notes = ["filter", "snr_db", *before._manifest.varied_keys], []
    first, second = (
        results.summary.assign(
            cpu_workloads=results.summary["cpu_seconds_per_trial"]
            / (results._manifest.workload_seconds or float("nan"))
        ).astype(dict.fromkeys(keys[2:], str))
        for results in (before, after)
    )
    snrs = [*first["snr_db"].unique(), *second["snr_db"].unique()]
    if len(snrs) == 2 and snrs[0] != snrs[1]:
        notes.append(f"The old study is at {snrs[0]:g} dB and the new one at {snrs[1]:g} dB.")
        second["snr_db"] = snrs[0]
    pairs = _suffixed(first, keys, "old").merge(_suffixed(second, keys, "new"), on=keys)
    if pairs.empty:
        raise InputError(f"{old} and {new} have no filter and point in common.")
    for side, table in (("old", first), ("new", second)):
        if len(table) > len(pairs):
            notes.append(
                f"{len(table) - len(pairs)} row(s) of the {side} summary have no match, and were not compared."
            )
    if (before._manifest.has_sets or after._manifest.has_sets) and _cutoffs(before) != _cutoffs(after):
        notes.append("The studies differ in gospa_cutoff, so GOSPA and switches were not compared.")
        pairs = pairs.drop(columns=pairs.filter(regex="^(gospa|switches).*_(old|new)$").columns)
    if lacking := one_sided_metrics(pairs):
        notes.append(f"Only one of the summaries has {', '.join(lacking)} in some rows, which were not compared.")
    table = compare_summaries(pairs, keys, Tolerances(alpha, min_pd, min_false_alarms, min_rmse, cpu))
    if table.query("metric == 'cpu_workloads' and verdict == 'inconclusive'").size:
        notes.append("Some CPU times were too short for the clock to measure, and were not compared.")
    table.attrs["notes"] = notes
    return table


def _cutoffs(results: Results) -> set[float]:
    return {point.gospa_cutoff for point in results._manifest.points}


def _suffixed(summary: pd.DataFrame, keys: list[str], side: str) -> pd.DataFrame:
    return summary.rename(columns=lambda name: name if name in keys else f"{name}_{side}")
