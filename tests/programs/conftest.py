import shutil
import subprocess

import psutil
import pytest

from tests.support import ROOT


@pytest.fixture(scope="session")
def compiled(tmp_path_factory):
    """The example in C, as an executable."""
    if not shutil.which("cc"):
        pytest.skip("there is no C compiler, so the example in C is not tested")
    path = tmp_path_factory.mktemp("c") / "fading_sum"
    subprocess.run(["cc", "-O2", "-o", path, ROOT / "examples/c/fading_sum.c", "-lm"], check=True)
    return path


@pytest.fixture
def octave():
    if not shutil.which("octave"):
        pytest.skip("GNU Octave is not installed, so filters of type matlab are not tested")


@pytest.fixture(autouse=True)
def no_program_is_left(no_pictures):
    yield
    left = []
    for child in psutil.Process().children(recursive=True):
        if child.is_running() and child.status() != "zombie" and "TBDRUN_INPUT" in child.environ():
            left.append(child.cmdline())
    assert left == []
