"""The limits on input, set well above real use, and the number types that carry them."""

from typing import Annotated

from pydantic import Field

from tbdrun.parameters.base import Ascending

FILE_BYTES = 2_000_000
NESTING = 30
VALUES = 200_000  # in one file, after aliases are expanded
CELLS = 2**26  # 8192 x 8192
FRAMES = 10**7
TRIALS = 10**9
TARGETS = 10_000
PARTICLES = 10**8
SWEEP_POINTS = 10_000
LOWEST_SNR_DB = -100
HIGHEST_SNR_DB = 100

# The bounds on sizes keep squares and products inside float32.
Real = Annotated[float, Field(ge=-1e12, le=1e12)]
Positive = Annotated[float, Field(ge=1e-12, le=1e12)]
NonNegative = Annotated[float, Field(ge=0, le=1e12)]
Power = Annotated[float, Field(ge=1e-24, le=1e24)]
Probability = Annotated[float, Field(ge=0, le=1)]
Rate = Annotated[float, Field(gt=0, lt=1)]
Decibels = Annotated[float, Field(ge=LOWEST_SNR_DB, le=HIGHEST_SNR_DB)]
CellCount = Annotated[int, Field(ge=1, le=CELLS)]
ParticleCount = Annotated[int, Field(ge=1, le=PARTICLES)]
RealOrRange = Annotated[Real | tuple[Real, Real], Ascending]
