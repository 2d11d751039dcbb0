"""Whether a stored trial comes out the same when it is run again."""

import numpy as np

from tbdrun.arrays import Array
from tbdrun.simulation.world import Kind
from tbdrun.store.store import Store

_TOLERANCE = 1e-4  # for the last bits of another processor, where no resampling magnifies them


def agree(stored: Array, found: Array) -> bool:
    return stored.shape == found.shape and np.allclose(stored, found, _TOLERANCE, _TOLERANCE, equal_nan=True)


def is_reproduced(store: Store, point: int, kind: Kind, trial: int, label: str, found: dict[str, Array]) -> bool:
    """`found` has some columns of the trial's rows."""
    (stored,) = store.blocks(point, kind, [label], (range(trial, trial + 1),))(list(found))
    return all(agree(stored[name].ravel(), values) for name, values in found.items())
