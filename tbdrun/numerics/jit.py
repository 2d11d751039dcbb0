"""How kernels are compiled and cached."""

import hashlib
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

# Full fastmath would make every test for NaN and infinity false.
_REORDER = {"reassoc", "contract", "arcp", "nsz"}
_COMMON = {"error_model": "numpy", "no_cfunc_wrapper": True}
_INTERNAL = {**_COMMON, "no_cpython_wrapper": True}


def kernel(function: Function) -> Function:
    """A loop that Python calls. It is compiled on first use, and cached on disk where that is possible."""
    folder, usual = _cache_folder(), numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder or "")
    try:
        return cast(Function, numba.njit(cache=folder is not None, fastmath=_REORDER, **_COMMON)(function))
    finally:
        numba.config.CACHE_DIR = usual


def finite(function: Function) -> Function:
    """An inlined loop that meets no NaN and no infinity, which lets LLVM vectorise its search for a maximum."""
    fastmath = _REORDER | {"nnan", "ninf"}
    return cast(Function, numba.njit(forceinline=True, fastmath=fastmath, _nrt=False, **_INTERNAL)(function))


def inline(function: Function) -> Function:
    """A small function that is copied into the kernels that call it. Its operations keep their order."""
    return cast(Function, numba.njit(forceinline=True, fastmath={"contract"}, _nrt=False, **_INTERNAL)(function))


def subroutine(function: Function) -> Function:
    """A loop that only kernels call, and that allocates nothing."""
    return cast(Function, numba.njit(fastmath=_REORDER, _nrt=False, **_INTERNAL)(function))


@cache
def _cache_folder() -> Path | None:
    """A folder named after all kernel sources, since numba's own key misses a change to a callee."""
    package = Path(__file__).parents[1]
    sources = [*package.glob("numerics/*.py"), *package.glob("*/kernels/*.py"), package / "arrays.py"]
    digest = hashlib.sha256(f"{numba.__version__} {numba.config.BOUNDSCHECK}".encode())
    for source in sorted(sources):
        digest.update(source.read_bytes())
    for root in (_users_cache, _private_temporary_folder):
        with suppress(OSError, RuntimeError, AttributeError):
            folder = root() / digest.hexdigest()[:16]
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


def _users_cache() -> Path:
    return Path(
        os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "tbdrun"
    )


def _private_temporary_folder() -> Path:
    """The cache holds machine code, so no one else may be able to write to it."""
    folder = Path(tempfile.gettempdir(), f"tbdrun-{os.getuid()}")
    folder.mkdir(0o700, exist_ok=True)
    status = folder.lstat()
    if status.st_uid != os.getuid() or status.st_mode & 0o077:
        raise PermissionError(folder)
    return folder


@contextmanager
def on_first_compile(announce: Callable[[], None]) -> Iterator[None]:
    """Call `announce` if the block has to compile a kernel, and not if the cache holds them all."""
    pending = [announce]

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, _: object) -> None:
            while pending:
                pending.pop()()

        def on_end(self, _: object) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield
