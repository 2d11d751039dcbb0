"""The real command, with the pipes, encodings and shells that people give it."""

import os
from unittest import mock

import pytest

from tbdrun import cli
from tests.support import ROOT, start

STORED = ROOT / "tests" / "data" / "format-1"


@pytest.mark.parametrize("arguments", [("compare", STORED, STORED), ("init",)])
def test_a_closed_pipe_does_not_change_the_exit_code(arguments):
    process = start(*arguments)
    process.stdout.close()
    assert (process.stderr.read(), process.wait()) == ("", 0)


def test_a_label_that_the_terminal_cannot_encode_is_escaped(tmp_path):
    arguments = ("lattice", "--set", "filters={雷达: grid}", "--trials", 1, "--out", tmp_path)
    process = start("simulate", *arguments, env={**os.environ, "PYTHONIOENCODING": "cp1252"}, encoding="cp1252")
    output, errors = process.communicate()
    assert process.returncode == 0, errors
    assert r"\u96f7\u8fbe" in output


def test_a_quoted_glob_is_not_expanded_on_windows(monkeypatch):
    options = {}
    monkeypatch.setattr(cli, "app", lambda **given: options.update(given))
    monkeypatch.setattr(cli, "forgiving", lambda stream: stream)
    monkeypatch.setattr(cli, "gc", mock.Mock())
    monkeypatch.setattr(os, "environ", dict(os.environ))
    cli.main()
    assert options["windows_expand_args"] is False
