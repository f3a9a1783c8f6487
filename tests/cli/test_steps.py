"""Lengths of their own, and `best_step`, in a space file."""

import csv
from pathlib import Path

import pytest

import asktell

SPACE = """
[space]
epochs = { type = "int", low = 3, high = 6 }
x = { type = "float", low = 0, high = 1 }
"""
TRAIN = """
for step in range(1, int(os.environ["epochs"]) + 1):
    print(float(os.environ["x"]) + abs(step - 2))
"""
INIT = ("init", "space.toml", "--state", "run.json")
RUN = ("run", "space.toml", "--state", "run.json", "--trials")


def test_each_program_is_complete_at_its_own_length(cli):
    done = cli(*RUN, 5, space='max_steps = "epochs"' + SPACE, script=TRAIN)
    assert done.code == 0 and "at step" not in done.out
    for trial in asktell.load("run.json").trials:
        assert (trial.state == "complete") == (len(trial.reports) == trial.params["epochs"])


def test_a_program_of_unknown_length_still_reports(cli):
    assert cli(*RUN, 1, space='max_steps = "epochs - 6"' + SPACE, script=TRAIN).code == 0
    best = asktell.load("run.json").best
    assert best.max_steps is None and len(best.reports) == best.params["epochs"]


def test_a_program_that_diverges_keeps_its_best_step(cli):
    done = cli(*RUN, 2, space="best_step = true" + SPACE, script="print('3\\n1\\n2\\nnan')")
    assert "Best: trial 0, with the score 1.0 at step 2" in done.out
    assert "trial 0: 1 at step 2, stopped at step 4" in done.err
    best = cli("show", "--state", "run.json", "--json", "-").json["best"]
    assert (best["state"], best["step"]) == ("pruned", 2)
    assert cli("report", "--state", "run.json").code == 0
    assert "at step 2" in next(Path().glob("*.html")).read_text()


def test_a_stopped_trial_ranks_by_its_best_step(cli):
    optimizer = asktell.RandomSearch({"x": asktell.Float(0, 1)}, best_step=True)
    for score, is_stopped in ((2, False), (3, True), (1, True)):
        optimizer.tell(optimizer.ask(), 9, reports={1: score, 2: 9}, pruned=is_stopped)
    optimizer.save("run.json")
    rows = cli("show", "--state", "run.json").out.splitlines()[-3:]
    assert [row.split()[0] for row in rows] == ["2", "0", "1"]


def test_ask_prints_the_length(cli):
    cli(*INIT, space='max_steps = "2 * epochs"' + SPACE)
    trial = cli("ask", "--state", "run.json").json
    assert trial["max_steps"] == 2 * trial["params"]["epochs"]


def test_a_misspelt_name_is_refused(cli):
    done = cli(*INIT, space='max_steps = "epoch"' + SPACE)
    assert done.code and "max_steps 'epoch'" in done.err and "did you mean 'epochs'" in done.err


def test_by_hand_a_trial_ends_at_its_own_length_with_its_best_step(cli):
    cli(*INIT, space='max_steps = "epochs"\nbest_step = true' + SPACE)
    for offset in range(4):
        trial = cli("ask", "--state", "run.json").json
        tell = ("tell", trial["id"], "--state", "run.json")
        for step in range(1, trial["max_steps"] + 1):
            answer = cli(*tell[:2], offset + abs(step - 2), *tell[2:], "--step", step).json
        assert answer["stop"] is False
        assert "past max_steps" in cli(*tell[:2], 0, *tell[2:], "--step", step + 1).err
        told = cli(*tell[:2], 99, *tell[2:]).json
        assert (told["state"], told["score"], told["step"]) == ("complete", offset, 2)
        assert told["max_steps"] == trial["params"]["epochs"]


def test_the_table_has_steps_and_lengths_and_can_be_read_back(cli):
    space = {"step": asktell.Int(3, 6)}
    optimizer = asktell.RandomSearch(space, max_steps="2 * step", best_step=True)
    optimizer.add({"step": 4}, 9, reports={1: 2, 2: 1, 3: 9})
    optimizer.add({"step": 5}, 7)
    optimizer.save("run.json")
    assert cli("show", "--state", "run.json", "--csv", "run.csv").code == 0
    assert list(csv.reader(Path("run.csv").read_text().splitlines())) == [
        ["id", "state", "score", "step", "max_steps", "param_step"],
        ["0", "complete", "1.0", "2", "8", "4"],
        ["1", "complete", "7.0", "", "10", "5"],
    ]
    added = asktell.RandomSearch(space).add_table("run.csv")
    assert [(trial.params["step"], trial.score) for trial in added] == [(4, 1), (5, 7)]


@pytest.mark.parametrize(
    ("line", "length"),
    [
        ('max_steps = "model.rounds"', 7),
        ('max_steps = "num-passes"', 8),
        ('max_steps = "2 * {model.rounds} + `num-passes`"', 22),
        ("Max-Steps = \u201c100 // {num-passes}\u201d", 12),
    ],
)
def test_names_are_read_as_people_write_them(cli, line, length):
    done = cli(*INIT, space=line + SPACE + "model.rounds = { options = [7] }\nnum-passes = 8")
    assert (done.code, done.err) == (0, "")
    assert cli("ask", "--state", "run.json").json["max_steps"] == length


@pytest.mark.parametrize(
    ("top", "bottom", "cause"),
    [
        ("max_steps = epochs", "", "put text in quotes"),
        ("max_steps = 2 * epochs", "", "put arithmetic in quotes"),
        ("max_steps = epochs * 4096 // x", "", "put arithmetic in quotes"),
        ('max_steps = "rounds"', 'rounds = "10"', "has its numbers in quotes"),
        ("best_step = yes", "", "write true or false"),
        ("keep_best = true", "", "did you mean `best_step`"),
        ("", "best_step = true", "goes at the top"),
    ],
)
def test_a_mistake_is_named(cli, top, bottom, cause):
    done = cli(*INIT, space=top + SPACE + bottom)
    assert done.code and cause in done.err


@pytest.mark.parametrize(("comment", "is_warned"), [("epochs", True), ("a full training", False)])
def test_a_division_that_became_a_comment_is_pointed_out(cli, comment, is_warned):
    done = cli(*INIT, space=f"max_steps = 4096 // {comment}{SPACE}")
    assert done.code == 0 and ("begins a comment" in done.err) == is_warned


def test_a_program_may_have_its_own_constant_called_best_step(cli):
    done = cli(*INIT, space=SPACE + "best_step = 100\ntest_step = 5")
    assert (done.code, done.err) == (0, "")
