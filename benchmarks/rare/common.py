"""What the parts share."""

import tbdrun
from benchmarks.common import ROOT, publish

PAGE = "rare-false-alarms.md"


def report(name, *paragraphs):
    """Write a section of the page's measurements, which is added if it is not there."""
    path = ROOT / "docs" / PAGE
    page = path.read_text("utf-8")
    if f"<!-- begin {name} -->" not in page:
        path.write_text(f"{page}\n<!-- begin {name} -->\n<!-- end {name} -->\n", "utf-8")
    publish(PAGE, name, "\n\n".join(paragraph.rstrip() for paragraph in paragraphs))


def point(name, label, pfa):
    """One fresh point by importance sampling in this process, with next to no other trials."""
    out = ROOT / "results" / "rare" / f"{name}-{label}-{pfa:g}"
    options = {"trials": 20, "jobs": 1, "overwrite": True, "progress": True}
    return tbdrun.simulate(name, filters=[label], pfa=pfa, pfa_method="importance", out=out, **options)


def interval(value, low, high):
    return f"{value:.2g} [{low:.2g}, {high:.2g}]"
