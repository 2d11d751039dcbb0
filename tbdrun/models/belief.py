"""The description of a world, and the `assume` section, which says how a filter's differs from the true one."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from tbdrun.models.echo import Draw, Echo, Fluctuation, Phase
from tbdrun.models.motion.base import MOTIONS, MotionSpec
from tbdrun.models.noise.base import NOISE_MODELS, NoiseSpec, SpeckleSpec
from tbdrun.models.sensors.base import SENSORS, SensorSpec
from tbdrun.parameters.base import Ascending, Parameters
from tbdrun.parameters.component import Family
from tbdrun.parameters.limits import TARGETS, Decibels, NonNegative, Positive, Probability

MeanCount = Annotated[float, Field(ge=0, le=TARGETS)]  # of targets, or the probability of one
RangeExponent = Annotated[float, Field(ge=0, le=12)]
SECTIONS: dict[str, Family] = {"sensor": SENSORS, "noise": NOISE_MODELS, "motion": MOTIONS}  # the parts of a belief


@dataclass(frozen=True)
class Belief:
    """A complete description of a world: the true one, or the one that a filter assumes."""

    sensor: SensorSpec
    noise: NoiseSpec
    motion: MotionSpec
    period: float
    snr_db: float | tuple[float, float]
    p_birth: float
    p_death: float
    p_initial: float
    max_speed: float
    amplitude_q: float
    fluctuation: str
    fluctuation_draw: str = "cell"
    phase: str = "zero"
    snr_db_offset: float | tuple[float, float] | None = None  # what `snr_db` has added to the true SNR
    min_speed: float = 0.0
    noise_level: str = "known"
    reference_range: float | None = None
    range_exponent: float = 4.0

    @property
    def least_speed(self) -> float:
        """The minimum speed in force: 0 unless below `max_speed`, since so low a limit asks for the slowest targets."""
        return self.min_speed if self.min_speed < self.max_speed else 0.0

    @property
    def echo(self) -> Echo:
        """The target's fluctuation and phase model."""
        looks = 1 if self.noise.plugin else getattr(self.noise, "looks", 1)
        echo = Echo.of(self.fluctuation, self.fluctuation_draw, self.phase, looks)
        is_filtered = isinstance(self.noise, SpeckleSpec) and (self.sensor.is_tapered or np.any(self.noise.correlation))
        if is_filtered and echo.shape_by("cell"):
            # The filter that correlates the noise does the same to an echo, whose cells then fade together in a look.
            return Echo(echo.fluctuation, "frame", "random", looks)
        return echo

    @property
    def has_range_law(self) -> bool:
        """Whether the target's SNR follows its range."""
        return bool(self.reference_range and self.range_exponent)


class Assume(Parameters):
    """What filters assume. Whatever is left out is taken from the true sensor, noise, SNR and target."""

    exclusive = (("snr_db", "snr_db_offset"),)

    sensor: Annotated[dict[str, Any], SENSORS.partial()] = Field({}, description="Keys that differ from `sensor`.")
    noise: Annotated[dict[str, Any], NOISE_MODELS.partial()] = Field({}, description="Keys that differ from `noise`.")
    motion: Annotated[dict[str, Any], MOTIONS.partial()] = Field(
        {}, description="Keys that differ from `target.motion`."
    )
    snr_db: Annotated[Decibels | tuple[Decibels, Decibels] | None, Ascending] = Field(
        None, description="One value, or [low, high] for an amplitude that is uniform between the two."
    )
    snr_db_offset: Annotated[Decibels | tuple[Decibels, Decibels] | None, Ascending] = Field(
        None,
        description="The same, but added to the true SNR, so that it follows a sweep: [-3, 3] is 3 dB either side.",
    )
    p_birth: MeanCount | None = Field(
        None,
        description="Probability of a birth in a frame; for a filter of several targets, the mean number born. "
        "Default: the target's, or 0.1 if it is scheduled.",
    )
    p_death: Probability | None = Field(
        None, description="Probability of a death in a frame. Default: the target's, or 0.1 if it is scheduled."
    )
    p_initial: MeanCount | None = Field(
        None, description="Probability or mean number of targets before frame 0. Default: `targets.initial`, or 0."
    )
    max_speed: NonNegative | None = Field(
        None,
        description="Speed limit of a newborn target on each axis, units/s. "
        "Default: the target's, or 1.25 times its top starting speed, or one unit a frame.",
    )
    min_speed: NonNegative | None = Field(
        None,
        description="The particle filters take a target that is slower than this, in units/s, to have ended. "
        "What stands still then holds no track. It is not used unless it is below `max_speed`. Default 0.",
    )
    amplitude_q: NonNegative | None = Field(None, description="Default: the target's.")
    fluctuation: Fluctuation | None = Field(None, description="Default: the target's.")
    fluctuation_draw: Draw | None = Field(None, description="Default: the target's.")
    phase: Phase | None = Field(None, description="Default: the target's.")
    reference_range: Positive | None = Field(None, description="Default: the target's.")
    range_exponent: RangeExponent | None = Field(
        None, description="Default: the target's. 0 assumes the same SNR at every range."
    )
    noise_level: Literal["known", "neighbours", "history"] | None = Field(
        None,
        description="Whether the filter is told each cell's noise level, or estimates it: from nearby cells as CFAR "
        "does, or from the cell's earlier frames as a clutter map does. Default `known`.",
    )
