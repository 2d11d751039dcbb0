"""The straight paths that a search covers.

A path is (4,): its position at the batch's middle time, in cells, and its velocity in cells for each unit of time.
Both are given across and then along the search's rows. Those are the frame's rows in an image. On a range-Doppler map
they are its columns, so that the axis on which a target moves lies along memory.
"""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from tbdrun.arrays import COLUMN, KINEMATIC, STATE_SIZE, VX, VY, Array
from tbdrun.models.model import Model

ACROSS, ALONG = range(2)
POSITION, VELOCITY = slice(0, 2), slice(2, 4)
_VELOCITY_STEP = 2.4  # PSF sigmas over the batch
_LEAST_SIGMA = 0.95  # in steps of the grid, which is finer than the cells for a narrower PSF
_MOST_OVERSAMPLING = 4


class PathSpace:
    """The paths of a model over a batch at `times`, and the grid on which they are first searched.

    Any path whose velocity is allowed, and that is in the frame for a quarter of the batch, lies between `low` and
    `high` (4,). Of the four, only the coordinates in `free` (4, free) can be varied apart.
    """

    def __init__(self, model: Model, psf_sigmas: Array, times: Array) -> None:
        self.model = model
        self.is_image = model.sensor.cells_are_position
        order = slice(None, None, 1 if self.is_image else -1)
        self.shape = np.array(model.sensor.shape)[order]
        self.periods = model.frame.periods[order]
        self.psf_sigmas = psf_sigmas[order].astype(float)
        self.span = float(times[-1] - times[0])
        self.times = times - (times[0] + times[-1]) / 2
        is_axis = self.shape > 1
        self.oversampling = np.where(is_axis, np.ceil(_LEAST_SIGMA / self.psf_sigmas), 1).astype(int)
        self.oversampling = self.oversampling.clip(max=_MOST_OVERSAMPLING)
        self.velocity_steps = _VELOCITY_STEP * self.psf_sigmas / (self.span or 1)

        if self.is_image:
            speeds = is_axis * model.max_speed * (self.span > 0)
            self.free = np.eye(4)[:, np.r_[is_axis, speeds > 0]]
        else:
            sensor = model.sensor.parameters
            self.rate_per_bin = sensor.doppler_cell / sensor.range_cell
            speeds = np.array([0, model.max_speed / sensor.range_cell])
            self.free = np.array([[1, 0], [0, 1], [0, 0], [self.rate_per_bin, 0]])
        margins = np.minimum(speeds * self.span / 4, self.shape / 2) * (self.periods == 0)
        self.low = np.r_[-margins - 0.5 * is_axis, -speeds]
        self.high = np.r_[self.shape - 1 + margins + 0.5 * is_axis, speeds]
        if not self.is_image:
            self.low[ACROSS], self.high[ACROSS] = model.birth_low[COLUMN], model.birth_high[COLUMN]

    @cached_property
    def grid(self) -> list[range]:
        """The steps of the grid on each of the four coordinates. On a range-Doppler map the last follows the first."""
        firsts = np.ceil(self.low[POSITION] * self.oversampling + 1e-6 * (self.periods > 0)).astype(int)
        lasts = np.maximum(np.floor(self.high[POSITION] * self.oversampling).astype(int), firsts)
        reaches = np.ceil(self.high[VELOCITY] / self.velocity_steps - 0.5).astype(int).clip(0).tolist()
        if not self.is_image:
            bin_rate = abs(self.rate_per_bin) / self.oversampling[ACROSS] * (self.span > 0)
            reaches = [0, max(math.ceil(bin_rate / self.velocity_steps[ALONG] / 2 - 0.5), 0)]
        return [*map(range, firsts, lasts + 1), *(range(-reach, reach + 1) for reach in reaches)]

    @property
    def count(self) -> float:
        """The number of paths on the grid."""
        return math.prod(map(float, map(len, self.grid)))

    def mean_velocity(self, across: Array | float) -> Array:
        """Return the velocities (..., 2) about which those of the paths at these positions lie."""
        rates = 0 if self.is_image else self.rate_per_bin * (across - self.model.sensor.zero)  # type: ignore[attr-defined]
        return np.stack(np.broadcast_arrays(0.0 * across, rates), axis=-1)

    def allowed(self, paths: Array) -> Array:
        """Return the paths (m, 4), with any speed that is too high brought back."""
        paths = paths.copy()
        if self.is_image:
            paths[:, VELOCITY] = paths[:, VELOCITY].clip(self.low[VELOCITY], self.high[VELOCITY])
        else:
            paths[:, ACROSS] = paths[:, ACROSS].clip(self.low[ACROSS], self.high[ACROSS])
            paths[:, VELOCITY] = self.mean_velocity(paths[:, ACROSS])
        return paths

    def positions(self, paths: Array) -> Array:
        """Return the positions of paths (..., 4) in each frame, as (..., frames, 2)."""
        return np.asarray(paths[..., None, POSITION] + paths[..., None, VELOCITY] * self.times[:, None])

    def is_in_frame(self, positions: Array) -> Array:
        """Return whether each of the positions (..., 2) lies in the frame."""
        is_inside = (self.periods > 0) | (np.abs(positions - (self.shape - 1) / 2) <= self.shape / 2)
        return np.asarray(is_inside.all(axis=-1))

    def cells(self, path: Array, times: Array | float) -> Array:
        """Return a path's positions in the frame (axes, n) at these times from the middle."""
        positions = path[POSITION, None] + path[VELOCITY, None] * times
        return np.asarray(positions if self.is_image else positions[::-1])

    def states(self, path: Array, span: slice) -> Iterator[tuple[int, list[float]]]:
        """Yield the number and the x, vx, y and vy of each of these frames in which a path lies in the frame."""
        numbers = np.arange(self.times.size)[span][self.is_in_frame(self.positions(path))[span]]
        return zip(numbers.tolist(), self._states(path, self.times[numbers])[KINEMATIC].T.tolist(), strict=True)

    def is_fast_enough(self, path: Array) -> bool:
        """Return whether a path is not below the assumed least speed. One frame of an image does not show that."""
        speed = np.linalg.norm(self._states(path, np.zeros(1))[[VX, VY]])
        return bool(speed >= self.model.min_speed) or (self.is_image and not self.span)

    def _states(self, path: Array, times: Array) -> Array:
        states = np.zeros((STATE_SIZE, times.size))
        self.model.sensor.place(states, self.cells(path, times))
        if self.is_image:
            states[[VY, VX]] = path[VELOCITY, None]
        return states
