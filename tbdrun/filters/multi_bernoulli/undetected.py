"""The Poisson intensity λ of undetected targets, as particles whose weights add up to their expected number.

    predict   λ(x) ← (1 - p_death) ∫ f(x | x') λ(x') dx' + the birth intensity
    update    λ(x) ← L(x) λ(x)

The update is exact for undetected targets whose signals do not overlap. Where λ has a peak, it is taken to hold at most
one target. That is a Bernoulli whose odds of existence are the peak's weight.

A faint target stays here for tens of frames, and sampled velocities would not follow it for so long. So the particles
are Rao-Blackwellised as those of `marginal_pf` are, and are stratified by amplitude.
"""

import itertools
import math

import numpy as np

from tbdrun.arrays import AMPLITUDE, COMMON, STATE_SIZE, VX, VY, Array
from tbdrun.filters.births.base import BIRTHS
from tbdrun.filters.births.matched import MatchedBirths
from tbdrun.filters.kernels.modes import keep_heaviest_alias
from tbdrun.filters.multi_bernoulli.bernoullis import tempered_resample
from tbdrun.filters.multi_bernoulli.interference import Interference
from tbdrun.filters.multi_bernoulli.kernels import cells as kernels
from tbdrun.filters.multi_bernoulli.strata import AmplitudeStrata, Stratum
from tbdrun.filters.shared.substate.selection import choose_substate, faint_target_keys
from tbdrun.models.frame import wrapped_difference
from tbdrun.models.kernels.geometry import RULED_OUT
from tbdrun.models.kernels.prior import rule_out_slow
from tbdrun.numerics import weights as sampling
from tbdrun.numerics.random import Random

_MAX_COPIES = 200  # of a particle in resampling, and the most births in one cell
_MAX_PARTICLES_FACTOR = 3  # the most particles that are kept, or born in a frame, in units of `birth_particles`


class PoissonIntensity:
    """The intensity of the targets that have no track yet. It accumulates their evidence from frame to frame."""

    def __init__(self, interference: Interference, birth_particles: int, area: float) -> None:
        """`area` is the frame's area, in units of the area to which `p_birth` and `p_initial` refer."""
        self.interference = interference
        self.model = model = interference.model
        self.birth_particles = birth_particles
        self.births = area * model.p_birth  # the expected number in a frame
        self.initial = area * model.p_initial * (1 - model.p_death)
        self.proposal = MatchedBirths(BIRTHS.default("matched"), model)
        self.strata = AmplitudeStrata(model)
        probes = [stratum.probe for stratum in self.strata.each] if self.proposal.is_whole_frame else []
        self._stamps = {probe: interference.noise_only.stamp(probe) for probe in probes}
        keys = faint_target_keys(_MAX_PARTICLES_FACTOR * birth_particles, model)
        self.substate = choose_substate(keys, model, interference.noise_only)
        self._varying = sampling.row_bits(np.r_[model.varying_rows, STATE_SIZE : model.state.size])
        self.shape = model.sensor.shape
        self._block = np.indices((3,) * len(self.shape)).reshape(len(self.shape), 1, -1) - 1
        self._main_lobe = np.maximum(np.array(model.sensor.default_window()) // 2, 1)

    def start(self, random: Random) -> None:
        """Forget all frames."""
        self.random = random
        self.substate.start()
        self.states = np.zeros((self.model.state.size, 0), np.float32)
        self.prior_log_weights = np.zeros(0, np.float32)  # before the frame's update
        self.next_births = self.births + self.initial  # the expected number in the next frame

    def predict(self) -> None:
        """Move the particles, and multiply their weights by the probability of survival."""
        self.substate.predict(self.states, self.random)
        self.prior_log_weights += math.log(max(1 - self.model.p_death, 1e-30))

    def update(self) -> None:
        """Add birth particles, whose proposal needs the frame, and multiply all weights by the likelihood ratio."""
        self.survivor_count = self.prior_log_weights.size  # the birth particles come after these
        if self.next_births:
            states, prior_log_weights = zip(*map(self._draw_births, self.strata.each), strict=True)
            self.states = np.concatenate([self.states, *states], axis=1)
            self.prior_log_weights = np.concatenate([self.prior_log_weights, *prior_log_weights])
        self.next_births = self.births
        self.log_weights = self._update_particles()
        self.log_weights += self.prior_log_weights
        self.by_cell = np.zeros(math.prod(self.shape), np.float32)
        kernels.add_weights(self.cells, self.log_weights, self.by_cell)

    def _update_particles(self) -> Array:
        """Return the log likelihood ratios (n,), and update the Gaussians. Near a track a particle is just its mean."""
        states, interference = self.states, self.interference
        positions = self.model.sensor.coordinates(states[COMMON])
        self.cells = interference.cells_of(positions)
        near = interference.near_tracks(self.cells)
        means = states.take(near, axis=1)
        log_ratios, _ = self.substate.update(states, positions, self.random)
        if self.model.min_speed:
            rule_out_slow(states[VX], states[VY], self.model.min_speed, log_ratios)
        if near.size:
            states[:, near] = means
            log_ratios[near] = interference.log_ratios_of(means, self.random)
        return log_ratios

    def extract_peaks(self, min_weight: float, particles: int) -> tuple[Array, Array] | None:
        """Return the peaks above `min_weight` as new Bernoullis, or None if there are none.

        That is their log odds (peaks,), and states (rows, peaks x particles) of equal weight. In the intensity their
        particles are ruled out, which `update_near_peaks` then applies to the weights.
        """
        centres = self._find_peaks(min_weight)
        if not len(centres):
            return None
        owners = np.zeros(self.shape, np.uint8)
        self.interference.mark(owners, centres, self.interference.radius)
        self._nearby = kernels.in_mask(self.cells, owners.ravel())
        log_odds = []
        chosen = []
        for members in map(self._of_one_alias, self._members(centres)):
            log_odds.append(np.logaddexp.reduce(self.log_weights[members], dtype=np.float64))
            chosen.append(members[tempered_resample(self.log_weights[members], particles, self.random)])
            self.prior_log_weights[members] = RULED_OUT
        states = self._children(np.concatenate(chosen))
        self.substate.sample(states, self.random)
        return np.array(log_odds), states

    def update_near_peaks(self) -> None:
        """Repeat the update near the peaks just extracted, once their tracks are in the interference."""
        near = self._nearby
        states = self.states.take(near, axis=1)
        log_ratios = self.interference.log_ratios_of(states, self.random)
        self.log_weights[near] = np.maximum(self.prior_log_weights[near] + log_ratios, RULED_OUT)
        self.by_cell[self.cells[near]] = 0
        kernels.add_weights(self.cells[near], self.log_weights[near], self.by_cell)

    def highest_peak(self) -> tuple[float, Array]:
        """Return the log weight of the block around the heaviest cell, and that cell's heaviest state (5,)."""
        cell = self.by_cell.argmax()
        (weight,) = self._block_weights(np.array([cell]))
        if not weight:  # as in a deep fade of a bright target, where every weight underflows
            if not self.log_weights.max(initial=RULED_OUT) > RULED_OUT / 2:
                return -math.inf, self.model.sensor.centre[:, 0]
            return float(self.log_weights.max()), self.states[COMMON, self.log_weights.argmax()]
        members = np.flatnonzero(self.cells == cell)
        return math.log(weight), self.states[COMMON, members[self.log_weights[members].argmax()]]

    def resample(self) -> None:
        """Resample to about the weight of a birth particle, or to a larger one if there would be too many particles."""
        max_particles = _MAX_PARTICLES_FACTOR * self.birth_particles
        log_claims = self.log_weights + self.strata.log_oversampling(self.states[AMPLITUDE])
        log_unit = math.log(max(self.births / self.birth_particles, 1e-30))
        np.minimum(log_claims, 0, out=log_claims)  # a particle counts for at most one target
        for attempt in itertools.count():  # the cap on copies keeps a few heavy particles from starving the rest
            copies = kernels.capped_exp(log_claims, -log_unit, math.log(_MAX_COPIES))
            expected = float(copies.sum(dtype=np.float64))
            if not expected > 1.1 * max_particles:
                break
            log_unit += max(math.log(expected / max_particles), attempt / 4)
        offset = self.random.generator.random()
        parents = sampling.systematic(copies, 1.0, offset, max(math.ceil(expected - offset), 0))
        # Copies share their parent's weight, up to one target each.
        self.prior_log_weights = np.minimum(self.log_weights.take(parents) - np.log(copies.take(parents)), 0)
        self.states = self._children(parents)

    def _draw_births(self, stratum: Stratum) -> tuple[Array, Array]:
        """Return a stratum's birth particles and their log weights, drawn by the likelihood ratio at each cell."""
        proposal = self.proposal
        log_ratios = self._probe(stratum.probe)
        per_cell = stratum.allocation * self.birth_particles / log_ratios.size
        counts = kernels.capped_exp(log_ratios, math.log(per_cell), math.log(max(_MAX_COPIES, 40 * per_cell)))
        counts += 1e-4 * per_cell  # so that no cell has none
        count = min(math.ceil(counts.sum()), _MAX_PARTICLES_FACTOR * self.birth_particles)
        states, log_weights = proposal.draw(proposal.everywhere, counts, count, self.random)
        log_weights += math.log(stratum.prior * self.next_births / count)
        if len(self.strata.each) > 1:
            states[AMPLITUDE] = self.random.generator.uniform(stratum.low, stratum.high, count)
            self.model.draw_powers(states, self.random)
        self.substate.to_component_means(states)
        return states, log_weights

    def _probe(self, amplitude: float) -> Array:
        """Return the log likelihood ratio of a target of this amplitude at each cell that allows a birth."""
        interference, proposal = self.interference, self.proposal
        if stamp := self._stamps.get(amplitude):
            log_ratios = interference.noise_only.of_stamp(stamp)
            near = interference.near_tracks(None)
        else:
            positions = proposal.probe_positions
            log_ratios, _ = interference.noise_only.evaluate(positions, np.full_like(proposal.probes, amplitude))
            near = interference.near_tracks(interference.cells_of(positions))
        positions = tuple(along[near] for along in proposal.probe_positions)
        log_ratios[near] = interference.ratios_with_tracks(positions, np.full(near.size, amplitude, np.float32))
        return proposal.by_candidate(log_ratios)

    def _children(self, parents: Array) -> Array:
        """Return copies of `parents`. Copies of a birth particle draw new velocities, as no frame has measured them."""
        states = np.empty((len(self.states), parents.size), np.float32)
        if not parents.size:
            return states
        columns = parents.astype(np.uint32, copy=False)
        sampling.take_columns(self.states, self.states, self._varying, columns, columns.size, states)
        born = np.flatnonzero(parents >= self.survivor_count)
        if born.size and born[-1] - born[0] == born.size - 1:  # a contiguous run needs no copy
            self.model.redraw_velocities(states[:, born[0] : born[-1] + 1], self.random, self.substate.speed_fraction)
        elif born.size:
            newborn = states.take(born, axis=1)
            self.model.redraw_velocities(newborn, self.random, self.substate.speed_fraction)
            states[:, born] = newborn
        return states

    def _block_weights(self, cells: Array) -> Array:
        """Return the weight in the block of three cells a side around each of `cells`, as (n,)."""
        around = np.array(np.unravel_index(cells, self.shape))[:, :, None] + self._block
        is_inside = self.model.frame.contains(around.reshape(len(around), -1)).reshape(around.shape[1:])
        weights = self.by_cell[np.ravel_multi_index(tuple(around), self.shape, mode="wrap")]
        return np.asarray((weights * is_inside).sum(axis=1))

    def _find_peaks(self, min_weight: float) -> Array:
        """Return the centres (peaks, axes) of the blocks above `min_weight`, by greedy non-maximum suppression."""
        cells = np.flatnonzero(self.by_cell > min_weight / self._block.shape[-1])
        if not cells.size:
            return cells
        weights = self._block_weights(cells)
        heavy = cells[np.argsort(-weights, kind="stable")[: np.count_nonzero(weights > min_weight)]]
        is_taken = np.zeros(self.shape, np.uint8)
        centres = []
        for centre in np.transpose(np.unravel_index(heavy, self.shape)):
            if not is_taken[tuple(centre)]:
                centres.append(centre)
                self.interference.mark(is_taken, centre[None], self.interference.radius)
        return np.array(centres)

    def _of_one_alias(self, members: Array) -> Array:
        """Return the members that one Gaussian can describe: the heaviest alias, put on one side of any seam."""
        sensor = self.model.sensor
        for row, _, period in sensor.parameters.periodic_rows:
            first = self.states[row, members[0]]
            self.states[row, members] = first + wrapped_difference(self.states[row, members] - first, period)
        for axis in sensor.alias_axes:
            positions = sensor.coordinates(self.states[COMMON].take(members, axis=1))[axis]
            weights = np.exp(self.log_weights[members] - self.log_weights[members].max())
            keep_heaviest_alias(positions, positions[:0], (1.0, 1.0), float(self.model.frame.periods[axis]), weights)
            members = members[weights > 0]
        return members

    def _members(self, centres: Array) -> list[Array]:
        """Return the indices of the particles within the PSF's main lobe around each centre."""
        owners = np.zeros(self.shape, np.int32)
        for number, centre in enumerate(centres, 1):
            self.interference.mark(owners, centre[None], self._main_lobe, number)
        owned = owners.take(self.cells[self._nearby])
        order = np.argsort(owned, kind="stable")
        return np.split(self._nearby[order], np.searchsorted(owned[order], np.arange(1, len(centres) + 1)))[1:]
