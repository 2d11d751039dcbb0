"""Where recorded frames differ from the scenario's receiver: in their correlation, their phase steps or their level."""

import math
from collections.abc import Iterator
from functools import reduce

import numpy as np

from tbdrun.arrays import Array
from tbdrun.models.model import Model
from tbdrun.models.noise.base import SpeckleSpec
from tbdrun.recordings.cleaning.robust import median, robust_sigma
from tbdrun.recordings.noise.speckle_correlation import phase_steps, speckle_correlations

_MOST_EXCESS = 0.08  # in the correlation of neighbours' powers, over the model's
_LEAST_TURN = 0.15  # radians a cell
_MOST_SHIFT = 0.08  # of the median, in standard deviations of a cell


def correlated_cells(sample: Array, model: Model) -> Iterator[str]:
    """Yield a warning if neighbouring cells of the frames (n, *cells) share more noise than the model says."""
    noise = model.noise
    if noise.frame_kind == "real" or noise.parameters.plugin:
        return
    envelopes = np.sqrt(noise.cell_power(sample))
    found = np.array(speckle_correlations(envelopes, noise.look_count))
    stated = [abs(float(axis.correlation(np.array(1)))) if axis else 0 for axis in noise.axis_transforms]
    if (found**2 - np.square(stated[-found.size :] or 0) > _MOST_EXCESS).any():
        values = ", ".join(f"{value:.2f}" for value in found)
        remedy = f"Give sensor.taper and sensor.oversampling if an FFT made them, or noise.correlation: [{values}]"
        if not isinstance(noise.parameters, SpeckleSpec):
            remedy = f"{noise.parameters.type} has no model of that, so set the thresholds with --calibrate-on"
        yield (
            f"Warning: neighbouring cells correlate by {values}, which is more than the scenario says. Filters count "
            f"such noise several times, so expect far too many false alarms. {remedy}."
        )


def phase_correction(sample: Array, model: Model) -> Array | None:
    """Return the phasors (*cells) that give complex frames the model's phase steps, or None if they have them.

    The steps differ after an inverse FFT, or with another origin of time. They differ by whole turns over an axis.
    """
    if not (model.noise.frame_kind == "complex" and model.noise.axis_transforms):
        return None
    transforms = model.noise.axis_transforms[1 - sample.ndim :]
    phasors = []
    for transform, step, cells in zip(transforms, phase_steps(sample), sample.shape[1:], strict=True):
        turn = math.remainder(transform.phase_step - step, 2 * math.pi) if transform else 0
        whole_turns = round(turn * cells / (2 * math.pi)) if abs(turn) > _LEAST_TURN else 0
        phasors.append(np.exp(2j * np.pi * whole_turns * np.arange(cells) / cells))
    correction = reduce(np.multiply.outer, phasors).astype(np.complex64)
    return None if (correction == 1).all() else correction


def louder_noise(sample: Array, simulated: Array, model: Model) -> Iterator[str]:
    """Yield a warning if the noise is a little above the stated level, which a filter takes for a target everywhere."""
    if model.noise.frame_kind == "real":
        return
    recorded, stated = (np.sqrt(model.noise.cell_power(frames)) for frames in (sample, simulated))
    shift = (median(recorded) - median(stated)) / robust_sigma(stated)
    if shift > _MOST_SHIFT + 8 / math.sqrt(recorded.size):
        yield (
            f"Warning: the noise is {20 * math.log10(median(recorded) / median(stated)):.1f} dB above the scenario's, "
            "so expect far too many false alarms. Raise noise.power, or set assume.noise_level."
        )
