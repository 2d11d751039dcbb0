"""The scenarios that have no detection limit, and why."""

import numpy as np

from tbdrun.limit.ages import MOST_AGE
from tbdrun.limit.cost import Cost
from tbdrun.limit.prior import PathPrior
from tbdrun.models.model import Model
from tbdrun.models.motion.turns import Turns
from tbdrun.models.noise.base import Noise
from tbdrun.models.noise.shared.clutter import Clutter
from tbdrun.models.noise.shared.detected_clutter import DetectedClutter
from tbdrun.numerics.random import Random
from tbdrun.scenario.scenario import Scenario

_MOST_CONCEDED = 0.02
_LOWEST_TEXTURE = 1e-7  # where the tables of clutter ratios end
_CELLS = 200_000  # that test a noise model


def why_no_limit(scenario: Scenario, has_background: bool) -> str | None:
    """Return a clause that says why the scenario has no detection limit, or None if it has one."""
    if scenario.is_multi_target:
        return "the scenario has several targets, and the limit is for one"
    if has_background or scenario.noise.recording_path:
        return "the noise is recorded, so its likelihood ratio is not known"
    model = Model(scenario.truth())
    if not (model.motion.can_be_assumed or isinstance(model.motion, Turns)):
        return "the target's motion cannot move a list of paths"
    if model.noise.axis_transforms and (reason := _why_not_whitened(scenario, model)):
        return reason
    if _is_too_spiky(model.noise):
        return "the clutter is so spiky that its tabulated likelihood ratio is not exact"
    if scenario.noise.plugin and not _has_exact_ratio(model.noise):
        return "the noise model's log_ratio is not the exact, finite likelihood ratio of the frames that it draws"
    return _why_no_paths(PathPrior(scenario), scenario.target.p_birth is None)


def _why_not_whitened(scenario: Scenario, model: Model) -> str | None:
    """Return why correlated speckle has no exact likelihood ratio, or None if undoing its taper gives one."""
    if model.noise.frame_kind != "complex":
        return "correlated cells have no exact likelihood ratio once a detector has dropped their phases"
    if np.any(getattr(scenario.noise, "correlation", None)) or model.level is not None:
        return "correlated cells have an exact likelihood ratio only where a taper alone shapes the noise"
    return None if model.noise.is_coherent else "in tapered frames it takes a target with `phase: random`"


def _why_no_paths(prior: PathPrior, is_scheduled: bool) -> str | None:
    ages = prior.ages
    if not ages.target_frames:
        return "the target is never in view"
    if ages.lives[MOST_AGE:].sum() > 0.001:
        return f"the target stays for more than {MOST_AGE} frames"
    if prior.conceded > _MOST_CONCEDED:
        return "hardly any path within max_speed stays in view for as long as the target does"
    if not is_scheduled and isinstance(prior.model(0.0).motion, Turns):
        return "the turns follow a schedule, but the target is born at random"
    if not Cost(prior).is_affordable:
        return "the frames are too large for the limit to be found in a few minutes"
    return None


def _is_too_spiky(noise: Noise) -> bool:
    """Return whether more than 1% of the textures lie below the end of the tables."""
    steady = noise.given_power or noise
    clutter = steady.clutter if isinstance(steady, DetectedClutter) else steady
    if not isinstance(clutter, Clutter):
        return False
    return bool(np.mean(clutter.texture((_CELLS,), Random("limit", "texture").generator) < _LOWEST_TEXTURE) > 0.01)


def _has_exact_ratio(noise: Noise) -> bool:
    """Test a user's model of independent cells on E[1 / (1 + L) | signal] = E[L / (1 + L) | noise], at three SNRs."""
    from scipy.special import expit  # slow to import

    noise = noise.given_power or noise
    random = Random("limit", "exactness")
    for snr_db in (-10, 0, 10):
        signal = np.full((_CELLS // 100, 10, 10), noise.amplitude(snr_db), np.float32)
        try:
            lit = noise.log_ratio(noise.draw(noise.fluctuate(signal.copy(), random), random), signal)
            dark = noise.log_ratio(noise.draw(np.zeros_like(signal), random), signal)
        except (TypeError, ValueError):  # only its whole windows, or its own frames, have ratios
            return True
        if not (np.isfinite(lit).all() and np.isfinite(dark).all()):
            return False
        gaps = (expit(-lit) - expit(dark)).mean(axis=(1, 2), dtype=np.float64)
        if abs(gaps.mean()) > 5 * gaps.std() / gaps.size**0.5 + 1e-4:
            return False
    return True
