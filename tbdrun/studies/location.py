"""The default names of result folders."""

import hashlib
import json
import re
from pathlib import Path
from typing import Any

from tbdrun.parameters import plugins
from tbdrun.scenario.scenario import Scenario
from tbdrun.studies.plan import Plan

_RESULTS = Path("results")
_ADDED_FILTERS = ("cfar-tuned",)  # that the bundled scenarios lacked in the time of format 1


def default_folder(plan: Plan) -> Path:
    """Named after all that decides scores, but not after which trials, SNRs or varied values are asked for.

    A folder under the name that format 1 gave it comes first.
    """
    scenario = plan.scenario
    data = plan.points[0].digest
    as_released = {label: spec for label, spec in scenario.filters.items() if label not in _ADDED_FILTERS}
    for candidate in (scenario, scenario.model_copy(update={"filters": as_released or scenario.filters})):
        released = folder_named(scenario, format_1_identity(candidate, plan.varied_keys, data)[:8])
        if released.is_dir():
            return released
    settings = _settings(scenario)
    settings.pop("gate", None)
    settings.pop("gospa_cutoff", None)
    settings.get("noise", {}).pop("path", None)
    settings.get("recording", {}).pop("mask_file", None)
    for spec in settings["filters"].values():
        spec.pop("threshold", None)
    return folder_named(scenario, _identity(settings, scenario, plan.varied_keys, data)[:8])


def folder_named(scenario: Scenario, ending: str) -> Path:
    name = re.sub(r"[^\w.-]+", "-", scenario.name).strip("-.")[:50] or "scenario"
    return _RESULTS / f"{name}-{ending}"


def format_1_identity(scenario: Scenario, varied_keys: list[str], data: str | None) -> str:
    """The one hash by which format 1 knew a study. `data` is the digest of its recorded noise."""
    return _identity(_settings(scenario), scenario, varied_keys, data)


def _settings(scenario: Scenario) -> dict[str, Any]:
    """Defaults are left out, so that a key added by a later release changes no name."""
    return scenario.model_dump(mode="json", exclude_defaults=True, exclude={"trials", "snr_db", "python_path"})


def _identity(settings: dict[str, Any], scenario: Scenario, varied_keys: list[str], data: str | None) -> str:
    sources = [plugins.source_file(plugin) for plugin in scenario.plugins().values()]
    code = sorted(hashlib.sha256(file.read_bytes()).hexdigest() for file in sources if file)
    if any(key.startswith(("recording", "noise")) for key in varied_keys):
        data = None
    content = [settings, list(scenario.filters), sorted(varied_keys), code, data]
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
