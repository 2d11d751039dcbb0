import html
import os
import shlex
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

import tbdrun
from tbdrun.scenario.bundled import bundled
from tests.support import ROOT, assert_same_results, cli, rows, small, start

AWKWARD = r"_[bold]<script>$\x{$|é"


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.long
def test_a_sweep_writes_everything_and_users_text_stays_text(tmp_path):
    named = ("--set", f"name='../{AWKWARD}'", "--set", f"filters.{AWKWARD}={{type: grid}}")
    result = cli(
        "roc", "lattice", "--snr", "-3:9:6", "--vary", "noise.sigma=1,2", "--trials", 6, "--set", "frames=30", *named
    )
    assert "SNR: -3, 3, 9 dB" in result.stderr
    assert AWKWARD in result.stdout
    (folder,) = (tmp_path / "results").iterdir()
    assert {path.stem for path in folder.glob("*.png")} == {
        "pd_by_frame",
        "existence_by_frame",
        "rmse_by_frame",
        "pd_by_snr",
        "rmse_by_snr",
        "roc",
        "cost",
    }
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "<script" not in page
    assert "http" not in html.unescape(page).replace("data:image", "\n").split("\n<figure")[0]
    assert page.count("data:image/png") == 7
    assert sorted(rows(folder)["noise.sigma"].unique()) == [1, 2]

    command = shlex.split(html.unescape(page.split("<pre>")[1].split("</pre>")[0]))
    os.chdir(folder)
    cli(*command[1:], "--out", tmp_path / "again")
    assert_same_results(folder, tmp_path / "again")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("simulate sarr", "did you mean 'sar'"),
        ("simulate sar.yaml", "no such file"),
        ("simulate sar --set noise.power=-1", "noise.power: should be greater"),
        ("simulate sar --filter pff", "did you mean 'pf'"),
        ("simulate sar --snr 3,6", "use sweep"),
        ("simulate sar --snr 500", "from -100 to 100"),
        ("simulate sar --trials 0", "trials: should be greater"),
        ("simulate sar --trials 1.5", "whole number"),
        ("simulate sar --jobs 0", "--jobs"),
        ("simulate sar --pfa 2", "between 0 and 1"),
        ("sweep sar --snr 0:2:14", "0:14:2"),
        ("sweep sar --vary filters.pf.window=3,wide", "window: should be"),
        ("generate sar --out frames.txt", ".npz"),
        ("report nowhere", "not a result folder"),
        ("compare nowhere nothing", "not a result folder"),
        ("init nothing", "no bundled scenario"),
    ],
)
def test_bad_input_exits_2_before_anything_is_written(tmp_path, arguments, message):
    assert message in cli(*arguments.split(), code=2).stderr
    assert not list(tmp_path.iterdir())


def test_init_copies_with_comments_and_never_overwrites(tmp_path):
    assert all(name in cli("init").stdout for name in bundled())
    cli("init", "sar")
    assert (tmp_path / "sar.yaml").read_bytes() == (ROOT / "configs" / "sar.yaml").read_bytes()
    assert "already exists" in cli("init", "sar", code=2).stderr


@pytest.mark.parametrize("name", bundled())
@pytest.mark.long
def test_every_bundled_scenario_runs(name, no_pictures):
    results = tbdrun.simulate(name, trials=1, jobs=1)
    assert results.summary["filter"].tolist() == list(tbdrun.load_scenario(name).filters)


def test_generated_frames_stepped_live_give_the_trials_rows(no_pictures):
    scenario = small(filters={"pf": {"type": "bernoulli_pf", "particles": 500}}, target={"start": {"x": 4, "y": 5}})
    stored = tbdrun.simulate(scenario, trials=1, out="out").trials()
    cli("generate", "out/scenario.yaml", "--out", "frames.npz")
    tracker, data = tbdrun.Tracker(scenario), np.load("frames.npz")
    assert [tracker.step(frame).score for frame in data["frames"]] == stored.score.tolist()
    assert data["true_x"].tolist() == stored.true_x.tolist()
    with pytest.raises(tbdrun.InputError, match=r"shape \(15, 12\)"):
        tracker.step(data["frames"][0].T)


@pytest.mark.parametrize("name", [pytest.param("classic", marks=pytest.mark.long), "lattice", "range-doppler"])
def test_replay_reruns_the_stored_trial(tmp_path, name, no_pictures):
    from tbdrun.studies.replay import replay_trial

    stored = tbdrun.sweep(name, [5, 9], trials=2, overrides={"frames": 8}, out="out", jobs=1).trials()
    replayed = replay_trial(tmp_path / "out", 1, 9, {}, [], False, 2)
    for label, seen in replayed.filters.items():
        rows = stored[stored["filter"] == label].query("snr_db == 9 and trial == 1")
        assert seen.estimates[0].tolist() == rows.score.tolist()
    assert "--snr 5; --snr 9" in cli("replay", "out", code=2).stderr
    assert "not among the 2 stored" in cli("replay", "out", "--snr", 9, "--trial", 2, code=2).stderr
    for file, pictures in (("sheet.png", 1), ("film.gif", 2)):
        cli(
            "replay", "out", "--snr", 9, "--trial", 1, "--frames", "6,7", "--filter", stored["filter"][0], "--out", file
        )
        with Image.open(file) as image:
            assert image.n_frames == pictures


def test_compare_catches_losses_in_the_right_direction(tmp_path, no_pictures, monkeypatch):
    def study(out, snr_db=6, **options):
        tbdrun.roc("lattice", snr_db, filters=["grid"], trials=300, out=out, jobs=1, **options)

    study("old")
    study("rerun", seed=1)
    study("worse", 5.5, seed=2)
    study("eager", seed=3, overrides={"assume.p_birth": 0.6})
    assert "No regression" in cli("compare", "old", "rerun").stdout
    assert "improvement" in cli("compare", "worse", "old").stdout
    cli("compare", "old", "worse", "--markdown", "changes.md", code=1)
    assert "REGRESSION" in (tmp_path / "changes.md").read_text()
    assert "pfa" in tbdrun.compare("old", "eager").query("verdict == 'regression'").metric.tolist()
    cli("compare", "old", "worse", "--min-pd", 0.5, "--min-rmse", 5, "--min-false-alarms", 5)

    # The same CPU time on a machine that is ten times faster.
    monkeypatch.setattr("tbdrun.store.store.Store.workload_seconds", lambda _: 1e-6)
    tbdrun.write_report("rerun")
    cli("compare", "old", "rerun")
    cli("compare", "old", "rerun", "--cpu", 0.25, code=1)


def test_help_has_examples_and_imports_nothing_heavy():
    for command in (
        "simulate",
        "sweep",
        "roc",
        "generate",
        "track",
        "fit",
        "report",
        "replay",
        "compare",
        "init",
        "schema",
    ):
        assert f"tbdrun {command} " in cli(command, "--help").stdout.partition("Example")[2]
    assert cli("--version").stdout == f"tbdrun {tbdrun.__version__}\n"
    probe = "import sys, tbdrun.cli; print([m for m in ('numpy', 'pydantic', 'numba') if m in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", probe], text=True) == "[]\n"


def test_the_shell_completes_scenario_names():
    environment = {
        **os.environ,
        "_TBDRUN_COMPLETE": "complete_bash",
        "COMP_WORDS": "tbdrun simulate lat",
        "COMP_CWORD": "2",
    }
    assert start(env=environment).communicate()[0].split() == ["lattice", "lattice-k"]


def test_every_public_name_exists():
    assert all(getattr(tbdrun, name) for name in tbdrun.__all__)
