"""False-alarm rates on the frames of a real FFT, importance sampling in correlated noise, and the limit."""

import numpy as np
import pytest
from scipy import stats

import tbdrun
from tbdrun.limit.prior import PathPrior
from tbdrun.limit.refusals import why_no_limit
from tbdrun.limit.trials import LimitTrials
from tbdrun.numerics.random import Random
from tbdrun.rare.frame_densities import FramePlan
from tbdrun.rare.white_source import WhiteSource
from tests.receivers.fft import HAMMING, PADDED_HANN, empty, scenario
from tests.support import assert_mean, sampled_threshold, small

RIDGE = [0, 0, 0, 0, 0, 0, 4, 23, 30, 23, 4, 0, 0, 0, 0, 0]


@pytest.mark.long
@pytest.mark.parametrize(
    ("case", "estimate"), [(HAMMING, "known"), (PADDED_HANN, "known"), (HAMMING, "history"), (HAMMING, "neighbours")]
)
def test_a_rate_holds_on_the_frames_of_an_fft(case, estimate, tmp_path):
    """The scenario is not told of the ridge."""
    weights, cells, keys = case
    frames = np.abs(empty(np.random.default_rng(0), weights, cells, 12_000)) ** 2
    frames *= 1 if estimate == "known" else 10 ** (np.array(RIDGE) / 10)
    made = scenario(cells, keys, assume__noise_level=estimate, assume__p_death=0.05, filters__it__particles=400)
    assert 0.005 < tbdrun.track(made, frames, pfa=0.01, out=tmp_path)["detected"].mean() < 0.02


def test_the_white_source_gives_the_covariance_of_an_fft():
    weights, cells, keys = PADDED_HANN
    source = WhiteSource(scenario(cells, keys, "complex_gaussian", {"phase": "random"}))
    drawn = source.frames(FramePlan.blank(400, *cells).draw(source.noise, Random(0)))
    real = empty(np.random.default_rng(0), weights, cells, 400)
    for lag in [(0, 0), (1, 0), (0, 1), (2, 1)]:
        ours, theirs = (np.mean(np.roll(frames, lag, (1, 2)).conj() * frames) for frames in (drawn, real))
        assert abs(ours - theirs) < 4 * (2 * 16 / drawn.size) ** 0.5


@pytest.mark.long
def test_importance_sampling_in_tapered_powers_gives_the_tail_of_the_brightest_cell():
    """At so low a rate two cells of a Hamming FFT hardly ever pass together, so their rates add."""
    filters = {"it": {"type": "peak", "window": 1}}
    levels = [0, 0, 20, 0, 0, 0, 0, 0]
    made = scenario((16, 8), {"taper": "hamming"}, filters=filters, frames=2, noise__level_db=levels)
    found = sampled_threshold(made, "it", 1e-7)
    snr = 10**0.8
    power = (found.row.threshold + np.log1p(snr)) * (1 + snr) / snr
    assert found.doubt is None
    assert found.row.pfa == pytest.approx(128 * stats.expon.sf(power), rel=0.35)


def test_several_looks_of_correlated_cells_are_refused_a_rare_rate(tmp_path):
    made = scenario((16, 8), {"taper": "hamming"}, {"type": "exponential", "looks": 4})
    with pytest.raises(tbdrun.InputError, match="sums several looks of correlated cells"):
        tbdrun.simulate(made, pfa=1e-9, out=tmp_path)


def test_the_limit_of_tapered_complex_frames_has_the_energy_of_the_raw_samples():
    weights, cells, keys = PADDED_HANN
    made = scenario(cells, keys, "complex_gaussian", {"fluctuation": "steady", "phase": "random"}, frames=3)
    assert why_no_limit(made, False) is None
    model = PathPrior(made).model(0.0)
    energy = np.sum(model.render(np.array([[9.3], [4.6]]), np.full(1, model.amplitude)) ** 2)
    assert energy == pytest.approx(np.prod([own.size * np.sum(own**2) / own.sum() ** 2 for own in weights]), rel=1e-3)


def test_the_limit_is_exact_with_a_level_a_seam_and_a_range_law():
    """The mean of the inverse of a true likelihood ratio, over frames with the target, is 1."""
    target = {"fluctuation": "steady", "reference_range": 1500, "range_exponent": 1}
    made = scenario((16, 8), {"range_start": 1000}, "gaussian", target, frames=2, noise__level_db=RIDGE[3:11])
    known = LimitTrials(made).run(-6.0, 10, 0, 600)["known"]
    assert known.std() > 0.3
    assert_mean(np.exp(-known), 1)


def test_correlated_powers_have_no_limit():
    assert "dropped their phases" in why_no_limit(small(noise="rayleigh", noise__correlation=0.5), False)
