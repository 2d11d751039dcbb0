"""The array type, and names for the rows and axes of states, frames and estimates."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Places = tuple[Array, ...]  # where some particles lie in a frame: a contiguous float32 array for each axis

# A set of states has one contiguous row for each component and one column for each particle or frame.
# These common rows come first in every state. They are all that a sensor sees, and all that is estimated and stored.
STATE_NAMES = ("x", "vx", "y", "vy", "amplitude")
STATE_SIZE = len(STATE_NAMES)
X, VX, Y, VY, AMPLITUDE = range(STATE_SIZE)
COMMON = slice(0, STATE_SIZE)
KINEMATIC_SIZE = AMPLITUDE  # the positions and the velocities
KINEMATIC = slice(0, KINEMATIC_SIZE)

ROW, COLUMN, LAYER = range(3)  # the axes of a frame, and so the rows of an array of places; most have no layers
LOW, HIGH = range(2)  # the ends of a range

# The rows of an array of estimates, in the order of filters.Estimate.
SCORE = 0
STATE = slice(1, 1 + STATE_SIZE)
ESS = 1 + STATE_SIZE
SPREAD = ESS + 1
ESTIMATE_SIZE = SPREAD + 1


class StateLayout(NamedTuple):
    """The rows of a particle: the common ones, and then those that a motion or a filter adds."""

    names: tuple[str, ...] = STATE_NAMES

    @property
    def size(self) -> int:
        return len(self.names)

    def row(self, name: str) -> int:
        return self.names.index(name)

    def extended(self, *names: str) -> "StateLayout":
        return StateLayout((*self.names, *names))


class FrameLayout(NamedTuple):
    """A frame as the models hold it. An axis that the scenario's `cells` leave out comes first, with one cell."""

    axis_names: tuple[str, ...]
    shape: tuple[int, ...]

    @property
    def axes(self) -> int:
        return len(self.axis_names)


def zero_filled(states: Array) -> Array:
    """A copy of states with 0 for the components that the sensor or the filter does not have, which are NaN.

    `x` is left as it is, so that a state that is missing altogether stays so.
    """
    filled: Array = np.nan_to_num(states)
    filled[X] = states[X]
    return filled
