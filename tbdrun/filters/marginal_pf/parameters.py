"""The keys of `marginal_pf`."""

from typing import Literal

from pydantic import Field

from tbdrun.filters.bernoulli_pf import BernoulliFilter
from tbdrun.filters.births.base import BIRTHS, AnyBirth
from tbdrun.filters.shared.particle import ParticleSpec
from tbdrun.parameters.limits import ParticleCount


class MarginalSpec(BernoulliFilter.Parameters):
    birth: AnyBirth = Field(
        default_factory=lambda: BIRTHS.default("matched"), description="The birth proposal. Default: `matched`."
    )
    birth_particles: ParticleCount | None = Field(
        None, description="Birth particles a frame. Default: a quarter of `particles`."
    )
    estimate: Literal["mean", "map"] = Field("map", description=ParticleSpec.model_fields["estimate"].description)
    velocity_blur: float = Field(
        0.2,
        ge=0,
        le=0.57,
        description="Standard deviation of each component of the Gaussian sum that approximates the uniform velocity "
        "prior, as a fraction of `max_speed`. 0 is the exact prior, which is always used on three axes and with "
        "a motion other than `constant_velocity`, unless that takes `path_blur`.",
    )
    amplitude_blur: float | None = Field(
        None,
        ge=0,
        le=0.57,
        description="The same for an unknown or drifting amplitude, as a fraction of half its range; 0 samples it. "
        "Marginalising it takes white Gaussian noise, a non-fluctuating target of known phase, `constant_velocity` "
        "and at most two axes. Default: up to 0.5, less for a wide range, a bright target or more particles.",
    )
    place_blur: float | None = Field(
        None,
        ge=0,
        le=1,
        description="Largest standard deviation of the position in each particle's extended Kalman filter, as a "
        "fraction of the PSF's sigma (`blur`) on an `image` sensor; 0 samples the position. It takes what "
        "`amplitude_blur` takes, and one known noise level. Default: 0 unless the amplitude is marginalised and "
        "`path_blur` is 0, and then up to 0.7, less for a brighter target or more particles.",
    )
    path_blur: float = Field(
        0.0,
        ge=0,
        le=2,
        description="Pseudo-measurement noise: the standard deviation that a particle's Kalman filter assigns to its "
        "sampled positions, so that later frames can still correct its velocity. It is in cells up to 0 dB, and falls "
        "as 1 / amplitude above that. 0 is exact, and 0.6 makes the most of few particles. It takes "
        "`constant_velocity` on at most two axes, or `switching` on an `image`, and is not used beside `place_blur`.",
    )
    tempering: float = Field(
        0.7,
        ge=0.3,
        le=1,
        description="Resample in proportion to the weights to this power, so that weak modes keep particles.",
    )
