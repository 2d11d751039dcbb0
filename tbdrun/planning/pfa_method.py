"""Whether a false-alarm rate is counted directly, or measured by importance sampling."""

import math
from typing import TYPE_CHECKING, cast

from tbdrun.errors import InputError
from tbdrun.metrics.thresholds import FEWEST_ALARMS, USUAL_ALARMS, trials_for
from tbdrun.rare.measurement import LOWEST_PFA
from tbdrun.scenario.scenario import Scenario
from tbdrun.simulation.world import Background

if TYPE_CHECKING:
    from tbdrun.recordings.noise.injection import RecordedBackground

METHODS = ("auto", "direct", "importance")
ALWAYS_COUNTED = 1e-3  # by `auto`
_IMPORTANCE_SAMPLING_COST = 30_000  # ordinary trials that cost as much as a rate by importance sampling
_MOST_UNASKED = 10**7  # trials that `auto` starts when the noise turns out to have no likelihood ratio


class MethodChooser:
    """The rule that chooses between direct Monte Carlo and importance sampling for each false-alarm rate."""

    def __init__(self, method: str, noise_trials: int | None) -> None:
        self.method = method
        self.noise_trials = noise_trials
        self._faults: dict[str, str | None] = {}

    def is_importance_sampled(self, pfa: float, scenario: Scenario, background: Background | None) -> bool:
        """Return whether a rate is importance-sampled, and refuse one that neither method can reach."""
        is_enough = (self.noise_trials or 0) >= trials_for(pfa, scenario.frames, FEWEST_ALARMS)
        if self.method == "direct" or (self.method == "auto" and (pfa >= ALWAYS_COUNTED or is_enough)):
            return False
        if background:
            if self.method == "auto" and pfa >= lowest_rate(background):
                return False
            raise InputError(
                f"A pfa of {pfa:g} cannot be measured by importance sampling in recorded noise, which has no "
                f"likelihood ratio. {what_it_supports(background)} For lower rates, simulate the noise model that "
                "`tbdrun fit` finds."
            )
        counting = 2 * trials_for(pfa, scenario.frames, USUAL_ALARMS)
        may_count = self.method == "auto" and self.noise_trials is None
        if may_count and counting <= _IMPORTANCE_SAMPLING_COST:
            return False
        if pfa < LOWEST_PFA:
            raise InputError(f"A pfa of {pfa:g} is below the lowest that can be measured, {LOWEST_PFA:g}.")
        fault = self._fault(scenario)
        if fault and not (may_count and counting <= _MOST_UNASKED):
            remedy = "Mend the noise model, or ask" if scenario.noise.plugin else "Ask"
            raise InputError(
                f"A pfa of {pfa:g} cannot be measured by importance sampling, because {fault}. {remedy} "
                f"for a higher pfa; --pfa-method direct would take {counting:,} noise-only trials."
            )
        return not fault

    def _fault(self, scenario: Scenario) -> str | None:
        """Return why a user's noise model, or correlated noise, has no usable likelihood ratio, or None."""
        if not (scenario.noise.plugin or scenario.sensor.is_tapered or getattr(scenario.noise, "correlation", None)):
            return None
        from tbdrun.rare.catalogue import why_no_likelihood_ratio  # slow to import

        key = scenario.model_dump_json(include={"noise", "sensor"})
        if key not in self._faults:
            self._faults[key] = why_no_likelihood_ratio(scenario)
        return self._faults[key]


def lowest_rate(background: Background) -> float:
    """Return the lowest pfa that a recording supports, rounded up to two digits.

    More trials only show the same frames again, so the recording itself has to hold the alarms.
    """
    rate = min(FEWEST_ALARMS / _frames(background), 1)
    step = 10.0 ** (math.floor(math.log10(rate)) - 1)
    return float(f"{math.ceil(rate / step - 1e-9) * step:.2g}")


def what_it_supports(background: Background) -> str:
    """Return a sentence that states the recording's `lowest_rate`."""
    return (
        f"The lowest rate that the recording's {_frames(background):,} frames support is {lowest_rate(background):g}, "
        f"at which they hold {FEWEST_ALARMS} false alarms."
    )


def _frames(background: Background) -> int:
    return len(cast("RecordedBackground", background).whole.frames)
