"""An approximate Poisson multi-Bernoulli (PMB) track-before-detect filter, with soft interference cancellation.

The targets' signals add in the frame. The posterior is a labelled Bernoulli for each track (`bernoullis.py`), and a
Poisson intensity λ of undetected targets (`undetected.py`). Each is updated with L(x), the likelihood ratio of one more
target at x given the mean and the variance of what the other tracks add to each cell (`interference.py`):

    track       r / (1 - r) ← r / (1 - r) ∫ L(x) p(x) dx,   p(x) ← L(x) p(x), normalised
    undetected  λ(x) ← L(x) λ(x)
    new track   r / (1 - r) = ∫ λ(x) dx over a peak of λ, which is then taken out of λ

Here r is a track's probability of existence, and p its density.

A second track on a target finds its signal already cancelled and dies, so there is no data association and no merging.
Every step is local, so the cost is linear in cells plus targets.

The exchange of signal moments is that of Davies and García-Fernández, "Information exchange track-before-detect
multi-Bernoulli filter for superpositional sensors" (2024). Their code exchanges predicted moments once, with the full
covariance between cells, and updates by Kalman filters. This filter keeps only each cell's variance, updates by
particles, and iterates with updated moments. The Poisson part is a first-order approximation, and not the conjugate
update of a PMB filter on detections. docs/methods/multi-bernoulli.md gives the limits.
"""

import math
from collections.abc import Iterator
from itertools import count

from pydantic import Field

from tbdrun.arrays import Array
from tbdrun.filters.base import EXISTENCE_KEYS
from tbdrun.filters.multi_bernoulli.bernoullis import Bernoullis
from tbdrun.filters.multi_bernoulli.interference import Interference
from tbdrun.filters.multi_bernoulli.undetected import PoissonIntensity
from tbdrun.filters.shared.log_probabilities import logit
from tbdrun.filters.shared.several import MultiFilter, MultiTrackSpec, Track
from tbdrun.filters.shared.windowed import WindowedFilter, WindowedSpec
from tbdrun.models.belief import Belief
from tbdrun.models.model import Model
from tbdrun.parameters.base import Problem
from tbdrun.parameters.limits import ParticleCount, Rate

_CANCELLATION_PASSES = 2  # over the tracks that have neighbours
_MAX_INITIATION_PASSES = 6  # in a frame; each starts at most one track in any neighbourhood
_BYTES_PER_PARTICLE = 100


class MultiBernoulliFilter(WindowedFilter, MultiFilter):
    """A Poisson multi-Bernoulli filter for several targets, whose labelled tracks cancel each other's signal."""

    tuning_keys = EXISTENCE_KEYS | {"begin_at": [0.003, 0.01, 0.03, 0.1, 0.3]}
    bayesian = True
    takes_uneven_times = True

    class Parameters(MultiTrackSpec, WindowedSpec):
        particles: ParticleCount = Field(1000, description="Particles of each track.")
        birth_particles: ParticleCount | None = Field(
            None,
            description="Birth particles added to the intensity of undetected targets in a frame of noise. "
            "Default: one for 5 cells, and at least 2,000.",
        )
        begin_at: Rate = Field(
            0.1,
            description="Expected number of undetected targets, in a block of three cells a side, to start a track.",
        )
        drop_at: Rate = Field(0.001, description="Probability of existence below which a track is pruned.")
        model_error: float = Field(
            0.05,
            ge=0,
            le=1,
            description="Relative error of the assumed PSF, which is left as noise when a track is cancelled. "
            "Raise it if bright targets get second tracks.",
        )

        def births_in(self, cells: int) -> int:
            """Return `birth_particles`, or its default for a frame of this many cells."""
            return self.birth_particles or max(cells // 5, 2000)

    def __init__(self, parameters: Parameters, model: Model) -> None:
        super().__init__(parameters, model)
        cells = math.prod(model.sensor.shape)
        self.interference = Interference(model, parameters.window, parameters.model_error)
        self.undetected = PoissonIntensity(self.interference, parameters.births_in(cells), parameters.area(cells))

    def start(self) -> None:
        self.tracks = Bernoullis(self.model, self.parameters.particles, self.random)
        self.undetected.start(self.random)
        self.placeholder_labels = count(-1, -1)

    def step(self, frame: Array) -> list[Track]:
        self.tracks.predict()
        self.undetected.predict()

        self.interference.load(frame)
        self.update_tracks()
        self.undetected.update()
        self.initiate_tracks()

        self.tracks.prune(logit(self.parameters.drop_at), self.parameters.max_tracks)
        estimates = self.tracks.estimates() or [self.placeholder_track()]
        self.undetected.resample()
        return estimates

    def update_tracks(self) -> None:
        """Update each track with the others cancelled, and leave all of them in the interference."""
        tracks, interference = self.tracks, self.interference
        isolated, batches = tracks.update_order(interference.radius)
        if isolated.size:
            tracks.update(isolated, interference)
            interference.add(tracks.posterior_samples(isolated))
        signals = [interference.add(tracks.predicted_samples(batch)) for batch in batches]
        for _ in range(_CANCELLATION_PASSES):
            for number, batch in enumerate(batches):
                interference.remove(signals[number])
                tracks.update(batch, interference)
                signals[number] = interference.add(tracks.posterior_samples(batch))

    def initiate_tracks(self) -> None:
        """Turn the peaks of the intensity into Bernoullis, and cancel each before looking for another beside it."""
        for _ in range(_MAX_INITIATION_PASSES):
            peaks = self.undetected.extract_peaks(self.parameters.begin_at, self.parameters.particles)
            if peaks is None:
                break
            new = self.tracks.add(*peaks)
            self.interference.add(self.tracks.posterior_samples(new))
            self.undetected.update_near_peaks()

    def placeholder_track(self) -> Track:
        """Return the intensity's highest peak under a new negative label, so that a frame with no track has a score."""
        log_odds, state = self.undetected.highest_peak()
        return Track(next(self.placeholder_labels), log_odds, *state.tolist())

    def particles(self) -> Array:
        return self.tracks.sample(400)

    @classmethod
    def find_conflicts(cls, parameters: Parameters, belief: Belief) -> Iterator[Problem]:
        if belief.sensor.part_class.whole_cells:
            reason = "multi_bernoulli takes a motion with a velocity, which a lattice lacks; use an image sensor"
            yield ("type",), reason
        yield from super().find_conflicts(parameters, belief)

    @classmethod
    def method_revision(cls, parameters: Parameters, belief: Belief) -> str:
        return "marginalises the undetected targets"  # hashed, so never reworded

    @classmethod
    def working_bytes(cls, parameters: Parameters, belief: Belief) -> float:
        cells = math.prod(belief.sensor.cells or ())
        tracks = min(parameters.max_tracks, 20 + cells / 1000)
        return _BYTES_PER_PARTICLE * (cells + 4 * parameters.births_in(cells) + tracks * parameters.particles)
