"""The entries of the `filters` section."""

import math
from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, SerializeAsAny, model_validator

from tbdrun.parameters.base import Parameters, failure
from tbdrun.parameters.component import ComponentSpec, Family
from tbdrun.parameters.limits import CellCount, ParticleCount, Probability, Rate
from tbdrun.scenario.births import AnyBirth, MatchedSpec, MixedSpec
from tbdrun.scenario.sensors import ImageSpec, LatticeSpec, SensorSpec
from tbdrun.scenario.target import Assume

WindowSize = Annotated[int, Field(ge=1, le=10**6)]
Window = WindowSize | tuple[WindowSize, ...] | Literal["full"] | None


class Threshold(Parameters):
    """A target is declared when the score passes this. Give one key."""

    exclusive = (("p_exist", "score", "pfa"),)

    p_exist: Rate | None = Field(None, description="Probability of existence; Bayes filters only.")
    score: float | None = Field(None, description="The score itself.")
    pfa: Rate | None = Field(None, description="False-alarm rate; the score is set from noise-only trials.")

    @model_validator(mode="after")
    def _check_given(self) -> Self:
        if self.p_exist is None and self.score is None and self.pfa is None:
            raise ValueError("should give one of p_exist, score and pfa")
        return self


class FilterSpec(ComponentSpec):
    role = "filter"
    bayesian: ClassVar[bool] = False  # whether the score is the log odds of existence
    default_threshold: ClassVar[float] = 0.0

    threshold: Threshold | None = Field(
        None,
        description="Default: a score of 0, which is `p_exist` 0.5. The peak trackers declare every frame.",
    )
    assume: Assume = Field(default_factory=Assume, description="Overrides the scenario's `assume`, key by key.")

    @property
    def target_pfa(self) -> float | None:
        return self.threshold.pfa if self.threshold else None

    @property
    def fixed_threshold(self) -> float:
        """The threshold in units of score, unless noise-only trials set it."""
        if self.threshold and self.threshold.p_exist is not None:
            return math.log(self.threshold.p_exist / (1 - self.threshold.p_exist))
        if self.threshold and self.threshold.score is not None:
            return self.threshold.score
        return self.default_threshold

    @model_validator(mode="after")
    def _check_threshold(self) -> Self:
        if self.threshold and self.threshold.p_exist is not None and not self.bayesian:
            raise failure([(("threshold", "p_exist"), f"{self.type} has no p_exist; give score or pfa")])
        return self


class WindowedSpec(FilterSpec):
    window: Window = Field(
        None,
        description="Cells in the likelihood: a size, one size an axis, or `full`. "
        "Default: enough to hold the sensor's main lobe.",
    )


class ParticleSpec(WindowedSpec):
    particles: ParticleCount = Field(10_000, description="Particles carried from frame to frame.")
    estimate: Literal["mean", "map"] = Field(
        "mean", description="The posterior mean, or the centre of the mode that holds the most weight."
    )


class BirthsSpec(ParticleSpec):
    bayesian = True
    birth: AnyBirth = Field(
        default_factory=lambda: MixedSpec(type="mixed"), description="The birth proposal. Default: `mixed`."
    )


class BernoulliSpec(BirthsSpec):
    """Continuing and birth particles, with existence as a recursion of its own (Gao and Li)."""

    type: Literal["bernoulli_pf"]
    birth_particles: ParticleCount | None = Field(None, description="Births a frame. Default: `particles`.")


class ExistenceSpec(BirthsSpec):
    """One set of alive and dead particles (Straka, Simandl and Dunik)."""

    type: Literal["existence_pf"]


class MarginalSpec(BirthsSpec):
    """A Rao-Blackwellised Bernoulli filter: it samples the place in the image and carries the rest exactly."""

    type: Literal["marginal_pf"]
    birth: AnyBirth = Field(
        default_factory=lambda: MatchedSpec(type="matched"),
        description="The birth proposal. Default: `matched`.",
    )
    birth_particles: ParticleCount | None = Field(
        None, description="Births a frame. Default: a quarter of `particles`."
    )
    estimate: Literal["mean", "map"] = Field("map", description=ParticleSpec.model_fields["estimate"].description)
    velocity_blur: float = Field(
        0.2,
        ge=0,
        le=0.57,
        description="Standard deviation of each Gaussian in the mixture that stands for the uniform velocity "
        "prior, as a share of `max_speed`. 0 is the exact prior.",
    )
    tempering: float = Field(
        0.7,
        ge=0.3,
        le=1,
        description="Resample by the weights to this power, so that weak tracks keep particles.",
    )


class LikelihoodRatioSpec(ParticleSpec):
    """The log of the mean unnormalised weight is the score (Boers and Driessen)."""

    type: Literal["likelihood_ratio_pf"]
    integrate: int = Field(1, ge=1, le=10**6, description="Frames whose log ratios add up to the score.")
    reseed: float = Field(
        0.0,
        ge=0,
        lt=1,
        description="Share of particles drawn anew from the prior each frame, for late targets.",
    )


class CellsSpec(WindowedSpec):
    oversample: int | None = Field(
        None,
        ge=1,
        le=16,
        description="Positions a cell on each axis. Default: 2, or more for a fine blur; 1 on a lattice.",
    )
    amplitudes: int = Field(3, ge=1, le=64, description="Levels that stand for an unknown amplitude.")

    def points_per_cell(self, sensor: SensorSpec) -> int:
        if isinstance(sensor, LatticeSpec):
            return 1
        blur = sensor.blur if isinstance(sensor, ImageSpec) else 1.0
        return self.oversample or min(max(math.ceil(1.2 / (min(blur) if isinstance(blur, tuple) else blur)), 2), 8)


class GridSpec(CellsSpec):
    """The exact recursion over a grid of states and an absent state (Bruno and Moura)."""

    bayesian = True

    type: Literal["grid"]
    velocities: int = Field(7, ge=1, le=101, description="Velocities on each axis, for the `image` sensor.")
    gate: CellCount | None = Field(
        None, description="After acquisition, search only this many cells either side of the prediction."
    )
    acquire: Probability = Field(
        0.99, description="The gate is in use while the chance of a target inside it is above this."
    )


class ViterbiSpec(CellsSpec):
    """Dynamic programming: the score is the log likelihood ratio of the best path in a sliding window."""

    type: Literal["viterbi"]
    depth: int = Field(6, ge=1, le=1000, description="Frames in the sliding window.")


class PeakSpec(WindowedSpec):
    """The peak of the matched filter, frame by frame."""

    default_threshold = -math.inf
    type: Literal["peak"]


class PeakKalmanSpec(WindowedSpec):
    """The peak smoothed by a Kalman filter, whose measurement variance comes from simulating the peak."""

    default_threshold = -math.inf
    type: Literal["peak_kalman"]


class CfarKalmanSpec(FilterSpec):
    """Track after detect: CFAR, gated association, M-of-N confirmation and a Kalman filter."""

    type: Literal["cfar_kalman"]
    cell_pfa: float = Field(1e-6, ge=1e-30, le=0.4, description="False-alarm chance of a cell in Gaussian noise.")
    method: Literal["ca", "os"] = Field("ca", description="Cell averaging, or an ordered statistic.")
    guard: int | None = Field(
        None, ge=0, le=50, description="Cells left out on each side of the cell under test. Default: the main lobe."
    )
    training: int | None = Field(
        None, ge=1, le=200, description="Reference cells beyond the guard. Default 4, or 16 on one axis."
    )
    rank: Rate = Field(0.75, description="The quantile of the reference cells that `os` uses.")
    confirm: tuple[Annotated[int, Field(ge=1)], Annotated[int, Field(ge=1, le=100)]] = Field(
        (2, 3), description="[M, N]: a track is confirmed by M hits in N frames."
    )
    delete_after: int = Field(2, ge=1, le=1000, description="Misses in a row that end a confirmed track.")
    gate_probability: Rate = Field(0.999, description="Chance that a track's gate holds its true detection.")

    @model_validator(mode="after")
    def _check_confirm(self) -> Self:
        if self.confirm[0] > self.confirm[1]:
            raise failure([(("confirm",), "asks for more hits than frames; write [M, N] with M at most N")])
        return self


FILTERS = Family(
    FilterSpec,
    MarginalSpec,
    BernoulliSpec,
    ExistenceSpec,
    LikelihoodRatioSpec,
    GridSpec,
    ViterbiSpec,
    PeakSpec,
    PeakKalmanSpec,
    CfarKalmanSpec,
    extensible=True,
)
AnyFilter = Annotated[FilterSpec, FILTERS.whole(), SerializeAsAny()]
