"""Recordings as the noise of simulated trials."""

from tbdrun.errors import InputError
from tbdrun.experiment.world import Background
from tbdrun.scenario.scenario import Scenario


def load_background(scenario: Scenario) -> Background:
    """Read the recording that `scenario.noise` names."""
    raise InputError("Recorded noise is not available.")
