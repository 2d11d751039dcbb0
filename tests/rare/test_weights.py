"""The importance weight has to be the exact ratio of the densities that the frames are drawn from."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import tbdrun
from tbdrun.models.model import Model
from tbdrun.numerics.random import Random
from tbdrun.rare.components import (
    ChangeOfMeasure,
    Component,
    ImportanceDensity,
    MotionKernel,
    Pattern,
    StateDependentPhase,
)
from tbdrun.rare.curve import PfaCurve
from tbdrun.rare.frame_densities import FramePlan, frame_density
from tbdrun.rare.kernels.forward import MOVING, SPIKED, manoeuvring, random_walk
from tbdrun.rare.noise_probe import NoiseProbe
from tbdrun.rare.state_dependent import PositionPredictor
from tbdrun.rare.trajectories import P_CONTINUE, TrajectoryChain
from tbdrun.rare.trials import ImportanceSampler, Stage
from tbdrun.simulation.trial import Trials
from tests.support import SEA, SONAR, assert_mean, small


def log_density(noise, frame, signal, gain):
    """Return SciPy's log density of `frame` = sqrt(gain) x (signal + noise), as amplitudes, up to a constant."""
    if noise == "correlated":
        axes = [0.5 ** np.abs(np.subtract.outer(*[np.arange(size)] * 2)) for size in frame.shape]
        return stats.multivariate_normal(signal.ravel(), 4 * np.kron(*axes)).logpdf(frame.ravel())
    if noise == "exponential":
        return stats.ncx2.logpdf(frame, 2, signal**2 / 1.5 + 1e-12, scale=1.5 * gain).sum()
    deviation = np.sqrt(gain * (4 if noise == "gaussian" else 1.5))
    if noise in ("rayleigh", "swerling3"):  # a perturbation does not fluctuate, whatever the target does
        return stats.rice.logpdf(frame, np.abs(signal) / 1.5**0.5, scale=deviation).sum()
    if noise == "gaussian":
        return stats.norm.logpdf(frame, signal * np.sqrt(gain), deviation).sum()
    squares = np.abs(frame / np.sqrt(gain) - signal) ** 2 / 3
    if noise == "complex_gaussian":
        return -squares.sum() - np.log(gain).sum()
    textures = np.geomspace(1e-6, 200, 2000)
    total = -np.log(gain).sum()
    for row, start in product(squares, range(0, frame.shape[1], 4)):
        group = row[start : start + 4]
        given_texture = np.exp(-group.sum() / textures) / textures**group.size
        density = given_texture * stats.gamma.pdf(textures, 1.5, scale=1 / 1.5)
        total += np.log(integrate.trapezoid(density * textures, np.log(textures)))
    return total


@pytest.mark.parametrize(
    ("sensor", "noise"),
    [
        ("image", "gaussian"),
        ("lattice-2d", "gaussian"),
        ("lattice-2d", "correlated"),
        ("line", "complex_gaussian"),
        ("sar", "rayleigh"),
        ("lattice", "swerling3"),
        ("range_doppler", "exponential"),
        ("line", "k"),
        ("radar", "exponential"),
    ],
)
def test_every_change_of_measure_has_the_ratio_of_its_draws(sensor, noise):
    sampler = ImportanceSampler(small(sensor, noise), "peak")
    cells = sampler.sensor.shape
    generator = np.random.default_rng(0)
    tried = 0
    for pattern, low_variance in [*((pattern, False) for pattern in Pattern), (Pattern.CFAR_LARGE, True)]:
        oversampling = (
            1 if sampler.sensor.whole_cells or pattern not in (Pattern.TARGET_SHIFT, Pattern.TARGET_SCALING) else 3
        )
        strength = 0.2 if pattern in (Pattern.FRAME_SHIFT, Pattern.FRAME_SCALING) else 2.5
        density = frame_density(
            ChangeOfMeasure(pattern, strength, oversampling, low_variance), sampler.noise, sampler.sensor, cells
        )
        if density is None or pattern is Pattern.CFAR_MATCHED:
            continue
        tried += 1
        for position in (np.zeros(len(cells), int), np.array(density.grid) - 1, generator.integers(density.grid)):
            plan = FramePlan.blank(1, *cells)
            density.apply(plan.at(0), tuple(position))
            frames = plan.draw(sampler.noise, Random(pattern.name))
            perturbed = log_density(noise, frames[0], plan.signal[0], np.exp(plan.log_gain[0], dtype=float))
            noise_alone = log_density(noise, frames[0], np.zeros(cells), np.ones(cells))
            assert density.log_ratios(frames)[(0, *position)] == pytest.approx(perturbed - noise_alone, abs=2e-3), (
                pattern,
                position,
            )
    assert tried >= 3


@pytest.mark.parametrize("noise", [SONAR, SEA, SEA | {"detector": "power", "texture_cells": 2}])
def test_ratios_match_draws_in_multi_look_noise_and_detected_clutter(noise):
    sampler = ImportanceSampler(tbdrun.load_scenario(small("line").to_dict() | {"noise": noise}), "peak")
    probe = NoiseProbe(sampler.noise, sampler.sensor)
    for pattern, strength in ((Pattern.TARGET_SHIFT, 3), (Pattern.CELL_SCALING, 2), (Pattern.FRAME_SCALING, -1)):
        assert probe.ratio_matches_draws(pattern, strength), pattern


@pytest.mark.parametrize(("noise", "pattern"), [("complex_gaussian", Pattern.CFAR_SMALL), ("k", Pattern.TARGET_SHIFT)])
def test_a_random_phase_has_the_ratio_of_its_draws(noise, pattern):
    sampler = ImportanceSampler(small("line", noise), "peak")
    density = frame_density(
        ChangeOfMeasure(pattern, 2.5, random_phase=True), sampler.noise, sampler.sensor, sampler.sensor.shape
    )
    plan = FramePlan.blank(2000, *sampler.sensor.shape)
    density.apply(plan.at(slice(1000)), (0, 9))
    frames = plan.draw(sampler.noise, Random())
    ratios = np.exp(density.log_ratios(frames)[:, 0, 9])
    assert_mean(1 / (2 + ratios[:1000]) - ratios[1000:] / (2 + ratios[1000:]), 0)
    assert_mean(np.column_stack([frames[:1000, 0, 9].real, (frames[:1000, 0, 9] ** 2).real]), 0)


def test_the_matched_cfar_change_has_the_ratio_of_the_gaussian_that_it_draws():
    sampler = ImportanceSampler(small("image"), "peak")
    cells = sampler.sensor.shape
    density = frame_density(ChangeOfMeasure(Pattern.CFAR_MATCHED, 4.0), sampler.noise, sampler.sensor, cells)
    count = np.prod(cells)
    deviation = sampler.noise.deviation
    frame = np.random.default_rng(0).normal(0, deviation, cells)
    for position in ((0, 0), (3, 4)):
        plan = FramePlan.blank(1, *cells)
        density.apply(plan.at(0), position)
        transform = plan.transforms.item()  # which is affine
        mean = transform(np.zeros(cells)).ravel()
        root = np.array([transform(deviation * unit.reshape(cells)).ravel() - mean for unit in np.eye(count)])
        perturbed = stats.multivariate_normal(mean, root.T @ root).logpdf(frame.ravel())
        noise_alone = stats.norm.logpdf(frame, 0, deviation).sum()
        assert density.log_ratios(frame[None])[(0, *position)] == pytest.approx(perturbed - noise_alone, abs=1e-5)


def summed_over_trajectories(ratios, spikes, offsets, p_velocity, p_birth, p_death, p_new_velocity):
    """Return the mean likelihood ratio, by enumerating every trajectory up to the last frame."""
    frames, positions = ratios.shape

    def onward(frame, position, velocity):
        if frame == frames:
            return 1.0
        total = 0.0
        ending = p_death * P_CONTINUE ** (frames - 1 - frame)  # and the trial still reaches the last frame
        for new, probability in enumerate(
            p_new_velocity * p_velocity + (1 - p_new_velocity) * (np.arange(p_velocity.size) == velocity)
        ):
            at = (position + offsets[frame, new] - offsets[frame - 1, new]) % positions
            living = (1 - p_death) * ratios[frame, at] * onward(frame + 1, at, new)
            total += probability * (living + ending * (spikes[frame, at] if spikes.size else 1))
        return total

    starts = product(range(frames), range(positions), range(p_velocity.size))
    born = sum(p_birth[k] * p_velocity[v] / positions * ratios[k, at] * onward(k + 1, at, v) for k, at, v in starts)
    return born + p_birth[frames:].sum()


@given(st.integers(0, 999), st.sampled_from([0, 0.3, 1]), st.sampled_from([0.0, 0.4, 1.0]), st.booleans())
def test_the_forward_algorithm_is_the_mean_over_all_trajectories(seed, p_death, p_new_velocity, with_spikes):
    generator = np.random.default_rng(seed)
    ratios, spikes = generator.lognormal(0, 2, (2, 4, 3)).astype(np.float32)
    spikes = spikes if with_spikes else spikes[:0]
    chain = (generator.integers(0, 3, (4, 2)), generator.dirichlet([1] * 2), generator.dirichlet([1] * 4))
    expected = [
        summed_over_trajectories(ratios[:seen], spikes, *chain, p_death, p_new_velocity) for seen in range(1, 5)
    ]
    sums = manoeuvring(ratios, spikes, (*chain, float(p_death)), p_new_velocity)
    ending = p_death * (sums[SPIKED] if with_spikes else np.r_[0, sums[MOVING, :-1]])
    ended = np.convolve(ending, P_CONTINUE ** np.arange(4))[:4]
    assert 1 - chain[-1].cumsum() + sums[MOVING] + ended == pytest.approx(expected, rel=1e-4, abs=1e-12)
    if p_new_velocity == 1 and not with_spikes:
        assert random_walk(ratios, (*chain, float(p_death))) == pytest.approx(sums, rel=1e-4, abs=1e-12)


@pytest.mark.parametrize(
    ("sensor", "motion", "spikes"),
    [("image", motion, False) for motion in MotionKernel if motion is not MotionKernel.STATE_DEPENDENT]
    + [(sensor, MotionKernel.ASSUMED, True) for sensor in ("image", "lattice-2d")]
    + [("sar", MotionKernel.ASSUMED, spikes) for spikes in (False, True)],
)
def test_trajectories_are_drawn_from_the_chain_that_is_summed(sensor, motion, spikes):
    sampler = ImportanceSampler(small(sensor, target__motion__q=0.01) if sensor == "sar" else small(sensor), "peak")
    assert sampler.displacements.jitters.any() == (sensor == "sar")
    change = ChangeOfMeasure(Pattern.TARGET_SHIFT, 1.0)
    density = frame_density(change, sampler.noise, sampler.sensor, sampler.sensor.shape)
    chain = TrajectoryChain(Component(change, motion, 3, change if spikes else None), density, sampler.displacements, 6)
    # Stripes reward a path that stays in them, so the mean depends on how it moves.
    stripes = np.where(np.indices(density.grid)[0 if sensor == "sar" else 1] % 4 < 2, 1.7, 0.3)
    ratios = (stripes * np.linspace(0.8, 1.4, 6)[:, None, None]).astype(np.float32)
    generator = np.random.default_rng(1)
    factors = np.ones((2500, 6))
    for row in factors:
        trajectory = chain.draw(generator)
        row[trajectory.frames :] = 0
        for frame, position, is_spike in trajectory.perturbed:
            row[frame] = ratios[(frame, *position)] * (2 if is_spike else 1)
    flat = ratios.reshape(6, -1)
    assert_mean(factors.cumprod(axis=1), chain.likelihood_ratios(flat, 2 * flat if spikes else None))


@pytest.mark.parametrize("motion", [MotionKernel.STATE_DEPENDENT, MotionKernel.SINGLE_FRAME])
@pytest.mark.parametrize("spikes", [False, True])
def test_state_dependent_phases_are_drawn_from_the_chain_that_is_summed(motion, spikes):
    sampler = ImportanceSampler(small("image"), "peak")
    change = ChangeOfMeasure(Pattern.TARGET_SHIFT, 1.0)
    density = frame_density(change, sampler.noise, sampler.sensor, sampler.sensor.shape)
    component = Component(
        change, motion, motion is MotionKernel.SINGLE_FRAME, change if spikes else None, StateDependentPhase(2, 1)
    )
    chain = TrajectoryChain(component, density, sampler.displacements, 6)
    proposed = np.linspace(0.7, 1.8, 6)
    generator = np.random.default_rng(1)
    factors = np.ones((2500, 6))
    for row in factors:
        trajectory = chain.draw(generator)
        row[trajectory.frames :] = 0
        for frame, position, is_spike in trajectory.perturbed:
            row[frame] = 0.5 if position else proposed[frame] * (2 if is_spike else 1)
    own = np.full((6, chain.positions), 0.5, np.float32)
    assert_mean(factors.cumprod(axis=1), chain.state_dependent_ratios(own, proposed, 2 * proposed if spikes else None))


@pytest.mark.parametrize(
    "spec", [{"type": "cfar_kalman", "cell_pfa": 0.03}, {"type": "bernoulli_pf", "particles": 100}, "peak_kalman"]
)
def test_a_state_dependent_proposal_raises_the_scores_and_its_weights_take_that_back(spec):
    """The filters give each kind of prediction: gates, particles and a point estimate."""
    scenario = tbdrun.load_scenario(small("image").to_dict() | {"frames": 4, "target": {}, "filters": {"it": spec}})
    sampler = ImportanceSampler(scenario, "it")
    component = Component(
        ChangeOfMeasure(Pattern.TARGET_SHIFT, 1.8 * sampler.noise.deviation),
        MotionKernel.SINGLE_FRAME,
        1,
        state_dependent=StateDependentPhase(4, 0.4),
    )
    proposed = PfaCurve(sampler.run(Stage("chased", (ImportanceDensity((component,), (0.8,)),)), 0, 500))
    noise_alone = PfaCurve(sampler.run(Stage("plain", (ImportanceDensity((), ()),)), 0, 500))
    threshold = noise_alone.threshold(0.1)
    assert np.mean(proposed.scores > threshold) > 0.15
    assert_mean(proposed.terms(threshold) - noise_alone.terms(threshold), 0)
    assert_mean(proposed.weights, 1)


def test_particles_that_lack_rows_leave_the_prediction_to_the_estimate():
    tracker = Trials(small(filters={"it": {"type": "peak_kalman"}})).steppers["it"].filter
    estimate = np.array(tbdrun.Estimate(1.0, x=3.0, y=2.0))
    expected = PositionPredictor(tracker, tracker.model).predict(estimate, Random(0))
    tracker.particles = lambda: np.ones((4, 10))
    np.testing.assert_array_equal(PositionPredictor(tracker, tracker.model).predict(estimate, Random(0)), expected)


@pytest.mark.parametrize("noise", ["gaussian", "complex_gaussian", "rayleigh", "swerling1"])
@pytest.mark.parametrize("pattern", [Pattern.CELL_SHIFT, Pattern.BLOCK_SHIFT, Pattern.TARGET_SHIFT])
@pytest.mark.parametrize(("sensor", "cells"), [("image", [20, 16]), ("line", [300]), ("radar", [8, 7, 6])])
def test_the_compiled_ratios_of_a_shift_equal_the_noise_models_own(noise, pattern, sensor, cells):
    model = Model(small(sensor, noise, sensor__cells=cells).truth())
    density = frame_density(ChangeOfMeasure(pattern, 2.0, 2), model.noise, model.sensor, model.sensor.shape)
    frames = model.noise.draw(np.ones((3, *model.sensor.shape), np.float32), Random(0))
    for template in density.templates.values():
        expected = model.noise.ratio_map(frames, template)
        np.testing.assert_allclose(density.log_ratio_map(frames, template), expected, atol=2e-3)
