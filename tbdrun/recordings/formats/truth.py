"""The true track of a recording, from a CSV file."""

import math
import re
from pathlib import Path

import numpy as np

from tbdrun.arrays import Array
from tbdrun.errors import InputError
from tbdrun.parameters.spelling import normal_word
from tbdrun.recordings.formats.text_tables import Table, is_comment, read_table

_LIMIT_BYTES = 64 * 2**20
_SYNONYMS = {"frame_number": "frame", "frame_index": "frame", "column": "x", "col": "x", "row": "y"}
_FLAGS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False, "": False}


def read_truth(path: Path, components: tuple[str, ...], frame_count: int) -> dict[str, Array]:
    """Each of `components`, and of `vx` and `vy` if given, in every frame; NaN where there is no target."""
    table = read_table(path, _LIMIT_BYTES)
    start, names = _header(table, ("frame", *components))
    velocities = [f"v{name}" for name in components if f"v{name}" in names]
    truth = {name: np.full(frame_count, np.nan) for name in (*components, *velocities)}
    header = table.rows[start].fields
    lines: dict[int, int] = {}
    for line, fields in table.rows[start + 1 :]:
        is_units = line == table.rows[start + 1].line and not re.search(r"\d", "".join(fields))
        if is_comment(fields) or is_units or fields == header:
            continue
        where = f"{path}, line {line}"
        if any(fields[len(names) :]):
            raise InputError(
                f"{where}: has {len(fields)} values under {len(names)} column names. "
                "With decimal commas, separate the columns with semicolons."
            )
        row = dict.fromkeys(names, "") | dict(zip(names, fields, strict=False))
        if not row["frame"]:
            raise InputError(f"{where}: has no frame number.")
        frame = _frame(where, table.number(line, row["frame"]), frame_count)
        if lines.setdefault(frame, line) != line:
            raise InputError(f"{where}: frame {frame} is also on line {lines[frame]}. Keep one target.")
        flag = row.get("present", "1").lower().removesuffix(".0")
        if flag not in _FLAGS:
            raise InputError(f"{where}: present should be 1 or 0, not {flag!r:.60}.")
        if not _FLAGS[flag]:
            continue
        values = {name: table.number(line, row[name]) for name in truth}
        lacking = [name for name in components if not math.isfinite(values[name])]
        if lacking and ("present" in row or not all(math.isnan(values[name]) for name in components)):
            raise InputError(f"{where}: {lacking[0]} has no value. Give the whole position, or none of it.")
        for name, value in values.items():
            truth[name][frame] = value
    if not lines:
        raise InputError(f"{path}: has no rows below its header.")
    return truth


def _header(table: Table, required: tuple[str, ...]) -> tuple[int, list[str]]:
    for number, (line, fields) in enumerate(table.rows):
        names = [_column_name(field) for field in fields if field != "#" or len(fields) == len(table.rows[-1].fields)]
        if set(required) <= set(names):
            if twice := [name for name in required if names.count(name) > 1]:
                raise InputError(f"{table.path}, line {line}: has two columns for {twice[0]}. Keep one.")
            return number, names
    line, fields = max(table.rows[:10], key=lambda row: sum(map(bool, row.fields)))
    raise InputError(
        f"{table.path}, line {line}: needs a header with the columns {', '.join(required)}; "
        f"found {', '.join(fields):.100}."
    )


def _column_name(text: str) -> str:
    """`# Frame`, `X (px)` and `true_x` are `frame`, `x` and `x`."""
    word = normal_word(re.sub(r"[(\[].*|^#", "", text)).removeprefix("true_")
    return _SYNONYMS.get(word, word)


def _frame(where: str, number: float, frame_count: int) -> int:
    if not number.is_integer():
        raise InputError(f"{where}: the frame should be a whole number, not {number:g}.")
    if not 0 <= number < frame_count:
        raise InputError(f"{where}: there is no frame {number:.0f}. Frames count from 0 to {frame_count - 1}.")
    return int(number)
