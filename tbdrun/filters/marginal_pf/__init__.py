"""A Rao-Blackwellised (marginalised) Bernoulli particle filter.

A frame depends on a target only through its position in the frame and its amplitude. So a particle samples the
position, and holds the rest of the state as a Gaussian that a Kalman filter updates: its substate. The recursion is
`BernoulliFilter.step`, and the methods here replace its parts:

1. Predict. Draw the next position from the prediction, and condition the Gaussian on it (`shared/substate/`).
2. Update. Multiply each weight w by the frame's likelihood ratio, integrated over the amplitude if the Gaussian holds
   that, and over a small part of the position if the particle is an extended Kalman filter (`ekf.py`).
3. Draw birth particles. The uniform priors on velocity and amplitude become Gaussian sums of the same variance.
4. Update the probability of existence, as in `bernoulli_pf`.
5. Resample with probabilities proportional to w^β, and give each child the weight w^(1 - β). β is `tempering`.

Steps 1 and 2 are the marginalised particle filter of Schön, Gustafsson and Nordlund, "Marginalized particle filters
for mixed linear/nonlinear state-space models" (2005). The Gaussian sums, the EKF and the pseudo-measurement noise are
approximations on top of it. Each is off when its key is 0: `velocity_blur` and `amplitude_blur` for the Gaussian sums,
`place_blur` for the EKF, and `path_blur` for the pseudo-measurement noise. `choose_substate` chooses among them, and
docs/methods/marginal-pf.md gives their limits.
"""

from collections.abc import Iterator

import numpy as np

from tbdrun.arrays import AMPLITUDE, STATE_SIZE, Array, Positions
from tbdrun.filters.base import EXISTENCE_KEYS
from tbdrun.filters.bernoulli_pf import BernoulliFilter
from tbdrun.filters.marginal_pf.parameters import MarginalSpec
from tbdrun.filters.shared.cloud import Cloud, Group
from tbdrun.filters.shared.substate.kernels import particles as kernels
from tbdrun.filters.shared.substate.selection import SubstateKeys, choose_substate
from tbdrun.models.belief import Belief
from tbdrun.models.model import Model
from tbdrun.models.sensors.image import ImageSensor
from tbdrun.numerics.weights import row_bits
from tbdrun.parameters.base import Problem


class MarginalFilter(BernoulliFilter):
    """A Rao-Blackwellised Bernoulli particle filter, which samples the position and marginalises the rest."""

    tuning_keys = EXISTENCE_KEYS | {"path_blur": [0.0, 0.3, 0.6, 1.0], "tempering": [0.4, 0.55, 0.7, 0.85, 1.0]}
    Parameters = MarginalSpec
    log_weights: Array

    def __init__(self, parameters: MarginalSpec, model: Model) -> None:
        super().__init__(parameters, model)
        self.birth_count = parameters.birth_particles or max(parameters.particles // 4, 1)
        keys = SubstateKeys._make(getattr(parameters, key) for key in SubstateKeys._fields)
        self.substate = choose_substate(keys, model, self.likelihood)
        self.backward_step = self.substate.backward_step
        self.varying |= row_bits(np.arange(STATE_SIZE, model.state.size))  # the substate's rows differ too
        # For speed: here `states_at` would draw only the velocities, and a kernel makes the same draws sooner.
        is_moving_in_image = isinstance(model.sensor, ImageSensor) and model.max_speed > 0
        self._draws_only_velocities = is_moving_in_image and max(model.varying_rows) < AMPLITUDE

    def start(self) -> None:
        super().start()
        self.substate.start()
        self.log_weights = np.zeros(self.parameters.particles, np.float32)
        self.newborn_count = self.parameters.particles  # these come last, and no frame has measured their velocity

    def initial_states(self) -> Array:
        states = super().initial_states()
        self.substate.to_component_means(states)
        return states

    def predict(self, states: Array) -> None:
        """Sample each particle's next position, and condition its Gaussian on it (step 1)."""
        self._draw_newborn_velocities(states)
        if self.smoother:
            self.smoother.replace_latest(states)  # with the velocities just drawn
            if self.model.interval != 1:
                self.smoother.backward_step = None  # the RTS gains are for even steps; positions are still smoothed
        self.substate.predict(states, self.random)

    def log_ratios(self, states: Array, positions: Positions) -> tuple[Array, int]:
        """Return the marginal log likelihood ratios (n,) and the number outside the frame, and update the Gaussians."""
        return self.substate.update(states, positions, self.random)

    def weigh_continuing(self, states: Array) -> tuple[Group, float]:
        """Multiply the weights that resampling left by the likelihood ratios (step 2)."""
        group, _ = self.weigh(states)
        return group, kernels.apply_prior_weights(self.log_weights, group.log_weights)

    def propose_births(self, frame: Array) -> tuple[Array, Array | None]:
        """Draw birth particles, each the mean of one component of the Gaussian-sum prior (step 3)."""
        states, log_weights = self.births.propose(frame, self.birth_count, self.random)
        self.substate.to_component_means(states)
        return states, log_weights

    def resample(self, cloud: Cloud) -> Array:
        """Resample by the tempered weights, and leave each child the rest of its parent's weight (step 5)."""
        power = self.parameters.tempering
        count = self.parameters.particles
        children = cloud.resample(count, self.random, power)
        self.newborn_count = count - cloud.from_first if len(cloud.groups) > 1 else count
        first, second = cloud.first, cloud.second
        parents, from_first = cloud.parents, cloud.from_first
        log_scales = (first.log_scale - cloud.log_total, second.log_scale - cloud.log_total)
        kernels.residual_weights(
            first.log_weights, second.log_weights, log_scales, 1 - power, parents, from_first, self.log_weights
        )
        return children

    def position_variance(self, cloud: Cloud) -> float:
        return self.substate.position_variance(cloud.children, self.log_weights)

    def _draw_newborn_velocities(self, states: Array) -> None:
        """Draw anew the velocities of the last frame's births, so that copies of one particle differ.

        This is exact, since a velocity that no frame has measured still follows the prior.
        """
        speed_fraction = self.substate.speed_fraction
        if self._draws_only_velocities:
            speed = speed_fraction * self.model.max_speed
            kernels.draw_velocities(states, self.newborn_count, self.model.sensor.axes, speed, self.random.lanes)
        elif self.newborn_count:
            self.model.redraw_velocities(states[:, -self.newborn_count :], self.random, speed_fraction)

    @classmethod
    def find_conflicts(cls, parameters: MarginalSpec, belief: Belief) -> Iterator[Problem]:
        if belief.sensor.part_class.whole_cells:
            yield ("type",), "marginal_pf takes a motion with a velocity; on a lattice use grid, which is exact"
        yield from super().find_conflicts(parameters, belief)

    @classmethod
    def keys_without_effect(cls, parameters: MarginalSpec, belief: Belief) -> list[str]:
        given = [key for key in ("amplitude_blur", "place_blur", "path_blur") if getattr(parameters, key)]
        if not given:
            return []
        widths = cls(parameters, Model(belief)).substate.widths
        is_used = {
            "amplitude_blur": widths.amplitude is not None,
            "place_blur": widths.position > 0,
            "path_blur": widths.pseudo_measurement > 0 and not widths.position,
        }
        return [key for key in given if not is_used[key]]

    @classmethod
    def method_revision(cls, parameters: MarginalSpec, belief: Belief) -> str | None:
        is_unknown = isinstance(belief.snr_db, tuple) or belief.amplitude_q > 0
        is_correlated = any(getattr(belief.noise, key, None) for key in ("correlation", "covariance"))
        is_white = belief.noise.type in ("gaussian", "complex_gaussian") and not is_correlated
        is_linear = belief.motion.part_class.is_linear and len(belief.sensor.cells or ()) < 3
        is_allowed = parameters.amplitude_blur != 0
        is_marginalised = is_unknown and is_white and is_linear and is_allowed and not belief.echo.shape
        return "carries the amplitude" if is_marginalised else None  # hashed, so never reworded
