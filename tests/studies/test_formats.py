"""Folders that releases wrote open whole, and can be extended."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import tbdrun
from tbdrun.store.names import TABLES
from tbdrun.version import RESULTS_VERSION
from tests.studies.folders import contents, sorted_rows
from tests.studies.test_reuse import Killed, ending
from tests.support import ROOT, cli, rows

pytestmark = pytest.mark.usefixtures("no_pictures")
DATA = ROOT / "tests" / "data"
STUDY = {"snr_db": [3, 9], "vary": {"noise.sigma": [1]}, "noise_trials": 5, "jobs": 1}


@pytest.fixture(params=["format-1", "format-2"])
def stored(request):
    return DATA / request.param


def extend(folder, **options):
    return tbdrun.roc(DATA / "format-1" / "scenario.yaml", out=folder, **{**STUDY, **options})


def test_a_stored_study_opens_whole(tmp_path, stored):
    folder = shutil.copytree(stored, tmp_path / "copy")
    before, again = tbdrun.load_results(stored), tbdrun.write_report(folder)
    for name in TABLES:
        old = getattr(before, name)
        assert len(old)
        pd.testing.assert_frame_equal(getattr(again, name)[old.columns], old)
    pd.testing.assert_frame_equal(before.trials().drop(columns="cpu_seconds"), rows(stored))
    assert set(tbdrun.compare(stored, folder)["verdict"]) == {"same"}
    assert tbdrun.replay(folder, 1, snr_db=9, filters=["grid"], frames=[3]).exists()


def test_the_same_seed_still_gives_the_stored_trials(tmp_path, stored):
    """When this fails on purpose, raise RESULTS_VERSION and store another folder beside the old one."""
    assert json.loads((stored / "run.json").read_text())["results_version"] == RESULTS_VERSION
    extend(tmp_path)
    assert np.isclose(rows(tmp_path).score, rows(stored).score, atol=1e-3).mean() > 0.9  # processors differ


def test_particle_filters_still_draw_what_format_1_drew(tmp_path):
    stored = pd.read_csv(DATA / "format-1-particles" / "scores.csv")
    fresh = tbdrun.simulate(DATA / "format-1-particles" / "scenario.yaml", trials=4, jobs=1, out=tmp_path).trials()
    both = stored.merge(fresh, on=["filter", "trial", "frame"], validate="one_to_one")
    is_same = (both.score_x - both.score_y).abs() < 1e-3
    assert len(both) == len(stored)
    assert is_same.groupby(both["filter"]).mean().min() > 0.7  # on another processor a trial may go its own way


def test_a_stored_study_is_extended_with_nothing_run_twice(tmp_path, stored, ran):
    folder = shutil.copytree(stored, tmp_path / "copy")
    extend(folder, trials=6, overrides={"gate": 1, "filters.peak": {"type": "peak"}})
    assert ran == {("grid", "target"): 4, ("pf", "target"): 4, ("peak", "target"): 12, ("peak", "noise"): 10}
    kept = sorted_rows(folder).query("filter != 'peak' and (trial < 4 or noise_only)")
    pd.testing.assert_frame_equal(kept.reset_index(drop=True), sorted_rows(stored))
    with pytest.raises(tbdrun.InputError, match="particles was 200 and is now 9"):
        extend(folder, overrides={"filters.pf.particles": 9})


def test_a_filter_whose_method_has_changed_is_not_extended_until_it_is_redone(tmp_path):
    folder = shutil.copytree(DATA / "format-1-amplitude", tmp_path / "copy")
    options = {"out": folder, "trials": 3, "jobs": 1}
    with pytest.raises(tbdrun.InputError, match="method of marginal_pf in this version of tbdrun has changed"):
        tbdrun.simulate(folder / "scenario.yaml", **options)
    assert tbdrun.simulate(folder / "scenario.yaml", filters=["known"], **options).summary.trials.max() == 3
    assert tbdrun.simulate(folder / "scenario.yaml", redo=["unknown"], **options).summary.trials.tolist() == [3, 3]


def test_a_kill_at_any_step_of_a_migration_loses_nothing(tmp_path):
    change = {"overrides": {"filters.grid.threshold": {"p_exist": 0.9}, "filters.pf.particles": 9}, "redo": ["pf"]}
    kept = sorted_rows(DATA / "format-1").query("filter == 'grid'").score.tolist()
    for step in range(0, 22, 2):
        folder = shutil.copytree(DATA / "format-1", tmp_path / str(step))
        with ending(Killed, step):
            extend(folder, **change)
        assert sorted_rows(folder).query("filter == 'grid'").score.tolist() == kept
        assert tbdrun.load_results(folder).summary.query("filter == 'grid'").trials.tolist() == [4, 4]
    assert extend(folder, **change).summary.trials.tolist() == [4] * 4


def test_an_edited_scenario_in_a_folder_of_format_1_is_not_believed(tmp_path):
    folder = shutil.copytree(DATA / "format-1", tmp_path / "copy")
    scenario = folder / "scenario.yaml"
    scenario.write_text(scenario.read_text().replace("particles: 200", "particles: 300"))
    before = contents(folder)
    with pytest.raises(tbdrun.InputError, match=r"scenario\.yaml, or a recording"):
        tbdrun.roc(scenario, out=folder, **STUDY)
    with pytest.raises(tbdrun.InputError, match="does not give the stored scores of pf"):
        tbdrun.replay(folder, 1, snr_db=9, filters=["pf"])
    assert contents(folder) == before


def test_the_default_folder_of_format_1_is_found(tmp_path, monkeypatch, ran):
    monkeypatch.chdir(tmp_path)
    folder = shutil.copytree(DATA / "format-1", tmp_path / "results" / "lattice-ebb00398")
    assert extend(None).folder.samefile(folder)
    assert not ran
    assert extend(None, overrides={"filters.cfar-tuned": {"type": "cfar_kalman"}}).folder.samefile(folder)


def test_a_stored_track_opens_whole(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(DATA / "format-1-track", tmp_path / "copy"))
    results = tbdrun.load_results("track")
    assert results.summary.equals(pd.read_parquet("track/summary.parquet"))
    assert results.trials().equals(pd.read_parquet("track/track.parquet"))
    assert "Track and pictures" in cli("report", "track").stdout
    assert tbdrun.replay("track").exists()
    shutil.copytree("track", "before")
    tbdrun.track("track/scenario.yaml", "frames.npy", out="track")
    assert set(tbdrun.compare("before", "track")["verdict"]) == {"same"}
    np.save("frames.npy", 2 * np.load("frames.npy"))
    with pytest.raises(tbdrun.InputError, match="do not come out again"):
        tbdrun.replay("track")
