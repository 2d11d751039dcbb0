"""Ending a run on Ctrl-C, and on SIGTERM, which would otherwise leave the workers running."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_received: list[int] = []


class Stopped(KeyboardInterrupt):
    """A signal ended a run. `results` has the tables of what was finished."""

    results: Any = None

    def __init__(self, signal_number: int = signal.SIGINT) -> None:
        super().__init__()
        self.signal_number = signal_number


def check_for_stop() -> None:
    """An exception raised inside numba's callbacks can be lost or come out as another, so look again."""
    if _received:
        raise Stopped(_received[0])


@contextmanager
def stop_on_signals() -> Iterator[None]:
    def stop(number: int, _: object) -> None:
        _received.append(number)
        check_for_stop()

    main = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM) if main}
    try:
        yield
    except Exception:
        check_for_stop()
        raise
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
        _received.clear()
