"""The true target: when it exists, where it is, and its signal in the frames."""

from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from tbdrun.arrays import AMPLITUDE, COMMON, HIGH, KINEMATIC, LOW, STATE_SIZE, VX, VY, Array, LabelledStates, X, Y
from tbdrun.models.belief import RangeExponent
from tbdrun.models.echo import LOOK_TO_LOOK, Draw, Fluctuation, Phase
from tbdrun.models.model import Model
from tbdrun.models.motion.base import AnyMotion
from tbdrun.numerics.random import Random
from tbdrun.parameters.base import Ascending, Parameters, failure
from tbdrun.parameters.limits import NonNegative, Positive, Probability, RealOrRange

FrameNumber = Annotated[int, Field(ge=0)]

CHUNK_FRAMES = 128  # frames of a path drawn at a time, while it is not known when the target will leave


class Start(Parameters):
    """The state in the target's first frame. A [low, high] is drawn uniformly in each trial."""

    x: RealOrRange = Field(description="Position, in the sensor's units.")
    vx: RealOrRange | None = Field(None, description="Velocity, units/s. Default 0.")
    y: RealOrRange | None = Field(None, description="Position on the second axis, where there is one.")
    vy: RealOrRange | None = Field(None, description="Velocity on the second axis. Default 0.")

    @property
    def top_speed(self) -> float:
        """The highest speed that the target can start with on either axis."""
        speeds = [v if isinstance(v, tuple) else (v or 0.0,) for v in (self.vx, self.vy)]
        return max(abs(speed) for axis in speeds for speed in axis)


class TraitsSpec(Parameters):
    """A target's motion, amplitude and fluctuation: the keys that do not say when or where it appears."""

    max_speed: NonNegative | None = Field(
        None, description="Speed limit on each axis without `start`, units/s. Default: `assume.max_speed`."
    )
    motion: AnyMotion | None = Field(
        None, description="Default: `random_walk` on a lattice, and `constant_velocity` elsewhere."
    )
    amplitude_q: NonNegative = Field(0.0, description="Variance of the amplitude's random-walk step in one frame.")
    fluctuation: Fluctuation = Field(
        "steady",
        description="The Swerling model of the target's power, whose mean is `snr_db`. `steady` is Swerling 0. Cases 2 "
        "and 4 draw one power for all the cells in each look, whatever `fluctuation_draw` is.",
    )
    fluctuation_draw: Draw = Field(
        "cell",
        description="How often a Swerling 1 or 3 power is drawn. `cell` is optimistic, as the cells never fade "
        "together. `frame` is scan-to-scan fluctuation, and `trial` is once for each target.",
    )
    phase: Phase = Field(
        "zero", description="In complex frames: known, or one uniform phase for each frame, common to the cells."
    )
    reference_range: Positive | None = Field(
        None, description="The range in m at which the target has `snr_db`. Default: it has that at every range."
    )
    range_exponent: RangeExponent | None = Field(
        None, description="With `reference_range`, the SNR falls as range to this power. Default 4."
    )

    @model_validator(mode="after")
    def _check_traits(self) -> Self:
        if self.range_exponent and self.reference_range is None:
            raise failure([(("range_exponent",), "needs reference_range beside it")])
        if self.fluctuation in LOOK_TO_LOOK and self.fluctuation_draw == "trial":
            once = LOOK_TO_LOOK[self.fluctuation]
            raise failure([(("fluctuation_draw",), f"trial contradicts {self.fluctuation}; use {once} with it")])
        return self


class TargetSpec(TraitsSpec):
    """The true target. It is scheduled by `present`, or comes and goes by `p_birth` and `p_death`.

    A target outside the image counts as absent.
    """

    exclusive = (("present", "p_birth"), ("present", "p_death"))

    present: Annotated[tuple[FrameNumber, FrameNumber] | None, Ascending] = Field(
        None, description="First and last frame with the target, counted from 0. Default: every frame."
    )
    p_birth: Probability | None = Field(None, description="Probability that an absent target appears in a frame.")
    p_death: Probability | None = Field(None, description="Probability that it vanishes in a frame. Default 0.")
    start: Start | None = Field(None, description="Default: uniform over the image and over ±`max_speed`.")

    @model_validator(mode="after")
    def _check_existence(self) -> Self:
        if self.p_death is not None and self.p_birth is None:
            raise failure([(("p_death",), "needs p_birth beside it")])
        return self


@dataclass(frozen=True)
class Truth:
    """The ground truth of a trial: `present` (frames,), and `states` (5, frames), which are NaN without a target.

    With several targets, `states` has the first that is present, and `each` has them all.
    """

    present: Array
    states: Array
    each: LabelledStates | None = None

    @property
    def labelled_states(self) -> LabelledStates:
        """The labelled states of all the targets, whether there is one or several."""
        return LabelledStates.of_one(self.states) if self.each is None else self.each

    @classmethod
    def empty(cls, frames: int) -> "Truth":
        """Return the truth of a trial with no target."""
        return cls(np.zeros(frames, bool), np.full((STATE_SIZE, frames), np.nan))


class Target:
    """The simulator of one true target."""

    def __init__(self, spec: TargetSpec, model: Model) -> None:
        self.spec = spec
        self.model = model
        self._moving_rows = np.delete(np.arange(model.state.size), AMPLITUDE)

    def draw(self, frames: int, random: Random) -> Truth:
        """Return the target's existence and states in one trial."""
        truth = Truth.empty(frames)
        if self.spec.p_birth is None:
            self._scheduled(truth, self.spec.present or (0, frames - 1), random.generator)
        elif self.spec.p_birth > 0:
            self._coming_and_going(truth, random.generator)
        return self._folded(truth)

    def signal(self, truth: Truth, frames: slice, random: Random) -> Array:
        """Return the target's signal in every cell of some frames, as (frames, *the sensor's shape)."""
        sensor = self.model.sensor
        present = truth.present[frames]
        dtype = np.complex64 if self.model.noise.axis_transforms else np.float32
        signal = np.zeros((present.size, *sensor.shape), dtype)
        if present.any():
            states = truth.states[:, frames][:, present]
            signal[present] = self.model.render(sensor.to_cells(states), states[AMPLITUDE])
        return self.model.noise.fluctuate(signal, random)

    def _folded(self, truth: Truth) -> Truth:
        """Return the truth with its periodic positions inside the frame. An ambiguous range stays the true one."""
        if not self.model.sensor.measures_range:
            self.model.sensor.fold(truth.states)
        return truth

    def _scheduled(self, truth: Truth, span: tuple[int, int], generator: np.random.Generator) -> None:
        first, last = span
        frames = np.arange(first, min(last + 1, truth.present.size))
        path = self._path(self._newborn(generator), range(first, first + frames.size), generator)
        in_view = self._in_view(path)
        truth.present[frames] = in_view
        truth.states[:, frames[in_view]] = path[COMMON, in_view]

    def _coming_and_going(self, truth: Truth, generator: np.random.Generator) -> None:
        """Write into `truth` a target whose existence is a two-state Markov chain."""
        total = truth.present.size
        p_death = self.model.p_death
        absent_in = -1
        while (frame := absent_in + int(generator.geometric(self.model.p_birth))) < total:
            end = min(total, frame + int(generator.geometric(p_death))) if p_death else total
            absent_in = self._live(truth, frame, end, generator)

    def _live(self, truth: Truth, frame: int, end: int, generator: np.random.Generator) -> int:
        """Write a target born in `frame` into `truth`. Return its first frame of absence: `end`, unless it leaves."""
        state = self._newborn(generator)
        while frame < end:
            length = min(CHUNK_FRAMES, end - frame)
            path = self._path(state, range(frame, frame + length + 1), generator)
            in_view = self._in_view(path)[:length]
            if not in_view.all():
                length = int(in_view.argmin())
                end = frame + length
            truth.present[frame : frame + length] = True
            truth.states[:, frame : frame + length] = path[COMMON, :length]
            frame = frame + length
            state = path[:, length]
        return end

    def _newborn(self, generator: np.random.Generator) -> Array:
        """Return the state of a newborn target, with the motion's own rows, as (state rows,)."""
        model = self.model
        state = np.zeros((model.state.size, 1))
        state[COMMON, 0] = self._start(generator)
        if model.motion.extra_rows or model.echo.shape_by("trial"):
            random = Random(int(generator.integers(2**63)))
            model.motion.begin(state, random)
            model.draw_powers(state, random)
        return state[:, 0]

    def _amplitude(self, generator: np.random.Generator) -> float:
        return self.model.amplitude

    def _start(self, generator: np.random.Generator) -> Array:
        model = self.model
        start = self.spec.start
        state = np.zeros((STATE_SIZE, 1))
        state[AMPLITUDE] = self._amplitude(generator)
        if start is None and not model.has_uniform_births:
            random = Random(int(generator.integers(2**63)))
            model.sensor.place_newborn(state, model.draw_cells(1, random).astype(np.float64), model.max_speed, random)
            return state[:, 0]
        if start is None:
            for row in model.velocity_rows:
                state[row] = generator.uniform(-model.max_speed, model.max_speed)
            cells = model.birth_low + (model.birth_high - model.birth_low) * generator.random(model.frame.axes)
            model.sensor.place(state, cells[:, None])
            return state[:, 0]
        for row, value in {X: start.x, VX: start.vx, Y: start.y, VY: start.vy}.items():
            if isinstance(value, tuple) and model.sensor.whole_cells:
                state[row] = generator.integers(round(value[LOW]), round(value[HIGH]), endpoint=True)
            else:
                state[row] = generator.uniform(*value) if isinstance(value, tuple) else value or 0.0
        if model.sensor.whole_cells:
            state[KINEMATIC] = np.rint(state[KINEMATIC])
        return state[:, 0]

    def _path(self, start: Array, frames: range, generator: np.random.Generator) -> Array:
        path = np.empty((start.size, len(frames)))
        path[self._moving_rows] = self.model.motion.path(start[self._moving_rows], frames, generator)
        path[AMPLITUDE] = start[AMPLITUDE]
        if self.model.amplitude_q:
            steps = generator.normal(0, self.model.amplitude_q**0.5, len(frames) - 1)
            path[AMPLITUDE, 1:] = np.abs(start[AMPLITUDE] + steps.cumsum())
        return path

    def _in_view(self, path: Array) -> Array:
        return self.model.sensor.contains(self.model.sensor.to_cells(path[COMMON]))
