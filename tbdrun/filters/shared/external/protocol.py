"""Version 1 of the exchange with a program, which docs/reference/protocol.md describes."""

import math
import struct
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from tbdrun.arrays import Array
from tbdrun.errors import ProgramError
from tbdrun.filters.base import Estimate
from tbdrun.filters.shared.external.process import Child
from tbdrun.models.model import Model
from tbdrun.models.window import Window

VERSION = 1
MODEL, TRIAL, FRAMES = 1, 2, 3
FIELDS = ("frame", "label", *Estimate._fields)  # of each row of an answer
_PAIR = struct.Struct("<2d")
_MOST_ROWS = 10**7
_LEAST_START_UP = 60.0  # seconds


def send_model(child: Child, text: str, timeout: float) -> None:
    """Send the model, and check that the program speaks this version."""
    data = text.encode()
    child.send(_PAIR.pack(MODEL, len(data)) + data, max(timeout, _LEAST_START_UP))
    (version,) = struct.unpack("<d", child.receive(8))
    if version != VERSION:
        raise ProgramError(f"it should answer the model with the protocol's version, {VERSION}, not {version:g}")


def start_trial(child: Child, seed: int, timeout: float) -> None:
    child.send(_PAIR.pack(TRIAL, seed), timeout)


def exchange(child: Child, frames: Array, times: Array, timeout: float) -> tuple[Array, float]:
    """Send frames (n, *cells), and return the answer's rows (m, FIELDS) and the program's CPU seconds."""
    cells = frames.astype("<c8" if frames.dtype.kind == "c" else "<f4", copy=False)
    request = _PAIR.pack(FRAMES, len(frames)) + times.astype("<f8", copy=False).tobytes() + cells.tobytes()
    child.send(request, timeout * len(frames))
    seconds, count = _PAIR.unpack(child.receive(_PAIR.size))
    if not (0 <= seconds < math.inf and 0 <= count <= _MOST_ROWS and count.is_integer()):
        raise ProgramError(
            f"an answer should begin with its CPU seconds and its number of rows, not {seconds:g} and {count:g}"
        )
    return np.frombuffer(child.receive(8 * len(FIELDS) * int(count)), "<f8").reshape(-1, len(FIELDS)), seconds


def model_text(model: Model, parameters: Mapping[str, Any], has_batches: bool) -> str:
    """Return what the filter assumes, as lines of `name = value`."""
    template = Window(model.sensor, None).template(1.0)
    names = (
        "period",
        "amplitude",
        "amplitudes",
        "amplitude_q",
        "max_speed",
        "min_speed",
        "p_birth",
        "p_death",
        "p_initial",
    )
    described = {
        "version": VERSION,
        "cells": model.sensor.frame_shape,
        "frame_kind": model.noise.frame_kind,
        "batches": has_batches,
        **{name: getattr(model, name) for name in names},
        "noise_power": model.noise.power,
        "fluctuation": model.echo.fluctuation,
        "transition": model.motion.transition,
        "covariance": model.motion.covariance,
        "template": template.values,
        "template_centre": template.anchor,
        **{name: getattr(model, name).parameters.model_dump(mode="json") for name in ("sensor", "noise", "motion")},
        "parameters": parameters,
    }
    return "".join(_lines("", described))


def _lines(prefix: str, section: Mapping[str, Any]) -> Iterator[str]:
    for name, value in section.items():
        if isinstance(value, Mapping):
            yield from _lines(f"{prefix}{name}.", value)
        elif (text := value_text(value)) is not None:
            yield f"{prefix}{name} = {text}\n"


def value_text(value: Any) -> str | None:
    """Return a line of text in quotes, or up to two axes of numbers, or None for anything else."""
    if isinstance(value, str):
        return f'"{value}"' if value.isprintable() else None
    try:
        numbers = np.array(value)
    except ValueError:  # its rows differ in length
        return None
    if numbers.dtype.kind not in "biuf" or numbers.ndim > 2:
        return None
    return "; ".join(" ".join(map(repr, row)) for row in np.atleast_2d(numbers).astype(float).tolist())
