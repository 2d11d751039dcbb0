"""A table as LaTeX that needs no package, with users' text kept as text."""

import textwrap
import unicodedata
from collections.abc import Sequence

from tbdrun.report.tables import TextTable

_SPECIAL = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{character: f"${character}$" for character in "<>|"},
    "\\": r"$\backslash$",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "`": r"\`{}",
    '"': r"\texttt{\char34}",
    "-": "-{}",  # two would join into a dash
    "±": r"$\pm$",
    "²": "$^2$",
    "…": r"\ldots{}",
}
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma sigma tau upsilon"
_GREEK += " phi chi psi omega"
_SPECIAL |= {chr(0x3B1 + number): f"$\\{name}$" for number, name in enumerate(_GREEK.split()) if name != "o"}
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327", "`'^~=u.\"rHvc", strict=True)
)
_LETTERS = {"ß": "ss", "ø": "o", "Ø": "O", "æ": "ae", "Æ": "AE", "ł": "l", "Ł": "L"}
_HEADER_WIDTH = 13  # characters on a line
_CELL_WIDTH = 26


def escaped(text: str) -> str:
    """Return LaTeX that prints the text. A character that pdfLaTeX lacks is given by its code point."""
    return "".join(map(_character, unicodedata.normalize("NFC", " ".join(text.split()))))


def _character(character: str) -> str:
    if character in _SPECIAL:
        return _SPECIAL[character]
    if character in _LETTERS:
        return f"\\{_LETTERS[character]}{{}}"
    if character.isascii() and character.isprintable():
        return character
    base, *marks = list(unicodedata.normalize("NFD", character))
    if base.isascii() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    return f"[U+{ord(character):04X}]"


def latex_table(table: TextTable, name: str, remarks: Sequence[str]) -> str:
    """Return a float for `\\input`, as wide as the page, with the remarks below it."""

    def line(cells: list[str], width: int, baseline: str) -> str:
        sides = "l" + "r" * (len(cells) - 1)
        return " & ".join(_cell(cell, width, baseline, side) for cell, side in zip(cells, sides, strict=True)) + r" \\"

    lines = [
        r"\begin{table*}",
        r"\centering",
        rf"\caption{{{escaped(f'{name}: {table.title}')}.}}",
        r"\footnotesize\setlength{\tabcolsep}{4pt}",
        rf"\begin{{tabular}}{{l{'r' * (len(table.header) - 1)}}}",
        r"\hline",
        line(table.header, _HEADER_WIDTH, "b"),
        r"\hline",
        *(line(row, _CELL_WIDTH, "t") for row in table.rows),
        r"\hline",
        r"\end{tabular}",
        *[rf"\par\smallskip\parbox{{0.95\linewidth}}{{{escaped(' '.join(remarks))}}}"] * bool(remarks),
        r"\end{table*}",
    ]
    return "\n".join(lines) + "\n"


def _cell(text: str, width: int, baseline: str, side: str) -> str:
    """Return a cell in braces, since a row that began with [ or * would be read as an option of the line break."""
    lines = [f"{{{escaped(line)}}}" for part in text.splitlines() for line in textwrap.wrap(part, width)]
    if len(lines) < 2:
        return "".join(lines)
    return rf"\begin{{tabular}}[{baseline}]{{@{{}}{side}@{{}}}}" + r"\\".join(lines) + r"\end{tabular}"
