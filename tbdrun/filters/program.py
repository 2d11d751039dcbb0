"""A filter in any language, as an executable that speaks the protocol of docs/reference/protocol.md."""

import os
import shutil
from pathlib import Path
from typing import Any, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from tbdrun.filters.shared.external.adapter import ExternalFilter
from tbdrun.filters.shared.external.process import Launch
from tbdrun.filters.shared.external.section import ExternalSpec
from tbdrun.parameters.base import FilePath, failure


class ProgramFilter(ExternalFilter):
    """Your own filter as an executable, which is sent each frame and answers with its estimate."""

    class Parameters(ExternalSpec):
        command: tuple[str, ...] = Field(
            min_length=1, description="The executable and its arguments. No shell reads them."
        )
        folder: FilePath = Field(
            Path(), description="Where it runs, and its files are. Default: the scenario's folder."
        )

        @field_validator("command", mode="before")
        @classmethod
        def _as_words(cls, command: Any) -> Any:
            words = [command] if isinstance(command, str | Path) else command
            return list(map(str, words)) if isinstance(words, list | tuple) else words

        @model_validator(mode="after")
        def _locate(self, info: ValidationInfo) -> Self:
            if "folder" not in self.model_fields_set:
                context = info.context or {}
                is_overridden = Path(self.command[0]) in context.get("overridden", ())
                vars(self)["folder"] = Path.cwd() if is_overridden else context.get("folder", Path.cwd())
            if not (self.executable and os.access(self.executable, os.X_OK)):
                words = "; give the executable and each argument as items of a list" * (" " in self.command[0])
                raise failure(
                    [
                        (
                            ("command",),
                            f"there is no executable {self.command[0]!r:.80} in {self.folder}, or on the path{words}",
                        )
                    ]
                )
            return self

        @property
        def executable(self) -> Path | None:
            """The file that runs: one in `folder`, or else one on the path."""
            beside = self.folder / Path(self.command[0]).expanduser()
            found = beside if os.path.isfile(beside) else shutil.which(self.command[0])  # noqa: PTH113
            return Path(found).absolute() if found else None

        @property
        def launch(self) -> Launch:
            return Launch((str(self.executable), *self.command[1:]), self.folder)

        def code_files(self) -> dict[str, Path]:
            """Return the executable, and each argument that names a file, such as a script."""
            # `os.path` takes any text, where `Path` may raise.
            named = {word: self.folder / word for word in self.command[1:] if os.path.isfile(self.folder / word)}  # noqa: PTH113
            return {self.command[0]: self.executable or Path(), **named}

        def moved_to(self, folder: Path) -> dict[str, Any]:
            return {"folder": str(folder)}
