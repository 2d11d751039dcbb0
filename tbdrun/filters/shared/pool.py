"""The targets that no track follows yet, as particles whose weights add up to their expected number."""

import math
from typing import NamedTuple

import numpy as np

from tbdrun.arrays import COMMON, KINEMATIC, STATE_SIZE, Array
from tbdrun.filters.births.base import BIRTHS
from tbdrun.filters.births.matched import MatchedBirths
from tbdrun.filters.kernels import crowds
from tbdrun.filters.shared.bernoullis import draw_by, log_ratios_of
from tbdrun.filters.shared.others import Others, mark_boxes
from tbdrun.models.kernels.geometry import RULED_OUT
from tbdrun.numerics import weights as sampling
from tbdrun.numerics.random import Random

_MOST_COPIES = 200  # of a particle, and the most that are born in a cell
_MOST_FRAMES_WORTH = 3  # the pool holds at most this many times the particles that noise gives birth to in a frame


class Founders(NamedTuple):
    """What leaves the pool to become tracks."""

    odds: Array
    states: Array  # a run of particles of equal weight for each
    centres: Array  # (tracks, axes), in cells


class Pool:
    def __init__(self, others: Others, birth_particles: int, area: float) -> None:
        """`area` is that of the frame, in units of the area to which the model's births refer."""
        self.others = others
        self.model = model = others.model
        self.birth_particles = birth_particles
        self.births = area * model.p_birth
        self.initial = area * model.p_initial * (1 - model.p_death)
        self.proposal = MatchedBirths(BIRTHS.default("matched"), model)
        self.shape = model.sensor.shape
        self._block = np.indices((3,) * len(self.shape)).reshape(len(self.shape), 1, -1) - 1
        self._core = np.maximum(np.array(model.sensor.default_window()) // 2, 1)

    def start(self, random: Random) -> None:
        self.random = random
        self.states = np.zeros((self.model.state.size, 0), np.float32)
        self.priors = np.zeros(0, np.float32)  # log weights before the frame
        self.due = self.births + self.initial  # to be born in the next frame

    def predict(self) -> None:
        self.model.advance(self.states, self.random)
        self.priors += math.log(max(1 - self.model.p_death, 1e-30))

    def update(self) -> None:
        """Births go where the frame favours them, and then all particles are weighed."""
        self.elders = self.priors.size
        if self.due:
            states, priors = self._newborn()
            self.states = np.concatenate([self.states, states], axis=1)
            self.priors = np.concatenate([self.priors, priors])
        self.due = self.births
        self.log_weights = log_ratios_of(self.states, self.others, self.random)
        self.log_weights += self.priors
        self.cells = crowds.cell_numbers(self.model.sensor.coordinates(self.states[COMMON]), self.others.shape)
        self.by_cell = np.zeros(math.prod(self.shape), np.float32)
        crowds.add_weights(self.cells, self.log_weights, self.by_cell)

    def take_heavy(self, least: float, particles: int) -> Founders | None:
        """Around each block of cells that weighs more than `least`, and is the heaviest within the range of a track."""
        centres = self._heavy_blocks(least)
        if not len(centres):
            return None
        owners = np.zeros(self.shape, np.uint8)
        mark_boxes(owners, centres, self.others.range, 1)
        self._nearby = crowds.in_marked(self.cells, owners.ravel())
        odds = []
        chosen = []
        for members in self._members(centres):
            odds.append(np.logaddexp.reduce(self.log_weights[members], dtype=np.float64))
            chosen.append(members[draw_by(self.log_weights[members], particles, self.random)])
            self.priors[members] = RULED_OUT
        return Founders(np.array(odds), self._children(np.concatenate(chosen)), centres)

    def weigh_again(self) -> None:
        """Near the tracks that have just left."""
        near = self._nearby
        states = self.states.take(near, axis=1)
        self.log_weights[near] = np.maximum(
            self.priors[near] + log_ratios_of(states, self.others, self.random), RULED_OUT
        )
        self.by_cell[self.cells[near]] = 0
        crowds.add_weights(self.cells[near], self.log_weights[near], self.by_cell)

    def best(self) -> tuple[float, Array]:
        """The log weight of the block around the heaviest cell, and a state there."""
        cell = self.by_cell.argmax()
        (weight,) = self._block_weights(np.array([cell]))
        if not weight:
            return -math.inf, self.model.sensor.centre[:, 0]
        members = np.flatnonzero(self.cells == cell)
        return math.log(weight), self.states[COMMON, members[self.log_weights[members].argmax()]]

    def resample(self) -> None:
        """To about the weight of a newborn particle, or to more if there would be too many."""
        most = _MOST_FRAMES_WORTH * self.birth_particles
        whole = float(np.minimum(self.by_cell, 1).sum())
        log_unit = math.log(max(self.births / self.birth_particles, whole / most, 1e-30))
        copies = crowds.capped_exp(self.log_weights, -log_unit, math.log(_MOST_COPIES))
        offset = self.random.generator.random()
        count = max(math.ceil(float(copies.sum(dtype=np.float64)) - offset), 0)
        parents = sampling.systematic(copies, 1.0, offset, count)
        self.priors = np.clip(self.log_weights.take(parents) - math.log(_MOST_COPIES), log_unit, max(log_unit, 0))
        self.states = self._children(parents)

    def _newborn(self) -> tuple[Array, Array]:
        proposal = self.proposal
        log_ratios = self.others.log_ratios(proposal.centres, proposal.probes)
        a_cell = self.birth_particles / log_ratios.size
        numbers = crowds.capped_exp(log_ratios, math.log(a_cell), math.log(max(_MOST_COPIES, 40 * a_cell)))
        numbers += 1e-4 * a_cell  # so that no cell has none
        count = min(math.ceil(numbers.sum()), _MOST_FRAMES_WORTH * self.birth_particles)
        states, log_weights = proposal.draw(proposal.everywhere, numbers, count, self.random)
        log_weights += math.log(self.due / count)
        return states, log_weights

    def _children(self, parents: Array) -> Array:
        """Copies of a newborn particle each get a velocity of their own, since no frame has seen it."""
        states = np.empty((len(self.states), parents.size), np.float32)
        if not parents.size:
            return states
        varying = sampling.row_bits(self.model.varying_rows)
        columns = parents.astype(np.uint32, copy=False)
        sampling.take_columns(self.states, self.states, varying, columns, columns.size, states)
        young = np.flatnonzero(parents >= self.elders)
        if young.size and young[-1] - young[0] == young.size - 1:
            newborn = states[:, young[0] : young[-1] + 1]
            self._draw_velocities(newborn)
        elif young.size:
            newborn = states.take(young, axis=1)
            self._draw_velocities(newborn)
            states[:, young] = newborn
        return states

    def _draw_velocities(self, states: Array) -> None:
        fresh = self.model.states_at(self.model.sensor.to_cells(states[COMMON]), self.random)
        states[KINEMATIC] = fresh[KINEMATIC]
        states[STATE_SIZE:] = fresh[STATE_SIZE:]

    def _block_weights(self, cells: Array) -> Array:
        around = np.array(np.unravel_index(cells, self.shape))[:, :, None] + self._block
        is_inside = ((around >= 0) & (around < self.others.shape[:, None, None])).all(axis=0)
        weights = self.by_cell[np.ravel_multi_index(tuple(around), self.shape, mode="clip")]
        return np.asarray((weights * is_inside).sum(axis=1))

    def _heavy_blocks(self, least: float) -> Array:
        cells = np.flatnonzero(self.by_cell > least / self._block.shape[-1])
        if not cells.size:
            return cells
        weights = self._block_weights(cells)
        heavy = cells[np.argsort(-weights, kind="stable")[: np.count_nonzero(weights > least)]]
        is_taken = np.zeros(self.shape, np.uint8)
        centres = []
        for centre in np.transpose(np.unravel_index(heavy, self.shape)):
            if not is_taken[tuple(centre)]:
                centres.append(centre)
                mark_boxes(is_taken, centre[None], self.others.range, 1)
        return np.array(centres)

    def _members(self, centres: Array) -> list[Array]:
        """The particles in the core around each."""
        owners = np.zeros(self.shape, np.int32)
        for number, centre in enumerate(centres, 1):
            mark_boxes(owners, centre[None], self._core, number)
        owned = owners.take(self.cells[self._nearby])
        order = np.argsort(owned, kind="stable")
        return np.split(self._nearby[order], np.searchsorted(owned[order], np.arange(1, len(centres) + 1)))[1:]
