"""The commands `track` and `fit`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import tbdrun
from tbdrun.cli.common import (
    Filters,
    Overwrite,
    PfaMethod,
    ScenarioArgument,
    Seed,
    Settings,
    TracksPerHour,
    add_command,
    real_option,
    whole_option,
)
from tbdrun.errors import InputError


def _text_option(metavar: str, help: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=help)


FramesArgument = Annotated[list[str], typer.Argument(metavar="FRAMES", help="A file, a folder, or a glob in quotes.")]
Variable = Annotated[str | None, _text_option("NAME", "The array, dataset or struct.field that holds the frames.")]
Axes = Annotated[str | None, _text_option("NAMES", "The order of the stored axes, such as row,column,frame.")]
Crop = Annotated[str | None, _text_option("A:B[,C:D]", "First and last cell on each axis.")]
FrameRange = Annotated[str | None, _text_option("A:B", "First and last frame, counted from 0.", "--frames")]
Clean = Annotated[str | None, _text_option("STEPS", "Cleaning steps in order, such as level,static; or none.")]
Colour = Annotated[str | None, _text_option("NAME", "grey, red, green or blue.", "--colour", "--color")]
Channel = Annotated[str | None, _text_option("N", "Which channel, band, plane or series of the file, counted from 0.")]
Order = Annotated[str | None, _text_option("NAME", "The order of the frames: time, decimal_names or whole_names.")]
Dark = Annotated[bool, typer.Option("--dark", help="The target is darker than its background.")]


def register(app: typer.Typer) -> None:
    add_command(app, "track", track, "tbdrun track telescope night-3/ --truth night-3/truth.csv")
    add_command(app, "fit", fit, "tbdrun fit sea.mat --axes cell,frame --frames 0:499 --clean static")


def track(
    scenario: ScenarioArgument,
    frames: FramesArgument,
    truth: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="Score against frame, x, y and any label.")
    ] = None,
    variable: Variable = None,
    axes: Axes = None,
    channel: Channel = None,
    order: Order = None,
    times: Annotated[
        str | None, _text_option("NAME", "The header key, variable or CSV file with each frame's time; or none.")
    ] = None,
    crop: Crop = None,
    frame_range: FrameRange = None,
    dark: Dark = False,
    colour: Colour = None,
    clean: Clean = None,
    seed: Seed = None,
    filters: Filters = None,
    settings: Settings = None,
    pfa: Annotated[
        float | None, real_option("Hold this false-alarm rate in the steady state, by default in simulated noise.")
    ] = None,
    false_tracks_per_hour: TracksPerHour = None,
    calibrate_on: Annotated[
        str | None, _text_option("A:B|FILE", "Set them from these recorded frames, which hold no target.")
    ] = None,
    pfa_method: PfaMethod = "auto",
    noise_trials: Annotated[int | None, whole_option("Noise-only trials that set those thresholds.")] = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Default: results/<name>-track-<hash>.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Run the filters on recorded frames."""
    from tbdrun.report.terminal import print_results
    from tbdrun.scenario.overrides import parse_settings

    recording = _given(
        variable=variable, axes=axes, crop=crop, frames=frame_range, dark=dark, colour=colour, clean=clean,
        channel=channel, order=order, times=times,
    )  # fmt: skip
    rows = tbdrun.track(
        scenario, _one(frames), truth=truth, recording=recording, overrides=parse_settings(settings or ()),
        filters=filters, seed=seed, pfa=pfa, pfa_method=pfa_method, noise_trials=noise_trials, out=out,
        calibrate_on=calibrate_on, false_tracks_per_hour=false_tracks_per_hour, overwrite=overwrite, progress=True,
    )  # fmt: skip
    print_results(tbdrun.load_results(rows.attrs["folder"]))


def fit(
    frames: FramesArgument,
    scenario: Annotated[
        str | None, _text_option("SCENARIO", "Read and clean the frames as this one does.", "--scenario")
    ] = None,
    variable: Variable = None,
    axes: Axes = None,
    channel: Channel = None,
    order: Order = None,
    crop: Crop = None,
    frame_range: FrameRange = None,
    dark: Dark = False,
    colour: Colour = None,
    clean: Clean = None,
    settings: Settings = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Also write the table and a picture here.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Fit the noise models to frames with no target, and print the noise section to paste."""
    import pandas as pd

    from tbdrun.report.tables import TextTable, figure
    from tbdrun.report.terminal import print_table, say
    from tbdrun.scenario.overrides import parse_settings

    recording = _given(
        variable=variable, axes=axes, crop=crop, frames=frame_range, dark=dark, colour=colour, clean=clean,
        channel=channel, order=order,
    )  # fmt: skip
    overrides = parse_settings(settings or ())
    table = tbdrun.fit(_one(frames), scenario, recording=recording, overrides=overrides, out=out, overwrite=overwrite)
    say("\n".join(table.attrs["notes"]), stderr=True)
    tails = [name for name in table.columns if name.startswith("tail_")]
    rows = []
    for model in table.to_dict("records"):
        fitted = [
            f"{key} {_shown(model[key])}"
            for key in table.columns[1 : table.columns.get_loc("usable")]
            if not pd.isna(model[key])
        ]
        fitted += ["not usable"] * (not model["usable"])
        rows.append([model["type"], ", ".join(fitted), *(figure(model[name], 2) for name in ("misfit", *tails))])
    title = "Noise models, best first, with the observed exceedance at each tail probability"
    print_table(TextTable(title, ["model", "parameters", "misfit", *(name[5:] for name in tails)], rows))
    entries = table.attrs["noise"].items()
    say("\n".join(["noise:", *(f"  {key}: {_shown(value)}" for key, value in entries)]))
    if out:
        say(f"Table and picture: {out}", stderr=True)


def _shown(value: str | float | list[float]) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_shown, value))}]"
    return value if isinstance(value, str) else f"{value:.4g}"


def _given(**options: Any) -> dict[str, Any]:
    return {key: value for key, value in options.items() if value}


def _one(frames: list[str]) -> str:
    if len(frames) > 1:
        raise InputError(
            f"FRAMES: should be one file, folder or glob, and is {len(frames)} names ({frames[0]}, {frames[1]}...). "
            "Put a glob in quotes, so that the shell leaves it whole."
        )
    return frames[0]
