"""What leaves tbdrun: a study's exports, and generated trials."""

import shutil
import subprocess
import tracemalloc
from xml.etree import ElementTree

import h5py
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat

import tbdrun
from tbdrun.report.style import log_axis
from tests.support import cli, small

LABELS = ["=1+1", r"[a_b] 5% $x^2$ \input{x} <é σ 雷>"]  # noqa: RUF001


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    folder = tmp_path_factory.mktemp("exports")
    scenario = small(filters=dict.fromkeys(LABELS, "peak"), name="#1 & more", frames=14)
    results = tbdrun.sweep(scenario, [4, 12], trials=6, pfa=0.1, noise_trials=20, jobs=1, out=folder / "study")
    cli("report", results.folder, "--export", folder / "paper")
    return results, folder / "paper"


@pytest.mark.long
def test_tables_keep_their_numbers_and_their_text(exported):
    results, folder = exported
    stored = loadmat(folder / "results.mat", simplify_cells=True)
    for name in ("summary", "per_frame", "roc", "sensitivity"):
        table, written = getattr(results, name), pd.read_csv(folder / f"{name}.csv")
        assert set(written["filter"]) == {"'=1+1", LABELS[1]}
        assert list(stored[name]["filter"]) == list(table["filter"])
        for column in table.select_dtypes(float):
            assert_allclose(written[column], table[column], rtol=1e-12)
            assert_array_equal(stored[name][column], table[column])


@pytest.mark.long
def test_each_plot_is_one_column_wide(exported):
    results, folder = exported
    for plot in results.folder.glob("*.png"):
        assert ElementTree.parse(folder / f"{plot.stem}.svg").getroot().get("width") == "252pt"
        assert b"/MediaBox [ 0 0 252 " in (folder / f"{plot.stem}.pdf").read_bytes()


@pytest.mark.long
def test_the_answer_is_text_in_latex(exported, tmp_path):
    source = (exported[1] / "answer.tex").read_text()
    assert r"\#1 \& more" in source and r"[a\_b] 5\% \$x\textasciicircum{}2\$" in source and r"\input" not in source
    if not shutil.which("pdflatex"):
        pytest.skip("pdflatex is not installed, so answer.tex is not compiled")
    (tmp_path / "paper.tex").write_text(rf"\documentclass{{article}}\begin{{document}}{source}\end{{document}}")
    subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], cwd=tmp_path, check=True, stdin=subprocess.DEVNULL)


@pytest.mark.parametrize("ending", ["npz", "mat", "h5"])
def test_generated_trials_are_those_of_a_study(tmp_path, ending):
    path = tmp_path / f"trials.{ending}"
    scenario = small(noise="complex_gaussian", target=None, targets={"births": 0.2, "p_death": 0.1})
    tbdrun.generate(scenario, path, trial=2, trials=4)
    stored = {"npz": np.load, "mat": loadmat, "h5": h5py.File}[ending](path)
    for number in range(4):
        one = tbdrun.generate(scenario, trial=2 + number)
        assert_array_equal(stored["frames"][number], one["frames"])
        assert_array_equal(stored["true_x"][number][: len(one["true_x"])], one["true_x"])
        assert stored["present"][number].sum() == one["present"].sum()


@pytest.mark.parametrize("ending", ["npz", "h5"])
def test_many_trials_are_never_in_memory_together(tmp_path, ending):
    path = tmp_path / f"trials.{ending}"
    cli("generate", "crossing", "--out", path)
    tracemalloc.start()
    cli("generate", "crossing", "--trials", 130, "--out", path)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < path.stat().st_size / 3  # most of it is one block that sets up the heap


@pytest.mark.parametrize(("high", "labels"), [(6.5, ["4", "5", "6"]), (60, ["5", "20", "50"]), (9000, [])])
def test_log_axes_label_more_ticks_the_narrower_they_are(high, labels):
    axes = Figure().subplots(subplot_kw={"xscale": "log", "xlim": (3.5, high)})
    log_axis(axes.xaxis)
    ticks = [tick for tick in axes.xaxis.get_minorticklocs() if 3.5 < tick < high]
    assert list(filter(None, map(axes.xaxis.get_minor_formatter(), ticks))) == labels
