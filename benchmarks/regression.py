"""Short runs of the bundled scenarios, compared with results/reference/regression. --store renews those.

Name scenarios to run only those. A row or a metric that only one side has fails too, since it was not checked.
"""

import shutil
import sys

import tbdrun
from benchmarks.common import REFERENCE, ROOT, without_pictures
from tbdrun.report.tables import comparison_table, markdown
from tbdrun.scenario.bundled import bundled

TRIALS = {"sar": 400, "birth-proposals": 200, "lattice": 400, "lattice-k": 600, "range-doppler": 200}
TRIALS |= dict.fromkeys(("radar", "manoeuvre", "sea-clutter", "crossing", "survey", "search-radar"), 40)


def faults(stored, fresh):
    """Return what got worse from the stored folder to the fresh one, and what could not be compared."""
    comparison = tbdrun.compare(stored, fresh)
    worse = comparison[comparison["verdict"] == "regression"]
    return [*comparison.attrs["notes"], *([markdown(comparison_table(worse))] if len(worse) else [])]


def main():
    failed = []
    for name in [word for word in sys.argv[1:] if word != "--store"] or bundled():
        out = ROOT / "results" / "regression" / name
        stored = REFERENCE / "regression" / name
        with without_pictures():
            tbdrun.roc(name, trials=TRIALS.get(name, 100), out=out, overwrite=True, progress=True)
        if "--store" in sys.argv:
            stored.mkdir(parents=True, exist_ok=True)
            for file in ("run.json", "summary.parquet"):  # all that compare reads
                shutil.copy(out / file, stored)
        elif found := faults(stored, out):
            print("\n".join([f"{name}:", *found]), flush=True)
            failed.append(name)
    if failed:
        sys.exit(f"These differ from their references: {', '.join(failed)}")


if __name__ == "__main__":
    main()
