"""Short runs of the bundled scenarios, compared with results/reference/regression. --store renews those.

Name scenarios to run only those.
"""

import shutil
import subprocess
import sys

import tbdrun
from benchmarks.common import REFERENCE, ROOT
from tbdrun.scenario.bundled import bundled

TRIALS = {"sar": 400, "birth-proposals": 200, "lattice": 400, "lattice-k": 600, "range-doppler": 200}
TRIALS |= dict.fromkeys(("radar", "manoeuvre", "sea-clutter", "crossing", "survey"), 40)


def main():
    failed = []
    for name in [word for word in sys.argv[1:] if word != "--store"] or bundled():
        out, stored = ROOT / "results" / "regression" / name, REFERENCE / "regression" / name
        tbdrun.roc(name, trials=TRIALS.get(name, 100), out=out, overwrite=True, progress=True)
        if "--store" in sys.argv:
            stored.mkdir(parents=True, exist_ok=True)
            for file in ("run.json", "summary.parquet"):  # all that compare reads
                shutil.copy(out / file, stored)
        elif subprocess.call([sys.executable, "-m", "tbdrun", "compare", stored, out, "--markdown", f"{out}.md"]):
            failed.append(name)
    if failed:
        sys.exit(f"Regressions in: {', '.join(failed)}")


if __name__ == "__main__":
    main()
