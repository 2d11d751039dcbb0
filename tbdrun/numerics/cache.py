"""The cache of compiled kernels. Whatever goes wrong with it costs a compilation, and never a run."""

import hashlib
import os
import platform
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding
from numba.core import caching


def keep_on_disk(dispatcher: Any) -> None:
    """Give a numba function the cache, where there is a place for one."""
    folder = cache_folder()
    if folder is None:
        return
    usual = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder)
    try:
        with suppress(RuntimeError, OSError):  # numba found nowhere to write
            dispatcher._cache = _Cache(dispatcher.py_func)
    finally:
        numba.config.CACHE_DIR = usual


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    def __init__(self, function: Any) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _Files(self._cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):  # a damaged file can raise anything
            return super().load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):
            super().save_overload(signature, compiled)


class _Files(caching.IndexDataCacheFile):  # type: ignore[misc]
    def save(self, key: Any, data: Any) -> None:
        """numba numbers its files without a lock, so two processes can give one number to different code."""
        name = self._data_name(int.from_bytes(hashlib.sha256(self._dump(key)).digest()[:6]))
        self._save_data(name, data)
        self._save_index({**self._load_index(), key: name})

    def _load_index(self) -> Any:
        with suppress(Exception):
            return super()._load_index()
        return {}


@cache
def cache_folder() -> Path | None:
    """A folder named after the processor and all kernel sources, since numba's own key misses a change to a callee."""
    digest = hashlib.sha256(f"{numba.__version__} {numba.config.BOUNDSCHECK} {_processor()}".encode())
    package = Path(__file__).parents[1]
    for path in sorted(package.rglob("*.py")):
        source = path.read_bytes()
        if path.parent.name in ("numerics", "kernels") or path.name == "arrays.py" or b"numerics.jit" in source:
            digest.update(source)
    for root in (_users_cache, _private_temporary_folder):
        with suppress(OSError, RuntimeError, AttributeError):
            folder = root() / digest.hexdigest()[:16]
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


def _processor() -> str:
    features = numba.config.CPU_FEATURES
    if features is None:
        with suppress(RuntimeError):  # LLVM cannot list them on every system
            features = binding.get_host_cpu_features().flatten()
    return f"{platform.machine()} {numba.config.CPU_NAME or binding.get_host_cpu_name()} {features}"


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
