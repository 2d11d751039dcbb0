"""The fit recovers laws drawn by NumPy alone."""

import math

import numpy as np
import pytest
from scipy import signal

from tbdrun.recordings.noise.fitting import fit_laws

SHAPE = (2000, 96)


def speckle(random):
    return (random.normal(size=SHAPE) + 1j * random.normal(size=SHAPE)) / math.sqrt(2)


def k_clutter(random):
    return speckle(random) * np.sqrt(np.repeat(random.gamma(1.5, 4 / 1.5, (2000, 32)), 3, axis=1))


def weibull_clutter(random):
    return random.weibull(1.2, SHAPE) * np.exp(2j * np.pi * random.random(SHAPE))


def correlated(random):
    return signal.lfilter([0.8], [1, -0.6], random.normal(size=(2000, 200)))[:, -96:]


CASES = [
    (lambda random: random.normal(0, 3, SHAPE), {"type": "gaussian", "sigma": 3}),
    (lambda random: random.normal(0, 3, SHAPE).round(), {"type": "gaussian", "sigma": 3}),
    (correlated, {"type": "gaussian", "sigma": 1, "correlation": 0.6}),
    (lambda random: 2 * speckle(random), {"type": "complex_gaussian", "power": 4}),
    (lambda random: random.rayleigh(3, SHAPE), {"type": "rayleigh", "power": 18}),
    (lambda random: random.exponential(5, SHAPE), {"type": "exponential", "power": 5}),
    (k_clutter, {"type": "k", "power": 4, "shape": 1.5, "texture_cells": 3}),
    (
        weibull_clutter,
        {"type": "weibull", "power": math.gamma(1 + 2 / 1.2), "shape": 1.2, "texture_cells": 1},
    ),
]


@pytest.mark.parametrize(("draw", "section"), CASES, ids=[section["type"] for _, section in CASES])
def test_the_true_law_fits_best_and_matches_the_tail(draw, section):
    frames = draw(np.random.default_rng(1))
    frames[::7, 5] = np.nan
    result = fit_laws(frames)
    assert result.best.section == {
        key: value if key == "type" else pytest.approx(value, rel=0.04) for key, value in section.items()
    }
    if not np.array_equal(frames, frames.round(), equal_nan=True):
        assert result.tail_share(result.best, 1e-3) == pytest.approx(1e-3, abs=4 * (1e-3 / frames.size) ** 0.5)


def test_a_gaussian_threshold_gives_too_many_alarms_in_spiky_clutter():
    result = fit_laws(k_clutter(np.random.default_rng(2)))
    gaussian = next(fit for fit in result.fits if fit.section["type"] == "complex_gaussian")
    assert result.tail_share(gaussian, 1e-4) > 2e-3
    assert result.tail_share(gaussian, 1e-6) is None
