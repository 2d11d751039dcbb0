"""Array type names, and the rows of a state array."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]

# A set of states has one contiguous row for each component and one column for each particle or frame.
STATE_NAMES = ("x", "vx", "y", "vy", "amplitude")
X, VX, Y, VY, AMPLITUDE = range(5)

# The rows of an array of estimates, in the order of filters.Estimate.
SCORE, STATE, SPREAD = 0, slice(1, 6), 7
