"""run.json: what a result folder holds, and how it was made. Summaries need this and the trials alone."""

import json
import os
import platform
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel, ValidationError

from tbdrun.arrays import Array
from tbdrun.errors import InputError
from tbdrun.files import write_text
from tbdrun.version import FORMAT_VERSION, RESULTS_VERSION, __version__

NAME = "run.json"


class PointRecord(BaseModel):
    snr_db: float
    varied: dict[str, Any]
    frames: int
    gate: float
    bayesian: list[bool]  # for each filter
    thresholds: list[float | None]  # None declares every frame
    notes: dict[str, str] = {}

    @property
    def levels(self) -> Array:
        return np.array([-np.inf if value is None else value for value in self.thresholds])


class Manifest(BaseModel):
    format_version: int = FORMAT_VERSION
    results_version: int = RESULTS_VERSION
    name: str
    identity: str
    seed: int
    filters: list[str]
    unit: str
    varied_keys: list[str]
    pd_levels: list[float] = []
    points: list[PointRecord] = []  # a part's file name holds its index in this list
    commands: list[str] = []
    workload_seconds: float | None = None
    versions: dict[str, str] = {}
    machine: dict[str, Any] = {}

    @classmethod
    def read(cls, folder: Path) -> "Manifest":
        path = folder / NAME
        if not path.is_file():
            raise InputError(f"{folder}: is not a result folder, as it has no {NAME}.")
        try:
            data = json.loads(path.read_bytes())
            if data["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"{folder}: has format version {data['format_version']}, and this tbdrun reads up to "
                    f"{FORMAT_VERSION}; upgrade tbdrun."
                )
            if (folder / "track.parquet").exists():
                raise InputError(f"{folder}: holds a track from a recording, and no trials.")
            return cls.model_validate(data)
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, ValidationError, RecursionError):
            raise InputError(f"{path}: is damaged, or is not tbdrun's. Restore it, or use another folder.") from None

    def write(self, folder: Path) -> None:
        write_text(folder / NAME, json.dumps(self.model_dump(), indent=2) + "\n")


def environment() -> dict[str, Any]:
    """The package versions and the machine, without its name."""
    packages = {name: metadata.version(name) for name in ("numpy", "scipy", "numba", "pandas", "pyarrow", "joblib")}
    return {
        "versions": {"tbdrun": __version__, "python": platform.python_version(), **packages},
        "machine": {"system": platform.system(), "processor": _processor(), "cores": os.cpu_count()},
    }


def _processor() -> str:
    from llvmlite import binding

    return f"{platform.machine()} {binding.get_host_cpu_name()}"
