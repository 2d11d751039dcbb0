"""Recordings as the noise of simulated trials."""

from tbdrun.recordings.cleaning.pipeline import ExpectedFrames
from tbdrun.recordings.noise.injection import RecordedBackground
from tbdrun.scenario.recording import RecordingSpec
from tbdrun.scenario.scenario import Scenario
from tbdrun.simulation.recorded import fit_sensor, read_for
from tbdrun.simulation.world import Background


def load_background(scenario: Scenario) -> Background:
    """Read the recording that `scenario.noise` names."""
    path = scenario.noise.recording_path
    assert path is not None
    recording = read_for(scenario, path)
    expected = ExpectedFrames.of(fit_sensor(scenario, recording))
    return RecordedBackground(recording, scenario.recording or RecordingSpec(), expected, scenario.frames)
