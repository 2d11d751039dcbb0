"""Fitting a scenario to a recording, whose frames set the size of the image."""

from pathlib import Path
from typing import Any

from tbdrun.arrays import Array
from tbdrun.errors import InputError
from tbdrun.recordings.formats.reading import Recording, read_recording
from tbdrun.recordings.formats.stored import shape_text
from tbdrun.scenario.reader import load_scenario
from tbdrun.scenario.recording import RecordingSpec
from tbdrun.scenario.scenario import Scenario
from tbdrun.scenario.sensors import RangeDopplerSpec, SarSpec


def read_for(scenario: Scenario, source: Path | Array) -> Recording:
    sensor = scenario.sensor
    recording = read_recording(source, scenario.recording or RecordingSpec(), sensor.cells)
    cells = recording.frames.shape[1:]
    if len(cells) not in sensor.frame_axes:
        raise InputError(
            f"{recording.source}: its frames are {shape_text(cells)}, but the {sensor.type} sensor needs "
            f"{sensor.frame_axes[0]} axes in a frame."
        )
    if isinstance(sensor, SarSpec) and sensor.cells not in (None, cells) and scenario.recording is None:
        raise InputError(
            f"{recording.source}: its frames are {shape_text(cells)}, but sensor.cells is "
            f"{shape_text(sensor.cells or ())}, and the geometry of a SAR image depends on its size. If these are "
            f"the right frames, give --set sensor.cells=[{cells[0]},{cells[1]}]."
        )
    return recording


def fit_sensor(scenario: Scenario, recording: Recording) -> Scenario:
    """The scenario with a sensor that sees just the cells in use."""
    settings: dict[str, Any] = {"sensor.cells": list(recording.frames.shape[1:])}
    sensor = scenario.sensor
    if isinstance(sensor, RangeDopplerSpec) and recording.frames.shape[2] != recording.whole_shape[2]:
        zero = (recording.whole_shape[2] - 1) / 2 if sensor.zero_doppler is None else sensor.zero_doppler
        settings["sensor.zero_doppler"] = zero - recording.origin[2]
    return load_scenario(scenario, settings)
