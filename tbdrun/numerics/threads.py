"""A thread pool that shares one recording's frames among the cores.

Outside `all_cores`, as in a study's workers, all work runs in the calling thread.
"""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from tbdrun.numerics.heap import keep_freed_memory

Item = TypeVar("Item")
Result = TypeVar("Result")

MAX_THREADS = 4  # each holds a dozen scratch frames
_MIN_CELLS = 2**15  # on smaller frames, threads mostly wait for the GIL
_pool: ContextVar[ThreadPoolExecutor | None] = ContextVar("pool", default=None)


@contextmanager
def all_cores(frame_cells: int) -> Iterator[None]:
    """Let `thread_map` use threads inside this block, if frames of `frame_cells` cells are large enough to gain."""
    if frame_cells < _MIN_CELLS:
        yield
        return
    from joblib import cpu_count  # slow to import; it knows the limits of containers

    keep_freed_memory()
    with ThreadPoolExecutor(min(cpu_count(), MAX_THREADS)) as pool:
        token = _pool.set(pool)
        try:
            yield
        finally:
            _pool.reset(token)


def thread_map(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Return `work(item)` for each item, in order. No call may change data that another call reads."""
    pool = _pool.get()
    return list(pool.map(work, items) if pool else map(work, items))
