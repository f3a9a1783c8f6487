"""Results, spaces and wrappers mean what Tune means by them."""

import collections
import math
import types
from functools import partial

import pytest
from ray import tune
from ray.tune.impl.placeholder import create_resolvers_map, inject_placeholders
from ray.tune.schedulers import HyperBandForBOHB
from ray.tune.search import ConcurrencyLimiter, Repeater

import asktell
from asktell_ray import AskTellSearcher

from ..support import ALGORITHMS, each
from .test_ray import SPACE, run, searcher_for, states

OLD = {"x": tune.uniform(0, 1), "size": tune.choice([64, 16, 32]), "epochs": 5}


def restored(tmp_path, **options):
    first = searcher_for("de", OLD)
    configs = run(first, range(12), lambda config: config["x"])
    in_flight = first.suggest("in flight")
    first.save(str(tmp_path / "state"))
    second = AskTellSearcher(**options)
    second.restore(str(tmp_path / "state"))
    return second, configs, in_flight


def test_the_same_space_given_again_changes_nothing(tmp_path):
    searcher, twin = restored(tmp_path)[0], restored(tmp_path)[0]
    searcher.set_search_properties("loss", "min", dict(OLD), num_samples=50)
    assert run(searcher, range(20, 30), len) == run(twin, range(20, 30), len)


@pytest.mark.parametrize("own", [False, True], ids=["param_space", "the searcher's"])
def test_a_narrower_space_keeps_the_trials_that_fit(tmp_path, own):
    new = OLD | {"x": tune.uniform(0.5, 2), "size": tune.choice([16, 32, 64, 128])}
    searcher, configs, _ = restored(tmp_path, **{"space": new} if own else {})
    searcher.set_search_properties("loss", "min", {} if own else new, num_samples=50)
    kept = [config["x"] for config in configs if config["x"] >= 0.5]
    assert [t.score for t in searcher.optimizer.trials if t.state == "complete"] == kept
    later = run(searcher, range(20, 50), lambda config: -config["size"])
    assert min(c["x"] for c in later) >= 0.5 and max(c["size"] for c in later) == 128


def test_a_wider_space_still_takes_the_trial_in_flight(tmp_path):
    searcher, _, in_flight = restored(tmp_path)
    searcher.set_search_properties("loss", "min", OLD | {"x": tune.uniform(0, 2)})
    searcher.on_trial_complete("in flight", {"loss": -1})
    assert searcher.optimizer.best.params["x"] == in_flight["x"]


def test_results_got_with_other_constants_are_only_hints(tmp_path):
    searcher, configs, _ = restored(tmp_path)
    searcher.set_search_properties("loss", "min", OLD | {"epochs": 50})
    assert [trial.state for trial in searcher.optimizer.trials] == ["pruned"] * 12
    assert searcher.suggest("new") == min(configs, key=lambda config: config["x"]) | {"epochs": 50}


def test_another_goal_is_refused(tmp_path):
    for metric, mode in (("accuracy", "min"), ("loss", "max")):
        with pytest.raises(asktell.AskTellError, match="use a new one"):
            restored(tmp_path)[0].set_search_properties(metric, mode, OLD)
        with pytest.raises(asktell.AskTellError, match="use a new one"):
            restored(tmp_path, metric=metric, mode=mode)


def moved(tmp_path, before, after, algorithm="randomsearch", trials=3, objective=len, **options):
    """Run in one space, and go on in another as `Tuner.restore` would."""
    first = searcher_for(algorithm, before, **options)
    configs = run(first, range(trials), objective)
    first.save(str(tmp_path / "state"))
    second = searcher_for(algorithm, after, **options)
    second.restore(str(tmp_path / "state"))
    return second, configs


def test_a_searcher_saved_before_its_first_trial_takes_its_space_again(tmp_path):
    searcher_for(space=OLD).save(str(tmp_path / "state"))
    (searcher := AskTellSearcher()).restore(str(tmp_path / "state"))
    assert searcher.set_search_properties("loss", "min", OLD)
    assert searcher.suggest("a").keys() == OLD.keys()


def test_constants_beside_the_searchers_own_space_do_not_replace_it(tmp_path):
    own, constants = {"model": {"rate": tune.uniform(0, 1)}}, {"model": {"layers": 3}}
    first = AskTellSearcher(space=own)
    first.set_search_properties("loss", "min", constants)
    run(first, range(2), len)
    first.save(str(tmp_path / "state"))
    for second in (AskTellSearcher(space=own), AskTellSearcher()):
        second.restore(str(tmp_path / "state"))
        second.set_search_properties("loss", "min", constants)
        assert "rate" in second.suggest("next")["model"]


def test_a_search_that_began_with_its_lists_unsorted_goes_on_exactly(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("asktell_ray._template._are_sizes", lambda options: False)
        first = searcher_for("cmaes", OLD)
    run(first, range(9), len)
    first.save(str(tmp_path / "state"))
    (second := searcher_for("cmaes", OLD)).restore(str(tmp_path / "state"))
    assert run(second, range(10, 20), len) == run(first, range(10, 20), len)


def test_results_stay_with_their_objects_when_those_change_places(tmp_path):
    rest = {"x": tune.uniform(0, 1), "y": tune.sample_from(lambda config: 1), "z": math.nan}
    before, after = (rest | {"f": tune.choice(order)} for order in ([min, max], [max, min]))
    searcher, _ = moved(tmp_path, before, after, trials=8, objective=lambda c: c["f"](1, 2))
    assert {(t.params["f"], t.score) for t in searcher.optimizer.trials} == {(min, 1), (max, 2)}
    assert set(states(searcher)) == {"complete"}


def test_points_to_evaluate_outlive_a_change_of_space(tmp_path):
    given = [{"x": value} for value in (0.0, 0.25, 0.0)]
    wider = OLD | {"x": tune.uniform(0, 2)}
    searcher, _ = moved(tmp_path, OLD, wider, trials=1, points_to_evaluate=given)
    run(searcher, range(5, 7), len)
    assert [trial.params["x"] for trial in searcher.optimizer.trials] == [0, 0.25, 0]


def test_a_grid_is_run_whole_again_with_another_constant(tmp_path):
    before, after = ({"c": tune.choice(list("abcdef")), "epochs": epochs} for epochs in (1, 2))
    searcher, _ = moved(tmp_path, before, after, "gridsearch")
    assert sorted(config["c"] for config in run(searcher, range(5, 11), len)) == list("abcdef")


def test_a_rerun_is_recognized_although_the_tuner_hid_its_objects():
    space = {"f": tune.choice([("__ref_ph", "1"), ("__ref_ph", "2")]), "x": tune.uniform(0, 1)}
    searcher = searcher_for(space=space)
    configs = [searcher.suggest(name) for name in "ab"]
    for name in "ab":
        searcher.on_trial_complete(name, error=True)
    searcher.on_trial_complete("c", {"loss": 1, "config/f": min, "config/x": configs[1]["x"]})
    assert searcher.optimizer.best.params == configs[1]


def test_a_param_space_that_differs_from_the_searchers_only_in_range_is_refused():
    with pytest.raises(asktell.AskTellError, match="its own space"):
        AskTellSearcher(space=OLD).set_search_properties(
            "loss", "min", OLD | {"x": tune.uniform(2, 3)}
        )


def test_domains_in_any_container_are_sampled():
    pair = collections.namedtuple("Pair", "first second")
    plain = collections.OrderedDict(a=1)
    space = {
        "ordered": collections.OrderedDict(x=tune.randint(3, 4)),
        "proxy": types.MappingProxyType({"deep": [tune.randint(5, 6)]}),
        "pair": pair(tune.randint(7, 8), 9),
        "plain": plain,
    }
    config = AskTellSearcher(space=space, mode="min").suggest("a")
    assert config == {"ordered": {"x": 3}, "proxy": {"deep": [5]}, "pair": (7, 9), "plain": plain}
    assert config["plain"] is plain


def test_a_list_of_numbers_is_searched_by_size():
    sizes = [2 ** (7 * k % 30) for k in range(30)]
    searcher = searcher_for("auto", {name: tune.choice(sizes) for name in "abc"})
    run(searcher, range(40), lambda config: sum(abs(math.log2(v) - 21) for v in config.values()))
    assert searcher.optimizer.best.score <= 1  # 7 of 27,000 points are as good


def test_bounds_are_given_only_where_the_user_asked_for_them():
    space = {"u": tune.uniform(0, 1), "v": tune.loguniform(0.1, 1)}
    searcher = searcher_for("cmaes", space, points_to_evaluate=[{"u": 0.0}])
    first, *rest = run(searcher, range(60), lambda config: config["u"] - config["v"])
    assert first["u"] == 0 and all(0 < c["u"] < 1 and 0.1 < c["v"] < 1 for c in rest)
    assert min(config["u"] for config in rest) < 1e-6


def test_a_trial_that_meets_a_stop_criterion_is_complete(tmp_path):
    searcher = AskTellSearcher()
    searcher.set_search_properties("loss", "min", OLD, stop={"m/acc": 0.9, "absent": 1})
    searcher.save(str(tmp_path / "state"))
    (searcher := AskTellSearcher()).restore(str(tmp_path / "state"))
    for name, (iteration, accuracy) in enumerate([(9, 0.5), (2, 0.9), (2, 0.8)]):
        searcher.suggest(str(name))
        result = {"loss": 1, "m/acc": accuracy, "training_iteration": iteration}
        searcher.on_trial_complete(str(name), result)
    assert states(searcher) == ["complete", "complete", "pruned"]


@pytest.mark.parametrize("batch", [False, True])
@pytest.mark.parametrize("rerun", ["a", "a new id"])
def test_a_rerun_gets_through_a_limiter_and_frees_its_place(batch, rerun):
    limiter = ConcurrencyLimiter(searcher := searcher_for(space=OLD), 1, batch=batch)
    result = {"loss": 0.5, "training_iteration": 1, "config": limiter.suggest("a")}
    limiter.on_trial_complete("a", error=True)
    limiter.on_trial_result(rerun, result)
    limiter.on_trial_complete(rerun, result)
    assert states(searcher) == ["failed", "complete"] and limiter.suggest("b")


def test_a_repeater_divides_the_budget_and_finds_the_default_metric():
    searcher = AskTellSearcher()
    wrapped = ConcurrencyLimiter(Repeater(searcher, 3), 9)
    wrapped.set_search_properties(None, "min", OLD, num_samples=30)
    for name, value in zip("abc", (1, 2, 6), strict=True):
        wrapped.suggest(name)
        wrapped.on_trial_complete(name, {"_metric": value})
    assert (searcher.optimizer.budget, searcher.optimizer.best.score) == (10, 3)


@pytest.mark.parametrize(
    ("constraints", "state", "is_best"),
    [
        ("none", "complete", True),
        ([-1, -1, -1], "complete", True),
        ([-1, 1, -1], "failed", False),
        ([[-1], [-1]], "complete", True),
        ([-1, None], "complete", False),
        ({1: -1, "b": [1, 2]}, "failed", False),
        ([[1.0, 2.0], [3.0]], "failed", False),
        ([-1, 10**400], "complete", False),
        ([-1, math.nan], "failed", False),
    ],
    ids=str,
)
def test_malformed_constraints_end_nothing_and_hide_no_violation(constraints, state, is_best):
    searcher = searcher_for(space=OLD)
    for loss, told in ((2, [-1, -1]), (1, constraints)):
        searcher.suggest(str(loss))
        searcher.on_trial_complete(str(loss), {"loss": loss, "constraints": told})
    assert states(searcher)[1] == state and (searcher.optimizer.best.score == 1) == is_best


def test_a_log_called_stderr_is_left_alone(caplog):
    searcher = searcher_for("enkf", OLD, targets=[0, 1])
    searcher.suggest("a")
    searcher.on_trial_complete("a", {"loss": 1, "stderr": "a log", "predictions": [math.inf, 0]})
    assert states(searcher) == ["failed"] and not caplog.text  # so the predictions were read


@each(ALGORITHMS)
def test_the_optimizer_is_a_copy_in_the_configs_terms(algorithm):
    searcher = searcher_for(algorithm, SPACE | OLD | {"noise": tune.randn(3, 2)})
    configs = run(searcher, range(10))
    optimizer = searcher.optimizer
    for trial, config in zip(optimizer.trials, configs, strict=True):
        assert trial.params["size"] == config["size"]
        assert trial.params["noise"] == pytest.approx(config["noise"])
        assert trial.params["model/rate"] == pytest.approx(config["model"]["rate"])
        assert ("solver/1/momentum" in trial.params) == (trial.params["solver"] != "plain")
    assert optimizer.recommend().state == "complete"
    optimizer.ask()
    assert type(optimizer) is algorithm and len(searcher.optimizer.trials) == 10


def test_a_real_tuner_under_bohb(local_ray, tmp_path):
    class Training(tune.Trainable):
        def step(self):
            return {"loss": self.config["x"] + 1 / (self.iteration + 1)}

        def save_checkpoint(self, folder):
            return {"saved": True}

        def load_checkpoint(self, state):
            pass

    searcher = AskTellSearcher(seed=0)
    settings = tune.TuneConfig(
        search_alg=searcher,
        scheduler=HyperBandForBOHB(max_t=3, reduction_factor=3),
        metric="loss",
        mode="min",
        num_samples=3,
        time_budget_s=900,  # only so that a hang ends
    )
    run_config = tune.RunConfig(storage_path=str(tmp_path), verbose=0)
    space = {"x": tune.uniform(0, 1)}
    results = tune.Tuner(
        Training, param_space=space, tune_config=settings, run_config=run_config
    ).fit()
    assert results.num_errors == 0 and not searcher.optimizer.pending
    assert searcher.optimizer.best.params == results.get_best_result().config


def hidden(space):
    """As a Tuner shows it to its searcher."""
    return inject_placeholders(space, create_resolvers_map())


@pytest.mark.parametrize("seen", [hidden, dict])
def test_no_score_goes_to_an_option_that_took_anothers_place(tmp_path, seen, caplog):
    powers = [partial(pow, base) for base in (9, 2, 3)]
    before, after = (seen({"f": tune.choice(each)}) for each in (powers[1:], powers))
    searcher, _ = moved(tmp_path, before, after, trials=2, objective=len)
    assert searcher.optimizer.best is None and "set aside" in caplog.text


def test_the_trials_of_a_removed_option_lead_the_way_and_can_come_back(tmp_path):
    full, fewer = ({"c": tune.choice(list(c)), "x": tune.uniform(0, 1)} for c in ("abc", "bc"))

    def objective(config):
        return config["x"] + (config["c"] != "a")

    searcher, _ = moved(tmp_path, full, fewer, trials=12, objective=objective)
    best = min(run(searcher_for(space=full), range(12), len), key=objective)
    assert best["c"] == "a" and searcher.suggest("next")["x"] == best["x"]
    searcher.set_search_properties("loss", "min", full, num_samples=50)
    assert searcher.optimizer.best.params == best


def test_shorter_trainings_after_a_change_are_complete():
    searcher = searcher_for(space=OLD)
    for epochs in (5, 2):
        searcher.set_search_properties("loss", "min", OLD | {"epochs": epochs}, num_samples=50)
        searcher.suggest(str(epochs))
        searcher.on_trial_complete(str(epochs), {"loss": 1, "training_iteration": epochs})
    assert states(searcher) == ["complete", "complete"]


def test_a_wrapper_of_another_make_is_reported(caplog):
    repeater = Repeater(AskTellSearcher(), 3)
    del repeater.repeat
    repeater.set_search_properties("loss", "min", OLD, num_samples=9)
    assert "Repeater has no ['repeat']" in caplog.text
