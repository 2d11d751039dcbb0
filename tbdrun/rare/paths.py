"""When a decoy lives and where it goes: a Markov chain, so that the mean over all its paths is exact and cheap.

Places are numbered through the flattened grid and wrap round. A decoy that leaves the frame therefore comes back at
another edge, which fools no filter but keeps the chain free of special cases.
"""

import math
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from tbdrun.arrays import COMMON, Array
from tbdrun.models.model import Model
from tbdrun.numerics.random import Random
from tbdrun.rare.decoys import Decoy, Gait
from tbdrun.rare.kernels import forward
from tbdrun.rare.kernels.forward import ALIVE, FLARED, GOES_ON, LEAST, MOST
from tbdrun.rare.looks import Look, Place

_TURNS = {Gait.BENDING: 0.25, Gait.WANDERING: 1.0, Gait.LOOSE: 0.5}  # the chance of a new velocity in a frame
_LOOSE_SKIPS = 0.2  # the share of its frames in which a loose decoy does not show
_MOST_STATES = 2**22  # places times velocities; beyond it the velocities are thinned
_MOST_VELOCITIES = 400
_LEAST_JITTER = 0.5  # cells
_MOST_JUMPS = 100


class Sighting(NamedTuple):
    frame: int
    place: Place | None  # None in a chase, where the filter decides
    is_flare: bool


class Story(NamedTuple):
    sightings: list[Sighting]
    frames: int  # after which the trial is cut


class Steps:
    """A sample of how far a newborn target of the filter's model moves in one frame, in cells."""

    def __init__(self, model: Model) -> None:
        random = Random("decoy steps")
        states = model.draw_states(20_000, random)
        before = np.array(model.sensor.to_cells(states[COMMON]), np.float64)
        model.advance(states, random)
        self.sample = np.nan_to_num(model.sensor.to_cells(states[COMMON]) - before)
        between = np.array(model.sensor.to_cells(states[COMMON]), np.float64)
        model.advance(states, random)
        changes = np.nan_to_num(model.sensor.to_cells(states[COMMON]) - between) - self.sample
        # On these axes one step says little of the next, as in a SAR image, where a change of speed is a jump.
        self.jitters = (
            changes.std(axis=1) > np.maximum(self.sample.std(axis=1), _LEAST_JITTER)
        ) & model.motion.has_velocity
        self.is_walk = not model.motion.has_velocity
        self.widths = np.array(model.sensor.shape)

    @cached_property
    def walk(self) -> tuple[Array, Array]:
        """The steps in whole cells, as (steps, axes), and the share of each."""
        steps, counts = np.unique(np.rint(self.sample.T), axis=0, return_counts=True)
        return steps, counts / counts.sum()

    def jumps(self, points: Array) -> tuple[Array, Array]:
        """The same in places of a finer grid, on the axes that jitter. The rarest are left out."""
        steps, counts = np.unique(np.rint(self.sample.T * points * self.jitters), axis=0, return_counts=True)
        kept = np.sort(np.argsort(-counts, kind="stable")[: min(np.sum(counts > counts.max() / 100), _MOST_JUMPS)])
        return steps[kept].astype(np.int64), counts[kept] / counts[kept].sum()

    @cached_property
    def limits(self) -> Array:
        """The lowest and the highest on each axis, as (axes, 2)."""
        limits = np.quantile(self.sample, [0.002, 0.998], axis=1).T
        return np.asarray(np.clip(limits, -self.widths[:, None], self.widths[:, None]))


class Paths:
    def __init__(self, decoy: Decoy, look: Look, steps: Steps, frames: int) -> None:
        self.grid = look.grid
        self.places = math.prod(look.grid)
        self.death = _death(decoy)
        self.turn = _TURNS.get(decoy.gait, 0.0)
        self.skips = _LOOSE_SKIPS if decoy.gait is Gait.LOOSE else 0.0
        self.flares = decoy.flare is not None
        self.lives = decoy.gait is not Gait.CHASING
        self.gives_up = 1 / decoy.chase.frames if decoy.chase else None
        self.births = _births(decoy.life + (decoy.chase.frames / 1.5 if decoy.chase else 0), frames)
        if decoy.gait in (Gait.FLASH, Gait.STILL, Gait.CHASING):
            velocities = np.zeros((1, len(look.grid)))
            self.chances = np.ones(1)
        elif decoy.gait is Gait.STRAIGHT and steps.is_walk:
            whole_steps, self.chances = steps.walk
            velocities = whole_steps * look.points
            self.turn = 1.0
        else:
            velocities = _velocity_grid(decoy, look, steps)
            self.chances = np.full(len(velocities), 1 / len(velocities))
        strides = [math.prod(look.grid[axis + 1 :]) for axis in range(len(look.grid))]
        travelled = np.floor(np.arange(frames)[:, None, None] * velocities + 0.5).astype(np.int64)
        self.offsets = travelled @ strides % self.places
        self.jumps = None
        if _jitters(decoy, steps):
            jumps, self.jump_chances = steps.jumps(np.array(look.points))
            self.jumps = jumps @ strides % self.places

    def draw(self, generator: np.random.Generator) -> Story:
        frames = self.births.size
        born = int(generator.choice(frames, p=self.births))
        end = born + (int(generator.geometric(self.death)) if self.lives else 0)
        velocity = generator.choice(self.chances.size, p=self.chances)
        place = generator.integers(self.places)
        sightings = []
        for frame in range(born, min(end + (self.flares and not self.gives_up), frames)):
            if frame > born:
                if generator.random() < self.turn:
                    velocity = generator.choice(self.chances.size, p=self.chances)
                if self.jumps is not None:
                    place += generator.choice(self.jumps, p=self.jump_chances)
                place = (place + self.offsets[frame, velocity] - self.offsets[frame - 1, velocity]) % self.places
            if generator.random() >= self.skips or frame == end:
                sightings.append(Sighting(frame, tuple(map(int, np.unravel_index(place, self.grid))), frame == end))
        if self.gives_up:
            chase = end
            end += int(generator.geometric(self.gives_up))
            sightings += [Sighting(frame, None, frame == end) for frame in range(chase, min(end + self.flares, frames))]
        return Story(sightings, min(end + int(generator.geometric(1 - GOES_ON)), frames))

    def mean_ratios(self, ratios: Array, flares: Array | None = None) -> Array:
        """For each frame, the ratio of the frames up to it. The arguments come from `bounded_ratios`."""
        sums = self._living(ratios, flares)
        ending = self.death * (_delayed(sums[ALIVE]) if flares is None else sums[FLARED])
        return self._with_the_rest(sums[ALIVE], ending)

    def mean_ratios_with_chase(self, ratios: Array, chased: Array, flares: Array | None = None) -> Array:
        """The same for a decoy that chases. `chased` and `flares` have one value for each frame."""
        assert self.gives_up
        alive = self._living(ratios, None)[ALIVE] if self.lives else np.zeros(len(ratios))
        arriving = self.death * _delayed(alive) if self.lives else self.births[: len(ratios)]
        chasing = forward.carried(arriving, 1 - self.gives_up, chased)
        ending = self.gives_up * _delayed(chasing) * (1 if flares is None else flares)
        return self._with_the_rest(alive + chasing, ending)

    def _with_the_rest(self, showing: Array, ending: Array) -> Array:
        """Add the decoys that are unborn and those that have ended."""
        unborn = np.append(np.cumsum(self.births[:0:-1])[::-1], 0)
        return np.asarray(unborn[: showing.size] + showing + forward.carried(ending, GOES_ON, np.ones(showing.size)))

    def _living(self, ratios: Array, flares: Array | None) -> Array:
        if self.skips:
            ratios = ratios * np.float32(1 - self.skips) + np.float32(self.skips)
        if self.turn == 1 and flares is None:
            return forward.wandering_ratios(ratios, self.offsets, self.chances, self.births, self.death)
        flares = ratios[:0] if flares is None else flares
        if self.jumps is not None:
            moves = (self.offsets, self.chances, self.jumps, self.jump_chances)
            return forward.jittering_ratios(ratios, flares, *moves, self.births, self.death)
        return forward.living_ratios(ratios, flares, self.offsets, self.chances, self.births, self.death, self.turn)


def _delayed(values: Array) -> Array:
    return np.concatenate(([0.0], values[:-1]))


def bounded_ratios(log_ratios: Array) -> Array:
    """A look's log ratios as the forward pass takes them."""
    flat = log_ratios.reshape(len(log_ratios), -1)
    return np.asarray(np.exp(np.clip(flat, math.log(LEAST), math.log(MOST)), dtype=np.float32))


def _jitters(decoy: Decoy, steps: Steps) -> bool:
    return decoy.gait is Gait.STRAIGHT and bool(steps.jitters.any())


def _death(decoy: Decoy) -> float:
    """A decoy that outlives its need has passed the threshold on the way, unless that takes its flare."""
    if decoy.gait is Gait.FLASH:
        return 1.0
    return 1 / max(decoy.life, 1.25) if decoy.flare or decoy.chase else 1 / (1 + 1.2 * decoy.life)


def _births(life: float, frames: int) -> Array:
    """Even over the frames, but a long life rather begins with the trial than too late to be lived."""
    chances = np.where(np.arange(frames) <= frames - 0.7 * life, 1.0, 0.2)
    chances[0] = max(life / 2, 1)
    return np.asarray(chances / chances.sum())


def _velocity_grid(decoy: Decoy, look: Look, steps: Steps) -> Array:
    """As (velocities, axes), in places a frame. A straight path stays within about half a place of any line."""
    spacing = min(max(3 / decoy.life, 0.4), 1) if decoy.gait is Gait.STRAIGHT else 1
    moves = np.array(look.grid) > 1
    limits = steps.limits + (np.outer(moves, [-1, 1]) if decoy.gait is Gait.LOOSE else 0)
    limits = limits * np.array(look.points)[:, None]
    if _jitters(decoy, steps):
        limits[steps.jitters] = 0
    most = np.clip(_MOST_STATES // math.prod(look.grid), 3 ** len(look.grid), _MOST_VELOCITIES)
    while True:
        axes = [spacing * np.arange(low, high + 1) for low, high in np.rint(limits / spacing)]
        if math.prod(map(len, axes)) <= most:
            return np.array(list(product(*axes)))
        spacing *= 1.2
