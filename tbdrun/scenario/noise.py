"""The `noise` section."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field, SerializeAsAny

from tbdrun.parameters.base import FilePath
from tbdrun.parameters.component import ComponentSpec, Family
from tbdrun.parameters.limits import Positive, Power


class NoiseSpec(ComponentSpec):
    role = "noise law"
    frame_kind: ClassVar[str] = "real"  # what a cell holds: real, complex, envelope or power


class GaussianSpec(NoiseSpec):
    """Real Gaussian noise, white or correlated between cells."""

    exclusive = (("covariance", "correlation"), ("covariance", "sigma"))

    type: Literal["gaussian"]
    sigma: Positive | None = Field(None, description="Standard deviation in a cell. Default 1.")
    correlation: Annotated[float, Field(ge=-0.999, le=0.999)] | None = Field(
        None,
        description="Correlation of neighbouring cells. Along each axis it falls as this to the distance.",
    )
    covariance: tuple[tuple[float, ...], ...] | None = Field(
        None,
        description="The whole covariance matrix, over cells in row order. "
        "The mean of its diagonal is the noise power in the SNR.",
    )

    def implied(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        """Doing without the covariance keeps the noise power."""
        dropped = {"correlation", "covariance"} & changes.keys() and not changes.get("covariance")
        if not (self.covariance and dropped):
            return {}
        return {
            "sigma": (sum(abs(row[i]) for i, row in enumerate(self.covariance) if i < len(row)) / len(self.covariance))
            ** 0.5
        }


class PowerSpec(NoiseSpec):
    power: Power = Field(1.0, description="Mean noise power in a cell.")


class ComplexGaussianSpec(PowerSpec):
    """Complex Gaussian noise. The target has phase 0."""

    frame_kind = "complex"
    type: Literal["complex_gaussian"]


class RayleighSpec(PowerSpec):
    """The envelope of the target plus complex Gaussian noise."""

    frame_kind = "envelope"
    type: Literal["rayleigh"]


class ExponentialSpec(PowerSpec):
    """The power of the target plus complex Gaussian noise."""

    frame_kind = "power"
    type: Literal["exponential"]


class ClutterSpec(PowerSpec):
    frame_kind = "complex"
    texture_cells: int = Field(
        1, ge=1, le=1024, description="Neighbours along the last axis that share one draw of the texture."
    )


class KSpec(ClutterSpec):
    """Complex clutter with a K-distributed envelope. The target has phase 0."""

    type: Literal["k"]
    shape: float = Field(ge=0.05, le=1000, description="Smaller is spikier.")


class WeibullSpec(ClutterSpec):
    """Complex clutter with a Weibull envelope. The target has phase 0."""

    type: Literal["weibull"]
    shape: float = Field(ge=0.1, le=2, description="Smaller is spikier; 2 is Rayleigh.")


LAWS = Family(
    NoiseSpec,
    GaussianSpec,
    ComplexGaussianSpec,
    RayleighSpec,
    ExponentialSpec,
    KSpec,
    WeibullSpec,
    extensible=True,
)
AnyLaw = Annotated[NoiseSpec, LAWS.whole(), SerializeAsAny()]


class RecordedSpec(NoiseSpec):
    """Random stretches of a recording, read and cleaned as the `recording` section says."""

    type: Literal["recorded"]
    path: FilePath = Field(description="The recording: a file, folder or glob, relative to the scenario.")
    law: AnyLaw = Field(
        default_factory=lambda: GaussianSpec(type="gaussian"),
        description="The noise law that the cleaned frames are taken to follow. Default: gaussian.",
    )


NOISES = Family(NoiseSpec, *LAWS.members.values(), RecordedSpec, extensible=True)
AnyNoise = Annotated[NoiseSpec, NOISES.whole(), SerializeAsAny()]
