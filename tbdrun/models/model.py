"""The state-space model: sensor, noise, motion and the birth density, put together."""

import math
from functools import cached_property, reduce

import numpy as np

from tbdrun.arrays import (
    AMPLITUDE,
    COMMON,
    HIGH,
    KINEMATIC,
    KINEMATIC_SIZE,
    LOW,
    ROW,
    STATE_SIZE,
    VX,
    VY,
    Array,
    StateLayout,
    X,
    Y,
)
from tbdrun.models.belief import Belief
from tbdrun.models.kernels import prior as kernels
from tbdrun.models.motion import build_motion
from tbdrun.models.noise import build_noise_for
from tbdrun.models.noise.base import LevelSpec
from tbdrun.models.noise_level import read_level_db
from tbdrun.models.sensors import Sensor, build_sensor
from tbdrun.models.sensors.base import RangeLaw
from tbdrun.numerics.heap import keep_freed_memory
from tbdrun.numerics.random import Random

_SAMPLES = 4096  # of a step of a motion that is not linear
_QUADRATURE_POINTS = 20_000  # for the mean of a sensor's birth density


class Model:
    """A state-space model: the true one for the simulator, and the assumed one for a filter.

    The birth density is uniform over the cells from `birth_low` to `birth_high`, over ±`max_speed` on each axis, and
    over `amplitudes`, which is (low, high). Where a sensor sees velocity, the speeds may make some cells likelier. A
    Swerling power that is drawn once a trial multiplies the amplitude at birth.

    `state` names the rows of a particle, and `frame` is the geometry of a frame.

    `noise` is the same in every cell. It describes frames that have been divided by `level` (*shape), which is each
    cell's noise power over `noise.power`, or None if that is 1. There the sensor's `cell_gains` scale a target.
    """

    def __init__(self, belief: Belief) -> None:
        self.sensor = build_sensor(belief.sensor)
        self.noise = build_noise_for(self.sensor, belief.noise, belief.echo)
        self._set_gains(belief)
        self.motion = build_motion(belief.motion, self.sensor.axes, belief.period)
        self.state = StateLayout().extended(*self.motion.extra_rows)
        self.frame = self.sensor.frame_geometry
        self.period = belief.period
        self.echo = belief.echo
        self.p_birth = belief.p_birth
        self.p_death = belief.p_death
        self.p_initial = belief.p_initial
        self.max_speed = belief.max_speed if self.motion.has_velocity else 0.0
        self.min_speed = belief.least_speed
        low, high = map(self.noise.amplitude, np.full(2, belief.snr_db))
        self.amplitudes = (low, high)
        self.amplitude_q = belief.amplitude_q
        self.birth_low, self.birth_high = self.sensor.birth_box(self.max_speed)
        self._birth_middle = (self.birth_low + self.birth_high) / 2
        self.has_aliases = self.sensor.has_aliases(self.max_speed)
        self._grid = np.indices(self.frame.shape, sparse=True)
        self.velocity_rows = [VX, VY][: self.sensor.axes] if self.motion.has_velocity else []
        present = sorted({*[X, Y][: self.sensor.axes], *self.velocity_rows})
        self.missing_rows = [row for row in range(KINEMATIC_SIZE) if row not in present]
        amplitude_rows = [AMPLITUDE] if high > low or self.amplitude_q > 0 or self.echo.shape_by("trial") else []
        # The rows in which one particle can differ from another.
        self.varying_rows = np.array([*present, *amplitude_rows, *map(self.state.row, self.motion.extra_rows)])
        self._box = np.zeros((2, self.state.size))  # the lowest and the highest newborn
        self._box[:, self.velocity_rows] = [[-self.max_speed], [self.max_speed]]
        self._box[:, AMPLITUDE] = self.amplitudes
        self._boxes: dict[float, tuple[Array, Array]] = {}  # its two rows, for each `speed_share`
        self._is_drawn_once = bool(self.echo.shape_by("trial"))
        kind = type(self.sensor)  # if it places states by default, that is fused with their draw
        self._is_image = kind.place is Sensor.place and kind.place_newborn is Sensor.place_newborn
        self._mean_density = self._mean_birth_density()
        self.has_uniform_births = self._mean_density is None
        self._fit_moments()
        self._even_motion = self.motion
        self.interval = 1.0  # before the next frame, in periods
        keep_freed_memory()

    def _set_gains(self, belief: Belief) -> None:
        """Give the sensor the factors on a target's amplitude that follow from the noise level and from its range."""
        sensor = self.sensor
        self.level: Array | None = None
        self.level_estimate = None if belief.noise_level == "known" else belief.noise_level
        if isinstance(belief.noise, LevelSpec) and belief.noise.level_db is not None:
            decibels = read_level_db(belief.noise.level_db, sensor.frame_shape).reshape(sensor.shape)
            self.level = (10 ** (decibels / 10)).astype(np.float32) if decibels.any() else None
        if self.level is not None:
            sensor.cell_gains = self.level**-0.5
        elif self.level_estimate:
            sensor.cell_gains = np.ones(sensor.shape, np.float32)
        if belief.reference_range and belief.range_exponent:
            start, cell = sensor.parameters.range_start, sensor.parameters.range_cell
            sensor.range_law = RangeLaw(start / cell, belief.reference_range / cell, belief.range_exponent / 2)

    def render(self, cells: Array, amplitudes: Array) -> Array:
        """Return the signal of a target at `cells` (axes, n) in each of n frames, as (n, *shape).

        It follows the range law. Where the noise is correlated, it is complex and has the same phase step as that.
        """
        signal = self.sensor.render(cells, self.sensor.at_range(cells[ROW], amplitudes))
        if not self.noise.axis_transforms:
            return signal
        phasors = []
        for axis, (transform, grid) in enumerate(zip(self.noise.axis_transforms, self._grid, strict=True)):
            distances = self.frame.difference_along(axis, grid, cells[axis].reshape(-1, *[1] * grid.ndim))
            phasors.append(np.exp(1j * (transform.phase_step if transform else 0) * distances).astype(np.complex64))
        return np.asarray(reduce(np.multiply, phasors) * signal)

    def draw_frames(self, signal: Array, random: Random) -> Array:
        """Return frames that hold `signal` (frames, *shape) and fresh noise, at each cell's own level."""
        if self.level is None:
            return self.noise.draw(signal, random)
        return self.with_level(self.noise.draw(signal * self.level**-0.5, random))

    def with_level(self, frames: Array) -> Array:
        """Return frames (..., *shape) whose noise was the same in every cell, with each cell at its `level`."""
        return frames if self.level is None else self.noise.amplified(frames, self.level)

    def aliases(self, cells: Array) -> tuple[Array, Array]:
        """Return every position (axes, m) of a newborn target that shows at one of `cells` (axes, n), and which (m,).

        The aliases of each come together, the slowest first.
        """
        if not self.has_aliases:
            return self.slowest_alias(cells), np.arange(cells.shape[1])
        axis, shifts = self._alias_shifts
        every = self.slowest_alias(cells)[axis, :, None] + shifts
        is_kept = np.abs(every - self._birth_middle[axis]) <= (self.birth_high[axis] - self.birth_low[axis] + 1) / 2
        sources, _ = is_kept.nonzero()
        positions = cells.take(sources, axis=1)
        positions[axis] = every[is_kept]
        return positions, sources

    @cached_property
    def _alias_shifts(self) -> tuple[int, Array]:
        """The axis on which velocities alias, and the shifts in cells from the slowest alias to each of the others."""
        spans = (self.birth_high - self.birth_low) / self.frame.shape
        most = math.ceil(spans.max() / 2)
        axis = int(spans.argmax())
        return axis, np.array(sorted(range(-most, most + 1), key=abs)) * self.frame.periods[axis]

    def slowest_alias(self, cells: Array) -> Array:
        """Return the positions (axes, n) that show at `cells` and lie nearest the middle of the birth region."""
        slowest = cells.copy() if self.sensor.alias_axes else cells
        for axis in self.sensor.alias_axes:
            middle = self._birth_middle[axis]
            slowest[axis] = middle + self.frame.difference_along(axis, cells[axis], middle)
        return slowest

    def set_interval(self, periods: float) -> None:
        """Make `motion` that of a step of this length. Births, deaths and amplitudes still go by frames."""
        if periods == 1:
            self.motion = self._even_motion
        elif periods != self.interval:
            self.motion = self._even_motion.over(periods)
            self._fit_moments()
        self.interval = periods

    def add_rows(self, rows: dict[str, float]) -> None:
        """Give each particle further rows for a filter's own use, by their names and their values at birth."""
        self.state = self.state.extended(*rows)
        self._box = np.hstack([self._box, np.tile(list(rows.values()), (2, 1))])
        self._boxes.clear()

    @property
    def amplitude(self) -> float:
        """The middle of the amplitude's prior."""
        return sum(self.amplitudes) / 2

    def centred(self, frame: Array) -> Array:
        """Return the frame in the sensor's `shape`, shifted and signed so that a target's own cell is its brightest."""
        sign, (down, across) = self.sensor.strongest
        image = frame.reshape(self.sensor.shape)
        if down or across:
            rows, columns = image.shape
            padded = np.pad(image, ((abs(down),) * 2, (abs(across),) * 2), constant_values=np.nan)
            image = padded[abs(down) + down :, abs(across) + across :][:rows, :columns].copy()
        return -image if sign < 0 and self.noise.has_phase else image

    def draw_cells(self, count: int, random: Random) -> Array:
        """Return float32 positions (axes, count) from the birth density, by rejection where it is not uniform."""
        if self._mean_density is None:
            return self._uniform_cells(count, random)
        kept = np.empty((self.frame.axes, 0), np.float32)
        while (lacking := count - kept.shape[1]) > 0:
            cells = self._uniform_cells(min(int(1.2 * lacking / self._mean_density) + 16, 2**20), random)
            accepted = random.uniform(cells.shape[1]) < self.sensor.birth_density(cells, self.max_speed)
            kept = np.hstack([kept, cells[:, accepted][:, :lacking]])
        return kept

    def log_birth_density(self, cells: Array) -> Array | None:
        """Return the log of the birth density at `cells` (axes, n) over a uniform one, as (n,); None if uniform."""
        density = self.sensor.birth_density(cells, self.max_speed)
        return None if density is None else np.asarray(np.log(np.maximum(density / self._mean_density, 1e-30)))

    def states_at(self, cells: Array, random: Random, speed_share: float = 1.0) -> Array:
        """Return newborn states (state rows, n) at `cells` (axes, n), with everything else drawn from the prior.

        Their speed limit is `speed_share` times `max_speed`.
        """
        states = np.empty((self._box.shape[1], cells.shape[1]), np.float32)
        if speed_share not in self._boxes:
            box = self._box.copy()
            box[:, [VX, VY]] *= speed_share
            self._boxes[speed_share] = (box[LOW], box[HIGH])
        low, high = self._boxes[speed_share]
        if self._is_image:
            kernels.fill_box_in_image(states, low, high, cells, self.sensor.axes, random.lanes)
        else:
            kernels.fill_box(states, low, high, random.lanes)
            self.sensor.place_newborn(states[COMMON], cells, speed_share * self.max_speed, random)
        self.motion.begin(states, random)
        self.draw_powers(states, random)
        return states

    def redraw_velocities(self, states: Array, random: Random, speed_share: float = 1.0) -> None:
        """Draw anew from the prior, in place, all of the motion that newborn states' positions leave unobserved."""
        drawn = self.states_at(self.sensor.to_cells(states[COMMON]), random, speed_share)
        states[KINEMATIC] = drawn[KINEMATIC]
        if self.motion.extra_rows:
            states[STATE_SIZE:] = drawn[STATE_SIZE:]

    def draw_powers(self, states: Array, random: Random) -> None:
        """Turn newborn states' mean amplitudes into their own, where a power is drawn once a trial."""
        if self._is_drawn_once:
            states[AMPLITUDE] = self.echo.fade(states[AMPLITUDE], random)

    def draw_states(self, count: int, random: Random) -> Array:
        """Return float32 states (state rows, count) from the birth density."""
        return self.states_at(self.draw_cells(count, random), random)

    def advance(self, states: Array, random: Random) -> None:
        """Move float32 states (state rows, n) on by one frame, in place."""
        self.motion.advance(states, random)
        self.walk_amplitudes(states, random)

    def walk_amplitudes(self, states: Array, random: Random) -> None:
        """Take one step of the amplitudes' reflected random walk, in place."""
        if self.amplitude_q:
            kernels.reflected_walk(states[AMPLITUDE], self.amplitude_q**0.5, random.lanes)

    def _fit_moments(self) -> None:
        if self.motion.can_be_assumed and not self.motion.is_linear:
            random = Random("moments")
            self.motion.fit_moments(self.draw_states(_SAMPLES, random), random)

    def _uniform_cells(self, count: int, random: Random) -> Array:
        cells = np.empty((self.frame.axes, count), np.float32)
        kernels.fill_box(cells, self.birth_low, self.birth_high, random.lanes)
        return cells

    def _mean_birth_density(self) -> float | None:
        """Return the mean of the sensor's birth density over the birth region, or None where it is uniform."""
        if self.sensor.birth_density(self.birth_low[:, None], self.max_speed) is None:
            return None
        # Multiples of irrational numbers fill the box evenly, and fall into step with no period of the density.
        fractions = (np.sqrt([2, 3, 5])[: self.frame.axes, None] * np.arange(1, _QUADRATURE_POINTS + 1)) % 1
        cells = self.birth_low[:, None] + (self.birth_high - self.birth_low)[:, None] * fractions
        return max(float(np.mean(np.asarray(self.sensor.birth_density(cells, self.max_speed)))), 1e-9)
