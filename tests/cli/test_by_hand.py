"""`init`, `ask` and `tell`."""

import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import pytest

import asktell

from ..support import ROOT

SPACE = 'seed = 0\ndirection = "maximize"\n[space]\nx = {type = "float", low = 0, high = 1}'


def test_a_loop_is_the_search_of_the_library(cli):
    assert cli("init", "space.toml", "--trials", 8, space=SPACE).json["algorithm"] == "Auto"
    expected = asktell.Auto({"x": asktell.Float(0, 1)}, seed=0, direction="maximize", budget=8)
    while (asked := cli("ask")).code == 0:
        trial = expected.ask()
        assert asked.json == {"id": trial.id, "params": trial.params}
        expected.tell(trial, score := -1e-7 * abs(trial.params["x"] - 0.3))
        assert cli("tell", trial.id, score).json["score"] == score
    assert (asked.code, asked.out) == (3, "") and "budget of 8" in asked.err
    assert json.loads(Path("run.json").read_text()) == expected.state_dict()
    assert cli("ask", "--force").json["id"] == 8


def test_the_quick_start_of_a_process_changes_no_proposal(tmp_path):
    optimizer = asktell.optimize(lambda p: p["x"], {"x": asktell.Float(0, 1)}, 8)
    optimizer.save(tmp_path / "run.json")
    command = [sys.executable, "-m", "asktell", "ask", "--force"]
    asked = json.loads(subprocess.check_output(command, cwd=tmp_path))
    assert asked["params"] == optimizer.ask().params


def test_every_kind_of_result(cli):
    cli("init", "space.toml", space=SPACE)
    assert len(cli("ask", "-n", 5).out.splitlines()) == 5
    told = cli("tell", 0, 0.5, "--cost", 3, "--stderr", 0.1, "--constraints", "-1e-3", 0).json
    assert (told["cost"], told["stderr"], told["constraints"]) == (3, 0.1, [-0.001, 0])
    assert cli("tell", 1, "--step", 1, 0.2).json["stop"] is False
    assert cli("tell", 1, "nan", "--step", 2).json["stop"] is False
    assert cli("tell", 1, "nan", "--step", 3).json["stop"] is True
    results = [(1, 0.2, "--pruned"), (2, "--fail"), (3, "--cancel"), (4, "-inf")]
    states = [cli("tell", *words).json["state"] for words in results]
    assert states == ["pruned", "failed", "cancelled", "failed"]


@pytest.mark.parametrize(
    ("words", "code", "message"),
    [
        ((0, 1), 1, "trial 0 is already complete"),
        ((9, 1), 1, "trial 9 is unknown"),
        ((1, 1, 2), 1, "must be a number"),
        ((1, "0,93"), 2, "0,93"),
        ((1, ""), 2, "invalid float"),
        ((1,), 2, "give either a score"),
        ((1, 1, "--state", "typo.json"), 1, "typo.json: No such file or directory; `asktell init`"),
    ],
)
def test_a_refused_result_changes_nothing(cli, words, code, message):
    cli("init", "space.toml", space=SPACE), cli("ask", "-n", 2), cli("tell", 0, 0.5)
    before, refused = asktell.load("run.json").state_dict(), cli("tell", *words)
    assert (refused.code, refused.out) == (code, "") and message in refused.err
    assert asktell.load("run.json").state_dict() == before


def test_init_never_replaces_a_search(cli):
    cli("init", "space.toml", space=SPACE), cli("ask"), cli("tell", 0, 0.5)
    assert cli("init", "space.toml", "--trials", 5).json["trials"] == 1
    other = cli("init", "space.toml", space=SPACE.replace("high = 1", "high = 0.001"))
    assert other.code == 1 and "its 'x' is" in other.err
    assert (asktell.load("run.json").best.score, asktell.load("run.json").budget) == (0.5, 5)


def test_a_lent_trial_is_left_to_its_job_until_its_lease_ends(cli):
    cli("init", "space.toml", "--trials", 3, space=SPACE), cli("ask")
    assert "trials [0]" in cli("run", "space.toml", script="print(1)").err
    assert cli("tell", 0, 0.5).code == 0
    for expected in (3, 3, 4):
        assert cli("ask", "--force", "--lease", 0.01).json["id"] == expected
        time.sleep(0.02)
    assert asktell.load("run.json").trials[3].state == "failed"


def test_the_shell_blocks_of_the_manual(tmp_path):
    page = (ROOT / "docs/command-line.md").read_text()
    (tmp_path / "space.toml").write_text(re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1])
    (tmp_path / "train.py").write_text(re.search(r"```py\n(.*?)```", page, re.DOTALL)[1])
    script = "\n".join(re.findall(r"```sh\n(.*?)```", page, re.DOTALL))
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    subprocess.run(["sh", "-ec", script], cwd=tmp_path, env=os.environ | {"PATH": path}, check=True)
    for name, count in (("run.json", 22), ("loop.json", 3)):
        assert [t.state for t in asktell.load(tmp_path / name).trials] == ["complete"] * count
