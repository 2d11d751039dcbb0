"""Users' files, odd paths, locks, and reading a study while it runs."""

import errno
import fcntl
import json
import shutil

import numpy as np
import pytest

import tbdrun
from tbdrun.studies.dispatch import Dispatcher
from tests.studies.folders import contents
from tests.support import cli, rows, small

pytestmark = pytest.mark.usefixtures("no_pictures")
SCENARIO = small("lattice", filters={"grid": {"type": "grid"}}, trials=6)


def simulate(out, **options):
    return tbdrun.simulate(SCENARIO, out=out, jobs=1, **options)


def test_another_world_or_version_is_refused_unless_overwritten(tmp_path):
    simulate(tmp_path)
    before = rows(tmp_path)
    with pytest.raises(tbdrun.InputError, match="another scenario: seed was the default and is now 1"):
        simulate(tmp_path, seed=1)
    manifest = json.loads((tmp_path / "run.json").read_text())
    for change, message in (({"results_version": 0}, "results differ"), ({"format_version": 99}, "upgrade")):
        (tmp_path / "run.json").write_text(json.dumps(manifest | change))
        with pytest.raises(tbdrun.InputError, match=message):
            simulate(tmp_path)
    assert rows(tmp_path).equals(before)
    assert simulate(tmp_path, seed=1, trials=3, overwrite=True).summary.trials[0] == 3


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize(
    "mine",
    [
        {"run.json": '{"format_version": 1, "run": 7}', "trials/notes.csv": "a,b"},
        {"run.json": "not JSON"},
        {"scenario.yaml": "# mine"},
        {"summary.parquet": "mine"},
    ],
)
def test_a_folder_of_the_users_own_files_is_refused(tmp_path, mine, overwrite):
    for name, text in mine.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    before = contents(tmp_path)
    with pytest.raises(tbdrun.InputError, match="left alone") as refusal:
        simulate(tmp_path, overwrite=overwrite)
    assert "--overwrite" not in str(refusal.value)
    assert contents(tmp_path) == before


def test_only_what_tbdrun_wrote_is_deleted_moved_or_written_over(tmp_path):
    simulate(tmp_path)
    mine = [tmp_path / name for name in ("trials/notes.csv", "trials/mine.parquet", "track.parquet", "roc.png")]
    for path in mine:
        path.write_text("mine")
    assert simulate(tmp_path, trials=7).trials().trial.max() == 6
    assert simulate(tmp_path, trials=1, overwrite=True).summary.trials[0] == 1
    tbdrun.write_report(tmp_path)
    with pytest.raises(tbdrun.InputError, match=r"roc\.png: is not tbdrun's"):
        simulate(tmp_path, noise_trials=2, overwrite=True)
    assert {path.read_text() for path in mine} == {"mine"}
    assert len(tbdrun.load_results(tmp_path).trials()) == SCENARIO.frames


def test_a_part_of_another_study_is_not_pooled(tmp_path):
    simulate(tmp_path / "a", trials=1)
    simulate(tmp_path / "b", trials=1, seed=1)
    before = rows(tmp_path / "a")
    shutil.copytree(tmp_path / "b" / "trials", tmp_path / "a" / "trials", dirs_exist_ok=True)
    simulate(tmp_path / "a", trials=1)
    assert rows(tmp_path / "a").equals(before)


def test_a_name_with_a_colon_is_a_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = "run-2026-12-20T05:00"
    simulate(name, pfa=0.2)
    assert simulate(name, pfa=0.3, trials=7).trials().query("not noise_only").trial.max() == 6
    cli("compare", name, name)
    frames = np.random.default_rng(0).normal(size=(20, 24))
    tbdrun.fit(frames, out="fit:1")
    assert len(tbdrun.load_results(tbdrun.track(SCENARIO, frames, out="track:1").attrs["folder"]).summary) == 1


def test_without_flock_a_study_runs_and_a_stale_lock_is_named(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    def look(*_, **__):
        with pytest.raises(tbdrun.InputError, match=r"another tbdrun.*delete .*\.lock") as refusal:
            simulate(tmp_path)
        assert (tmp_path / str(refusal.value).rpartition("delete ")[2].rstrip(".")).exists()
        raise tbdrun.RunError("looked")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    monkeypatch.setattr("warnings.warn", lambda *_, **__: None)
    simulate(tmp_path)
    monkeypatch.setattr(Dispatcher, "fill", look)
    with pytest.raises(tbdrun.RunError, match="looked"):
        simulate(tmp_path)


def test_a_running_study_can_be_loaded_and_reported(tmp_path, monkeypatch):
    seen = []
    keep = Dispatcher._count

    def look(self, outcome):
        keep(self, outcome)
        if not seen:
            seen.extend([tbdrun.load_results(tmp_path), tbdrun.write_report(tmp_path)])
            assert "still running" in (tmp_path / "report.html").read_text(encoding="utf-8")
            assert seen[0].trials().trial.max() == 2

    simulate(tmp_path, trials=2)
    monkeypatch.setattr(Dispatcher, "_count", look)
    final = simulate(tmp_path)
    assert [results.summary.trials[0] for results in (*seen, final, tbdrun.load_results(tmp_path))] == [3, 3, 6, 6]
    assert not final.notes
