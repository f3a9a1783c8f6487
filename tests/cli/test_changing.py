"""`change`, `add`, and a run whose space file was edited."""

from pathlib import Path

import asktell

SPACE = 'algorithm = "randomsearch"\nseed = 0\n[space]\nx = { type = "float", low = 0, high = 1 }\n'
RUN = ("run", "space.toml", "--trials")
PROGRAM = {"script": "print(-float(os.environ['x']))"}


def test_a_wider_range_needs_only_an_edit_and_a_new_parameter_a_fill(cli):
    cli(*RUN, 3, space=SPACE, **PROGRAM)
    wider = SPACE.replace("= 1", "= 9")
    assert cli(*RUN, 9, space=wider, **PROGRAM).code == 0
    assert asktell.load("run.json").best.score < -1
    more = wider + 'kind = ["1", "two"]\nl1 = { type = "float", low = 0, high = 1 }'
    assert "`asktell change`" in cli(*RUN, 12, space=more, **PROGRAM).err
    assert "--fill l1=..." in cli("change", "space.toml", "--fill", "kind=1").err
    assert "NAME=VALUE" in cli("change", "space.toml", "--fill", "l2=0").err
    done = cli("change", "space.toml", "--fill", "kind=1", "l1=0")
    assert done.json == {"state": "run.json", "trials": 9, "outside": 0}
    assert cli(*RUN, 12, **PROGRAM).code == 0
    trials = asktell.load("run.json").trials
    assert (len(trials), trials[0].params["kind"], trials[0].params["l1"]) == (12, "1", 0)


def test_a_lent_trial_outlives_a_change_and_every_view_shows_it(cli):
    cli("init", "space.toml", space=SPACE + 'kind = ["a", "b"]')
    asked = cli("ask").json
    assert cli("change", "space.toml", space=SPACE.replace("= 1", "= 0.001")).json["outside"] == 1
    told = cli("tell", 0, 1).json
    assert (told["params"], told["state"], told["outside"]) == (asked["params"], "complete", True)
    assert "1 of them outside" in cli("show").out and cli("show", "--json").json["best"] is None
    assert asked["params"]["kind"] in cli("show", "--csv").out and cli("report").code == 0


def test_add_says_what_it_read(cli):
    Path("old.csv").write_text("x,val_loss,time\n0.1,0.5,3\n0.2,0.4,4\n2,0.1,4\n")
    cli("init", "space.toml", space='related = [["old.csv", "val_loss"]]\n' + SPACE)
    assert "no column that is clearly" in cli("add", "old.csv").err
    done = cli("add", "old.csv", "--score", "val_loss")
    assert "scored by 'val_loss': 2 rows added" in done.out and "line 4, x = '2'" in done.err
    assert asktell.load("run.json").best.score == 0.4
    assert "count as repeats" in cli("add", "old.csv", "--score", "val_loss").err
