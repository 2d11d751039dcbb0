"""Sensor, noise, motion and the prior of a newborn target, put together."""

import numpy as np

from tbdrun.arrays import AMPLITUDE, VX, VY, Array, X, Y
from tbdrun.models.kernels import motion as kernels
from tbdrun.models.motion import build_motion
from tbdrun.models.noise import build_noise
from tbdrun.models.sensors import build_sensor
from tbdrun.numerics.random import Random
from tbdrun.scenario.scenario import Belief


class Model:
    """A world: the true one for the simulator, and the assumed one for a filter.

    A newborn target is uniform over the cells from `birth_low` to `birth_high`, over ±`max_speed` on each axis,
    and over `amplitudes`, which is (low, high).
    """

    def __init__(self, belief: Belief) -> None:
        self.sensor = build_sensor(belief.sensor)
        self.noise = build_noise(belief.noise, self.sensor.shape, belief.fluctuation)
        self.motion = build_motion(belief.motion, self.sensor.axes, belief.period)
        self.period = belief.period
        self.p_birth, self.p_death, self.p_initial = belief.p_birth, belief.p_death, belief.p_initial
        self.max_speed = belief.max_speed if self.motion.has_velocity else 0.0
        low, high = map(self.noise.amplitude, np.full(2, belief.snr_db))
        self.amplitudes = (low, high)
        self.amplitude_q = belief.amplitude_q
        self.birth_low, self.birth_high = self.sensor.birth_box(self.max_speed)
        self.velocity_rows = [VX, VY][: self.sensor.axes] if self.motion.has_velocity else []

    @property
    def amplitude(self) -> float:
        """The middle of the prior."""
        return sum(self.amplitudes) / 2

    @property
    def missing_rows(self) -> list[int]:
        """The components that this world's state does not have."""
        present = {*[X, Y][: self.sensor.axes], *self.velocity_rows, AMPLITUDE}
        return [row for row in range(5) if row not in present]

    def draw_cells(self, count: int, random: Random) -> Array:
        cells = random.uniform(2, count)
        for axis in (0, 1):
            kernels.stretch(cells[axis], self.birth_low[axis], self.birth_high[axis], cells[axis])
        return cells

    def states_at(self, cells: Array, random: Random, max_speed: float | None = None) -> Array:
        """Newborn states (5, n) that appear at `cells`, with everything else drawn from the prior."""
        count, (low, high) = cells.shape[1], self.amplitudes
        speed = self.max_speed if max_speed is None else max_speed
        states = np.empty((5, count), np.float32)
        for row in self.missing_rows:
            states[row] = 0
        for row in self.velocity_rows:
            kernels.stretch(random.uniform(count), -speed, speed, states[row])
        if high > low:
            kernels.stretch(random.uniform(count), low, high, states[AMPLITUDE])
        else:
            states[AMPLITUDE] = low
        self.sensor.place(states, cells)
        return states

    def draw_states(self, count: int, random: Random) -> Array:
        """Float32 states (5, n) from the prior of a newborn target."""
        return self.states_at(self.draw_cells(count, random), random)

    def advance(self, states: Array, random: Random) -> None:
        """Move float32 states (5, n) on by one frame, in place."""
        self.motion.advance(states, random)
        self.walk_amplitudes(states, random)

    def walk_amplitudes(self, states: Array, random: Random) -> None:
        if self.amplitude_q:
            kernels.reflected_walk(states[AMPLITUDE], random.normal(states.shape[1]), self.amplitude_q**0.5)

    def to_cells(self, states: Array) -> Array:
        """Where float32 states appear, in the layout that the kernels take."""
        return np.ascontiguousarray(self.sensor.to_cells(states), np.float32)
