"""Tables on standard output, and progress on standard error. Users' text is never read as markup."""

import textwrap
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

import pandas as pd
from rich import box, progress
from rich.cells import cell_len
from rich.console import Console
from rich.measure import Measurement
from rich.table import Table
from rich.text import Text

from tbdrun.files import printable
from tbdrun.planning.progress import Progress
from tbdrun.report.answer import answer, is_unfair, points_table
from tbdrun.report.tables import TextTable, detail_tables, list_tables, looking_ahead, on_negated_frames, track_tables
from tbdrun.results.results import Results
from tbdrun.store.parquet import read_table

_MOST_ROWS = 20  # of a table that is shown unasked
_MOST_TRACKS = 50
_NARROWEST_NAMES = 12
_LOG_EVERY = 10.0  # seconds between lines when standard error is not a terminal


def plain(text: str) -> Text:
    return Text(printable(text))


def say(text: str, stderr: bool = False) -> None:
    Console(stderr=stderr).print(plain(text), soft_wrap=True)


def say_wrapped(text: str) -> None:
    say(textwrap.fill(text, _width(), break_long_words=False, break_on_hyphens=False))


def print_table(data: TextTable, fitted: bool = False) -> None:
    """Print a table. If it is `fitted` and too wide, intervals go below their values, then the first column folds."""
    table = _rich(data)
    if fitted and _measure(table) > _width():
        data = data._replace(rows=[[name, *(cell.replace(" [", "\n[") for cell in rest)] for name, *rest in data.rows])
        table = _rich(data)
        names = max(cell_len(row[0]) for row in [data.header, *data.rows])
        table.columns[0].width = max(names - max(_measure(table) - _width(), 0), min(names, _NARROWEST_NAMES))
    # A line that wraps is better than a figure that is cut.
    Console(width=max(_width(), _measure(table))).print(Text(data.title, style="bold"), table, "", sep="\n")


def _rich(data: TextTable) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for index, name in enumerate(data.header):
        title = name if name.startswith("Pd ") or name.count(" ") > 2 else name.replace(" ", "\n", 1)
        table.add_column(plain(title), justify="right" if index else "left", overflow="fold")
    for row in data.rows:
        table.add_row(*map(plain, row))
    return table


def _measure(table: Table) -> int:
    console = Console()
    return Measurement.get(console, console.options.update_width(10_000), table).maximum


def _width() -> int:
    return Console().width


def print_results(results: Results, asked_only: bool = False, details: bool = False) -> None:
    """Print the tables and warnings of a study or a track, and where its files are."""
    if results._manifest.is_track:
        if "track_list.parquet" in results._manifest.files:
            _print_list(read_table(results.folder / "track_list.parquet"), results._manifest.unit)
            for remark in on_negated_frames(results.summary):
                say_wrapped(remark)
        for table in track_tables(results.summary):
            print_table(table, fitted=True)
        for remark in looking_ahead(results.summary):
            say_wrapped(remark)
        say(f"Track and pictures: {results.folder}")
        return
    shown = results._asked() if asked_only else results
    if len(shown.summary):
        _print_study(shown, results.summary, details)
    keys = ["snr_db", *results._manifest.varied_keys]
    if others := len(results.summary[keys].drop_duplicates()) - len(shown.summary[keys].drop_duplicates()):
        say(f"The folder holds {others:,} other point{'s' * (others > 1)}, which its tables and report include.")
    for note in results.notes:
        say_wrapped(f"Warning: {note}")
    say(f"Tables and plots: {results.folder}\nReport: {results.folder / 'report.html'}")


def _print_list(listed: pd.DataFrame, unit: str) -> None:
    for table in list_tables(listed, unit):
        print_table(table._replace(rows=table.rows[:_MOST_TRACKS]))
        if len(table.rows) > _MOST_TRACKS:
            say(f"track_list.parquet has the {len(table.rows) - _MOST_TRACKS:,} others too.\n")
    if len(listed):
        say("Look at contact_sheet.png before you believe a track.\n")


def _print_study(shown: Results, whole: pd.DataFrame, details: bool) -> None:
    first = answer(shown, whole)
    print_table(first.table, fitted=True)
    for remark in first.remarks:
        say_wrapped(remark)
    if first.remarks:
        say("")
    if details:
        for table in detail_tables(shown, is_unfair(shown.summary)):
            print_table(table)
        return
    if not first.is_by_point and len(shown.summary) <= _MOST_ROWS:
        print_table(points_table(shown), fitted=True)
    say("--details shows every point, the other errors and the paired differences.")


class TerminalProgress(Progress):
    """A bar with the time remaining or, in a log file, a line now and then."""

    def __init__(self, name: str = "Trials") -> None:
        self.name = name
        self.console = Console(stderr=True)
        self.bar = progress.Progress(
            name,
            progress.BarColumn(),
            progress.TimeElapsedColumn(),
            progress.TextColumn("{task.description}", markup=False),
            console=self.console,
            refresh_per_second=4,
            redirect_stdout=False,
        )
        self.task = self.bar.add_task("", total=0)
        self.done = self.total = 0
        self.seconds: float | None = None
        self.is_lower_bound = False
        self.logged = time.monotonic()

    def message(self, text: str) -> None:
        self.console.print(plain(text), soft_wrap=True)

    def expect(self, trials: int, seconds: float | None = None, is_lower_bound: bool = False) -> None:
        self.total = self.done + trials
        self.seconds = seconds
        self.is_lower_bound = is_lower_bound
        self.bar.update(self.task, total=self.total + is_lower_bound, description=self._status())
        if self.console.is_terminal:
            self.bar.start()

    def advance(self, trials: int) -> None:
        self.done += trials
        self.bar.update(self.task, advance=trials, description=self._status())
        if not self.console.is_terminal and time.monotonic() - self.logged > _LOG_EVERY:
            self.logged = time.monotonic()
            self.message(f"{self.name} {self._status()}")

    def _status(self) -> str:
        """Return the count and the time remaining. Where the work is not yet known, both are lower bounds."""
        seconds = self.bar.tasks[0].time_remaining if self.seconds is None else self.seconds
        count = f"{self.done:,}/{self.total:,}"
        left = timedelta(seconds=round(seconds or 0))
        if self.is_lower_bound:
            return f"{count} or more" + f", at least {left} remaining" * (left.total_seconds() >= _LOG_EVERY)
        return count + f", {left} remaining" * bool(left)

    @contextmanager
    def stage(self, name: str, steps: int) -> Iterator[Callable[[int], None]]:
        """Yield a function that advances a temporary bar. A log shows the stage only if it is slow."""
        own = TerminalProgress(name)
        own.bar.live.transient = True
        own.expect(steps)
        try:
            yield own.advance
        finally:
            if own.console.is_terminal:
                own.bar.stop()

    def close(self) -> None:
        if self.console.is_terminal:
            self.bar.stop()
        elif self.total:
            self.message(f"{self.name} {self.done:,}/{self.total:,}")
        self.bar.reset(self.task, total=0)
        self.done = self.total = 0
