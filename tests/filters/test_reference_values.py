"""Values from separate prototypes, on the bundled scenarios. `make reproduce` checks them with more trials."""

import numpy as np
import pytest

import tbdrun
from tbdrun.simulation.world import Kind
from tests.support import assert_mean, run


def by_trial(values, counted):
    """Per-trial terms whose mean is the pooled share, with the right standard error."""
    share = (values * counted).sum() / counted.sum()
    return share + ((values - share) * counted).sum(axis=1) / counted.sum(axis=1).mean()


@pytest.mark.parametrize(
    ("snr_db", "pd", "false_reports"), [(5, 0.20, 0.11), (7, 0.62, 0.12), (10, 0.90, 0.035), (14, 0.99, 0.001)]
)
def test_sar(snr_db, pd, false_reports):
    found = run(tbdrun.load_scenario("sar", {"snr_db": snr_db}, ["pf"]), 80)
    assert_mean(by_trial(found.score[0] > 0, found.present), pd, slack=0.005)
    assert_mean(by_trial(found.score[0] > 0, ~found.present), false_reports, slack=0.005)


def test_the_marginal_filter_does_not_collapse_where_the_published_one_does():
    outcome = run(tbdrun.load_scenario("sar", {"snr_db": 14}, ["pf", "marginal"]), 40).outcome
    errors = outcome.estimates[:, :, [1, 3], 16] - outcome.truth[:, None, [0, 2], 16]
    published, marginal = (errors**2).sum(axis=2).mean(axis=0) ** 0.5
    assert marginal < 7 < 25 < published


@pytest.mark.parametrize(("snr_db", "grid", "peak"), [(3, 0.51, 0.18), (6, 0.76, 0.35), (10, 0.96, 0.75)])
def test_lattice(snr_db, grid, peak):
    found = run(tbdrun.load_scenario("lattice", {"snr_db": snr_db}), 200)
    for errors, exact in zip(found.cell_error, (grid, peak), strict=False):
        assert_mean(by_trial(errors == 0, found.present), exact, slack=0.005)


def test_lattice_in_k_clutter():
    found = run(tbdrun.load_scenario("lattice-k"), 300)
    for errors, exact in zip(found.cell_error, (0.74, 0.63), strict=False):
        assert_mean(by_trial(errors == 0, found.present), exact, slack=0.005)


def test_birth_proposals():
    found = run(tbdrun.load_scenario("birth-proposals", filters=["uniform", "brightest", "gm"]), 60)
    for score, pd in zip(found.score, (0.31, 0.54, 0.68), strict=True):
        assert_mean(by_trial(score > np.log(1.5), found.present), pd, slack=0.05, errors=3)


def test_range_doppler():
    scenario = tbdrun.load_scenario("range-doppler", filters=["single-frame", "five-frames"])
    found, noise = run(scenario, 50), run(scenario, 80, Kind.NOISE)
    for score, alarms, pd in zip(found.score, noise.score, (0.6, 0.85), strict=True):
        assert_mean(by_trial(score > np.quantile(alarms, 0.99), found.present), pd, slack=0.05, errors=3)
