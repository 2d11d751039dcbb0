"""MATLAB functions as filters, run in GNU Octave."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat

import tbdrun
from tests.support import ROOT, assert_mean, small

pytestmark = pytest.mark.usefixtures("octave")


@pytest.fixture
def function(tmp_path):
    """Return a maker of a filter's section from the body of its function."""

    def section(body, **keys):
        path = tmp_path / "my_step.m"
        path.write_text(f"function [estimate, state] = my_step(frame, state, model)\n{body}\nend\n")
        return {"mine": {"type": "matlab", "function": str(path), "interpreter": "octave", **keys}}

    return section


@pytest.mark.parametrize(("sensor", "noise"), [("line", "rayleigh"), ("image", "gaussian"), ("radar", "random phase")])
def test_the_frame_and_the_model_arrive_as_python_has_them(function, tmp_path, sensor, noise):
    parameters = {"Gain": "0.1", "table": [[1, 2, 3], [4, 5, 6]], "word": "it's 100% \N{MICRO SIGN}", "on": "true"}
    body = "disp(frame); save('-v6', 'seen.mat', 'frame', 'model'); estimate.score = 1;"
    scenario = small(sensor, noise, function(body, parameters=parameters))
    tbdrun.simulate(scenario, trials=1, jobs=1, out=tmp_path / "out")
    seen = loadmat(tmp_path / "seen.mat", simplify_cells=True)
    assert_array_equal(seen["frame"], tbdrun.generate(scenario)["frames"][-1])
    given = seen["model"]["parameters"]
    assert (given["Gain"], given["on"], given["table"].tolist()) == (0.1, 1, parameters["table"])
    assert given["word"].startswith("it's 100% ")
    assert (seen["model"]["p_birth"], seen["model"]["times"]) == (0.2, 11)


def test_state_and_random_numbers_start_afresh_in_each_trial(function, tmp_path):
    scenario = small(
        filters=function("state = [state, 1]; estimate = struct('score', numel(state), 'x', rand, 'y', randn);")
    )
    first = tbdrun.simulate(scenario, trials=3, jobs=1, out=tmp_path / "first").trials()
    tbdrun.simulate(scenario, trials=1, jobs=1, out=tmp_path / "second")
    second = tbdrun.simulate(scenario, trials=3, jobs=1, out=tmp_path / "second").trials()
    assert_array_equal(first["score"], first["frame"] + 1)
    assert_array_equal(first[["x", "y"]], second[["x", "y"]])
    assert first["x"].is_unique and first["y"].is_unique


def test_an_array_with_labels_is_several_tracks(function, tmp_path):
    body = "estimate = struct('label', {4, 9}, 'score', {1, 2}, 'x', 3, 'y', {[], 5});"
    body += "estimate = estimate(1:min(model.times, 2));"
    results = tbdrun.simulate(small(filters=function(body)), trials=1, jobs=1, out=tmp_path / "out")
    assert results.tracks()["label"].tolist() == [4, *[4, 9] * 10]
    assert results.trials()["score"].tolist() == [-np.inf, 1, *[2] * 10]


def test_a_batch_has_its_frames_on_the_last_axis(function, tmp_path):
    body = (
        "estimate = struct('frame', num2cell(0:numel(model.times) - 1), 'score', sum(frame(2, 3, :)), 'x', 1, 'y', 1);"
    )
    scenario = small(filters=function(body, batch=5))
    rows = tbdrun.simulate(scenario, trials=1, jobs=1, out=tmp_path / "out").trials()
    sums = np.add.reduceat(tbdrun.generate(scenario)["frames"][:, 1, 2], [0, 5, 10])
    assert_allclose(rows["score"], np.repeat(sums, [5, 5, 2]), rtol=1e-5)
    assert rows["decided_frame"].tolist() == [4] * 5 + [9] * 5 + [11] * 2


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("estimate.score = frame(99, 1);", r"(?s)frame 0.*out of bound.*my_step, line 2"),
        ("estimate = 3;", "a struct with a field score"),
        ("estimate = struct('score', 1, 'X', 2);", "no field X"),
        ("estimate.score = frame;", "one real number"),
        ("estimate = struct('score', {1, 2});", "tracks: several"),
        ("estimate.score = (;", "parse error"),
    ],
)
def test_mistakes_are_explained(function, tmp_path, body, message):
    with pytest.raises(tbdrun.RunError, match=message):
        tbdrun.simulate(small(filters=function(body)), trials=1, jobs=1, out=tmp_path / "out")


def test_an_edit_to_a_file_beside_the_function_is_noticed(function, tmp_path):
    scenario = small(filters=function("estimate.score = helper();"))
    helper = tmp_path / "helper.m"
    helper.write_text("function value = helper()\nvalue = 1;\nend\n")
    tbdrun.simulate(scenario, trials=1, jobs=1, out=tmp_path / "out")
    helper.write_text("function value = helper()\nvalue = 2;\nend\n")
    with pytest.raises(tbdrun.InputError, match=r"helper\.m has changed"):
        tbdrun.simulate(scenario, trials=2, jobs=1, out=tmp_path / "out")
    assert set(tbdrun.simulate(scenario, trials=2, redo=["mine"], jobs=1, out=tmp_path / "out").trials()["score"]) == {
        2
    }


@pytest.mark.long
def test_the_example_particle_filter_agrees_with_bernoulli_pf(tmp_path):
    ours = {"type": "bernoulli_pf", "particles": 2000, "birth": "uniform"}
    keys = {"filters.ours": ours, "filters.particles.interpreter": "octave"}
    options = {"filters": ["particles", "ours"], "trials": 80, "jobs": 1, "out": tmp_path}
    rows = tbdrun.simulate(ROOT / "examples/matlab/mine.yaml", 8, overrides=keys, **options).trials()
    pds = rows[rows["present"]].pivot_table("detected", "trial", "filter")
    assert 0.5 < pds["ours"].mean() < 0.95
    assert_mean(pds["particles"] - pds["ours"], 0, errors=3)
