import importlib
import sys

import numba
import pytest

import tbdrun
from tbdrun.numerics import cache
from tbdrun.workers.compiling import SecondCompiler

SOURCE = "from tbdrun.numerics.jit import kernel\n\n@kernel\ndef double(x):\n    return 2 * x\n"


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Gives a kernel as a new process would find it."""
    (tmp_path / "doubling.py").write_text(SOURCE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(cache, "cache_folder", lambda: tmp_path / "cache")

    def load():
        sys.modules.pop("doubling", None)
        return importlib.import_module("doubling").double

    return load


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_damaged_cache_is_compiled_again_and_mended(tmp_path, fresh, pattern):
    fresh()(1)
    (file,) = (tmp_path / "cache").rglob(pattern)
    file.write_bytes(b"")
    for hits in (0, 1):
        double = fresh()
        assert (double(2), double.stats.cache_hits.total()) == (4, hits)


def test_a_full_disk_costs_only_the_cache(fresh, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(cache._Files, "_open_for_write", full)
    assert fresh()(2) == 4


def test_processes_that_compile_at_once_do_not_take_each_others_file(tmp_path, fresh):
    fresh()(1)
    (index,) = (tmp_path / "cache").rglob("*.nbi")
    with_integers = index.read_bytes()
    index.unlink()
    fresh()(0.25)
    index.write_bytes(with_integers)
    assert repr(fresh()(3)) == "6"


def test_each_processor_has_a_cache_of_its_own(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    here = cache.cache_folder.__wrapped__()
    monkeypatch.setattr(numba.config, "CPU_NAME", "another")
    assert cache.cache_folder.__wrapped__() != here


def test_the_second_compiler_runs_and_leaves_users_classes_alone():
    second = SecondCompiler(tbdrun.load_scenario("lattice"))
    second.start()
    assert second.process.wait() == 0
    second = SecondCompiler(tbdrun.load_scenario("lattice", overrides={"filters.own": "tests.rare.parts:Dark"}))
    second.start()
    assert second.process is None
