"""The files of filters in other languages, for a worker that cannot see those of the machine that sent it."""

import os
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

from tbdrun.scenario.scenario import Scenario

_MOST_BYTES = 2**27  # of a file; a larger one must be on a shared disk
_PLACEHOLDER = Path("/FOLDER")


class ProgramFiles(NamedTuple):
    """The files in a program's folder that decide its answers."""

    folder: Path
    contents: dict[str, bytes]
    keys: dict[str, str]  # of its section, with `_PLACEHOLDER` for the folder

    def is_here(self) -> bool:
        paths = {self.folder / name: data for name, data in self.contents.items()}
        return self.folder.is_dir() and all(
            path.is_file() and path.read_bytes() == data for path, data in paths.items()
        )

    def unpacked(self, kept: list[Any]) -> dict[str, str]:
        """Write the files to a folder that lasts as long as `kept`, and return the keys that lead there."""
        kept.append(scratch := tempfile.TemporaryDirectory(prefix="tbdrun-"))
        for name, data in self.contents.items():
            path = Path(scratch.name, name)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(data)
            path.chmod(0o700)
        return {key: value.replace(str(_PLACEHOLDER), scratch.name, 1) for key, value in self.keys.items()}


def program_files(scenario: Scenario) -> dict[str, ProgramFiles]:
    """Return the files of each filter that is a program."""
    found = {}
    for label, given in scenario.filters.items():
        spec: Any = given
        if spec.is_program:
            folder = spec.launch.folder
            paths = (Path(os.path.normpath(path)) for path in spec.code_files().values())
            own = [path for path in paths if path.is_relative_to(folder) and path.stat().st_size <= _MOST_BYTES]
            contents = {path.relative_to(folder).as_posix(): path.read_bytes() for path in own}
            found[label] = ProgramFiles(folder, contents, spec.moved_to(_PLACEHOLDER))
    return found
