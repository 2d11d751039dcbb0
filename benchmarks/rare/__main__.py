"""python -m benchmarks.rare [PART ...]. Without a part, all but `recount` run, which takes about an hour of CPU."""

import sys

from benchmarks.rare import closed_forms, cost, counts, figure, narrow

PARTS = {
    "coverage": closed_forms.coverage,
    "narrow": narrow.main,
    "fooled": closed_forms.fooled,
    "counts": counts.compare,
    "cost": cost.main,
    "figure": figure.main,
    "recount": counts.recount,
}

if __name__ == "__main__":
    for name in sys.argv[1:] or [name for name in PARTS if name != "recount"]:
        PARTS[name]()
