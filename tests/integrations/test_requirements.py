"""`require=` in the Optuna sampler, the Ray searcher and AskTellSearchCV."""

import pickle

import numpy as np
import optuna
import pytest
from ray import tune
from ray.tune.impl.placeholder import create_resolvers_map, inject_placeholders
from scipy import stats
from sklearn.base import clone
from sklearn.datasets import load_iris
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier

import asktell
from asktell_ray import AskTellSearcher
from asktell_sklearn import AskTellSearchCV

from .studies import open_study, points
from .test_ray import run, searcher_for

X, Y = load_iris(return_X_y=True)
TREE_RULES = ["leaves <= 2 ** depth", "kind != 'small' or batch <= 32"]


def tree(trial):
    leaves, depth = trial.suggest_int("leaves", 2, 4096, log=True), trial.suggest_int("depth", 1, 6)
    batch = trial.suggest_categorical("batch", [128, 16, 64, 32])
    kind = trial.suggest_categorical("kind", ["small", "large"])
    assert leaves <= 2**depth and (kind != "small" or batch <= 32)
    return depth - leaves - batch + 200 * (kind == "large")


@pytest.mark.parametrize("algorithm", ["auto", "de", "gridsearch"])
def test_an_objective_never_gets_an_invalid_point(algorithm):
    study = open_study(None, algorithm, require=TREE_RULES)
    study.optimize(tree, 40)
    # Only the very first trials can run into a range that nobody knew of.
    assert {trial.state.name for trial in study.trials[2:]} == {"COMPLETE"}
    if algorithm == "auto":
        assert study.best_params == {"leaves": 64, "depth": 6, "batch": 32, "kind": "small"}


def test_weights_are_valid_from_the_first_trial_and_up_to_a_corner():
    def objective(trial):
        weights = [trial.suggest_float(f"w{index}", 0, 1) for index in range(4)]
        assert sum(weights) <= 1
        return -weights[2]

    study = open_study(None, "auto", require="w0 + w1 + w2 + w3 <= 1")
    study.optimize(objective, 25)
    assert {trial.state.name for trial in study.trials} == {"COMPLETE"}
    assert study.best_value < -0.99


def test_a_rule_holds_on_a_range_that_depends_on_the_trial():
    def objective(trial):
        low = trial.suggest_int("low", 0, 20)
        high = trial.suggest_int("high", low, 40)
        assert (low + high) % 3 == 0
        return -low - high

    study = open_study(None, "auto", require="(low + high) % 3 == 0")
    study.optimize(objective, 30)
    assert study.best_value <= -54


def test_trials_that_break_a_rule_may_be_in_the_study_or_enqueued():
    def objective(trial):
        return trial.suggest_float("a", 0, 1) - trial.suggest_float("b", 0, 1)

    study = open_study(None, "randomsearch")
    study.optimize(objective, 10)
    study.sampler = open_study(None, "auto", require="b <= a").sampler
    study.enqueue_trial({"a": 0.0, "b": 1.0})
    study.enqueue_trial({"b": 0.99})
    study.optimize(objective, 15)
    assert points(study)[10] == {"a": 0.0, "b": 1.0}
    assert all(point["b"] <= point["a"] for point in points(study)[11:])


def test_a_study_with_rules_resumes_exactly(tmp_path):
    whole = open_study(None, "auto", require=TREE_RULES)
    whole.optimize(tree, 28)
    for count in (1, 23, 4):
        study = open_study(tmp_path / "log", "auto", require=TREE_RULES)
        study.sampler = pickle.loads(pickle.dumps(study.sampler))
        study.optimize(tree, count)
    assert points(study) == points(whole)


def test_the_sampler_names_a_bad_rule():
    with pytest.raises(asktell.AskTellValueError, match="function call"):
        open_study(None, "auto", require="abs(x) < 1")
    with pytest.warns(UserWarning, match="'rte'.*did you mean 'rate'"):
        study = open_study(None, "auto", require="rte < 0.5")
        study.optimize(lambda trial: trial.suggest_float("rate", 0, 1), 2)
    with pytest.raises(asktell.AskTellValueError, match="no valid point"):
        study = open_study(None, "auto", require="rate > 2")
        study.optimize(lambda trial: trial.suggest_float("rate", 0, 1), 5)
    assert optuna.trial.TrialState.COMPLETE not in {trial.state for trial in study.trials}


CONFIG = {
    "model": {"width": tune.randint(8, 100), "heads": tune.choice([8, 2, 3])},
    "kind": tune.choice(["a", "b"]),
    "most": 60,
}
RULES = ["`model/width` % `model/heads` == 0", "kind == 'a' or `model/width` <= most"]


def is_valid(config):
    width, heads = config["model"]["width"], config["model"]["heads"]
    return width % heads == 0 and (config["kind"] == "a" or width <= 60)


def test_ray_configs_meet_rules_on_nested_names_options_and_constants(tmp_path):
    searcher = searcher_for("auto", CONFIG, require=RULES)
    assert all(map(is_valid, run(searcher, range(15), lambda c: -c["model"]["width"])))
    searcher.save(str(tmp_path / "state"))
    twins = [AskTellSearcher(), AskTellSearcher(require=RULES)]
    for twin in twins:
        twin.restore(str(tmp_path / "state"))
    twins[1].set_search_properties("loss", "min", CONFIG)
    later = run(searcher, range(15, 20), len)
    assert [run(twin, range(15, 20), len) for twin in twins] == [later, later]
    assert len(searcher.optimizer.trials) == 20


def test_ray_takes_up_a_rule_that_is_new_on_restoring(tmp_path):
    searcher = searcher_for("de", CONFIG)
    run(searcher, range(20), len)
    searcher.save(str(tmp_path / "state"))
    stricter = AskTellSearcher(space=CONFIG, require=RULES)
    stricter.restore(str(tmp_path / "state"))
    assert all(map(is_valid, run(stricter, range(20, 40), len)))


def test_ray_keeps_the_rules_of_a_space_even_in_a_corner():
    weights = asktell.Space(dict.fromkeys("abc", asktell.Float(0, 1)), require="a + b + c <= 1")
    searcher = AskTellSearcher("cmaes", weights, metric="loss", mode="min", seed=0)
    configs = run(searcher, range(300), lambda config: -config["a"])
    assert (
        max(c["a"] + c["b"] + c["c"] for c in configs) <= 1 and max(c["a"] for c in configs) > 0.99
    )
    with pytest.raises(ValueError, match="cannot name 'z', which is normal"):
        AskTellSearcher(space={"z": tune.randn()}, require="z > 0")


def test_scikit_learn_rules_speak_of_lists_distributions_and_branches():
    branches = [
        {"kernel": ["rbf"], "C": stats.loguniform(0.01, 100), "gamma": stats.expon(scale=2)},
        {"kernel": ["poly"], "C": [100, 0.1, 1, 10], "degree": stats.randint(1, 5)},
    ]
    rules = ["C * gamma <= 0.1", "C * degree >= 20", "kernel == 'poly' or C > 0.05"]
    search = AskTellSearchCV(SVC(), branches, require=rules, n_iter=16, cv=2, random_state=0)
    tried = clone(search).fit(X, Y).cv_results_["params"]
    assert {params["kernel"] for params in tried} == {"rbf", "poly"}
    for p in tried:
        is_rbf = p["kernel"] == "rbf"
        assert (
            p["C"] * p["gamma"] <= 0.1 and p["C"] > 0.05 if is_rbf else p["C"] * p["degree"] >= 20
        )


def test_scikit_learn_keeps_the_rules_of_a_space_and_applies_them_to_its_own():
    sizes = {"max_depth": asktell.Choice([None, 1, 2]), "max_leaf_nodes": asktell.Int(2, 9)}
    space = asktell.Space(sizes, require="max_depth is None or max_leaf_nodes <= 2 ** max_depth")
    search = AskTellSearchCV(DecisionTreeClassifier(), space, n_iter=30, cv=2).fit(X, Y)
    assert len(search.cv_results_["params"]) == 8 + 1 + 3
    search = AskTellSearchCV(SVC(), require="C < 0.5", n_iter=5, cv=2).fit(X, Y)
    assert max(search.cv_results_["param_C"]) < 0.5


def test_a_rule_on_a_varying_range_leaves_other_branches_alone():
    def objective(trial):
        kind, x = trial.suggest_categorical("kind", ["lin", "tree"]), trial.suggest_float("x", 0, 1)
        assert kind == "lin" or x + trial.suggest_float("y", 0.5, 1) <= 0.8
        assert trial.suggest_int("high", trial.suggest_int("low", 1, 5), 20) <= 15
        return -x

    study = open_study(None, "randomsearch", require=["x + y <= 0.8", "high <= 15"])
    study.optimize(objective, 30)
    assert max(point["x"] for point in points(study)[10:]) > 0.8


def test_a_value_that_the_sampler_never_sees_is_reported():
    study = open_study(None, "auto", require="w <= h")
    with pytest.warns(UserWarning, match="trial 0 has values .* breaks 'w <= h'"):
        study.optimize(lambda t: t.suggest_int("w", 9, 64) + t.suggest_int("h", 8, 8), 1)


def test_ray_rules_reach_into_a_choice_of_dicts():
    options = [{"name": "sgd", "beta": tune.uniform(0, 1)}, {"name": "adam"}]
    config = {"opt": tune.choice(options), "x": tune.uniform(0, 1)}
    rules = ["`opt/beta` > 0.9", "`opt/name` == 'sgd' or x < 0.1"]
    configs = run(searcher_for(space=config, require=rules), range(20), len)
    assert {c["opt"]["name"] for c in configs} == {"sgd", "adam"}
    assert all(c["opt"]["beta"] > 0.9 if "beta" in c["opt"] else c["x"] < 0.1 for c in configs)


def test_ray_refuses_a_rule_that_it_cannot_apply(tmp_path):
    config = {"n": tune.choice(np.array([1, 2, 4]))}
    with pytest.raises(ValueError, match="the Tuner hides its values"):
        searcher_for(space=inject_placeholders(config, create_resolvers_map()), require="n != 4")
    searcher_for(space=CONFIG).save(str(tmp_path / "state"))
    searcher = AskTellSearcher(require=RULES)
    searcher.restore(str(tmp_path / "state"))
    with pytest.raises(ValueError, match="give the space again"):
        searcher.suggest("first")
