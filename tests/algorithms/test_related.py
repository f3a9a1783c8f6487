"""`related=`, and rows of a table that lie outside the space."""

import pickle

import numpy as np
import optuna
import pandas as pd
import pytest
from ray import tune
from sklearn.datasets import load_iris
from sklearn.svm import SVC

import asktell
from asktell import Choice, Float
from asktell.model.guide import Guide
from asktell_optuna import AskTellSampler
from asktell_ray import AskTellSearcher
from asktell_sklearn import AskTellSearchCV

from ..support import ALGORITHMS, each
from .test_bayes import differences

SPACE = dict.fromkeys("abcd", Float(-1, 1)) | {"kind": Choice(["x", "y", "z"])}
BEST = {"a": 0.7, "b": -0.6, "c": 0.6, "d": -0.7}


def loss(params):
    return sum((params[n] - BEST[n]) ** 2 for n in BEST if n in params) + (params["kind"] != "z")


def study(score=loss, space=SPACE, seed=0, **options):
    return asktell.optimize(score, asktell.RandomSearch(space, seed=seed, **options), 100)


def best_after(trials, seeds=range(3), **options):
    runs = [asktell.optimize(loss, asktell.Auto(SPACE, seed=s, **options), trials) for s in seeds]
    return np.mean([run.best.score for run in runs])


def test_the_first_trials_profit_from_scores_on_any_scale():
    related = [
        study(lambda p: np.exp(loss(p))),
        study(lambda p: 9 - loss(p), seed=1, direction="maximize"),
    ]
    assert best_after(3, related=related) < 0.1 < 1 < best_after(3)


def test_a_study_that_misleads_or_says_nothing_costs_little():
    noise = np.random.default_rng(0)
    for score in (lambda p: -loss(p), lambda p: noise.normal()):
        assert best_after(35, related=[study(score)]) < 0.01


def test_a_good_study_is_trusted_over_a_bad_one():
    elsewhere = study(lambda p: loss(p | {"a": -p["a"], "c": -p["c"]}), seed=1)
    search = asktell.BayesOpt(SPACE, related=[elsewhere, study()], seed=0)
    for trial in asktell.RandomSearch(SPACE, seed=2).ask(20):
        search.add(trial.params, loss(trial.params))
    bad, good = search._strategy.surrogate().processes[0].weights
    assert good > 3 * abs(bad)


def test_spaces_need_only_overlap():
    other = {"a": Float(0, 2), "b": Float(-3, 0), "e": Float(0, 1), "kind": Choice(["z", "w", "x"])}
    first = asktell.Auto(SPACE, related=[study(space=other)], seed=0).ask().params
    assert first["kind"] == "z" and [first["a"], first["b"]] == pytest.approx([0.7, -0.6], abs=0.3)


def test_every_kind_of_source_gives_the_same_search(tmp_path):
    old = study()
    frame = pd.DataFrame(old.to_columns())
    old.save(tmp_path / "old.json")
    frame.to_csv(tmp_path / "old.csv", sep=";", decimal=",")
    renamed = frame.rename(columns={"score": "error"})
    flipped = frame.assign(mean_test_score=-frame["score"]).drop(columns="score")
    sources = [tmp_path / "old.json", str(tmp_path / "old.csv"), old.state_dict(), frame, renamed]
    expected = asktell.Auto(SPACE, related=old, seed=0).ask()
    for source in [*sources, (renamed.assign(other=1), "error"), flipped]:
        assert asktell.Auto(SPACE, related=[source], seed=0).ask() == expected


@each(ALGORITHMS)
def test_every_algorithm_starts_well_and_resumes_without_the_sources(algorithm, tmp_path):
    (old := study()).save(tmp_path / "old.json")
    search = algorithm(SPACE, related=[tmp_path / "old.json"], seed=0)
    (tmp_path / "old.json").unlink()
    for _ in range(9):
        twins = asktell.from_state(search.state_dict()), pickle.loads(pickle.dumps(search))
        trial = search.ask()
        assert [twin.ask() for twin in twins] == [trial, trial]
        search.tell(trial, loss(trial.params))
    assert search.trials[0].score <= old.best.score + 1e-9


def test_several_objectives_start_at_a_point_of_the_front():
    directions = ["minimize", "minimize"]
    old = study(lambda p: (loss(p), p["a"]), direction=directions)
    first = asktell.Auto(SPACE, direction=directions, related=[old], seed=0).ask()
    assert any(first.params == pytest.approx(trial.params) for trial in old.pareto_front)


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        (asktell.RandomSearch(SPACE), "at least two results"),
        ({"a": [0, 1], "score": [1, 1]}, "with different scores"),
        ({"q": [0, 1], "score": [1, 2]}, "no column for any of the parameters"),
        ({"a": [0, 1], "loss": [1, 2], "accuracy": [1, 0]}, r"name it with a pair"),
        ("nowhere.json", "cannot read nowhere.json"),
        (7, "a table is a DataFrame"),
        (optuna.create_study(), r"trials_dataframe\(\)"),
    ],
)
def test_a_useless_source_is_named(source, cause):
    with pytest.raises(asktell.AskTellError, match=rf"related\[1\].*{cause}"):
        asktell.Auto(SPACE, related=[{"a": [0, 1], "score": [1, 2]}, source])


def test_the_guides_gradient():
    strategy = asktell.BayesOpt(SPACE, related=[study(), study(seed=1)])._strategy
    guide, weights = Guide(strategy.ledger.related, strategy.features), np.array([0.7, -0.2])
    x, input_warps = (
        np.random.default_rng(0).uniform(0.1, 0.9, (3, 7)),
        np.array([3.0, -2.0, 0.0, 0.5]),
    )
    expected = differences(lambda x: guide.each(x, input_warps) @ weights, x)
    assert guide.gradient(x, input_warps, weights) == pytest.approx(expected, rel=1e-4, abs=1e-6)


def test_rows_outside_the_space_guide_the_search():
    narrow = SPACE | {"a": Float(-1, -0.99)}
    search = asktell.Auto(narrow, seed=0)
    with pytest.warns(UserWarning, match="outside the space"):
        assert len(search.add_table(study().to_columns())) <= 1
    first = asktell.from_state(search.state_dict()).ask().params
    assert first["kind"] == "z" and first["b"] < -0.3 and first["c"] > 0.3


def test_the_sampler_takes_studies_whose_options_differ():
    def objective(trial, sizes):
        x = trial.suggest_float("x", -1, 1)
        return (x - 0.8) ** 2 + abs(np.log2(trial.suggest_categorical("size", sizes) / 64))

    old = optuna.create_study(direction="maximize", sampler=optuna.samplers.RandomSampler(0))
    old.optimize(lambda trial: -objective(trial, [256, 64, 16, 8, 32, 128]), 80)
    new = optuna.create_study(sampler=AskTellSampler(related=[old], seed=0))
    new.optimize(lambda trial: objective(trial, [2, 4, 8, 16, 32, 64]), 2)
    assert new.trials[1].params == pytest.approx({"x": 0.8, "size": 64}, abs=0.2)
    with pytest.raises(ValueError, match="not a file"):
        AskTellSampler(related=["nowhere.csv"])


def test_the_searcher_and_the_search_read_values_not_indices(tmp_path):
    table = {"config/m/size": [8, 16, 32, 64] * 2, "loss": [3, 2, 0, 2.5] * 2}
    table["score"] = [-each for each in table["loss"]]
    space = {"m": {"size": tune.choice([32, 64, 128, 256])}}
    searcher = AskTellSearcher(space=space, metric="loss", mode="min", related=[table])
    assert searcher.suggest("first") == {"m": {"size": 32}}
    searcher.save(str(tmp_path / "state"))
    with pytest.raises(ValueError, match="adapter's checkpoint"):
        asktell.Auto({"m/size": asktell.Int(0, 99)}, related=[tmp_path / "state"])
    earlier = {"param_C": [0.1, 1, 10, 100], "mean_test_score": [0.1, 0.5, 0.9, 0.6]}
    search = AskTellSearchCV(SVC(), {"C": [10, 100, 1000]}, n_iter=1, cv=2, related=[earlier])
    assert search.fit(*load_iris(return_X_y=True)).best_params_ == {"C": 10}
    with pytest.raises(ValueError, match="such as cv_results_"):
        asktell.Auto({"C": Float(0, 99)}, related=[search.optimizer_])


def test_a_study_of_another_branch_waits_for_that_branch():
    study = optuna.create_study(sampler=AskTellSampler(related=[{"x": [0, 1], "score": [1, 2]}]))
    with pytest.warns(UserWarning, match=r"related\[0\] shares no parameter"):
        study.optimize(lambda trial: trial.suggest_float("y", 0, 1), 2)


@pytest.mark.parametrize(
    ("columns", "name"),
    [
        ({"mean_test_loss": [1, 2, 3]}, "mean_test_loss"),
        ({"rank_test_f1": [1, 2, 3], "split0_test_f1": [3, 2, 1]}, "split0_test_f1"),
    ],
)
def test_only_scikit_learns_own_scores_are_maximized(columns, name):
    table = {"n": [1.2, 5.5, "auto"]} | columns  # of another kind than today's parameter, too
    search = asktell.RandomSearch({"n": asktell.Int(1, 9)}, related=[(table, name)])
    assert search.ask().params == {"n": 1}
