"""Import the user's own classes, which a scenario names as `module:Class`."""

import importlib.util
import sys
import traceback
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import reduce
from pathlib import Path
from typing import Any

from tbdrun.parameters.imports import is_installed, reached_from

# Classes that came with a batch of trials, for workers that cannot see the user's files.
shipped: dict[str, Any] = {}
loaded: dict[str, Any] = {}
_sources: dict[str, tuple[Path, bytes]] = {}
_is_refused = ContextVar("is_refused", default=False)


def load(name: str, role: str, folders: Iterable[Path]) -> Any:
    """Return the class that `name` refers to, or raise ValueError with the cause."""
    refuse_if_unwanted(name)
    plugin = shipped.get(name) or _import(name, list(folders))
    if not isinstance(plugin, type) or getattr(plugin, "role", None) != role:
        raise ValueError(f"{name} should be a subclass of tbdrun.{role.split()[0].title()}")
    missing = sorted(getattr(plugin, "__abstractmethods__", ()))
    if missing:
        raise ValueError(f"{name} should define {', '.join(missing)}")
    loaded[name] = plugin
    return plugin


def refuse_if_unwanted(name: str) -> None:
    """Raise ValueError inside `refused`."""
    if _is_refused.get():
        raise ValueError(f"{name} is code of the user's, and none is loaded here")


@contextmanager
def refused() -> Iterator[None]:
    """Refuse, within this block, any scenario that names a user's class, so that none of its code runs."""
    token = _is_refused.set(True)
    try:
        yield
    finally:
        _is_refused.reset(token)


def source_file(plugin: Any) -> Path | None:
    """Return the file that defines a class, or None if it has none."""
    name = getattr(sys.modules.get(plugin.__module__), "__file__", None)
    return Path(name).resolve() if name and Path(name).is_file() else None


def travelling_modules(plugin: Any, folders: Sequence[Path]) -> list[str]:
    """Return the modules of a class that are sent to workers as code. Workers import installed ones themselves."""
    files = reached_from(plugin.__module__, folders)
    return [name for name, file in files.items() if not is_installed(file) and any(map(file.is_relative_to, folders))]


def _forget_if_changed(module_name: str, folders: Sequence[Path]) -> None:
    """Unload the modules whose files have changed: a notebook's user may have edited or switched them."""
    files = {name: file for name, file in reached_from(module_name, folders).items() if not is_installed(file)}
    sources = {name: (file, file.read_bytes()) for name, file in files.items()}
    changed = {name for name, source in sources.items() if _sources.setdefault(name, source) != source}
    if not changed:
        return
    _sources.update(sources)
    for name in list(_sources):  # a module that imported a changed one holds its old contents
        if name in changed or not changed.isdisjoint(reached_from(name, folders)):
            sys.modules.pop(name, None)
    for name in changed:
        Path(importlib.util.cache_from_source(str(files[name]))).unlink(missing_ok=True)  # its clock is in seconds


def _import(name: str, folders: Sequence[Path]) -> Any:
    module_name, _, class_name = (part.strip() for part in name.partition(":"))
    module_name = module_name.removesuffix(".py")
    if not all(part.isidentifier() for part in f"{module_name}.{class_name}".split(".")):
        raise ValueError(f"{name!r} should read module:Class")
    importlib.invalidate_caches()
    _forget_if_changed(module_name, folders)
    before = list(sys.path)
    sys.path[:0] = map(str, folders)
    try:
        module = importlib.import_module(module_name)
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and module_name.startswith(str(error.name)):
            raise ValueError(f"there is no module {module_name!r}; put it beside the scenario, or install it") from None
        last = traceback.extract_tb(error.__traceback__)[-1]
        where = "" if isinstance(error, SyntaxError) else f" at {last.filename}:{last.lineno}"
        raise ValueError(f"importing {module_name} raised {type(error).__name__}{where}: {error}") from None
    finally:
        sys.path[:] = before
    try:
        return reduce(getattr, class_name.split("."), module)
    except AttributeError:
        raise ValueError(f"module {module_name} has no class {class_name!r}") from None
