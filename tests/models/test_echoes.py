"""Targets whose power fades and whose phase is unknown, in Gaussian noise, several looks and clutter."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import tbdrun
from tbdrun.models.model import Model
from tbdrun.models.window import Template, Window
from tbdrun.numerics.random import Random
from tbdrun.simulation.world import Kind, World
from tests.models import quadrature
from tests.support import ECHOES, assert_mean, small


@pytest.mark.filterwarnings("ignore::scipy.integrate.IntegrationWarning")
@pytest.mark.parametrize("noise", ECHOES)
def test_ratios_agree_with_quadrature(noise):
    for snr_db in (-10, 10, 40):
        found, expected = quadrature.compare(small("line", noise, sensor__cells=[3], snr_db=snr_db), 2)
        np.testing.assert_allclose(found, expected, atol=0.02, rtol=2e-4)


@pytest.mark.parametrize("noise", ["scan 1", "coherent scan"])
def test_ratios_agree_with_quadrature_on_three_axes(noise):
    found, expected = quadrature.compare(small("radar", noise, sensor__cells=[4, 5, 6], snr_db=12), 2)
    np.testing.assert_allclose(found, expected, atol=0.02, rtol=2e-4)


@pytest.mark.parametrize("shape", [0.4, 0.8, 1.9, 2])
def test_the_weibull_texture_gives_the_weibull_density(shape):
    scenario = small("line", "k envelope", sensor__cells=[3], noise__type="weibull", noise__shape=shape)
    found, expected = quadrature.compare(scenario, 20)
    np.testing.assert_allclose(found[::2], expected[::2], atol=0.02, rtol=2e-4)  # noise alone is too near the pole


@pytest.mark.parametrize("noise", ECHOES)
def test_a_ratio_has_mean_one_under_noise_and_its_inverse_under_the_target(noise):
    """The second holds only if the simulator draws the target that the ratio is for."""
    model, random = Model(small("lattice", noise, snr_db=-6, sensor__cells=[3]).truth()), Random(noise)
    template = Window(model.sensor, None).template(model.amplitude)
    count = 3000 if model.noise.given_power else 30_000
    signal = np.tile(template.values.astype(np.float32), (count, 1, 1))
    without, with_target = (
        model.noise.ratio_map(model.noise.draw(model.noise.fluctuate(level * signal, random), random), template)[
            :, 0, 1
        ]
        for level in (0, 1)
    )
    assert_mean(np.exp(without), 1)
    assert_mean(np.exp(-with_target), 1)
    assert with_target.mean() > 0 > without.mean()


@pytest.mark.parametrize("noise", ["k scan", "looks scan"])
def test_particles_that_draw_the_power_have_the_ratio_as_their_mean(noise):
    model, random = Model(small("line", noise, snr_db=6).truth()), Random(noise)
    position = np.array([[0.0], [9.3]])
    signal = model.sensor.render(position, np.array([model.amplitude])).astype(np.float32)
    likelihood = tbdrun.Likelihood(model.sensor, model.noise)
    likelihood.load(model.noise.draw(signal, random))
    positions = tuple(np.repeat(position, 50_000, axis=1).astype(np.float32))
    drawn, _ = likelihood.evaluate(positions, np.full(50_000, model.amplitude, np.float32), random)
    assert_mean(np.exp(drawn - likelihood.log_ratio(position, model.amplitude)), 1, slack=0.005)


@pytest.mark.parametrize("noise", [*ECHOES, "gaussian", "rayleigh", "k"])
def test_maps_on_three_axes_are_the_particles_ratios(noise):
    model, random = Model(small("radar", noise, sensor__cells=[4, 3, 5]).truth()), Random(noise)
    frames = model.noise.draw(np.zeros((2, 4, 3, 5), np.float32), random)
    frames[1, 2, 1] = np.nan
    likelihood = tbdrun.Likelihood(model.sensor, model.noise, (3, 2, 4))
    likelihood.load(frames[1])
    found = model.noise.ratio_map(frames, likelihood.window.template(model.amplitude, (0.2, -0.3, 0.4)))[1]
    positions = np.indices(found.shape) + np.reshape([0.2, -0.3, 0.4], (3, 1, 1, 1))
    np.testing.assert_allclose(found, likelihood.log_ratio(positions, model.amplitude), atol=0.02, rtol=1e-4)


@given(st.sampled_from(list(ECHOES)), st.floats(-100, 100), st.sampled_from([0, 1e-9, 1, 1e6]))
def test_ratios_stay_finite_and_no_signal_is_no_evidence(noise, snr_db, level):
    noise_model = Model(small("lattice", noise).truth()).noise
    frames = level * noise_model.draw(np.zeros((1, 1, 9), np.float32), Random(noise))
    assert np.isfinite(
        noise_model.ratio_map(frames, Template(np.full((1, 5), noise_model.amplitude(snr_db)), (0, 2)))
    ).all()
    if level <= 1:
        np.testing.assert_allclose(noise_model.ratio_map(frames, Template(np.zeros((1, 5)), (0, 2))), 0, atol=0.005)


@pytest.mark.parametrize("draw", ["frame", "trial"])
@pytest.mark.parametrize(("fluctuation", "shape"), [("swerling1", 1), ("swerling3", 2)])
def test_a_power_is_drawn_as_often_as_asked_and_a_phase_once_a_frame(fluctuation, shape, draw):
    target = {"start": {"x": 1}, "fluctuation": fluctuation, "fluctuation_draw": draw, "phase": "random"}
    scenario = small("line", "complex_gaussian", sensor__cells=[3], snr_db=90, frames=2, target=target)
    world = World(scenario)
    frames = np.array([world.simulate(Kind.TARGET, trial)[1] for trial in range(400)]) / world.model.amplitude
    np.testing.assert_allclose(frames[..., 0], frames[..., 1] * np.exp(-0.5 / 0.9**2), atol=1e-3)
    first, second = frames[..., 1].T
    assert stats.kstest(abs(first) ** 2, stats.gamma(shape, scale=1 / shape).cdf).pvalue > 1e-3
    assert stats.kstest(np.angle(first / second), stats.uniform(-np.pi, 2 * np.pi).cdf).pvalue > 1e-3
    assert np.allclose(abs(first), abs(second), atol=1e-3) == (draw == "trial")


@pytest.mark.parametrize("noise", ["exponential", "complex_gaussian"])
@pytest.mark.parametrize("fluctuation", ["steady", "swerling1", "swerling3"])
def test_one_cell_pd_has_its_closed_form(fluctuation, noise):
    echo = {"target__fluctuation": fluctuation, "target__fluctuation_draw": "frame", "target__phase": "random"}
    noise_model, random = Model(small("lattice", noise, **echo).truth()).noise, Random(fluctuation)
    frames = noise_model.draw(
        noise_model.fluctuate(np.full((200_000, 1, 1), noise_model.amplitude(10), np.float32), random), random
    )
    assert_mean(
        noise_model.cell_power(frames).ravel() > -3 * np.log(1e-6), quadrature.one_cell_pd(fluctuation, 10, 1e-6)
    )


def test_looks_are_noncentral_chi_square():
    noise_model = Model(small("lattice", "looks").truth()).noise
    powers = noise_model.draw(np.full((5000, 1, 1), 6**0.5, np.float32), Random()).ravel()
    assert stats.kstest(powers * 8 / 3, stats.ncx2(8, 16).cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("kind", "shape", "cells"), [("k", 0.3, 2), ("k", 1.5, 3), ("k", 1.5, 40), ("weibull", 1.2, 8), ("weibull", 2, 4)]
)
@pytest.mark.parametrize("wraps", [False, True])
def test_three_point_rules_give_the_full_quadrature_over_a_shared_texture(kind, shape, cells, wraps):
    noise = {"noise__type": kind, "noise__shape": shape, "noise__texture_cells": cells}
    scenario = small("image", "k groups", sensor__cells=[9, 43], sensor__wraps=[False, wraps], **noise)
    model, random = Model(scenario.truth()), Random(kind, cells)
    errors = []
    for snr_db in (-10, 5, 20, 35):
        amplitude = model.noise.amplitude(snr_db)
        signal = model.sensor.render(np.array([[4.2], [20.6]]), np.array([amplitude])).astype(np.float32)
        frame = model.noise.draw(signal, random)[0]
        frame[random.generator.random(frame.shape) < 0.05] = np.nan
        positions = random.generator.uniform([0, -0.5], [8, 42.5], (400, 2)).T
        positions[:, :100] = random.generator.normal([4.2, 20.6], 0.3 / amplitude**0.5, (100, 2)).T
        likelihood = tbdrun.Likelihood(model.sensor, model.noise)
        assert model.noise.suits_kernel(frame)
        likelihood.load(frame)
        window = likelihood.window
        patch = window.patch(window.around(tuple(positions.astype("f4", "C")), np.full(400, amplitude, "f4")))
        expected = model.noise.weigh(model.noise.prepare(frame, window), patch)
        error = np.abs(likelihood.log_ratio(positions, amplitude) - expected)[expected > -20]
        assert (error < 0.15 + 0.005 * np.abs(expected[expected > -20])).all()
        errors += error.tolist()
    assert len(errors) > 500
    assert np.median(errors) < (0.02 if shape < 1 else 0.005)
