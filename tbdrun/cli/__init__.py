"""The `tbdrun` command. Heavy libraries are imported inside the commands that need them."""

import gc
import os
import sys
from typing import Annotated

import typer

from tbdrun.cli import folders, recordings, scenarios, studies
from tbdrun.cli.streams import forgiving
from tbdrun.version import __version__

app = typer.Typer(
    help="How faint a target does a track-before-detect filter find, at what false-alarm rate and what cost?",
    epilog="Start with: tbdrun simulate sar",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
for module in (studies, recordings, folders, scenarios):
    module.register(app)


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"tbdrun {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


def main() -> None:
    # The matrices here are tiny, and idle BLAS threads would count as a filter's CPU time.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[variable] = "1"
    # Searching the libraries' objects for garbage, as they load and again at exit, is a fifth of a short run.
    gc.set_threshold(100_000)
    sys.stdout = forgiving(sys.stdout)
    sys.stderr = forgiving(sys.stderr)
    try:
        app(prog_name="tbdrun", windows_expand_args=False)  # a glob of frames has to arrive whole
    finally:
        gc.freeze()
