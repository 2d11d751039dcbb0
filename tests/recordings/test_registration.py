"""The pointing is measured from the stars, and frames are resampled without loss."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tbdrun.recordings.cleaning.registration import warped
from tbdrun.recordings.cleaning.sky.catalogue import measure_psf
from tbdrun.recordings.cleaning.sky.field import StarFieldSurvey
from tests.recordings.nights import Night


def surveyed(night):
    return StarFieldSurvey(night.frames(), np.arange(night.count, dtype=float), night.psf_sigma, 0.1, [])


@settings(max_examples=8, derandomize=True, deadline=None)
@given(st.floats(-180, 180), st.complex_numbers(max_magnitude=12), st.integers(0, 99))
def test_any_turn_and_shift_is_recovered(degrees, shift, seed):
    night = Night(5, degrees=np.array([0, 0, 0, degrees, degrees]), drift=shift * np.array([0, 0, 0, 0, 1]), seed=seed)
    pointing = surveyed(night).pointing()
    true = night.on_detector(np.array([[0], [20 + 15j]]))
    assert_allclose(pointing.on_detector(pointing.on_sky(true[:, :1], 0)), true, atol=0.2)


@pytest.mark.parametrize("factor", [np.exp(0.05j), -1, 1.02j])
def test_a_warp_gives_a_band_limited_image_at_the_new_positions(factor):
    def waves(at):
        return np.cos(0.9 * at.real + 0.4 * at.imag) + np.sin(0.3 * at.real - 1.1 * at.imag)

    rows, columns = np.indices((40, 44))
    origin = (1 - factor) * (21.3 + 20.1j)
    found = warped(np.float32(waves(columns + 1j * rows)), factor, origin, range(40))
    at = origin + factor * (columns + 1j * rows)
    is_inner = (np.minimum(at.real, at.imag) > 4) & (np.maximum(at.real, at.imag) < 35)
    assert_allclose(found[is_inner], waves(at)[is_inner], atol=0.03)  # the ripple of the Lanczos kernel
    assert np.isnan(found[(at.real < -1) | (at.imag > 40)]).all()


@pytest.mark.parametrize("psf_sigma", [0.8, 2.4])
def test_the_psf_is_measured_from_a_poor_guess(psf_sigma):
    assert measure_psf(Night(5, psf_sigma=psf_sigma, size=128).frames(), 1.2) == pytest.approx(psf_sigma, rel=0.06)


def test_transparency_and_bright_movers_are_measured():
    night = Night(7, 20, 2 - 1j, transparency=np.array([1, 1, 0.5, 1, 0.3, 1, 1]))
    survey = surveyed(night)
    field = survey.field(survey.pointing())
    assert_allclose(field.sensitivities, night.transparency, rtol=0.08)
    assert [mover.velocity for mover in field.movers] == [pytest.approx(2 - 1j, abs=0.06)]
