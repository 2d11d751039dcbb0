"""Import the user's own classes, which a scenario names as `module:Class`."""

import importlib.util
import sys
import traceback
from collections.abc import Iterable
from functools import reduce
from pathlib import Path
from typing import Any

# Classes that came with a batch of trials, for workers that cannot see the user's files.
shipped: dict[str, Any] = {}
loaded: dict[str, Any] = {}
_sources: dict[str, tuple[Path, bytes]] = {}


def load(name: str, role: str, folders: Iterable[Path]) -> Any:
    """The class that `name` refers to. Raises ValueError with the cause when there is none."""
    plugin = shipped.get(name) or _import(name, [str(folder) for folder in folders])
    if not isinstance(plugin, type) or getattr(plugin, "role", None) != role:
        raise ValueError(f"{name} should be a subclass of tbdrun.{role.split()[0].title()}")
    missing = sorted(getattr(plugin, "__abstractmethods__", ()))
    if missing:
        raise ValueError(f"{name} should define {', '.join(missing)}")
    loaded[name] = plugin
    return plugin


def source_file(plugin: Any) -> Path | None:
    name = getattr(sys.modules.get(plugin.__module__), "__file__", None)
    return Path(name).resolve() if name and Path(name).is_file() else None


def _forget_if_changed(module_name: str, folders: list[str]) -> None:
    """In a notebook the file may have been edited since, or be another scenario's file of the same name."""
    files = (Path(folder, *module_name.split(".")).with_suffix(".py") for folder in folders)
    file = next((file.resolve() for file in files if file.is_file()), None)
    if file and module_name != "__main__":
        source = (file, file.read_bytes())
        if _sources.setdefault(module_name, source) != source:
            _sources[module_name] = source
            sys.modules.pop(module_name, None)
            Path(importlib.util.cache_from_source(str(file))).unlink(missing_ok=True)  # its clock is in seconds


def _import(name: str, folders: list[str]) -> Any:
    module_name, _, class_name = (part.strip() for part in name.partition(":"))
    module_name = module_name.removesuffix(".py")
    if not all(part.isidentifier() for part in f"{module_name}.{class_name}".split(".")):
        raise ValueError(f"{name!r} should read module:Class")
    _forget_if_changed(module_name, folders)
    before = list(sys.path)
    sys.path[:0] = folders
    try:
        importlib.invalidate_caches()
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
