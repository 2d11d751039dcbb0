"""Tables on standard output, and progress on standard error. Users' text is never read as markup."""

import time
from datetime import timedelta

from rich import box, progress
from rich.console import Console
from rich.measure import Measurement
from rich.table import Table
from rich.text import Text

from tbdrun.files import printable
from tbdrun.report.tables import TextTable, study_tables, track_table
from tbdrun.store.results import Results
from tbdrun.studies.progress import Progress

_MOST_DIFFERENCES = 30
_LOG_EVERY = 10.0  # seconds between lines when standard error is not a terminal


def plain(text: str) -> Text:
    return Text(printable(text))


def say(text: str, stderr: bool = False) -> None:
    Console(stderr=stderr).print(plain(text), soft_wrap=True)


def print_table(data: TextTable) -> None:
    console = Console()
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for index, name in enumerate(data.header):
        table.add_column(plain(name.replace(" ", "\n", name.count(" ") == 1)), justify="right" if index else "left")
    for row in data.rows:
        table.add_row(*map(plain, row))
    # A line that wraps is better than a figure that is cut.
    width = Measurement.get(console, console.options.update_width(10_000), table).maximum
    console = Console(width=max(console.width, width))
    console.print(Text(data.title, style="bold"), table, "", sep="\n")


def print_results(results: Results, asked_only: bool = False) -> None:
    if results._manifest.is_track:
        print_table(track_table(results.summary))
        say(f"Track and pictures: {results.folder}")
        return
    shown = results._asked() if asked_only else results
    for table in study_tables(shown, results.summary):
        if "minus" in table.header and len(table.rows) > _MOST_DIFFERENCES:
            say(f"The {len(table.rows)} paired differences are in differences.parquet and the report.\n")
        else:
            print_table(table)
    keys = ["snr_db", *results._manifest.varied_keys]
    if others := len(results.summary[keys].drop_duplicates()) - len(shown.summary[keys].drop_duplicates()):
        say(f"The folder holds {others:,} other point{'s' * (others > 1)}, which the tables and the report include.")
    for note in results.notes:
        say(f"Warning: {note}")
    say(f"Tables and plots: {results.folder}\nReport: {results.folder / 'report.html'}")


class TerminalProgress(Progress):
    """A bar with the time remaining or, in a log file, a line now and then."""

    def __init__(self) -> None:
        self.console = Console(stderr=True)
        self.bar = progress.Progress(
            "Trials",
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TimeElapsedColumn(),
            "remaining",
            progress.TimeRemainingColumn(),
            console=self.console,
            refresh_per_second=4,
            speed_estimate_period=120,
            redirect_stdout=False,
        )
        self.task = self.bar.add_task("", total=0)
        self.done = self.total = 0
        self.logged = time.monotonic()

    def message(self, text: str) -> None:
        self.console.print(plain(text), soft_wrap=True)

    def expect(self, trials: int) -> None:
        self.total = self.done + trials
        self.bar.update(self.task, total=self.total)
        if self.console.is_terminal:
            self.bar.start()

    def advance(self, trials: int) -> None:
        self.done += trials
        self.bar.advance(self.task, trials)
        if not self.console.is_terminal and time.monotonic() - self.logged > _LOG_EVERY:
            self.logged, left = time.monotonic(), self.bar.tasks[0].time_remaining
            self.message(
                f"Trials {self.done:,}/{self.total:,}" + (f", {timedelta(seconds=left)} remaining" if left else "")
            )

    def close(self) -> None:
        if self.console.is_terminal:
            self.bar.stop()
        elif self.total:
            self.message(f"Trials {self.done:,}/{self.total:,}")
