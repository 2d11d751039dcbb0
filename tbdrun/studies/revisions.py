"""The filters whose method has changed since format 1, so that their old and new trials are never mixed."""

from tbdrun.filters.base import FilterSpec
from tbdrun.filters.marginal_pf import MarginalFilter
from tbdrun.models.belief import Belief


def revision_of(spec: FilterSpec, belief: Belief) -> str | None:
    """What it does otherwise now, if anything."""
    if issubclass(spec.part_class, MarginalFilter) and _carries_amplitude(spec, belief):
        return "carries the amplitude"
    return None


def _carries_amplitude(spec: FilterSpec, belief: Belief) -> bool:
    is_unknown = isinstance(belief.snr_db, tuple) or belief.amplitude_q > 0
    is_correlated = any(getattr(belief.noise, key, None) for key in ("correlation", "covariance"))
    is_white = belief.noise.type in ("gaussian", "complex_gaussian") and not is_correlated
    is_linear = belief.motion.part_class.is_linear and len(belief.sensor.cells or ()) < 3
    is_allowed = getattr(spec, "amplitude_blur", None) != 0
    return is_unknown and is_white and is_linear and is_allowed and not belief.echo.shape
