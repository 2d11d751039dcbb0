"""The `target` section, and `assume`: what the filters believe."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, SerializeAsAny, model_validator

from tbdrun.parameters.base import Ascending, Parameters, failure
from tbdrun.parameters.component import ComponentSpec, Family
from tbdrun.parameters.limits import Decibels, NonNegative, Probability, RealOrRange
from tbdrun.scenario.noise import LAWS
from tbdrun.scenario.sensors import SENSORS

Fluctuation = Literal["steady", "swerling1", "swerling3"]
FrameNumber = Annotated[int, Field(ge=0)]
Drift = Annotated[int, Field(ge=-(10**6), le=10**6)]


class MotionSpec(ComponentSpec):
    role = "motion"


class ConstantVelocitySpec(MotionSpec):
    """Nearly constant velocity on each axis."""

    exclusive = (("q", "sigma"),)

    type: Literal["constant_velocity"]
    q: NonNegative | None = Field(None, description="Power of the white acceleration, units²/s³. Default 0.")
    sigma: tuple[NonNegative, NonNegative] | None = Field(
        None,
        description="In place of `q`: standard deviations of independent [position, velocity] steps a frame.",
    )


class RandomWalkSpec(MotionSpec):
    """Whole cells each frame: the drift, plus -1, 0 or +1, on each axis of a lattice."""

    type: Literal["random_walk"]
    drift: Drift | tuple[Drift, Drift] = Field(0, description="Cells a frame: one value, or [rows, columns].")
    p_back: Probability = Field(0.4, description="Chance of the step -1.")
    p_forward: Probability = Field(0.4, description="Chance of the step +1.")

    @model_validator(mode="after")
    def _check_chances(self) -> Self:
        if self.p_back + self.p_forward > 1 + 1e-12:
            raise failure([(("p_forward",), "and p_back should add up to at most 1")])
        return self


MOTIONS = Family(MotionSpec, ConstantVelocitySpec, RandomWalkSpec)
AnyMotion = Annotated[MotionSpec, MOTIONS.whole(), SerializeAsAny()]


class Start(Parameters):
    """The state in the target's first frame. A [low, high] is drawn uniformly in each trial."""

    x: RealOrRange = Field(description="Position, in the sensor's units.")
    vx: RealOrRange | None = Field(None, description="Velocity, units/s. Default 0.")
    y: RealOrRange | None = Field(None, description="Position on the second axis, where there is one.")
    vy: RealOrRange | None = Field(None, description="Velocity on the second axis. Default 0.")

    @property
    def top_speed(self) -> float:
        speeds = [v if isinstance(v, tuple) else (v or 0.0,) for v in (self.vx, self.vy)]
        return max(abs(speed) for axis in speeds for speed in axis)


class TargetSpec(Parameters):
    """The true target. It is scheduled by `present`, or comes and goes by `p_birth` and `p_death`.

    A target outside the image counts as absent.
    """

    exclusive = (("present", "p_birth"), ("present", "p_death"))

    present: Annotated[tuple[FrameNumber, FrameNumber] | None, Ascending] = Field(
        None, description="First and last frame with the target, counted from 0. Default: every frame."
    )
    p_birth: Probability | None = Field(None, description="Chance that an absent target appears in a frame.")
    p_death: Probability | None = Field(None, description="Chance that it vanishes in a frame. Default 0.")
    start: Start | None = Field(None, description="Default: uniform over the image and over ±`max_speed`.")
    max_speed: NonNegative | None = Field(
        None, description="Speed limit on each axis without `start`, units/s. Default: `assume.max_speed`."
    )
    motion: AnyMotion | None = Field(
        None, description="Default: `random_walk` on a lattice, and `constant_velocity` elsewhere."
    )
    amplitude_q: NonNegative = Field(0.0, description="Variance of the amplitude's step in one frame.")
    fluctuation: Fluctuation = Field(
        "steady", description="Target power, drawn anew for each cell and frame in the Swerling cases."
    )

    @model_validator(mode="after")
    def _check_existence(self) -> Self:
        if self.p_death is not None and self.p_birth is None:
            raise failure([(("p_death",), "needs p_birth beside it")])
        return self


class Assume(Parameters):
    """What filters believe. Whatever is left out is taken from the true sensor, noise, SNR and target."""

    sensor: Annotated[dict[str, Any], SENSORS.partial()] = Field({}, description="Keys that differ from `sensor`.")
    noise: Annotated[dict[str, Any], LAWS.partial()] = Field({}, description="Keys that differ from `noise`.")
    motion: Annotated[dict[str, Any], MOTIONS.partial()] = Field(
        {}, description="Keys that differ from `target.motion`."
    )
    snr_db: Annotated[Decibels | tuple[Decibels, Decibels] | None, Ascending] = Field(
        None, description="One value, or [low, high] for an amplitude that is uniform between the two."
    )
    p_birth: Probability | None = Field(None, description="Default: the target's, or 0.1 if it is scheduled.")
    p_death: Probability | None = Field(None, description="Default: the target's, or 0.1 if it is scheduled.")
    p_initial: Probability | None = Field(None, description="Chance of a target before frame 0. Default 0.")
    max_speed: NonNegative | None = Field(
        None,
        description="Speed limit of a newborn target on each axis, units/s. "
        "Default: the target's, or 1.25 times its top starting speed, or one unit a frame.",
    )
    amplitude_q: NonNegative | None = Field(None, description="Default: the target's.")
    fluctuation: Fluctuation | None = Field(None, description="Default: the target's.")
