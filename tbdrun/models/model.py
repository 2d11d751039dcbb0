"""Sensor, noise, motion and the prior of a newborn target, put together."""

import numpy as np

from tbdrun.arrays import AMPLITUDE, COMMON, HIGH, KINEMATIC_SIZE, LOW, VX, VY, Array, FrameLayout, StateLayout, X, Y
from tbdrun.models.belief import Belief
from tbdrun.models.kernels import prior as kernels
from tbdrun.models.motion import build_motion
from tbdrun.models.noise import build_noise
from tbdrun.models.sensors import build_sensor
from tbdrun.numerics.heap import keep_freed_memory
from tbdrun.numerics.random import Random


class Model:
    """A world: the true one for the simulator, and the assumed one for a filter.

    A newborn target is uniform over the cells from `birth_low` to `birth_high`, over ±`max_speed` on each axis,
    and over `amplitudes`, which is (low, high). `state` names the rows of a particle, and `frame` the axes of a frame.
    """

    def __init__(self, belief: Belief) -> None:
        self.sensor = build_sensor(belief.sensor)
        self.noise = build_noise(belief.noise, self.sensor.shape, belief.fluctuation)
        self.motion = build_motion(belief.motion, self.sensor.axes, belief.period)
        self.state = StateLayout().extended(*self.motion.extra_rows)
        self.frame = FrameLayout(self.sensor.axis_names, self.sensor.shape)
        self.period = belief.period
        self.p_birth = belief.p_birth
        self.p_death = belief.p_death
        self.p_initial = belief.p_initial
        self.max_speed = belief.max_speed if self.motion.has_velocity else 0.0
        low, high = map(self.noise.amplitude, np.full(2, belief.snr_db))
        self.amplitudes = (low, high)
        self.amplitude_q = belief.amplitude_q
        self.birth_low, self.birth_high = self.sensor.birth_box(self.max_speed)
        self.velocity_rows = [VX, VY][: self.sensor.axes] if self.motion.has_velocity else []
        present = sorted({*[X, Y][: self.sensor.axes], *self.velocity_rows})
        self.missing_rows = [row for row in range(KINEMATIC_SIZE) if row not in present]
        amplitude_rows = [AMPLITUDE] if high > low or self.amplitude_q > 0 else []
        # The rows in which one particle can differ from another.
        self.varying_rows = np.array([*present, *amplitude_rows, *map(self.state.row, self.motion.extra_rows)])
        self._box = np.zeros((2, self.state.size))  # the lowest and the highest newborn
        self._box[:, self.velocity_rows] = [[-self.max_speed], [self.max_speed]]
        self._box[:, AMPLITUDE] = self.amplitudes
        keep_freed_memory()

    @property
    def amplitude(self) -> float:
        """The middle of the prior."""
        return sum(self.amplitudes) / 2

    def centred(self, frame: Array) -> Array:
        """The frame as (rows, columns), such that a target's own cell is its brightest."""
        sign, (down, across) = self.sensor.strongest
        image = frame.reshape(self.sensor.shape)
        if down or across:
            rows, columns = image.shape
            padded = np.pad(image, ((abs(down),) * 2, (abs(across),) * 2), constant_values=np.nan)
            image = padded[abs(down) + down :, abs(across) + across :][:rows, :columns].copy()
        return -image if sign < 0 and self.noise.has_phase else image

    def draw_cells(self, count: int, random: Random) -> Array:
        cells = np.empty((self.frame.axes, count), np.float32)
        kernels.fill_box(cells, self.birth_low, self.birth_high, random.lanes)
        return cells

    def states_at(self, cells: Array, random: Random, speed_share: float = 1.0) -> Array:
        """Newborn states (state rows, n) that appear at `cells`, with everything else drawn from the prior."""
        states = np.empty((self.state.size, cells.shape[1]), np.float32)
        box = self._box
        if speed_share != 1:
            box = box.copy()
            box[:, VX] *= speed_share
            box[:, VY] *= speed_share
        kernels.fill_box(states, box[LOW], box[HIGH], random.lanes)
        self.sensor.place(states[COMMON], cells)
        return states

    def draw_states(self, count: int, random: Random) -> Array:
        """Float32 states (state rows, n) from the prior of a newborn target."""
        return self.states_at(self.draw_cells(count, random), random)

    def advance(self, states: Array, random: Random) -> None:
        """Move float32 states (state rows, n) on by one frame, in place."""
        self.motion.advance(states, random)
        self.walk_amplitudes(states, random)

    def walk_amplitudes(self, states: Array, random: Random) -> None:
        if self.amplitude_q:
            kernels.reflected_walk(states[AMPLITUDE], self.amplitude_q**0.5, random.lanes)
