import math
import pickle

import numpy as np
import pytest
from ray import tune
from ray.tune.schedulers import ASHAScheduler
from ray.tune.search import ConcurrencyLimiter, Repeater

import asktell
from asktell_ray import AskTellSearcher

from ..support import ALGORITHMS, MULTI, each

SPACE = {
    "model": {"rate": tune.loguniform(1e-4, 1), "widths": [tune.randint(1, 9), 5]},
    "solver": tune.choice(["plain", {"name": "sgd", "momentum": tune.uniform(0, 1)}]),
    "label": "constant",
}


def loss(config):
    return abs(math.log10(config["model"]["rate"]) + 3) + config["model"]["widths"][0] / 10


def searcher_for(algorithm="randomsearch", space=SPACE, **options):
    searcher = AskTellSearcher(algorithm, seed=0, **options)
    assert searcher.set_search_properties("loss", "min", space, num_samples=50)
    return searcher


def run(searcher, ids, objective=loss):
    configs = []
    for trial_id in map(str, ids):
        configs.append(searcher.suggest(trial_id))
        searcher.on_trial_complete(trial_id, result={"loss": objective(configs[-1])})
    return configs


def states(searcher):
    return [trial.state for trial in searcher._optimizer.trials]


@pytest.mark.parametrize(
    ("domain", "values"),
    [
        (tune.randint(1, 4), {1, 2, 3}),
        (tune.lograndint(1, 4), {1, 2, 3}),
        (tune.qrandint(1, 9, 3), {3, 6, 9}),
        (tune.qrandint(1, 4, 1), {1, 2, 3}),
        (tune.qlograndint(2, 8, 2), {2, 4, 6, 8}),
        (tune.quniform(0.1, 0.4, 0.1), {0.1, 0.2, 0.3, 0.4}),
        (tune.qloguniform(0.25, 1, 0.25), {0.25, 0.5, 0.75, 1.0}),
        (tune.choice([(1, 2), None, "a"]), {(1, 2), None, "a"}),
    ],
)
def test_discrete_domains_have_tunes_values(domain, values):
    found = [c["x"] for c in run(searcher_for(space={"x": domain}), range(30), lambda c: 0)]
    assert set(found) == values
    assert {type(v) for v in found} == {type(v) for v in values}


def test_normal_domains_are_normal():
    space = {"x": tune.randn(3, 2), "q": tune.qrandn(0, 1, 0.5)}
    configs = run(searcher_for(space=space), range(1500), lambda c: 0)
    x = [config["x"] for config in configs]
    assert (np.mean(x), np.std(x)) == pytest.approx((3, 2), abs=0.15)
    assert all(config["q"] % 0.5 == 0 for config in configs)


def test_structure_is_kept():
    space = SPACE | {
        "a/b": tune.randint(0, 1),
        "a": {"b": tune.randint(5, 6)},
        "t": (tune.randint(2, 3), len),
    }
    space["twice"] = tune.sample_from(lambda config: 2 * config["model"]["widths"][0])
    configs = run(searcher_for(space=space), range(10))
    for config in configs:
        assert (config["a/b"], config["a"], config["t"]) == (0, {"b": 5}, (2, len))
        assert config["model"]["widths"] == [config["twice"] / 2, 5]
    assert {type(config["solver"]) for config in configs} == {str, dict}


def test_an_asktell_space_with_objects_is_saved(tmp_path):
    space = {"f": asktell.Choice([min, max]), "x": asktell.Float(0, 1, when={"f": max})}
    searcher = AskTellSearcher("ga", space=asktell.Space(space), metric="loss", mode="min")
    early = pickle.loads(pickle.dumps(searcher))
    assert all(("x" in c) == (c["f"] is max) for c in run(searcher, range(9), len))
    searcher.save(str(tmp_path / "state"))
    early.restore(str(tmp_path / "state"))
    assert early.suggest("next") == searcher.suggest("next")


def test_bad_input_is_refused_before_any_trial():
    for build, words in [
        (lambda: searcher_for(space={"a": {"b": tune.grid_search([1, 2])}}), "'a/b'.*tune.choice"),
        (lambda: searcher_for(points_to_evaluate=[{"model": {"rate": 5}}]), "model/rate"),
        (lambda: searcher_for(points_to_evaluate=[{"model": {"rat": 0.1}}]), "rat"),
        (lambda: searcher_for(points_to_evaluate=[{"solver": "adam"}]), "not an option"),
        (lambda: searcher_for(points_to_evaluate=[{}], evaluated_rewards=[]), "as many"),
        (lambda: AskTellSearcher(space=SPACE).suggest("a"), "mode"),
        (lambda: AskTellSearcher(mode="min").suggest("a"), "no search space"),
        (lambda: AskTellSearcher("pso", metric=["a", "b"], mode=["min", "max"]), "one objective"),
    ]:
        with pytest.raises(asktell.AskTellError, match=words):
            build()


@each(ALGORITHMS)
def test_warm_starts(algorithm):
    point = {"model": {"rate": 0.001, "widths": [1, 5]}, "solver": {"name": "sgd", "momentum": 0.5}}
    queued = searcher_for(algorithm, points_to_evaluate=[point, {"model/rate": 0.5}])
    first, second = run(queued, range(2))
    assert first == point | {"label": "constant"} and second["model"]["rate"] == 0.5
    assert queued._optimizer.best.score == pytest.approx(0.1)
    known = AskTellSearcher(algorithm, points_to_evaluate=[point], evaluated_rewards=[-1])
    known.add_evaluated_point(first | {"extra": 1}, 3.0, pruned=True)
    known.set_search_properties("loss", "min", SPACE)
    known.add_evaluated_point(second, None, error=True)
    assert states(known) == ["complete", "pruned", "failed"]
    assert known.suggest("a") != first


@each(ALGORITHMS)
def test_restoring_continues_exactly_and_counts_nothing_twice(algorithm, tmp_path):
    searcher = AskTellSearcher(algorithm, seed=0)
    restored = pickle.loads(pickle.dumps(searcher))  # as Tune does, before the space is known
    searcher.set_search_properties("loss", "min", SPACE, num_samples=30)
    run(searcher, range(9))
    in_flight, errored, restarted = map(searcher.suggest, ["flight", "errored", "restarted"])
    for trial_id in ("errored", "restarted"):
        searcher.on_trial_complete(trial_id, error=True)
    searcher.save(str(tmp_path / "state"))
    restored.restore(str(tmp_path / "state"))
    for each_searcher in (searcher, restored):
        for _ in range(2):
            each_searcher.on_trial_complete("flight", result={"loss": loss(in_flight)})
            each_searcher.on_trial_complete("errored", result={"loss": loss(errored)})
            each_searcher.on_trial_complete(
                "new", result={"loss": loss(restarted), "config": restarted}
            )
            each_searcher.on_trial_complete("unknown", result={"loss": -1})
    assert states(restored) == ["complete"] * 10 + ["failed"] * 2 + ["complete"] * 2
    assert run(restored, range(20, 30)) == run(searcher, range(20, 30))
    assert [path.name for path in tmp_path.iterdir()] == ["state"]


@each(ALGORITHMS)
def test_each_way_that_a_trial_ends(algorithm):
    searcher = searcher_for(algorithm)

    def finish(name, reported, **completion):
        searcher.suggest(name)
        for iteration in range(1, reported + 1):
            searcher.on_trial_result(name, {"loss": 1 / iteration, "training_iteration": iteration})
        searcher.on_trial_complete(name, **completion)
        return states(searcher)[-1]

    assert finish("full", 8, result={"loss": 0.1, "training_iteration": 9}) == "complete"
    assert finish("stopped", 2, result={"loss": 0.0, "training_iteration": 3}) == "pruned"
    assert finish("short by itself", 3, result={"loss": 0.3, "training_iteration": 3}) == "complete"
    assert finish("paused", 2) == "pruned"
    assert finish("never began", 0) == "cancelled"
    assert finish("error", 4, error=True) == "failed"
    assert finish("nan", 0, result={"loss": math.nan}) == "failed"
    assert finish("no metric", 0, result={"other": 1}) == "failed"
    assert searcher._optimizer.best.score == 0.1


def test_extras_and_nested_metrics():
    searcher = AskTellSearcher("enkf", space=SPACE, metric="m/loss", mode="max", targets=[0, 1])
    for name, extras in enumerate(
        [
            {"stderr": 0.5, "constraints/b": 1, "constraints/a": -1},
            {"predictions": np.array([np.inf, 0])},
            {"predictions": np.zeros(3)},
        ]
    ):
        searcher.suggest(str(name))
        searcher.on_trial_complete(str(name), result={"m/loss": np.float32(2), **extras})
    first = searcher._optimizer.trials[0]
    assert (first.score, first.stderr, first.constraints) == (2, 0.5, (-1, 1))
    assert states(searcher) == ["complete", "failed", "complete"]


@each(MULTI)
def test_several_objectives(algorithm):
    searcher = AskTellSearcher(algorithm, space=SPACE, metric=["a", "b"], mode=["min", "max"])
    for name, (a, b) in enumerate([(1, 1), (2, 3), (3, 2)]):
        searcher.suggest(str(name))
        searcher.on_trial_complete(str(name), result={"a": a, "b": b})
    assert [trial.score for trial in searcher._optimizer.pareto_front] == [(1, 1), (2, 3)]


@each(ALGORITHMS)
def test_tunes_wrappers(algorithm):
    searcher = searcher_for(algorithm)
    repeater = Repeater(searcher, repeat=2, set_index=False)
    assert repeater.suggest("a") == repeater.suggest("b")
    repeater.on_trial_complete("a", result={"loss": 4.0})
    repeater.on_trial_complete("b", error=True)
    limiter = ConcurrencyLimiter(searcher, max_concurrent=2, batch=True)
    assert [limiter.suggest(name) is None for name in "cde"] == [False, False, True]
    for name in "cd":
        limiter.on_trial_complete(name, result={"loss": 5.0})
    assert [trial.score for trial in searcher._optimizer.trials] == [4, 5, 5]


def saved_optimizer(experiment):
    return asktell.load(max(experiment.glob("searcher-state-*")))


def test_a_real_tuners_export_is_read(local_ray, tmp_path):
    def train(config):
        tune.report({"m": {"loss": config["model"]["rate"] + (config["solver"] == "sgd")}})

    space = {"model": {"rate": tune.uniform(0, 1)}, "solver": tune.grid_search(["sgd", "adam"])}
    results = tune.Tuner(
        train,
        param_space=space | {"seed": tune.randint(0, 10**9)},
        tune_config=tune.TuneConfig(num_samples=2, reuse_actors=True, max_concurrent_trials=1),
        run_config=tune.RunConfig(storage_path=str(tmp_path), verbose=0),
    ).fit()
    best = results.get_best_result("m/loss", "min").config
    results.get_dataframe().to_csv(tmp_path / "results.csv")
    for table in (results.get_dataframe(), tmp_path / "results.csv"):
        search = asktell.DE(
            {"model/rate": asktell.Float(0, 1), "solver": asktell.Choice(["sgd", "adam"])}
        )
        with pytest.warns(UserWarning, match="config/seed"):
            assert len(search.add_table(table, score="m/loss")) == 4
        assert search.best.params == {"model/rate": best["model"]["rate"], "solver": "adam"}


def test_a_real_tuner_under_asha(local_ray, tmp_path):
    def train(config):
        assert config["twice"] == 2 * config["x"] and config["f"] in (min, max)
        for step in range(1, 5):
            tune.report({"m": {"loss": config["x"] + 1 / step}, "stderr": 0.01})

    searcher = AskTellSearcher(seed=0, points_to_evaluate=[{"x": 0.1}, {"x": 0.9}])
    space = {
        "x": tune.uniform(0, 1),
        "f": tune.choice([min, max]),
        "twice": tune.sample_from(lambda config: 2 * config["x"]),
    }
    settings = tune.TuneConfig(
        search_alg=searcher,
        scheduler=ASHAScheduler(max_t=4, reduction_factor=2),
        metric="m/loss",
        mode="min",
        num_samples=5,
        max_concurrent_trials=1,
        reuse_actors=True,
    )
    run_config = tune.RunConfig(name="run", storage_path=str(tmp_path), verbose=0)
    results = tune.Tuner(
        train, param_space=space, tune_config=settings, run_config=run_config
    ).fit()
    expected = [
        (r.config["x"], "complete" if r.metrics["training_iteration"] == 4 else "pruned")
        for r in results
    ]
    trials = saved_optimizer(tmp_path / "run").trials
    assert [trial.state for trial in trials] == [state for _, state in expected]
    assert [(trial.params["x"], trial.state) for trial in searcher.optimizer.trials] == expected
    assert expected[:2] == [(0.1, "complete"), (0.9, "pruned")]


@pytest.mark.parametrize("how", ["resume_errored", "restart_errored"])
def test_a_real_tuner_reruns_errored_trials(local_ray, tmp_path, how):
    def train(config):
        if config["n"] == 1 and not (tmp_path / "mended").exists():
            raise RuntimeError("broken")
        tune.report({"loss": config["n"]})

    settings = tune.TuneConfig(
        search_alg=AskTellSearcher("de"), metric="loss", mode="min", num_samples=2
    )
    run_config = tune.RunConfig(name="run", storage_path=str(tmp_path), verbose=0)
    space = {"n": tune.randint(0, 2)}
    assert (
        tune.Tuner(train, param_space=space, tune_config=settings, run_config=run_config)
        .fit()
        .num_errors
        == 1
    )
    (tmp_path / "mended").touch()
    assert tune.Tuner.restore(str(tmp_path / "run"), train, **{how: True}).fit().num_errors == 0
    trials = saved_optimizer(tmp_path / "run").trials
    assert sorted(trial.score for trial in trials if trial.state == "complete") == [0, 1]
