"""The manual's `sh` and `python` blocks run, in order, in an empty folder."""

import re
import shlex
import subprocess
import sys

import pytest
import yaml

import tbdrun
from docs import make_reference
from tests.support import ROOT, cli

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if {"sh", "python"} & dict(blocks(page)).keys()], ids=lambda p: p.name
)
def test_the_commands_run(page, tmp_path, monkeypatch, no_pictures):
    monkeypatch.chdir(tmp_path)
    for language, code in blocks(page):
        if language == "python":
            finished = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
            assert finished.returncode == 0, finished.stderr
            assert finished.stdout
        for line in code.replace("\\\n", " ").splitlines() if language == "sh" else ():
            program, *arguments = shlex.split(line.partition(" > ")[0], comments=True)
            assert program == "tbdrun"
            assert cli(*arguments).stdout


def test_the_example_scenario_is_valid():
    (code,) = (code for language, code in blocks(ROOT / "docs" / "scenarios.md") if language == "yaml")
    assert tbdrun.load_scenario(yaml.safe_load(code)).belief("mine").motion.q == 0.001


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_is_that_of_the_declarations():
    assert make_reference.PAGE.read_text(encoding="utf-8") == make_reference.render(), "run make docs"
