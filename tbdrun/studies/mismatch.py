"""Model mismatch: where a filter's assumed model disagrees with the true paths of a study, (5, trials, frames)."""

from dataclasses import fields
from typing import Any

import numpy as np

from tbdrun.arrays import AMPLITUDE, KINEMATIC, Array, X
from tbdrun.models.belief import Belief
from tbdrun.models.frame import wrapped_difference
from tbdrun.models.model import Model

_UNLIKELY_STEPS = 10  # times the assumed variance
_OTHER_AMPLITUDE = 2**0.5
_SPLITS = 1.3  # times the assumed amplitude
# These shape which targets there are, and not what a filter makes of one.
_NO_MISMATCH = {"snr_db", "snr_db_offset", "motion", "max_speed", "amplitude_q", "p_birth", "p_death", "p_initial"}
_NO_MISMATCH |= {"noise_level"}  # an estimate of the level is of the true one


def ruled_out(states: Array, assumed: Model) -> str:
    """Return a clause on what the target does that the assumed model all but rules out, or ""."""
    present = ~np.isnan(states[X])
    continues = present[:, 1:] & present[:, :-1]
    is_born = present & ~np.pad(continues, ((0, 0), (1, 0)))
    speeds = np.abs(states[assumed.velocity_rows][:, is_born]).max(axis=0, initial=0)
    if speeds.size and np.mean(speeds > 1.001 * assumed.max_speed) > 0.1:
        return f"the target starts at speeds of up to {speeds.max():.3g}, and assume.max_speed is {assumed.max_speed:g}"
    if continues.any() and assumed.motion.can_be_assumed:
        motion = assumed.motion
        kinematic = np.nan_to_num(states[KINEMATIC])
        before = kinematic[:, :, :-1][:, continues]
        innovations = kinematic[:, :, 1:][:, continues] - motion.transition @ before - motion.shift[:, None]
        for row, _, period in assumed.sensor.parameters.periodic_rows:
            innovations[row] = wrapped_difference(innovations[row], period)
        rounding = 1e-12 * np.square(before).mean(axis=1)
        if np.any(np.square(innovations).mean(axis=1) > _UNLIKELY_STEPS * np.diag(motion.covariance) + rounding):
            return "the target turns or changes speed far more than assume.motion allows"
    return ""


def too_bright(states: Array, assumed: Model) -> str:
    """Return a clause if targets are so much brighter than assumed that one may split into two tracks, or ""."""
    amplitudes = states[AMPLITUDE][~np.isnan(states[AMPLITUDE])]
    if assumed.amplitude_q or assumed.echo.shape_by("trial") or not amplitudes.size:
        return ""
    is_bright = np.mean(amplitudes > _SPLITS * max(assumed.amplitudes)) > 0.1
    return "targets are brighter than assume.snr_db allows, so one may be taken for two" * bool(is_bright)


def mismatched_keys(truth: Belief, belief: Belief, states: Array, assumed: Model) -> list[str]:
    """Return the keys of `assume` that describe other frames than the true ones."""
    names = [field.name for field in fields(truth) if field.name not in _NO_MISMATCH]
    keys = [name for name in names if _plain(getattr(truth, name)) != _plain(getattr(belief, name))]
    amplitudes = states[AMPLITUDE][~np.isnan(states[AMPLITUDE])]
    low, high = assumed.amplitudes
    is_drawn = assumed.echo.shape_by("trial")  # a few draws say little of their mean
    if amplitudes.size and not (is_drawn or low / _OTHER_AMPLITUDE <= np.median(amplitudes) <= high * _OTHER_AMPLITUDE):
        keys.append("snr_db")
    return [f"assume.{key}" for key in keys]


def _plain(value: Any) -> Any:
    return value.model_dump() if hasattr(value, "model_dump") else value
