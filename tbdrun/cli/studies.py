"""The commands `simulate`, `sweep`, `roc` and `generate`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import tbdrun
from tbdrun.cli.common import (
    Details,
    Filters,
    NoiseOnly,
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

Snr = Annotated[
    str | None,
    typer.Option(metavar="DB", help="A value or, but for simulate, a list 3,6,10, start:stop:step, or auto."),
]
SnrPrecision = Annotated[float | None, real_option("With --snr auto, find each SNR to ± this many dB. Default: 0.2.")]
Trials = Annotated[int | None, whole_option("Trials at each point; with --snr auto, the most at any.")]
NoiseTrials = Annotated[int | None, whole_option("Noise-only trials that measure pfa. As many others set thresholds.")]
Redo = Annotated[
    list[str] | None, typer.Option(metavar="LABEL", help="Replace this filter's stored trials. Repeatable.")
]
Jobs = Annotated[int | None, whole_option("Worker processes. Default: all usable cores.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")]


def register(app: typer.Typer) -> None:
    add_command(app, "simulate", study, "tbdrun simulate sar --snr 10 --trials 200", "Monte Carlo trials at one SNR.")
    add_command(
        app,
        "sweep",
        study,
        "tbdrun sweep sar --snr 3:15:1 --filter pf --vary filters.pf.window=1,3,5",
        "Trials over SNRs and any scenario keys.",
    )
    add_command(
        app,
        "roc",
        study,
        "tbdrun roc lattice --snr 3,6,10",
        "A sweep with noise-only trials, and ROC curves.",
    )
    add_command(
        app,
        "tune",
        tune,
        "tbdrun tune classic --pfa 1e-6 --filter marginal --key tempering=0.4:1",
        "Find each filter's best keys for a false-alarm rate, and the limit that none can pass.",
    )
    add_command(app, "generate", generate, "tbdrun generate sar --snr 12 --out frames.npz")


def study(
    context: typer.Context,
    scenario: ScenarioArgument,
    snr: Snr = None,
    vary: Annotated[
        list[str] | None, typer.Option(metavar="KEY=V1,V2", help="Run each value of a dotted key. Repeatable.")
    ] = None,
    trials: Trials = None,
    seed: Seed = None,
    filters: Filters = None,
    settings: Settings = None,
    pfa: Annotated[float | None, real_option("Set every filter's threshold for this false-alarm rate.")] = None,
    false_tracks_per_hour: TracksPerHour = None,
    pfa_method: PfaMethod = "auto",
    noise_trials: NoiseTrials = None,
    precision: Annotated[float | None, real_option("Stop a point once Pd is known to ± this, or at --trials.")] = None,
    snr_precision: SnrPrecision = None,
    pd: Annotated[str, typer.Option(metavar="LEVELS", help="Report the SNR at which Pd reaches these.")] = "0.5,0.9",
    limit: Annotated[bool, typer.Option("--limit", help="Add the detection limit, which no filter can pass.")] = False,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Default: results/<name>-<hash>.")] = None,
    overwrite: Overwrite = False,
    redo: Redo = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    details: Details = False,
) -> None:
    _run(str(context.info_name), locals())


def tune(
    scenario: ScenarioArgument,
    pfa: Annotated[float | None, real_option("The false-alarm rate to hold, in the steady state.")] = None,
    false_tracks_per_hour: TracksPerHour = None,
    pd: Annotated[str, typer.Option(metavar="LEVELS", help="Tune for the first of these; report them all.")] = "0.5",
    filters: Filters = None,
    keys: Annotated[
        list[str] | None,
        typer.Option("--key", metavar="KEY=LOW:HIGH|KEY=A,B,C", help="Search this key too, or over these. Repeatable."),
    ] = None,
    max_hold: Annotated[float, real_option("The most frames that a target may stay declared after it has gone.")] = 3,
    max_cpu: Annotated[float | None, real_option("The most CPU ms a trial. Particles are then searched too.")] = None,
    budget: Annotated[int | None, whole_option("Candidates for each filter. Default: 10 for each key.")] = None,
    snr: Snr = None,
    snr_precision: SnrPrecision = None,
    vary: Annotated[list[str] | None, typer.Option(hidden=True)] = None,  # so that it is refused with the reason
    trials: Trials = None,
    seed: Seed = None,
    settings: Settings = None,
    pfa_method: PfaMethod = "auto",
    noise_trials: NoiseTrials = None,
    precision: Annotated[float | None, typer.Option(hidden=True)] = None,
    limit: Annotated[bool, typer.Option("--limit", hidden=True)] = False,  # which `tune` adds unasked
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Default: results/<name>-tune-<hash>.")] = None,
    overwrite: Overwrite = False,
    redo: Redo = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    details: Details = False,
) -> None:
    _run("tune", locals())


def _run(command: str, options: dict[str, Any]) -> None:
    """Call the function of a command's name. Most of its options are arguments of that function as they stand."""
    from tbdrun.scenario.overrides import parse_settings, split_assignment
    from tbdrun.scenario.ranges import parse_numbers, parse_vary

    options = {name: value for name, value in options.items() if name != "context"}
    details = options.pop("details")
    options["overrides"] = parse_settings(options.pop("settings") or ())
    options["vary"] = parse_vary(options["vary"] or ())
    options["pd_levels"] = parse_numbers(options.pop("pd"), "--pd")
    if "keys" in options:
        options["keys"] = dict(split_assignment(text, "--key", "tempering=0.4:1") for text in options["keys"] or ())

    from tbdrun.report.terminal import print_results, say
    from tbdrun.workers.stopping import Stopped

    try:
        results = getattr(tbdrun, command)(options.pop("scenario"), options.pop("snr"), **options, progress=True)
    except Stopped as stop:
        if stop.results and len(stop.results.summary) and command != "tune":
            print_results(stop.results, asked_only=True, details=details)
        say(
            "Stopped. Finished trials are kept: to resume, run the same command again, without --overwrite or --redo.",
            stderr=True,
        )
        raise typer.Exit(128 + stop.signal_number) from None
    print_results(results, asked_only=True, details=details)


def generate(
    scenario: ScenarioArgument,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The .npz, .mat or .h5 file to write.")],
    snr: Annotated[float | None, real_option("SNR in dB.")] = None,
    trial: Annotated[int, whole_option("Which trial of a study, or the first of --trials.")] = 0,
    trials: Annotated[int | None, whole_option("Write this many trials, along a first axis.")] = None,
    seed: Seed = None,
    settings: Settings = None,
    noise_only: NoiseOnly = False,
) -> None:
    """Write simulated frames with their truth."""
    from tbdrun.scenario.overrides import parse_settings

    overrides = parse_settings(settings or ())
    arrays = tbdrun.generate(
        scenario, out, snr_db=snr, trial=trial, trials=trials, seed=seed, overrides=overrides, noise_only=noise_only
    )
    frames = f"the frames of {trials:,} trial{'s' * (trials > 1)}" if trials else f"frames {arrays.pop('frames').shape}"
    typer.echo(f"Wrote {out}: {frames}, with {', '.join(arrays)}.")
