"""A filter that is one MATLAB function. `tbdrun_serve.m` speaks the protocol of `program` for it."""

import re
import shutil
from pathlib import Path
from typing import Any, Self

from pydantic import Field, model_validator

from tbdrun.filters.shared.external.adapter import ExternalFilter
from tbdrun.filters.shared.external.process import Launch
from tbdrun.filters.shared.external.section import ExternalSpec
from tbdrun.parameters.base import FilePath, failure

# The names come by the environment, so that none of a user's text is evaluated.
_SERVE = "addpath(getenv('TBDRUN_SERVER')); tbdrun_serve"
_OCTAVE_OPTIONS = ("--norc", "--no-history", "--no-window-system", "--quiet", "--eval")
_FUNCTION_NAME = re.compile(r"[A-Za-z]\w*\.m", re.ASCII)
_SETS_LABEL = re.compile(rb"""^[^%#\n]*(\.label\b|['"]label['"])""", re.MULTILINE)
_CODE = ("*.m", "*.p", "*.mex*", "*.oct")
_CODE_FOLDERS = ("", "private/", "[+@]*/**/")


class MatlabFilter(ExternalFilter):
    """Your own filter as a function `[estimate, state] = step(frame, state, model)`, in MATLAB or GNU Octave."""

    class Parameters(ExternalSpec):
        function: FilePath = Field(description="The function's `.m` file, relative to the scenario.")
        interpreter: str | None = Field(
            None,
            description="The program that runs it. Default: `matlab` if it is on the path, and otherwise `octave`.",
        )

        @model_validator(mode="after")
        def _check_files(self) -> Self:
            if not _FUNCTION_NAME.fullmatch(self.function.name):
                raise failure([(("function",), "should be a file NAME.m, whose NAME is that of a MATLAB function")])
            if not self.function.is_file():
                raise failure([(("function",), f"there is no file {self.function}")])
            if not self.executable:
                wanted = self.interpreter or "matlab or octave"
                raise failure([(("interpreter",), f"{wanted} is not on the path; install it, or give its whole path")])
            if self.tracks is None and _SETS_LABEL.search(self.function.read_bytes()):
                vars(self)["tracks"] = "several"
            return self

        @property
        def executable(self) -> Path | None:
            names = [str(Path(self.interpreter).expanduser())] if self.interpreter else ["matlab", "octave"]
            return next((Path(found).absolute() for found in map(shutil.which, names) if found), None)

        @property
        def launch(self) -> Launch:
            executable = self.executable or Path()
            options = ("-batch",) if "matlab" in executable.name.lower() else _OCTAVE_OPTIONS
            environment = (("TBDRUN_SERVER", str(Path(__file__).parent)), ("TBDRUN_FUNCTION", self.function.stem))
            return Launch((str(executable), *options, _SERVE), self.function.parent, environment)

        def code_files(self) -> dict[str, Path]:
            """Return the code that the function can call from its own folder."""
            folder = self.function.parent
            found = (file for inner in _CODE_FOLDERS for name in _CODE for file in folder.glob(inner + name))
            return {file.relative_to(folder).as_posix(): file for file in sorted(found) if file.is_file()}

        def moved_to(self, folder: Path) -> dict[str, Any]:
            return {"function": str(folder / self.function.name)}
