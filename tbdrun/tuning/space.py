"""The search space of a filter: its keys, each with a list of values, and the scenario that a candidate makes."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np

from tbdrun.errors import InputError
from tbdrun.parameters import limits
from tbdrun.parameters.spelling import entry, normal_word
from tbdrun.resume.varied_keys import filter_of
from tbdrun.scenario.reader import load_scenario
from tbdrun.scenario.scenario import Scenario, follows_snr

ASSUMED_SNR = "assume.snr_db"
Keys = dict[str, Any]  # values by dotted key, within a filter's section
Space = dict[str, list[Any]]  # the values of each key; neighbours in a list are alike

_STEPS = 20  # into which a range is cut
_LOGARITHMIC = 20  # the ratio of its ends from which a range is cut evenly in the logarithm
_SNR_OFFSETS = np.arange(-7, 3.1, 0.5)  # in dB from the SNR that the filter needs as given
_PARTICLE_FACTORS = 2.0 ** np.arange(-6, 4)


def candidate_scenario(scenario: Scenario, label: str, keys: Keys) -> Scenario:
    """Return the scenario with this filter alone, and these keys in its section."""
    return load_scenario(scenario, settings_of(scenario, label, keys), [label])


def settings_of(scenario: Scenario, label: str, keys: Keys) -> dict[str, Any]:
    """Return a candidate's keys as overrides. An assumed range of SNRs keeps its width, about the new centre."""
    settings = dict(keys)
    assumed = scenario.belief(label).snr_db
    if ASSUMED_SNR in keys and isinstance(assumed, tuple) and isinstance(keys[ASSUMED_SNR], Real):
        half_width = (assumed[1] - assumed[0]) / 2
        settings[ASSUMED_SNR] = [keys[ASSUMED_SNR] - half_width, keys[ASSUMED_SNR] + half_width]
    return {f"filters.{label}.{key}": value for key, value in settings.items()}


def assumed_snr(scenario: Scenario, label: str, snr_db: float) -> float:
    """Return the centre of what a filter assumes of the SNR, when the true one is this."""
    return round(float(np.mean(scenario.model_copy(update={"snr_db": snr_db}).belief(label).snr_db)), 2)


def given_value(scenario: Scenario, label: str, key: str) -> Any:
    """Return the value that a key has in the scenario as given, or None if it is left to the filter."""
    first, *path = key.split(".")
    value: Any = scenario.belief(label) if first == "assume" else getattr(scenario.filters[label], first, None)
    for name in path:
        value = entry(value, name) if isinstance(value, dict) else getattr(value, name, None)
    return list(value) if isinstance(value, tuple) else value


def asked_spaces(scenario: Scenario, asked: Mapping[str, Any]) -> dict[str, Space]:
    """Return the values that `--key` gives each filter. A key with no label goes to every filter that takes it."""
    spaces: dict[str, Space] = {label: {} for label in scenario.filters}
    for name, values in asked.items():
        owner = filter_of(name, [*scenario.filters, "*"])
        key = ".".join(map(normal_word, name.removeprefix(f"filters.{owner}.").split(".")))
        if key.partition(".")[0] in ("threshold", "type"):
            raise InputError(f"--key {name}: cannot be searched. The threshold follows from the false-alarm rate.")
        refusals = []
        labels = [owner] if owner in scenario.filters else list(scenario.filters)
        for label in labels:
            try:
                if key.startswith("parameters.") and given_value(scenario, label, key) is None:
                    raise InputError(f"{label} has no {key}; give it a first value in the scenario.")
                spaces[label][key] = _accepted(scenario, label, key, values, is_strict=True)
            except InputError as error:
                refusals.append(error)
        if len(refusals) == len(labels):
            raise InputError(f"--key {name}: should be a key of a filter, or of its `assume`. {refusals[0]}")
    return spaces


def search_space(scenario: Scenario, label: str, asked: Space, snr_db: float, has_cpu_limit: bool) -> Space:
    """Return a filter's usual keys and those `asked` for. `snr_db` is the SNR that it needs as given."""
    spec = scenario.filters[label]
    usual = dict(spec.part_class.tuning_keys)
    if spec.uses_snr:
        centre = assumed_snr(scenario, label, snr_db) if follows_snr(scenario, label) else snr_db
        snrs = round(2 * centre) / 2 + _SNR_OFFSETS
        usual[ASSUMED_SNR] = snrs[(snrs >= limits.LOWEST_SNR_DB) & (snrs <= limits.HIGHEST_SNR_DB)].tolist()
    for key in ("particles", "birth_particles") if has_cpu_limit else ():
        if isinstance(count := getattr(spec, key, None), int):
            usual[key] = sorted({max(round(count * factor), 1) for factor in _PARTICLE_FACTORS})
    space = {}
    for key, values in usual.items():
        given = given_value(scenario, label, key)
        space[key] = _accepted(scenario, label, key, values, is_strict=False)
        if not space[key] and spec.plugin and key != ASSUMED_SNR:
            raise InputError(
                f"{label}: its tuning_keys list {key}, which is no key of it, or takes none of those values."
            )
        is_alike = all(isinstance(value, list) == isinstance(given, list) for value in space[key])
        if key != ASSUMED_SNR and is_ordered([*space[key], given]) and is_alike and given not in space[key]:
            space[key] = sorted([*space[key], given])
    return {key: values for key, values in space.items() if len(values) > 1} | asked


def is_ordered(values: Sequence[Any]) -> bool:
    """Return whether the values have an order, as numbers and lists of them do."""
    return all(isinstance(value, Real | list) and not isinstance(value, bool) for value in values)


def is_at_an_open_end(scenario: Scenario, label: str, key: str, values: list[Any], best: Any) -> bool:
    """Return whether the best value is the first or last of some numbers, and the filter would take one beyond it."""
    if len(values) < 2 or not is_ordered(values) or isinstance(best, list) or best not in (min(values), max(values)):
        return False
    step = 1 if isinstance(best, int) else abs(best) / 100 or 1e-6
    return _is_accepted(scenario, label, key, best + step if best == max(values) else best - step)


def _accepted(scenario: Scenario, label: str, key: str, values: Any, is_strict: bool) -> list[Any]:
    """Return the values of a list, or the steps of a range (low, high), that the filter takes for a key.

    If `is_strict`, a listed value or an end that it does not take raises `InputError`.
    """
    is_range = isinstance(values, tuple) and len(values) == 2 and all(isinstance(end, Real) for end in values)
    if not (isinstance(values, list | tuple) and values) or (is_range and not values[0] < values[1]):
        raise InputError(f"{key}: should have a list of values, or a range from a low end to a high one.")
    for value in values if is_strict else ():
        candidate_scenario(scenario, label, {key: value})
    if is_range:
        low, high = values
        is_whole = low == int(low) and not _is_accepted(scenario, label, key, low + min(high - low, 1) / 2)
        if key.startswith("parameters."):  # a program declares no types
            is_whole = low == int(low) and high - low > 1 and type(given_value(scenario, label, key)) is int
        values = _steps(low, high, is_whole)
    accepted = [_as_read(scenario, label, key, value) for value in values if _is_accepted(scenario, label, key, value)]
    return sorted(set(accepted)) if all(type(value) in (int, float) for value in accepted) else accepted


def _as_read(scenario: Scenario, label: str, key: str, value: Any) -> Any:
    """Return a value as the filter understands it, so that the text "0.5" is a number. A section stays as it is."""
    read = given_value(load_scenario(scenario, {f"filters.{label}.{key}": value}, [label]), label, key)
    return read if isinstance(read, Real | str | list) else value


def _is_accepted(scenario: Scenario, label: str, key: str, value: Any) -> bool:
    with suppress(InputError):
        candidate_scenario(scenario, label, {key: value})
        return True
    return False


def _steps(low: float, high: float, is_whole: bool) -> list[Any]:
    """Return round values from one end of a range to the other."""
    if low > 0 and high / low >= _LOGARITHMIC:
        inner = [float(f"{value:.2g}") for value in np.geomspace(low, high, _STEPS + 1)[1:-1]]
    else:
        decimals = 1 - math.floor(math.log10((high - low) / _STEPS))
        inner = np.linspace(low, high, _STEPS + 1)[1:-1].round(decimals).tolist()
    return list(map(round if is_whole else float, [low, *inner, high]))
