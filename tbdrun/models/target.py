"""The true target: when it exists, where it is, and its signal in the frames."""

from dataclasses import dataclass

import numpy as np

from tbdrun.arrays import AMPLITUDE, Array
from tbdrun.models.model import Model
from tbdrun.numerics.random import Random
from tbdrun.scenario.target import TargetSpec

_STRETCH = 128  # frames of a path drawn at a time, while it is not known when the target will leave


@dataclass(frozen=True)
class Truth:
    """`present` for each frame, and `states` (5, frames), which are NaN without a target."""

    present: Array
    states: Array

    @classmethod
    def empty(cls, frames: int) -> "Truth":
        return cls(np.zeros(frames, bool), np.full((5, frames), np.nan))


class Target:
    def __init__(self, spec: TargetSpec, model: Model) -> None:
        self.spec, self.model = spec, model

    def draw(self, frames: int, random: Random) -> Truth:
        truth = Truth.empty(frames)
        if self.spec.p_birth is None:
            self._scheduled(truth, random.generator)
        elif self.spec.p_birth > 0:
            self._coming_and_going(truth, random.generator)
        return truth

    def signal(self, truth: Truth, frames: slice, random: Random) -> Array:
        """The target's amplitude in every cell of some frames, as float32 (frames, rows, columns)."""
        sensor, present = self.model.sensor, truth.present[frames]
        signal = np.zeros((present.size, *sensor.shape), np.float32)
        if present.any():
            states = truth.states[:, frames][:, present]
            signal[present] = sensor.render(sensor.to_cells(states), states[AMPLITUDE])
        return self.model.noise.fluctuate(signal, random)

    def _scheduled(self, truth: Truth, generator: np.random.Generator) -> None:
        first, last = self.spec.present or (0, truth.present.size - 1)
        frames = np.arange(first, min(last + 1, truth.present.size))
        path = self._path(self._newborn(generator), frames.size, generator)
        in_view = self._in_view(path)
        truth.present[frames] = in_view
        truth.states[:, frames[in_view]] = path[:, in_view]

    def _coming_and_going(self, truth: Truth, generator: np.random.Generator) -> None:
        total, p_death = truth.present.size, self.model.p_death
        absent_in = -1
        while (frame := absent_in + int(generator.geometric(self.model.p_birth))) < total:
            end = min(total, frame + int(generator.geometric(p_death))) if p_death else total
            state = self._newborn(generator)
            while frame < end:
                length = min(_STRETCH, end - frame)
                path = self._path(state, length + 1, generator)
                in_view = self._in_view(path)[:length]
                if not in_view.all():
                    length = int(in_view.argmin())
                    end = frame + length
                truth.present[frame : frame + length] = True
                truth.states[:, frame : frame + length] = path[:, :length]
                frame, state = frame + length, path[:, length]
            absent_in = end

    def _newborn(self, generator: np.random.Generator) -> Array:
        model, start = self.model, self.spec.start
        state = np.zeros((5, 1))
        state[AMPLITUDE] = model.amplitude
        if start is None:
            for row in model.velocity_rows:
                state[row] = generator.uniform(-model.max_speed, model.max_speed)
            cells = model.birth_low + (model.birth_high - model.birth_low) * generator.random(2)
            model.sensor.place(state, cells[:, None])
            return state[:, 0]
        for row, value in enumerate((start.x, start.vx, start.y, start.vy)):
            if isinstance(value, tuple) and model.sensor.whole_cells:
                state[row] = generator.integers(round(value[0]), round(value[1]), endpoint=True)
            else:
                state[row] = generator.uniform(*value) if isinstance(value, tuple) else value or 0.0
        if model.sensor.whole_cells:
            state[:4] = np.rint(state[:4])
        return state[:, 0]

    def _path(self, start: Array, frames: int, generator: np.random.Generator) -> Array:
        path = np.empty((5, frames))
        path[:4] = self.model.motion.path(start[:4], frames, generator)
        path[AMPLITUDE] = start[AMPLITUDE]
        if self.model.amplitude_q:
            steps = generator.normal(0, self.model.amplitude_q**0.5, frames - 1)
            path[AMPLITUDE, 1:] = np.abs(start[AMPLITUDE] + steps.cumsum())
        return path

    def _in_view(self, path: Array) -> Array:
        return self.model.sensor.contains(self.model.sensor.to_cells(path))
