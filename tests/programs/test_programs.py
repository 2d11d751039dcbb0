"""Executables as filters: the example in C, and a script that misbehaves on request."""

import shutil
import signal
import sys
import time

import numpy as np
import pandas as pd
import psutil
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tbdrun
from tbdrun.planning.plan import make_points
from tbdrun.simulation.experiment import Setting
from tbdrun.simulation.trial import Batch
from tbdrun.simulation.world import Kind
from tbdrun.workers import job
from tests.support import ROOT, cli, rows, start

EXAMPLE = ROOT / "examples" / "my_filter.yaml"
SCRIPT = """
import os, struct, subprocess, sys, time
requests, answers = open(os.environ["TBDRUN_INPUT"], "rb"), open(os.environ["TBDRUN_OUTPUT"], "wb", 0)
open("starts", "a").write("x")
trial, fault = -1, sys.argv[1]
while header := requests.read(16):
    kind, count = struct.unpack("2d", header)
    if kind == 1:
        requests.read(int(count))
        answers.write(struct.pack("d", 1))
    elif kind == 2:
        trial, frame = trial + 1, 0
    else:
        requests.read(8 + 4 * 400)
        print("chatter" * 999, flush=True)
        answer = [0.25, 1, 0, 0, frame, *[float("nan")] * 7]
        if trial == 3 and frame == 7 and fault != "none":
            print("my last words", file=sys.stderr, flush=True)
            if fault == "crash":
                os.abort()
            elif fault == "hang":
                subprocess.run(["sleep", "100"])
            answer[1] = -3
        answers.write(struct.pack("12d", *answer))
        frame += 1
"""


def mine(section):
    return {"filters": {"mine": {"threshold": {"score": 12}, **section}}}


def in_c(compiled):
    return mine({"type": "program", "command": [str(compiled)], "parameters": {"memory": 0.8}})


@pytest.fixture
def scripted(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "filter.py").write_text(SCRIPT)
    return lambda fault, **keys: mine({"type": "program", "command": [sys.executable, "filter.py", fault], **keys})


def test_python_octave_and_c_give_the_same_rows_on_one_worker_and_on_two(compiled, octave, tmp_path):
    function = str(ROOT / "examples/matlab/fading_sum.m")
    sections = {
        "python": mine({"type": "my_filter:FadingSum"}),
        "c": in_c(compiled),
        "octave": mine(
            {"type": "matlab", "function": function, "parameters": {"memory": 0.8}, "interpreter": "octave"}
        ),
    }
    found = {}
    for name, jobs in (("python", 1), ("c", 1), ("c", 2), ("octave", 1), ("octave", 2)):
        results = tbdrun.simulate(
            EXAMPLE, overrides=sections[name], trials=8, jobs=jobs, out=tmp_path / f"{name}{jobs}"
        )
        found[name, jobs] = results.trials().drop(columns="cpu_seconds")
    for name in ("c", "octave"):
        pd.testing.assert_frame_equal(found[name, 1], found[name, 2], check_exact=True)
        pd.testing.assert_frame_equal(found[name, 1], found["python", 1], atol=1e-4)  # its likelihood has 32 bits
    pd.testing.assert_frame_equal(found["c", 1], found["octave", 1], rtol=1e-12)


def test_one_process_serves_all_trials_with_its_own_cpu_time_and_reports_start_none(scripted, tmp_path):
    results = tbdrun.sweep("classic", [3, 6], overrides=scripted("none"), trials=3, jobs=1, out="study")
    assert_array_equal(results.trials()["score"], results.trials()["frame"])
    assert_allclose(results.summary["cpu_seconds_per_trial"], 30 * 0.25)
    cli("report", "study")
    cli("compare", "study", "study")
    assert (tmp_path / "starts").read_text() == "x"


@pytest.mark.parametrize(
    ("fault", "cause"),
    [("crash", "ended by signal 6"), ("hang", "no whole answer in 1 s"), ("garbage", "not 0.25 and -3")],
)
def test_a_failure_names_the_trial_the_frame_and_the_last_words_and_keeps_the_rest(scripted, fault, cause):
    with pytest.raises(tbdrun.RunError, match=rf"(?s)'mine' in trial 3 .* in frame 7: .*{cause}.*my last words"):
        tbdrun.simulate("classic", overrides=scripted(fault, timeout=1), trials=6, jobs=1, out="study")
    assert set(rows("study")["trial"]) == {0, 1, 2}


@pytest.mark.long
@pytest.mark.parametrize("jobs", [1, 2])
def test_a_hung_program_ends_with_a_run_that_is_killed(scripted, tmp_path, jobs):
    section = f"filters={{mine: {{type: program, command: [{sys.executable}, filter.py, hang]}}}}"
    with start("simulate", "classic", "--set", section, "--jobs", jobs) as run:
        children = []
        while "sleep" not in [child.name() for child in children if child.is_running()]:
            assert run.poll() is None, run.stderr.read()
            time.sleep(0.2)
            children = psutil.Process(run.pid).children(recursive=True)
        run.send_signal(signal.SIGKILL)
    _, alive = psutil.wait_procs(children, 5)
    assert [child for child in alive if child.status() != "zombie"] == []


def test_an_edit_is_noticed_but_a_move_is_not(scripted, tmp_path):
    home = tmp_path / "first"
    home.mkdir()
    shutil.copy("filter.py", home)
    options = {"jobs": 1, "out": "study"}
    tbdrun.simulate("classic", overrides=scripted("none", folder="first"), trials=1, **options)
    tbdrun.simulate("classic", overrides=scripted("none", timeout=9), trials=2, **options)
    (tmp_path / "filter.py").write_text(SCRIPT + "# edited")
    with pytest.raises(tbdrun.InputError, match=r"filter\.py has changed"):
        tbdrun.simulate("classic", overrides=scripted("none"), trials=3, **options)


def test_a_worker_that_cannot_see_the_files_is_sent_them(compiled, tmp_path):
    shutil.copy(compiled, tmp_path)
    section = mine({"type": "program", "command": "./fading_sum", "folder": str(tmp_path), "parameters": {"memory": 0}})
    (point,) = make_points(tbdrun.load_scenario("classic", section))
    packed = job.pack({0: Setting(point.scenario, None)})
    (tmp_path / "fading_sum").unlink()
    outcome = job.run_batch(*packed, Batch(0, Kind.TARGET, 0, 2))
    job.end_programs()
    assert outcome.failure is None and np.isfinite(outcome.estimates[:, 0, 0]).all()


def test_track_replay_and_two_live_filters_repeat_the_study(compiled, tmp_path):
    scenario = tbdrun.load_scenario("classic", in_c(compiled))
    scores = tbdrun.simulate(scenario, trials=1, jobs=1, out=tmp_path / "study").trials()["score"]
    frames = tbdrun.generate(scenario)["frames"]
    assert_array_equal(tbdrun.track(scenario, frames, out=tmp_path / "track")["score"], scores)
    assert tbdrun.replay(tmp_path / "study", frames=[9]).exists()
    first, second = tbdrun.Tracker(scenario), tbdrun.Tracker(scenario)
    assert_array_equal([(first.step(frame).score, second.step(-frame))[0] for frame in frames], scores)


@pytest.mark.long
def test_parameters_are_tuned(compiled, tmp_path):
    section = in_c(compiled)
    section["filters"]["mine"]["parameters"]["memory"] = 0
    options = {"keys": {"parameters.memory": [0, 0.6]}, "budget": 3, "snr_precision": 1}
    tbdrun.tune("classic", pfa=0.02, overrides=section | {"assume.snr_db": 6}, out=tmp_path, **options)
    assert tbdrun.load_scenario(tmp_path / "tuned.yaml").filters["mine"].parameters == {"memory": 0.6}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"command": "./missing --fast"}, "no executable.*items of a list"),
        ({"command": "sh", "parameters": {"two words": 1}}, "should be a name"),
        ({"command": "sh", "parameters": {"ragged": [[1], [2, 3]]}}, "ragged should be a number"),
        ({"command": "sh", "threshold": {"p_exist": 0.5}}, "has no p_exist"),
    ],
)
def test_bad_sections_are_refused(keys, message):
    with pytest.raises(tbdrun.InputError, match=message):
        tbdrun.load_scenario("classic", mine({"type": "program", **keys}))
