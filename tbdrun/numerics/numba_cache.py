"""numba's on-disk cache, made safe against damaged files and concurrent writers.

This is the only module that uses the private names of numba's cache. If they have changed, importing it or calling
`attach` raises, and `cache.keep_on_disk` leaves the kernel uncached. Once attached, the cache raises nothing.
"""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import caching
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys


def attach(dispatcher: Any, folder: Path, on_fault: Callable[[], None]) -> None:
    """Cache a numba function in `folder`. `on_fault` is called when a save fails for another reason than the disk."""
    usual = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder)
    try:
        cache = _Cache(dispatcher.py_func, on_fault)
    finally:
        numba.config.CACHE_DIR = usual
    if not Path(cache.cache_path).is_relative_to(folder):
        raise ValueError("numba chose another folder, in which a change to a callee would go unnoticed")
    _replace(dispatcher, "_cache", cache)


def _replace(owner: Any, name: str, value: Any) -> None:
    """Set an attribute, or raise if it is not there already, since numba would then never read it."""
    getattr(owner, name)
    setattr(owner, name, value)


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    """A function's cache in which any failure is a miss."""

    # Looked up on import: if numba called its methods by other names, it would bypass the guards below.
    _replaced_load = caching.FunctionCache.load_overload
    _unguarded_load = caching.FunctionCache._load_overload
    _unguarded_save = caching.FunctionCache.save_overload

    def __init__(self, function: Any, on_fault: Callable[[], None]) -> None:
        super().__init__(function)
        self._on_fault = on_fault
        stamp = self._impl.locator.get_source_stamp()
        _replace(self, "_cache_file", _Files(self._cache_path, self._impl.filename_base, stamp))

    def load_overload(self, *arguments: Any, **keywords: Any) -> Any:
        with suppress(Exception):  # a damaged file can raise anything
            # numba would also import its whole compiler here, which machine code does not need.
            rtsys.initialize(cpu_target.target_context)
            return self._unguarded_load(*arguments, **keywords)
        return None

    def save_overload(self, *arguments: Any, **keywords: Any) -> None:
        try:
            self._unguarded_save(*arguments, **keywords)
        except OSError:
            pass
        except Exception:
            self._on_fault()


class _Files(caching.IndexDataCacheFile):  # type: ignore[misc]
    """A function's index and data files, in which the data are named by a hash of their key.

    numba numbers its files without a lock, so two processes can give one number to different code.
    """

    def save(self, key: Any, data: Any) -> None:
        name = self._data_name(int.from_bytes(hashlib.sha256(self._dump(key)).digest()[:6]))
        self._save_data(name, data)
        self._save_index({**self._load_index(), key: name})

    def _load_index(self) -> Any:
        with suppress(Exception):  # a damaged index is an empty one
            return super()._load_index()
        return {}
