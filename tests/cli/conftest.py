import json
import sys
from pathlib import Path
from typing import NamedTuple

import pytest

from asktell.cli import main


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs a command in a folder of its own. `script` is the Python program for `run`."""
    monkeypatch.chdir(tmp_path)

    def call(*words, space=None, script=None, args=()):
        if space is not None:
            Path("space.toml").write_bytes(space if isinstance(space, bytes) else space.encode())
        if script is not None:
            Path("train.py").write_text(f"import json, os, sys, time\n{script}")
            words = (*words, "--", sys.executable, "-S", "train.py", *args)
        try:
            code = main(list(map(str, words)))
        except SystemExit as usage:
            code = usage.code
        return Outcome(code, *capsys.readouterr())

    return call
