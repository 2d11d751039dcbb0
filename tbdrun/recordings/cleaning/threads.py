"""Sharing the frames of one recording among the cores. Outside `all_cores`, as in a study's workers, there is one."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from tbdrun.numerics.heap import keep_freed_memory

Item = TypeVar("Item")
Result = TypeVar("Result")

MOST_THREADS = 4  # each holds a dozen scratch frames
_FEWEST_CELLS = 2**15  # on smaller frames, threads mostly wait for the GIL
_pool: ContextVar[ThreadPoolExecutor | None] = ContextVar("pool", default=None)


@contextmanager
def all_cores(frame_cells: int) -> Iterator[None]:
    """Let `each` use threads in this block, if frames of this size gain by it."""
    if frame_cells < _FEWEST_CELLS:
        yield
        return
    from joblib import cpu_count  # slow to import; it knows the limits of containers

    keep_freed_memory()
    with ThreadPoolExecutor(min(cpu_count(), MOST_THREADS)) as pool:
        token = _pool.set(pool)
        try:
            yield
        finally:
            _pool.reset(token)


def each(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """The results in order. One item's work must not change what another's reads."""
    pool = _pool.get()
    return list(pool.map(work, items) if pool else map(work, items))
