"""A child process behind two named pipes. What it prints goes to a file, and never into the exchange."""

import atexit
import os
import select
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from tbdrun.errors import ProgramError
from tbdrun.files import printable

_POLL_MS = 50  # between looks at whether the child still runs
_GRACE = 1.0  # seconds in which a child may end by itself
_MOST_PRINTED = 2**20  # bytes that are kept
_LAST_LINES = 8
_LAST_BYTES = 2000
_READ_BYTES = 2**16
# It outlives a parent that is killed, and then ends the child's whole process group.
_GUARD = "import os, sys; sys.stdin.read(); os.killpg(int(sys.argv[1]), 9); __import__('shutil').rmtree(sys.argv[2])"


class Launch(NamedTuple):
    """How to start a program."""

    command: tuple[str, ...]
    folder: Path
    environment: tuple[tuple[str, str], ...] = ()


class Child:
    """A running program. `model_text` is the model that it was last sent."""

    def __init__(self, launch: Launch) -> None:
        self.model_text = ""
        self.is_closed = False
        self._scratch = tempfile.TemporaryDirectory(prefix="tbdrun-")
        pipes = {f"TBDRUN_{name}": str(Path(self._scratch.name, name.lower())) for name in ("INPUT", "OUTPUT")}
        for path in pipes.values():
            os.mkfifo(path)
        # Opened both ways, neither waits for a child that may never come.
        self._requests, self._answers = (os.open(path, os.O_RDWR | os.O_NONBLOCK) for path in pipes.values())
        self._printed = Path(self._scratch.name, "printed").open("a+b", buffering=0)  # noqa: SIM115
        self._received = bytearray()
        self._writable, self._readable = select.poll(), select.poll()
        self._writable.register(self._requests, select.POLLOUT)
        self._readable.register(self._answers, select.POLLIN)
        self._process = self._started(launch, pipes)
        guard = [sys.executable, "-I", "-S", "-c", _GUARD, str(self._process.pid), self._scratch.name]
        quiet = subprocess.DEVNULL
        self._guard = subprocess.Popen(guard, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, start_new_session=True)

    def _started(self, launch: Launch, pipes: Mapping[str, str]) -> "subprocess.Popen[bytes]":
        try:
            return subprocess.Popen(
                launch.command,
                cwd=launch.folder,
                env={**os.environ, **dict(launch.environment), **pipes},
                stdin=subprocess.DEVNULL,
                stdout=self._printed,
                stderr=self._printed,
                start_new_session=True,
            )
        except OSError as error:
            self._release()
            raise ProgramError(f"to start {launch.command[0]}: {error.strerror}.") from None

    def send(self, data: bytes, timeout: float) -> None:
        """Send a request, whose answer is then due within `timeout` seconds."""
        self._timeout, self._deadline = timeout, time.monotonic() + timeout
        if self._received:
            raise ProgramError("it answered with more than it had announced")
        left = memoryview(data)
        while left:
            try:
                left = left[os.write(self._requests, left) :]
            except BlockingIOError:
                self._wait(self._writable)

    def receive(self, count: int) -> bytes:
        """Return the next `count` bytes of the answer."""
        while len(self._received) < count:
            self._wait(self._readable)
            self._received += os.read(self._answers, _READ_BYTES)
        data = bytes(self._received[:count])
        del self._received[:count]
        return data

    def _wait(self, pipe: "select.poll") -> None:
        while not pipe.poll(_POLL_MS):
            if (code := self._process.poll()) is not None and not pipe.poll(0):
                how = (
                    f"was ended by signal {-code} ({signal.strsignal(-code)})"
                    if code < 0
                    else f"ended with status {code}"
                )
                raise ProgramError(f"the program {how}")
            if time.monotonic() > self._deadline:
                raise ProgramError(f"the program gave no whole answer in {self._timeout:g} s, which `timeout` allows")
            self.forget_printed()

    def forget_printed(self) -> None:
        """Drop all but the end of what a talkative program has printed."""
        if os.fstat(self._printed.fileno()).st_size > _MOST_PRINTED:
            end = self._end_of_printed()
            self._printed.truncate(0)
            self._printed.write(end)

    def last_words(self) -> str:
        """Return the last lines that the program printed."""
        lines = self._end_of_printed().decode(errors="replace").expandtabs().splitlines()
        return printable("\n".join(f"  {line}" for line in [line for line in lines if line.strip()][-_LAST_LINES:]))

    def _end_of_printed(self) -> bytes:
        size = os.fstat(self._printed.fileno()).st_size
        return os.pread(self._printed.fileno(), _LAST_BYTES, max(size - _LAST_BYTES, 0))

    def close(self, grace: float = _GRACE) -> None:
        """End the program, and any that it started. It first sees the end of its input."""
        if self.is_closed:
            return
        os.close(self._requests)
        self._requests = -1
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(grace)
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self._process.pid, signal.SIGKILL)
        self._process.wait()
        self._guard.kill()
        self._guard.communicate()
        self._release()

    def _release(self) -> None:
        self.is_closed = True
        for pipe in {self._requests, self._answers} - {-1}:
            os.close(pipe)
        self._printed.close()
        self._scratch.cleanup()


_shared: dict[Launch, Child] = {}


def shared_child(launch: Launch) -> Child:
    """Return this process's child for a program, which serves one trial after another until `close_children`."""
    if launch not in _shared or _shared[launch].is_closed:
        _shared[launch] = Child(launch)
    return _shared[launch]


@contextmanager
def closing_children() -> Iterator[None]:
    """End the shared children after the block."""
    try:
        yield
    finally:
        close_children()


@atexit.register
def close_children() -> None:
    """End the shared children. A filter that runs later starts its program again."""
    while _shared:
        _shared.popitem()[1].close()
