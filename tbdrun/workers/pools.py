"""Where batches run: in this process, in joblib's worker processes, or on a Dask cluster."""

import asyncio
import logging
import os
import signal
import threading
import time
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import CancelledError
from contextlib import closing, suppress
from itertools import islice
from typing import Any

from tbdrun.arrays import Array
from tbdrun.errors import InputError, RunError
from tbdrun.simulation.experiment import Setting
from tbdrun.workers.job import AnyBatch, AnyOutcome, BatchRunner, end_programs, pack, run_batch
from tbdrun.workers.stopping import check_for_stop, starting_processes

Outcomes = Generator[AnyOutcome, None, None]
_PATIENCE = 1.0  # seconds between looks at a cluster from which nothing comes
_POLL = 0.005  # seconds


class WorkerDiedError(Exception):
    """The batches in flight are lost, but running them again may work."""


class Workers(ABC):
    """A pool that runs batches, `count` at a time."""

    count = 1
    has_programs = False

    @abstractmethod
    def run(self, settings: dict[int, Setting], batches: Iterator[AnyBatch]) -> Outcomes:
        """Yield outcomes as they finish, drawing batches as workers come free. Closing this stops the workers."""

    def close(self) -> None:
        """Let go of what was opened, and end any programs that ran as filters."""
        end_programs()

    def _pack(self, settings: dict[int, Setting]) -> tuple[str, Array]:
        specs = (spec for setting in settings.values() for spec in setting.scenario.filters.values())
        self.has_programs = self.has_programs or any(spec.is_program for spec in specs)
        return pack(settings)


class InProcess(Workers):
    """A single worker, which is this process."""

    def __init__(self) -> None:
        self.runner = BatchRunner()

    def run(self, settings: dict[int, Setting], batches: Iterator[AnyBatch]) -> Outcomes:
        for batch in batches:
            yield self.runner.run(batch, settings[batch.point])


class Processes(Workers):
    """A pool of joblib's worker processes on this machine."""

    def __init__(self, count: int) -> None:
        self.count = count

    def run(self, settings: dict[int, Setting], batches: Iterator[AnyBatch]) -> Outcomes:
        import joblib
        from joblib.externals.loky import BrokenProcessPool

        key, job = self._pack(settings)
        start_up = {"initializer": _follow_parent, "initargs": (os.getpid(),)}
        with joblib.parallel_config("loky", inner_max_num_threads=1, **start_up), warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="joblib")  # it reports the batches that a stop cancels
            parallel = joblib.Parallel(self.count, return_as="generator_unordered", batch_size=1)
            try:
                _start_trackers()
                with starting_processes():
                    outcomes = parallel(joblib.delayed(run_batch)(key, job, batch) for batch in batches)
                with closing(outcomes):
                    check_for_stop()
                    yield from outcomes
            except BrokenProcessPool as error:
                raise WorkerDiedError from error

    def close(self) -> None:
        from joblib.externals.loky import get_reusable_executor

        super().close()
        if self.has_programs:  # joblib would keep its workers for the next run, and they their programs
            get_reusable_executor(reuse=True).shutdown(wait=True)


def _start_trackers() -> None:
    """Start the resource trackers ahead of the workers, since starting one unblocks Ctrl-C."""
    from multiprocessing import resource_tracker

    from joblib.externals.loky.backend import resource_tracker as loky_tracker

    if os.name == "posix":
        with starting_processes():
            resource_tracker.ensure_running()
            loky_tracker.ensure_running()


def _follow_parent(parent: int) -> None:
    """Leave Ctrl-C to the parent, and end with it even if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.3)
        os._exit(1)

    if os.getppid() == parent or os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


class Cluster(Workers):
    """The workers of a Dask scheduler."""

    def __init__(self, address: str, tell: Callable[[str], None]) -> None:
        """`tell` is given a message when there is no worker to run anything."""
        self.address = address
        self.tell = tell
        try:
            from distributed import Client
        except ImportError:
            raise InputError("--scheduler needs the cluster extra. Run: pip install distributed") from None
        try:
            self.client: Any = Client(address, timeout=10, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(f"--scheduler {address}: no Dask scheduler answers there ({error}).") from None
        self.count = max(len(self.client.nthreads()), 1)
        logging.getLogger("distributed.client").addFilter(_has_no_traceback)

    def run(self, settings: dict[int, Setting], batches: Iterator[AnyBatch]) -> Outcomes:
        from distributed import KilledWorker, as_completed

        key, data = self._pack(settings)
        try:
            # A task and not scattered data, so that the scheduler can remake it when a worker dies.
            job = self.client.submit(data.copy, key=f"job-{key}")
            running: Any = as_completed(loop=self.client.loop)
            while True:
                self.count = max(len(self.client.nthreads()), 1)  # workers may join as the study runs
                for batch in islice(batches, max(2 * self.count - running.count(), 0)):
                    running.add(self.client.submit(run_batch, key, job, batch, pure=False))
                if running.is_empty():
                    return
                self._wait(running)
                yield next(running).result()
        except KilledWorker as error:
            raise WorkerDiedError from error
        except RunError:
            raise
        except (Exception, asyncio.CancelledError) as error:
            is_lost = self.client.status != "running" or isinstance(error, OSError | CancelledError)
            cause = f"The Dask scheduler at {self.address} stopped answering."
            cause = cause if is_lost else f"The cluster failed with {type(error).__name__}: {error}."
            raise RunError(f"{cause} To resume, run the same command again, with or without --scheduler.") from error

    def _wait(self, running: Any) -> None:
        """Wait for a batch to finish, and say so once if that is because the cluster has no worker."""
        look_at = time.monotonic() + _PATIENCE
        has_told = False
        while not running.has_ready():
            time.sleep(_POLL)
            if time.monotonic() > look_at:
                look_at = time.monotonic() + _PATIENCE
                if not self.client.nthreads() and not has_told:
                    self.tell(f"Waiting for a worker to join the Dask scheduler, as by: dask worker {self.address}")
                    has_told = True

    def close(self) -> None:
        super().close()
        with suppress(Exception):  # the scheduler may be gone
            workers = list(self.client.nthreads()) if self.has_programs else []
            for ending in [self.client.submit(end_programs, workers=[one], pure=False) for one in workers]:
                ending.result(timeout=5)
        with suppress(Exception):
            self.client.close(timeout=5)
        logging.getLogger("distributed.client").removeFilter(_has_no_traceback)


def _has_no_traceback(record: logging.LogRecord) -> bool:
    """Return whether Dask may log a record. Its faults reach the run as errors, which say the same in a line."""
    return not record.exc_info
