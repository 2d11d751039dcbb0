"""The keys that `program` and `matlab` share."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from tbdrun.filters.base import FilterSpec
from tbdrun.filters.shared.external.process import Launch
from tbdrun.filters.shared.external.protocol import value_text
from tbdrun.parameters import plugins
from tbdrun.parameters.limits import Positive
from tbdrun.parameters.spelling import parse_number

_NAME = re.compile(r"[A-Za-z]\w{0,62}", re.ASCII)  # as MATLAB's fields are named
_BOOLEANS = {"true": True, "false": False}


class ExternalSpec(FilterSpec):
    parameters: dict[str, Any] = Field(
        {}, description="Your own keys, which the filter finds in `model.parameters`: numbers, lists of them, or text."
    )
    tracks: Literal["one", "several"] | None = Field(
        None,
        description="Whether it answers with one estimate, or with labelled tracks. Default: `one`, but `several` with "
        "`batch`, and for a MATLAB function whose file sets a field `label`.",
    )
    batch: Annotated[int, Field(ge=1)] | Literal["all"] | None = Field(
        None, description="Makes it a batch filter, which takes this many frames at once, or the trial or recording."
    )
    log_odds: bool = Field(False, description="Whether its score is the log odds of existence.")
    timeout: Positive = Field(60.0, description="Seconds that it may take for a frame, before it counts as hung.")

    @field_validator("parameters")
    @classmethod
    def _read_values(cls, given: dict[str, Any]) -> Any:
        return _typed(given, "")

    @model_validator(mode="after")
    def _check_use(self) -> Self:
        plugins.refuse_if_unwanted(f"a filter of type {self.type}")
        if os.name != "posix":
            raise ValueError(f"{self.type} needs named pipes, as Linux and macOS have them")
        return self

    @property
    def bayesian(self) -> bool:  # type: ignore[override]
        return self.log_odds

    @property
    def is_program(self) -> bool:
        return True

    @property
    def is_multi_track(self) -> bool:
        return self.tracks == "several" or bool(self.batch)

    def batch_frames(self, frames: int) -> int | None:
        return frames if self.batch == "all" else self.batch

    @property
    def launch(self) -> Launch:
        """How the program is started."""
        raise NotImplementedError

    def moved_to(self, folder: Path) -> dict[str, Any]:
        """Return the keys that change when the files are in another folder."""
        raise NotImplementedError


def _typed(value: Any, name: str) -> Any:
    """Return a parameter with the text of the YAML reader turned into numbers and booleans, where it spells them."""
    if isinstance(value, Mapping):
        for key in value:
            if not _NAME.fullmatch(str(key)):
                raise ValueError(f"{key!s:.70} should be a name of letters, digits and _ that begins with a letter")
        return {key: _typed(inner, key) for key, inner in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        value = [_typed(item, name) for item in value]
    elif isinstance(value, str):
        number = parse_number(value, whole=bool(re.fullmatch(r"[-+]?\d+", value.strip())))
        value = _BOOLEANS.get(value.strip().lower(), value) if number is None else number
    if value_text(value) is None:
        raise ValueError(f"{name} should be a number, a list or a table of numbers, or a line of text")
    return value
