"""The bound on error, and telling collapse from a wrong model."""

import shutil

import numpy as np
import pytest
from scipy import integrate, special, stats

import tbdrun
from tbdrun.models.bound import CellInformation
from tbdrun.models.model import Model
from tests.studies.test_plugins import PARTS
from tests.support import ROOT, small

pytestmark = pytest.mark.usefixtures("no_pictures")
CHEAP = {"filters": {"peak": {"type": "peak"}}}


def bounds(scenario, snrs, out, overrides=None, trials=1):
    results = tbdrun.sweep(scenario, snrs, overrides=CHEAP | (overrides or {}), trials=trials, jobs=1, out=out)
    return results.per_frame.set_index(["frame", "snr_db"])["pcrb_position"]


@pytest.mark.parametrize(("q", "expected"), [(0.01, [7.69, 5.99, 3.97]), (0, [3.26, 2.05, 1.15])])
def test_the_bound_on_sar(tmp_path, q, expected):
    found = bounds("sar", [7, 10, 14], tmp_path, {"assume.motion.q": q})
    np.testing.assert_allclose(found[16], expected, rtol=0.03)
    np.testing.assert_allclose(found[3], 400e3 / 7500 * 5 / 3**0.5, rtol=1e-3)  # the shift of an unknown speed
    assert found[[2, 17]].isna().all()


def test_the_bound_on_classic(tmp_path):
    found = bounds("classic", None, tmp_path, trials=30)
    np.testing.assert_allclose(found[[6, 11, 21]], [0.531, 0.370, 0.307], rtol=0.03)


def test_the_bound_is_that_of_a_kalman_filter_where_the_response_is_well_sampled(tmp_path):
    target = {"start": {"x": 15, "vx": 0.1}, "motion": {"type": "constant_velocity", "sigma": [0.1, 0.02]}}
    found = bounds(small("line", sensor__blur=2, target=target, assume__max_speed=0.5), [10], tmp_path)
    error = 1 / (10 * np.pi**0.5 / (2 * 2))  # of one frame's position
    step, covariance, expected = np.array([[1, 1], [0, 1]]), np.diag([1e9, 0.25 / 3]), []
    for _ in found:
        covariance = covariance - np.outer(covariance[0], covariance[0]) / (covariance[0, 0] + error)
        expected.append(covariance[0, 0] ** 0.5)
        covariance = step @ covariance @ step.T + np.diag([0.1, 0.02]) ** 2
    np.testing.assert_allclose(found, expected, rtol=1e-3)


def rice_information(h):
    def term(z):
        slope = 2 * (z * special.i1e(2 * z * h) / special.i0e(2 * z * h) - h)
        return slope**2 * stats.rice.pdf(z, h * 2**0.5, scale=0.5**0.5)

    return integrate.quad(term, max(h - 7, 0), h + 7)[0]


@pytest.mark.parametrize(
    ("noise", "information"), [("rayleigh", rice_information), ("swerling1", lambda h: (2 * h / (1 + h * h)) ** 2)]
)
def test_a_cells_information(noise, information):
    amplitudes = np.array([0.05, 0.3, 1, 2.5, 30])
    found = CellInformation(Model(small(noise=noise, noise__power=1).truth()).noise, 2)(amplitudes)
    np.testing.assert_allclose(found, list(map(information, amplitudes)), rtol=0.1)


@pytest.mark.parametrize(
    ("scenario", "exists"),
    [
        (small("lattice"), False),
        (small(noise="correlated"), False),
        (small(noise="k"), False),
        (small(noise="k", noise__texture_cells=1, noise__shape=3), True),
        (small(noise="k", noise__texture_cells=1, noise__shape=0.5), False),
        (small("range_doppler", "swerling3"), True),
    ],
)
def test_there_is_a_bound_just_where_it_has_a_meaning(tmp_path, scenario, exists):
    assert bounds(scenario, None, tmp_path, trials=3).notna().any() == exists


def test_users_own_parts_have_a_bound_that_a_report_keeps_without_running_them(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "parts.py").write_text(PARTS)
    own = {"sensor": {"type": "parts:Blur", "cells": [12, 15]}, "noise": {"type": "parts:Normal", "power": 4}}
    found = bounds(small(), None, "own", own, trials=3)
    np.testing.assert_allclose(found, bounds(small(sensor__blur=1), None, "built-in", trials=3), rtol=1e-3)
    (tmp_path / "parts.py").write_text("raise SystemExit")
    monkeypatch.setattr("tbdrun.report.page.write_page", lambda results: None)
    np.testing.assert_array_equal(tbdrun.write_report("own").per_frame["pcrb_position"], found)


def test_a_report_gives_a_folder_of_format_1_the_new_columns(tmp_path):
    results = tbdrun.write_report(shutil.copytree(ROOT / "tests" / "data" / "format-1-image", tmp_path / "copy"))
    assert results.per_frame.query("frame == 6")["pcrb_position"].tolist() == [pytest.approx(0.531, rel=0.03)]
    assert results.summary[["rmse_settled", "median_error", "p_acquired"]].notna().all(axis=None)
    assert results.summary["threshold_pfa"].tolist() == [0.2]


def advice(tmp_path, label, snr_db, overrides=None):
    options = {"filters": [label], "overrides": overrides, "trials": 8, "jobs": 1, "out": tmp_path}
    return " ".join(tbdrun.simulate("sar", snr_db, **options).notes)


def test_collapse_is_blamed_on_the_particles_only_where_the_model_is_right(tmp_path):
    assert "Use more particles" in advice(tmp_path / "few", "pf", 60)
    slow = advice(tmp_path / "slow", "marginal", 14, {"assume.max_speed": 2.5})
    assert "its model is wrong: the target starts at speeds of up to 4, and assume.max_speed is 2.5" in slow
    assert "particles" not in slow
    assert "assume.motion allows" in advice(tmp_path / "stiff", "marginal", 14, {"target.motion.q": 1})
    assert "may be assume.snr_db" in advice(tmp_path / "other", "pf", 14, {"assume.snr_db": 20})


def test_collapse_that_costs_nothing_is_not_flagged(tmp_path):
    assert advice(tmp_path, "marginal", 60) == ""
    assert tbdrun.load_results(tmp_path).summary["collapsed"][0] > 0.9
