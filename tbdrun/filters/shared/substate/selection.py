"""Choosing what a model allows to be marginalised, and the default widths of the Gaussians."""

import math
from typing import NamedTuple

import numpy as np

from tbdrun.arrays import AMPLITUDE
from tbdrun.filters.shared.substate.base import GaussianWidths, KalmanSubstate, Substate, TurningSubstate
from tbdrun.filters.shared.substate.ekf import EkfSubstate
from tbdrun.models.likelihood import Likelihood
from tbdrun.models.model import Model
from tbdrun.models.motion.switching import Switching
from tbdrun.models.noise.shared.white import WhiteNoise
from tbdrun.models.sensors.image import ImageSensor
from tbdrun.models.window import Window

_MAX_POSITION_WIDTH = 0.7  # as a fraction of the PSF's sigma


class SubstateKeys(NamedTuple):
    """The keys of `marginal_pf` that choose a substate, with their defaults."""

    particles: int
    velocity_blur: float = 0.2
    amplitude_blur: float | None = None
    place_blur: float | None = None
    path_blur: float = 0.0


def faint_target_keys(particles: int, model: Model) -> SubstateKeys:
    """Return the keys that serve the faintest target best: EKF particles wherever the model allows them."""
    if not isinstance(model.noise, WhiteNoise):
        return SubstateKeys(particles)
    energy = _unit_energy(model, model.noise.deviation) * model.amplitudes[0] ** 2
    per_cell = particles / math.prod(model.sensor.shape)
    return SubstateKeys(particles, place_blur=_default_position_width(energy, per_cell, model.sensor.axes))


def choose_substate(spec: SubstateKeys, model: Model, likelihood: Likelihood) -> Substate:
    """Return the substate that marginalises as much as the model and the keys allow."""
    # The pseudo-measurement noise falls with the SNR as one frame's position error does, and so stays within it.
    pseudo_measurement = spec.path_blur / max(model.amplitude / model.noise.amplitude(0), 1)
    widths = GaussianWidths(velocity=spec.velocity_blur, pseudo_measurement=pseudo_measurement)
    if spec.path_blur and type(model.motion) is Switching and isinstance(model.sensor, ImageSensor):
        return TurningSubstate(model, likelihood, widths)
    if not (model.motion.is_linear and model.frame.axes == 2):
        return Substate(model, likelihood)
    if isinstance(model.noise, WhiteNoise) and not model.echo.shape:
        widths = _widths_in_white_noise(widths, spec, model, model.noise.deviation)
    return (EkfSubstate if widths.position else KalmanSubstate)(model, likelihood, widths)


def _widths_in_white_noise(widths: GaussianWidths, spec: SubstateKeys, model: Model, sigma: float) -> GaussianWidths:
    """Return `widths` with those of the amplitude and the position, which need a Gaussian likelihood."""
    sensor = model.sensor
    unit_energy = _unit_energy(model, sigma)
    particles_per_cell = spec.particles / math.prod(sensor.shape)
    amplitude = None
    if AMPLITUDE in model.varying_rows and spec.amplitude_blur != 0:
        amplitude = spec.amplitude_blur or _default_amplitude_width(model.amplitudes, unit_energy, particles_per_cell)
    position = spec.place_blur
    if position is None and amplitude is not None and not spec.path_blur:
        position = _default_position_width(unit_energy * model.amplitude**2, particles_per_cell, sensor.axes)
    is_plain_image = isinstance(sensor, ImageSensor) and sensor.cell_gains is None
    position = position if position and is_plain_image else 0.0
    return widths._replace(amplitude=amplitude, position=position)


def _unit_energy(model: Model, sigma: float) -> float:
    """Return the integrated SNR of an amplitude of 1."""
    return float(np.sum(Window(model.sensor, None).template(1 / sigma).values ** 2))


def _default_amplitude_width(amplitudes: tuple[float, float], unit_energy: float, particles_per_cell: float) -> float:
    """Return the default `amplitude_blur`.

    The Gaussians' tails must not admit what the prior rules out: clutter of half the lowest amplitude gains under half
    a nat a frame from them. With very many particles the width goes to 0, and the prior is exact.
    """
    low, high = amplitudes
    half_range = (high - low) / 2
    sigma = min(half_range / 2, low / 2, 2 / max(unit_energy * low, 1e-30))
    return float(sigma / half_range / max(particles_per_cell, 1) ** 0.25) if half_range else 0.0


def _default_position_width(energy: float, particles_per_cell: float, axes: int) -> float:
    """Return the default `place_blur` for a target whose integrated SNR is `energy`.

    Linearising the PSF misses about width⁴ of that energy, which is kept under the noise of one cell. The width also
    need only span the gaps between particles, in position and velocity, so with very many the filter is exact.
    """
    return float(min(max(energy, 1) ** -0.25, _MAX_POSITION_WIDTH / max(particles_per_cell, 1) ** (0.5 / axes)))
