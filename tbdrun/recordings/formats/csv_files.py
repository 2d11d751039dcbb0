"""A text matrix with one row for each frame and one column for each cell."""

import re
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from tbdrun.errors import InputError
from tbdrun.recordings.formats.stored import Stored
from tbdrun.recordings.formats.text_tables import Table, is_comment, read_table

_LIMIT_BYTES = 256 * 2**20
_INDEX_NAMES = frozenset({"", "frame", "index", "scan", "t", "time", "timestamp"})
_STARTS_AS_NUMBER = re.compile(r"\(?[-+\N{MINUS SIGN}]?([.,]?\d|nan$|inf$)", re.IGNORECASE)
_SHORTEST_COUNT = 4  # a shorter run of 0, 1, 2 could well be data


def open_csv(path: Path, resources: ExitStack) -> list[Stored]:
    table = read_table(path, _LIMIT_BYTES)
    rows = [row for row in table.rows if not is_comment(row.fields)]
    start = next((number for number, (_, fields) in enumerate(rows) if _is_data(fields)), None)
    if start is None:
        raise InputError(f"{path}: has no row of numbers.")
    header = rows[start - 1].fields if start else []
    rows = rows[start:]
    width = len(rows[0].fields)
    for line, fields in rows:
        if len(fields) != width:
            raise InputError(
                f"{path}, line {line}: has {len(fields)} values, and line {rows[0].line} has {width}. "
                "Every frame needs the same number of cells; is the file truncated?"
            )
    named_index = len(header) == width and any(header[1:]) and header[0].lower() in _INDEX_NAMES
    first = int(named_index or _counts_up([fields[0] for _, fields in rows]))
    while width > first and not any([*header[width - 1 : width], *(row[width - 1] for _, row in rows)]):
        width -= 1
    values = np.array([[_value(table, line, text) for text in fields[first:width]] for line, fields in rows])
    return [Stored.of(path.stem, values)]


def _is_data(fields: list[str]) -> bool:
    """Titles and headers are words, or the column numbers that pandas writes."""
    filled = [field for field in fields if field]
    numbers = sum(bool(_STARTS_AS_NUMBER.match(field)) for field in filled)
    column_numbers = _counts_up(filled) or (fields[0].lower() in _INDEX_NAMES and _counts_up(fields[1:]))
    return 2 * numbers > len(filled) and numbers > 1 and not column_numbers


def _counts_up(fields: list[str]) -> bool:
    counts = ([str(start + step) for step in range(len(fields))] for start in (0, 1))
    return len(fields) >= _SHORTEST_COUNT and fields in counts


def _value(table: Table, line: int, text: str) -> float | complex:
    if text.endswith(("i", "j", "j)")):
        try:
            return complex(text.replace(" ", "").replace("i", "j"))
        except ValueError:
            pass
    return table.number(line, text)
