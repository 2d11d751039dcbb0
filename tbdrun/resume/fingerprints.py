"""Fingerprints: what decides a trial's scores, as flat mappings that can be hashed and compared key by key.

Defaults are left out, so that a key added by a later release changes no hash. A file stands for its contents, so that a
project can move.
"""

import dataclasses
import hashlib
import json
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from tbdrun.planning.plan import Point
from tbdrun.resume.definitions import Definitions
from tbdrun.resume.source_files import DIGEST, code_of, digest
from tbdrun.store.manifest import Fingerprint

_NO_PART_OF_THE_WORLD = {"name", "trials", "gate", "gospa_cutoff", "snr_db", "assume", "filters", "python_path"}
_REVISED_STEPS = {"stars", "align", "scale_cells", "spikes", "transients"}  # since format 2 was released
_LONGEST_VALUE = 120
_MOST_NAMED = 4

# Frozen: these phrases are hashed into stored fingerprints, so rewording would orphan users' trials.
_TRUE_SNR = "that of the point"  # stands for the assumed SNR, where it is the true one
_METHOD_KEY = "the method of {} in this version of tbdrun"
_FILE_KEY = "the file {}"
_LISTED_KEY = "listed"  # marks each of `targets`, so that one with only defaults still counts


def hash_of(*content: Any) -> str:
    """Return 20 hexadecimal digits of the SHA-256 of the content as JSON."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:20]


def target_key(world: Fingerprint, own: Fingerprint, snr_db: float) -> str:
    """Return the key of a filter's trials with a target, from the world's fingerprint and its own."""
    return hash_of(world, own, snr_db)


def noise_key(world: Fingerprint, own: Fingerprint, snr_db: float) -> str:
    """Return the key of a filter's noise-only trials, which depend on the target only as the filter assumes it."""
    without_target = {key: value for key, value in world.items() if not key.startswith("target")}
    return hash_of(without_target, own, snr_db if own.get("assume.snr_db") == _TRUE_SNR else None)


def differences(stored: Fingerprint, fresh: Fingerprint) -> str:
    """Return the differences between two fingerprints in words, or "" if there are none."""
    keys = [key for key in {**stored, **fresh} if stored.get(key) != fresh.get(key)]
    clauses = [_difference(key, stored.get(key), fresh.get(key)) for key in keys[:_MOST_NAMED]]
    return "; ".join([*clauses, *["and more"] * (len(keys) > _MOST_NAMED)])


def _difference(key: str, before: Any, now: Any) -> str:
    if any(str(value).startswith(DIGEST) for value in (before, now)):
        return f"{key} has changed"
    was, is_now = ("the default" if value is None else value for value in (before, now))
    return f"{key} was {was} and is now {is_now}"


class Fingerprints:
    """A maker of fingerprints that reads each file once."""

    def __init__(self, of_format_1: bool = False) -> None:
        self.of_format_1 = of_format_1
        self._code: dict[Any, dict[str, str]] = {}
        self._files: dict[Path, str] = {}

    def world(self, point: Point) -> Fingerprint:
        """Return the fingerprint of all that decides a point's truth and frames, apart from the SNR."""
        scenario = point.scenario
        left_out = _NO_PART_OF_THE_WORLD if point.background else {*_NO_PART_OF_THE_WORLD, "recording"}
        fingerprint = self._section("", scenario, left_out, point)
        for location, target in zip(scenario.target_locations, scenario.target_sections, strict=True):
            prefix = ".".join(map(str, location))
            fingerprint.pop(f"{prefix}.max_speed", None)
            if target.start is None:  # it may come from `assume`
                fingerprint[f"{prefix}.max_speed"] = scenario.truth_of(target).max_speed
        if point.background:
            fingerprint["noise.path"] = DIGEST + point.background.digest
            steps = scenario.recording.clean if scenario.recording else ()
            if not self.of_format_1 and _REVISED_STEPS.intersection(steps):
                fingerprint[_METHOD_KEY.format("the cleaning")] = digest(b"revision 2")
        return fingerprint

    def filter(self, point: Point, label: str) -> Fingerprint:
        """Return a filter's fingerprint. It includes the label, which chooses the random stream."""
        scenario = point.scenario
        spec = scenario.filters[label]
        belief = scenario.belief(label)
        left_out = {"threshold", "assume", *(("timeout", "folder") if spec.is_program else ())}
        fingerprint = self._section(f"filters.{label}.", spec, left_out, point)
        for name, path in spec.code_files().items():
            fingerprint[_FILE_KEY.format(name)] = self._digest_of(path)
        for field in dataclasses.fields(belief):
            value = getattr(belief, field.name)
            if isinstance(value, BaseModel):
                fingerprint |= self._section(f"assume.{field.name}.", value, set(), point)
            elif value != field.default:
                fingerprint[f"assume.{field.name}"] = json.loads(json.dumps(value))
        if not self.of_format_1 and (revision := spec.part_class.method_revision(spec, belief)):
            fingerprint[_METHOD_KEY.format(spec.type)] = digest(revision.encode())
        if not spec.uses_snr:
            del fingerprint["assume.snr_db"]
        elif scenario.assume.snr_db is None and spec.assume.snr_db is None:
            fingerprint["assume.snr_db"] = _TRUE_SNR
        return fingerprint

    def _section(self, prefix: str, section: BaseModel, left_out: set[str], point: Point) -> Fingerprint:
        data = section.model_dump(mode="json", exclude_defaults=True, exclude=left_out)
        fingerprint = dict(_flattened(prefix, data))
        for key, inner in _sections(prefix, section, left_out):
            plugin = getattr(inner, "plugin", None)
            if plugin:
                fingerprint |= self._code_of(plugin, point)
            for name, value in inner:
                is_file = isinstance(value, Path) or (plugin and isinstance(value, str) and name != "type")
                if is_file and f"{key}{name}" != "noise.path":
                    fingerprint |= self._data(f"{key}{name}", value, point)
        return fingerprint

    def _code_of(self, plugin: Any, point: Point) -> dict[str, str]:
        if plugin not in self._code:
            folders = point.scenario.python_path
            self._code[plugin] = code_of(plugin, folders) or Definitions(plugin, folders).digests
        return self._code[plugin]

    def _data(self, key: str, name: Path | str, point: Point) -> Fingerprint:
        """Return the name and digest of the file that a parameter names, if it names one."""
        for folder in (Path.cwd(), *point.scenario.python_path):
            with suppress(OSError, ValueError):
                path = folder / name
                if path in self._files or path.is_file():
                    return {key: path.name, _FILE_KEY.format(path.name): self._digest_of(path)}
        return {}

    def _digest_of(self, path: Path) -> str:
        if path not in self._files:
            with path.open("rb") as file:
                self._files[path] = DIGEST + hashlib.file_digest(file, "sha256").hexdigest()[:32]
        return self._files[path]


def _sections(prefix: str, section: BaseModel, left_out: set[str]) -> Iterator[tuple[str, BaseModel]]:
    yield prefix, section
    for name, value in section:
        if name not in left_out:
            for item in value if isinstance(value, tuple) else (value,):
                if isinstance(item, BaseModel):
                    yield from _sections(f"{prefix}{name}.", item, set())


def _flattened(prefix: str, data: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, value in data.items():
        if name == "targets" and isinstance(value, list):
            value = {str(number): {_LISTED_KEY: True, **target} for number, target in enumerate(value)}
        if isinstance(value, dict):
            yield from _flattened(f"{prefix}{name}.", value)
        else:
            text = json.dumps(value)
            yield f"{prefix}{name}", value if len(text) <= _LONGEST_VALUE else digest(text.encode())
