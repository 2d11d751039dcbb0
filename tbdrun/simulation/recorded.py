"""Fitting a scenario to a recording, whose frames set the size of the image."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tbdrun.arrays import Array
from tbdrun.errors import InputError
from tbdrun.models.noise.base import LevelSpec
from tbdrun.models.noise_level import read_level_db
from tbdrun.recordings.formats.reading import Reader, Recording, RecordingInfo, open_recording
from tbdrun.recordings.formats.stored import shape_text
from tbdrun.scenario.reader import load_scenario
from tbdrun.scenario.recording import RecordingSpec
from tbdrun.scenario.scenario import Scenario


def read_for(scenario: Scenario, source: Path | Array) -> Recording:
    """Read a whole recording, as the scenario's `recording` section describes it."""
    with open_for(scenario, source) as reader:
        return reader.recording()


@contextmanager
def open_for(scenario: Scenario, source: Path | Array) -> Iterator[Reader]:
    """Open a recording, and refuse it if its frames do not suit the scenario's sensor."""
    with open_recording(source, scenario.recording or RecordingSpec(), scenario.sensor.cells) as reader:
        _check_cells(scenario, reader)
        yield reader


def _check_cells(scenario: Scenario, recording: Reader) -> None:
    sensor = scenario.sensor
    cells = recording.shape[1:]
    if len(cells) not in sensor.frame_axes:
        raise InputError(
            f"{recording.source}: its frames are {shape_text(cells)}, but the {sensor.type} sensor needs "
            f"{min(sensor.frame_axes)} axes in a frame."
        )
    reason = sensor.part_class.why_size_is_fixed
    if reason and sensor.cells not in (None, cells) and scenario.recording is None:
        raise InputError(
            f"{recording.source}: its frames are {shape_text(cells)}, but sensor.cells is "
            f"{shape_text(sensor.cells or ())}, and {reason}. If these are "
            f"the right frames, give --set sensor.cells=[{','.join(map(str, cells))}]."
        )


def fit_sensor(scenario: Scenario, recording: RecordingInfo | Reader) -> Scenario:
    """Return the scenario with a sensor that sees just the cells in use."""
    sensor = scenario.sensor
    cells = recording.shape[1:]
    kept = tuple(range(first, first + size) for first, size in zip(recording.origin[1:], cells, strict=True))
    changes = {"cells": list(cells), **sensor.part_class.changes_for_crop(sensor, recording.whole_shape[1:], kept)}
    settings = {f"sensor.{key}": value for key, value in changes.items()}
    if cells != recording.whole_shape[1:]:
        settings |= _cropped_levels(scenario, recording.whole_shape[1:], kept)
    return load_scenario(scenario, settings)


def _cropped_levels(scenario: Scenario, whole: tuple[int, ...], kept: tuple[range, ...]) -> dict[str, Any]:
    """Return the setting that crops `level_db` with the frames, if it is given for the whole of them."""
    noise = scenario.noise.assumed_model
    if not isinstance(noise, LevelSpec) or noise.level_db is None:
        return {}
    try:
        levels = read_level_db(noise.level_db, whole)
    except ValueError:
        return {}
    spans = (
        slice(span.start, span.stop) if step else slice(1) for span, step in zip(kept, levels.strides, strict=True)
    )
    return {"noise.level_db" if noise is scenario.noise else "noise.law.level_db": levels[tuple(spans)].tolist()}
