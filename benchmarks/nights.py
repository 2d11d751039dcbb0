"""`survey` on a grid of synthetic nights with one mover each; fills in a table of docs/measurements/recordings.md."""

import cmath
import itertools

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from benchmarks.common import publish, table
from tests.recordings.nights import Night

GRID = {
    "Frames": (4, 8, 24, 100),
    "Cells a frame": (0.2, 1, 4, 15),
    "Peak, sigma": (5, 30, 300),
    "Mount follows": ("stars", "mover"),
    "Sky": ("clear", "cloudy"),
}
SIZE = 160
DEFAULT_MAX_SPEED = 1.5


def outcome(seed, count, speed, peak, mount, sky):
    random = np.random.default_rng([1, seed])
    night = Night(
        count,
        peak,
        cmath.rect(speed, random.uniform(0, 2 * np.pi)),
        random.uniform(1.0, 1.8),
        SIZE,
        mount == "mover",
        transparency=random.uniform(0.3, 1, count) if sky == "cloudy" else 1.0,
        drift=random.normal(0, 0.5, (count, 2)) @ [1, 1j],
        seed=seed,
    )
    tables, notes = night.surveyed(assume__max_speed=max(DEFAULT_MAX_SPEED, 1.3 * speed))
    held = night.held(tables)
    is_one = held["label"].nunique() == 1 and 2 * len(held) >= night.is_in_view.sum()
    is_warned = any(note.startswith("Warning") for note in notes)
    others = len(set(tables.listed["label"]) - set(held["label"]))
    return {"One track": is_one, "Else warned": is_warned and not is_one, "Other tracks": others}


def main():
    cases = list(itertools.product(*GRID.values()))
    found = pd.DataFrame(Parallel(-1)(delayed(outcome)(seed, *case) for seed, case in enumerate(cases)))
    grid = pd.DataFrame(cases, columns=list(GRID))
    print(grid.join(found)[~found["One track"] | (found["Other tracks"] > 0)].to_string())
    rows = [("All", len(found), *found.sum())]
    for name, values in GRID.items():
        rows += [(f"{name}: {one}", sum(grid[name] == one), *found[grid[name] == one].sum()) for one in values]
    publish("recordings.md", "grid", table(("", "Nights", *found), rows))


if __name__ == "__main__":
    main()
