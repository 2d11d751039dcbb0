"""The blurs of `marginal_pf` that were asked for and have no effect. The whole model decides, so it is no error."""

from collections.abc import Callable
from contextlib import suppress

from tbdrun.filters import build_filter
from tbdrun.filters.marginal_pf import MarginalFilter
from tbdrun.filters.shared.carried import Blurs
from tbdrun.scenario.scenario import Scenario

_IS_USED: dict[str, Callable[[Blurs], bool]] = {
    "amplitude_blur": lambda blurs: blurs.amplitude is not None,
    "place_blur": lambda blurs: blurs.place > 0,
    "path_blur": lambda blurs: blurs.path > 0 and not blurs.place,
}


def warning_of_idle_keys(scenario: Scenario, label: str) -> str | None:
    spec = scenario.filters[label]
    if spec.part_class is not MarginalFilter:
        return None
    asked = [key for key in _IS_USED if getattr(spec, key)]
    if not asked:
        return None
    idle = []
    with suppress(Exception):  # a real trial will meet the same fault, and name it
        built = build_filter(scenario, label)
        assert isinstance(built, MarginalFilter)
        idle = [key for key in asked if not _IS_USED[key](built.carried.blurs)]
    return f"{label}: {' and '.join(idle)} cannot be used with this model, and had no effect." if idle else None
