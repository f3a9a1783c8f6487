"""The recommended trial on the command line."""

import random
import re
from pathlib import Path

import pytest

import asktell

FRONT = 'direction = ["min", "min"]\nthresholds = {}\n[space]\nn = ["a", "b", "c", "d"]\n'


def test_a_noisy_run_ends_with_the_recommendation_and_its_error(cli):
    space = 'noisy = true\nseed = 0\n[space]\nkind = ["a", "b"]\n'
    script = "import random\nprint(random.gauss(10 * (sys.argv[1] == 'a'), 1))"
    ran = cli("run", "space.toml", "--trials", 12, space=space, script=script, args=["{kind}"])
    optimizer = asktell.load("run.json")
    mean, error = optimizer.estimate(trial := optimizer.recommend())
    words = f"Recommended: trial {trial.id}, expected to score {mean:.6g} +/- {error:.2g}"
    assert len(optimizer.trials) == 12 and f"{words}\n  kind = b" in ran.out
    assert words in cli("show").out
    assert words.replace("+/-", "&plusmn;") in cli("report", "-o", "-").out
    record = cli("show", "--json").json["recommended"]
    assert (record["id"], record["expected"], record["error"]) == (trial.id, mean, error)


def test_without_a_sign_of_noise_the_best_says_it_all(cli):
    optimizer = asktell.RandomSearch({"x": asktell.Float(0, 1)}, seed=0)
    asktell.optimize(lambda p: p["x"], optimizer, 20).save("run.json")
    assert "Best: " in cli("show").out and "Recommended" not in cli("show").out


def test_a_recommendation_that_only_suspects_noise_says_when_to_ignore_it(cli):
    optimizer, rng = asktell.RandomSearch({"x": asktell.Float(0, 1)}, seed=0), random.Random(0)
    asktell.optimize(lambda p: p["x"] + rng.gauss(0, 0.5), optimizer, 40).save("run.json")
    caveat = "if scores vary from run to run; if they do not, take the best trial"
    assert caveat in cli("show").out and caveat in cli("report", "-o", "-").out
    optimizer.add(optimizer.best.params, optimizer.best.score + 0.5)  # which shows that they do
    optimizer.save("run.json")
    assert "Recommended" in (shown := cli("show").out) and caveat not in shown


def test_thresholds_and_tolerance(cli):
    assert cli("init", "space.toml", space=FRONT.format('[0.15, "none"]')).code == 0
    cli("tell", cli("ask").json["id"], 0.2, 1)
    assert "No trial is within the thresholds" in cli("show").out
    assert "No trial is within the thresholds" in cli("report", "-o", "-").out
    for scores in [(0.1, 90), (0.101, 40), (0.14, 10)]:
        cli("tell", cli("ask").json["id"], *scores)
    for flags, pick in [((), 1), (("--tolerance", "1%"), 2), (("--tolerance", "500%"), 3)]:
        assert re.findall(r"Recommended: trial (\d)", cli("show", *flags).out) == [str(pick)]
        assert cli("show", "--json", *flags).json["recommended"]["id"] == pick
    assert "Recommended: trial 2," in cli("report", "-o", "-", "--tolerance", 0.01).out
    assert "a share such as 0.01" in cli("show", "--tolerance", "-1").err
    assert "5% or 500%" in cli("show", "--tolerance", 5).err
    assert "each objective but the last" in cli("show", "--tolerance", "1%,2%").err


@pytest.mark.parametrize(
    ("thresholds", "message"),
    [("[0.1]", "as many thresholds"), ("0.1", "must be a list"), ('["a", 1]', "must be a number")],
)
def test_bad_thresholds_are_named(cli, thresholds, message):
    assert message in cli("init", "space.toml", space=FRONT.format(thresholds)).err
    assert not Path("run.json").exists()


def test_a_constant_that_is_called_noisy_still_goes_to_the_program(cli):
    made = cli("init", "space.toml", space='[space]\nnoisy = true\nkind = ["a", "b"]\n')
    assert "Options of the search go above" in made.err and cli("ask").json["params"]["noisy"]
