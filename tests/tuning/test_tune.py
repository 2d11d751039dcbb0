"""`tune`, on a filter whose best key has a closed form."""

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy import optimize, stats

import tbdrun
from tbdrun.filters.base import FILTERS
from tbdrun.scenario.ranges import parse_key_values
from tbdrun.simulation.long_runs import LongRuns
from tbdrun.tuning.evaluation import Evaluation
from tbdrun.tuning.space import asked_spaces, is_at_an_open_end, search_space, settings_of
from tbdrun.workers.stopping import Stopped
from tests.support import cli, small
from tests.tuning.parts import one_cell

pytestmark = pytest.mark.long

PFA = 0.02
OPTIONS = {"pfa": PFA, "budget": 6, "snr_precision": 0.5, "jobs": 1}


@pytest.fixture(scope="module", autouse=True)
def no_limit():
    """The limit takes longer than these searches, and has its own tests."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("tbdrun.tuning.tuner.why_no_limit", lambda *_: "it is not wanted")
        patch.setattr("tbdrun.api.tuning.write_page", lambda results: None)
        yield


@pytest.fixture(scope="module")
def tuned(tmp_path_factory):
    return tbdrun.tune(one_cell(), out=tmp_path_factory.mktemp("tuned"), **OPTIONS)


def needed_snr_db(memory):
    """For a Pd of 0.5 over the 12 frames of the target, with the noise taken as stationary."""
    gains = (1 - memory**2) ** 0.5 * (1 - memory ** np.arange(1, 13)) / (1 - memory)
    amplitude = optimize.brentq(lambda a: stats.norm.sf(stats.norm.isf(PFA) - a * gains).mean() - 0.5, 0.01, 10)
    return 20 * np.log10(amplitude)


def without_times(table):
    return table.filter(regex="^(?!cpu)")


def test_the_answer_is_near_the_best_and_is_what_the_closed_form_gives(tuned):
    (found,) = tuned._manifest.tuning.filters
    memory = found.keys["memory"]
    assert found.before[0] == pytest.approx(needed_snr_db(0), abs=0.8)  # 3 standard errors
    assert found.after[0] == pytest.approx(needed_snr_db(memory), abs=0.8)
    assert needed_snr_db(memory) < min(map(needed_snr_db, np.linspace(0, 0.9, 19))) + 1
    assert found.after[0] == tuned.sensitivity["snr_db"][0]
    assert (len(tuned.tuning), tuned.tuning["best"].sum(), tuned.tuning["given"].sum()) == (6, 1, 1)


def test_tuned_yaml_holds_its_rate_in_a_tracker(tuned):
    tracker = tbdrun.Tracker(tuned.folder / "tuned.yaml")
    assert stats.norm.sf(tracker.threshold) == pytest.approx(PFA, rel=0.35)
    assert tracker.step([1.0]).score == pytest.approx(
        (1 - tuned._manifest.tuning.filters[0].keys["memory"] ** 2) ** 0.5
    )


def test_the_report_opens_with_the_table_and_has_the_plot(tuned):
    printed = cli("report", tuned.folder).stdout
    assert printed.startswith("SNR in dB for a Pd of 0.5, at a steady-state pfa of 0.02")
    assert "memory 0." in printed
    assert (tuned.folder / "tuning.png").stat().st_size > 5000


def test_a_stopped_search_resumes_to_the_same_answer_and_evaluates_nothing_twice(tuned, tmp_path, monkeypatch):
    run = Evaluation.run
    done = []

    def stopping(self, setting):
        if len(done) == 4:
            done.append("stop")
            raise Stopped
        done.append(self.key)
        return run(self, setting)

    monkeypatch.setattr(Evaluation, "run", stopping)
    with pytest.raises(KeyboardInterrupt):
        tbdrun.tune(one_cell(), out=tmp_path, **OPTIONS)
    resumed = tbdrun.tune(one_cell(), out=tmp_path, **OPTIONS)
    assert len(done) == len(set(done))
    for name in ("tuning", "sensitivity"):
        pd.testing.assert_frame_equal(*(without_times(getattr(one, name)) for one in (resumed, tuned)))


@pytest.mark.parametrize("where", ["processes", "dask"])
def test_workers_give_the_same_answer(tuned, tmp_path, where):
    if where == "processes":
        found = tbdrun.tune(one_cell(), out=tmp_path, **OPTIONS | {"jobs": 2})
    else:
        distributed = pytest.importorskip("distributed")
        with distributed.LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None) as cluster:
            found = tbdrun.tune(one_cell(), out=tmp_path, scheduler=cluster.scheduler_address, **OPTIONS)
    pd.testing.assert_frame_equal(without_times(found.tuning), without_times(tuned.tuning))
    pd.testing.assert_frame_equal(found.sensitivity, tuned.sensitivity)


def test_the_hold_is_limited_though_the_trial_ends_with_the_target(tmp_path):
    scenario = one_cell(frames=14)
    results = tbdrun.tune(scenario, keys={"memory": [0.3, 0.9]}, max_hold=1, out=tmp_path, **OPTIONS)
    by_memory = results.tuning.set_index("memory")
    assert "holds a target" in by_memory["ruled_out"][0.9]
    assert by_memory["snr_db"][0.9] < by_memory["snr_db"][0.3]
    assert by_memory["best"][0.3]
    assert "its best memory, 0.3, lies at the end of its range" in " ".join(results.notes)

    wider = tbdrun.tune(scenario, keys={"memory": [0.3, 0.9]}, max_hold=None, out=tmp_path, **OPTIONS)
    assert yaml.safe_load((tmp_path / "tuned.yaml").read_text())["filters"]["it"]["memory"] == 0.9
    assert wider.sensitivity["snr_db"][0] < results.sensitivity["snr_db"][0]


def test_a_filter_that_gains_nothing_keeps_its_keys(tmp_path):
    results = tbdrun.tune(one_cell(memory=0.8), keys={"memory": [0.0, 0.1]}, max_hold=None, out=tmp_path, **OPTIONS)
    (found,) = results._manifest.tuning.filters
    assert (found.keys, found.before) == ({}, found.after)


def test_a_study_in_the_folder_is_left_alone(tmp_path, no_pictures):
    tbdrun.simulate(one_cell(), trials=2, jobs=1, out=tmp_path)
    with pytest.raises(tbdrun.InputError, match="not those of `tune`"):
        tbdrun.tune(one_cell(), out=tmp_path, **OPTIONS)
    assert len(tbdrun.load_results(tmp_path).summary) == 1


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ([], "Give --pfa"),
        (["--pfa", "0.01", "--key", "depht=1:9"], "depht"),
        (["--pfa", "0.01", "--key", "sensor.blur=1:2"], "should be a key of a filter"),
        (["--pfa", "0.01", "--key", "depth=9:1"], "a low end to a high one"),
        (["--pfa", "0.01", "--key", "tempering=0:5"], "tempering"),
        (["--pfa", "0.01", "--key", "threshold.score=1,2"], "cannot be searched"),
        (["--pfa", "0.01", "--budget", "0"], "--budget"),
        (["--pfa", "0.01", "--max-cpu", "0"], "--max-cpu"),
        (["--pfa", "0.01", "--vary", "frames=30,40"], "one set of keys"),
        (["--pfa", "0.01", "--snr", "5"], "needs several"),
    ],
)
def test_bad_options_are_refused_before_the_folder_is_made(tmp_path, options, cause):
    assert cause in cli("tune", "classic", "--out", tmp_path / "new", *options, code=2).output
    assert not (tmp_path / "new").exists()


def test_a_key_goes_to_each_filter_that_has_it_in_steps_of_its_own_kind():
    spaces = asked_spaces(
        tbdrun.load_scenario("classic"), {"depth": (1, 5), "filters.grid.assume.p_death": (1e-9, 0.1)}
    )
    assert spaces["viterbi"] == {"depth": [1, 2, 3, 4, 5]}
    assert np.diff(np.log10(spaces["grid"]["assume.p_death"])) == pytest.approx(0.4, abs=0.03)
    assert spaces["marginal"] == {}


def test_the_end_of_what_a_filter_takes_is_no_open_end():
    scenario = tbdrun.load_scenario("classic")
    assert is_at_an_open_end(scenario, "viterbi", "depth", [1, 2, 3], 3)
    assert not is_at_an_open_end(scenario, "viterbi", "depth", [1, 2, 3], 1)


def test_an_assumed_range_of_snrs_keeps_its_width():
    scenario = tbdrun.load_scenario("classic", {"assume.snr_db_offset": [-2, 4]})
    assert settings_of(scenario, "grid", {"assume.snr_db": 5})["filters.grid.assume.snr_db"] == pytest.approx([2, 8])


@pytest.mark.parametrize("kind", sorted(set(FILTERS.names) - {"matlab", "program"}))
def test_every_filter_takes_its_usual_keys_and_none_describes_the_target(kind):
    scenario = small(filters={"it": {"type": kind}})
    space = search_space(scenario, "it", {}, 5.0, has_cpu_limit=True)
    assert space.keys() >= scenario.filters["it"].part_class.tuning_keys.keys()
    assert ("particles" in space) == hasattr(scenario.filters["it"], "particles")
    assert space
    assert not [key for key in space if "speed" in key or "motion" in key]


def test_several_targets_are_tuned_within_a_cpu_limit(tmp_path, monkeypatch):
    monkeypatch.setattr("tbdrun.tuning.evaluation._TARGET_FRAMES", 150)
    still = {"vx": 0.1, "y": 6, "vy": 0}
    targets = [{"present": [1, 8], "start": {"x": x, **still}} for x in (3, 10)]
    data = small(filters={"it": {"type": "multi_bernoulli", "particles": 200}}).to_dict()
    data = {key: value for key, value in data.items() if key != "target"} | {"targets": targets}
    results = tbdrun.tune(data, max_cpu=1e-6, out=tmp_path, **OPTIONS | {"pfa": 0.05, "budget": 3})
    assert results.sensitivity["snr_db"].notna().all()
    assert "particles" in results.tuning
    assert "no candidate kept within the limits" in " ".join(results.notes)


def test_listed_values_are_read_as_the_filter_reads_them():
    asked = {
        "tempering": parse_key_values("tempering", "0.9,0.5"),
        "confirm": parse_key_values("confirm", "[2,3],[3,8]"),
    }
    spaces = asked_spaces(tbdrun.load_scenario("classic"), asked)
    assert (spaces["marginal"], spaces["cfar"]) == ({"tempering": [0.5, 0.9]}, {"confirm": [[2, 3], [3, 8]]})


def test_a_misspelt_key_of_a_users_filter_is_refused(monkeypatch):
    scenario = tbdrun.load_scenario(one_cell())
    monkeypatch.setattr(scenario.filters["it"].part_class, "tuning_keys", {"memroy": (0, 0.9)})
    with pytest.raises(tbdrun.InputError, match="memroy"):
        search_space(scenario, "it", {}, 5.0, has_cpu_limit=False)


def test_a_gain_beyond_the_given_snrs_is_kept(tmp_path):
    options = OPTIONS | {"snr_precision": None, "trials": 50, "max_hold": None}
    results = tbdrun.tune(one_cell(), "5:8:1", keys={"memory": [0.8]}, out=tmp_path, **options)
    assert results._manifest.tuning.filters[0].keys == {"memory": 0.8}
    assert "did not cross" in " ".join(results.notes)


def test_filters_tuned_one_at_a_time_add_up_and_redo_runs_one_afresh(tmp_path, monkeypatch):
    scenario = one_cell()
    scenario["filters"]["other"] = {"type": "tests.tuning.parts:Latch"}
    options = OPTIONS | {"budget": 1, "out": tmp_path}
    first = tbdrun.tune(scenario, filters=["it"], **options).sensitivity["snr_db"][0]
    tbdrun.tune(scenario, filters=["other"], **options)
    assert list(tbdrun.load_scenario(tmp_path / "tuned.yaml").filters) == ["it", "other"]

    run = tbdrun.Filter.run  # a change that no fingerprint sees, and that only shifts the threshold
    monkeypatch.setattr(
        tbdrun.Filter, "run", lambda self, frames: (run(self, frames)[0] + np.eye(8, 1), np.zeros(len(frames)))
    )
    redone = tbdrun.tune(scenario, filters=["it"], redo="it", **options).sensitivity
    assert redone.query("filter == 'it'")["snr_db"].item() == pytest.approx(first)


def test_a_filter_that_gets_its_keys_back_keeps_the_threshold_that_it_had(tmp_path, monkeypatch):
    prepared = []

    def lose_all(self, before, after):
        prepare = LongRuns.prepare
        monkeypatch.setattr(LongRuns, "prepare", lambda runs, setting: prepared.append(runs) or prepare(runs, setting))
        return ["it"]

    monkeypatch.setattr("tbdrun.tuning.tuner.Tuner._no_better", lose_all)
    results = tbdrun.tune(one_cell(), out=tmp_path, **OPTIONS | {"budget": 3})
    assert set(results.summary["threshold"]) == set(tbdrun.load_results(tmp_path / "before").summary["threshold"])
    assert not prepared
