"""What the benchmark scripts share."""

import json
import re
from pathlib import Path

import tbdrun
from tbdrun.experiment.manifest import environment
from tbdrun.report.tables import TextTable, markdown

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT / "results" / "reference"


def table(header, rows):
    return markdown(TextTable("", list(header), [[str(cell) for cell in row] for row in rows]))


def hardware():
    versions, machine = environment().values()
    packages = ", ".join(f"{name} {versions[name]}" for name in ("python", "numba", "numpy"))
    return f"{machine['processor']}, {machine['cores']} cores; {packages}"


def publish(page, name, text):
    """Print `text`, and put it between the markers of this name in a docs page."""
    print(f"\n{name}\n{text}", flush=True)
    path = ROOT / "docs" / page
    pattern = re.compile(rf"(<!-- begin {name} -->\n).*?(<!-- end {name} -->)", re.DOTALL)
    updated, found = pattern.subn(lambda match: f"{match[1]}{text.rstrip()}\n{match[2]}", path.read_text("utf-8"))
    if found != 1:
        raise SystemExit(f"{path} should have one block named {name}")
    path.write_text(updated, "utf-8")


def study(name, scenario, snrs=None, keep=None, **options):
    """A sweep into results/NAME, which a second run resumes. `keep` names a CSV for its summary."""
    results = tbdrun.sweep(scenario, snrs, out=ROOT / "results" / name, progress=True, **options)
    if keep:
        (REFERENCE / keep).parent.mkdir(parents=True, exist_ok=True)
        results.summary.to_csv(REFERENCE / keep, index=False, float_format="%.5g")
    return results


def row(frame, **where):
    """The one row of a table with these values."""
    for column, value in where.items():
        frame = frame[frame[column] == value]
    if len(frame) != 1:
        raise LookupError(f"{len(frame)} rows have {json.dumps(where)}")
    return frame.iloc[0]
