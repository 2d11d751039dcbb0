"""The commands `report`, `replay` and `compare`."""

from pathlib import Path
from typing import Annotated

import typer

import tbdrun
from tbdrun.cli.common import Details, Filters, NoiseOnly, add_command, real_option, whole_option
from tbdrun.errors import InputError
from tbdrun.files import output_file

Folder = Annotated[Path, typer.Argument(metavar="DIR", help="A result folder.")]


def register(app: typer.Typer) -> None:
    add_command(app, "report", report, "tbdrun report results/my-study")
    add_command(app, "replay", replay, "tbdrun replay results/my-study --trial 3 --out trial.gif")
    add_command(app, "compare", compare, "tbdrun compare results/before results/after --markdown changes.md")


def report(
    folder: Folder,
    details: Details = False,
    export: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="Also write CSV, MATLAB and LaTeX tables, and PDF and SVG plots."),
    ] = None,
) -> None:
    """Make tables, plots and an HTML page from stored trials."""
    from tbdrun.report.terminal import print_results, say

    print_results(tbdrun.write_report(folder, export), details=details)
    if export:
        say(f"Exports: {export}")


def replay(
    folder: Folder,
    trial: Annotated[int, whole_option("The trial, counted from 0.")] = 0,
    snr: Annotated[float | None, real_option("The SNR, if the folder has several.")] = None,
    vary: Annotated[list[str] | None, typer.Option(metavar="KEY=VALUE", help="The value of a varied key.")] = None,
    filters: Filters = None,
    frames: Annotated[str | None, typer.Option(metavar="LIST", help="The frames to draw, as 0,4,16 or 0:19:2.")] = None,
    noise_only: NoiseOnly = False,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="A .png sheet or a .gif. Default: in DIR.")] = None,
) -> None:
    """Rerun one trial and draw it."""
    from tbdrun.scenario.overrides import parse_settings
    from tbdrun.scenario.ranges import parse_numbers

    shown = parse_numbers(frames, "--frames") if frames else []
    if any(frame % 1 for frame in shown):
        raise InputError(f"--frames {frames}: should be whole numbers.")
    path = tbdrun.replay(
        folder, trial, out, snr_db=snr, vary=parse_settings(vary or ()), filters=filters or (),
        frames=list(map(int, shown)), noise_only=noise_only,
    )  # fmt: skip
    typer.echo(f"Wrote {path}")


def compare(
    old: Annotated[Path, typer.Argument(metavar="OLD", help="The result folder of the baseline.")],
    new: Annotated[Path, typer.Argument(metavar="NEW", help="The result folder to check.")],
    alpha: Annotated[float, real_option("Probability of any false regression among all comparisons.")] = 0.01,
    min_pd: Annotated[float, real_option("The change in Pd that matters.")] = 0.01,
    min_false_alarms: Annotated[float, real_option("The relative change in false alarms that matters.")] = 0.1,
    min_rmse: Annotated[float, real_option("The relative change in RMSE that matters.")] = 0.05,
    cpu: Annotated[float | None, real_option("Also fail if CPU time grows by this fraction, such as 0.25.")] = None,
    markdown: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write the table as Markdown.")] = None,
) -> None:
    """Check NEW against OLD; exit 1 on a regression."""
    from tbdrun.report import tables
    from tbdrun.report.terminal import print_table, say

    comparison = tbdrun.compare(
        old, new, alpha=alpha, min_pd=min_pd, min_false_alarms=min_false_alarms, min_rmse=min_rmse, cpu=cpu
    )
    table = tables.comparison_table(comparison)
    regressions = int((comparison["verdict"] == "regression").sum())
    lines = [
        *comparison.attrs["notes"],
        f"{regressions or 'No'} regression(s) in {len(comparison)} comparisons.",
    ]
    if markdown:
        with output_file(markdown) as scratch:
            scratch.write_text("\n".join([tables.markdown(table), *lines, ""]), encoding="utf-8")
    print_table(table)
    say("\n".join(lines))
    raise typer.Exit(1 if regressions else 0)
