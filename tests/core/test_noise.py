"""Repeats, `estimate`, `recommend` and `noisy=True`."""

import json
import math
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import asktell
from asktell import Choice, Float, Int
from asktell.model.process import Data
from asktell.noise.pooling import Points, pool
from asktell.noise.posterior import Posterior
from asktell.noise.repeating import expected_gain

from ..support import ALGORITHMS, MIXED, MODEL_BASED, box, drive, each, mixed_loss, sphere

OPTIONS = {"kind": Choice(list("abcdef"))}


def noisy(objective, deviation, seed=0):
    rng = np.random.default_rng(seed)
    return lambda params: objective(params) + deviation * rng.standard_normal()


def runs_by_point(optimizer):
    return Counter(tuple(trial.params.values()) for trial in optimizer.trials)


def repeats_in(optimizer):
    return len(optimizer.trials) - len(runs_by_point(optimizer))


def with_results(results, **options):
    optimizer = asktell.RandomSearch(OPTIONS, **options)
    for kind, scores in results.items():
        for score in scores:
            optimizer.add({"kind": kind}, score)
    return optimizer


def test_pooling_gives_the_textbook_means_and_errors():
    points = Points.of(np.array([[7.0], [3.0], [7.0], [3.0], [5.0]]))
    pooled = pool(points, np.array([1.0, 10.0, 3.0, 12.0, 4.0]), np.zeros(5))
    assert pooled.means == pytest.approx([2, 11, 4])
    assert (pooled.scatter, pooled.freedom) == (2, 2)  # the squares add up to 4
    assert pooled.variances == pytest.approx([1, 1, 2])


def test_runs_are_weighted_by_their_told_errors():
    pooled = pool(Points.of(np.zeros((2, 1))), np.array([0.0, 1.0]), np.array([1.0, 2.0]))
    assert (pooled.means[0], pooled.variances[0]) == pytest.approx((0.2, 0.8))


def test_the_posterior_is_that_of_the_plain_formulas():
    rng = np.random.default_rng(0)
    x, y, known = rng.random((7, 1)), rng.normal(size=7), rng.random(7) / 5
    data = Data(x, y, known, np.zeros(1, int), "squared_exponential")
    posterior = Posterior(data, np.log([0.3, 1.5, 0.2]), np.ones(7), math.inf, least_own=0.1)
    # A very wide prior on the level stands in for estimating it.
    prior = 1.5 * np.exp(-0.5 * ((x - x.T) / 0.3) ** 2) + 0.3 * np.eye(7) + 1e6
    gain = prior @ np.linalg.inv(total := prior + np.diag(known))
    assert y + posterior.shifts == pytest.approx(gain @ y, abs=1e-4)
    assert posterior.covariance == pytest.approx(prior - gain @ prior, abs=1e-3)
    others = np.linalg.solve(total[1:, 1:], prior[0, 1:])
    assert y[0] + posterior.left_out_shifts[0] == pytest.approx(others @ y[1:], abs=1e-4)
    left = prior[0, 0] - others @ prior[0, 1:]
    assert posterior.left_out_variances[0] == pytest.approx(left, abs=1e-4)


def test_the_expected_gain_is_its_integral():
    exact = integrate.quad(lambda z: (2 * z - 0.7) * stats.norm.pdf(z), 0.35, 20)[0]
    gains = expected_gain(np.array([0.7, 1.0, 0.0]), np.array([2.0, 0.0, 0.0]))
    assert gains == pytest.approx([exact, 0, 0])


@each(ALGORITHMS)
def test_a_told_stderr_counts_under_every_algorithm(algorithm):
    optimizer = algorithm(box(2), seed=0, budget=600)
    for point in np.random.default_rng(0).random((40, 2)):
        params = dict(zip(optimizer.space, point, strict=True))
        optimizer.add(params, sphere(params), stderr=0.01)
    lucky = optimizer.add({"x0": 0.9, "x1": 0.9}, -1, stderr=2)
    assert optimizer.best == lucky and sphere(optimizer.recommend().params) < 0.05
    assert optimizer.estimate(lucky)[0] == pytest.approx(sphere(lucky.params), abs=0.15)


@pytest.mark.parametrize(("direction", "sign"), [("minimize", 1), ("maximize", -1)])
def test_results_of_one_point_are_repeats_without_being_declared(direction, sign):
    results = {"a": [0, 5, 4, 6, 5], "b": [2, 3, 1.5, 2.5, 3.5], "c": [7, 8], "d": [9], "e": [6]}
    optimizer = with_results(
        {kind: sign * np.array(scores) for kind, scores in results.items()}, direction=direction
    )
    assert optimizer.best.params == {"kind": "a"}
    assert (optimizer.recommend().params, optimizer.recommend().score) == (
        {"kind": "b"},
        sign * 1.5,
    )
    mean, error = optimizer.estimate(optimizer.recommend())
    assert 2.5 <= sign * mean < 3.2  # the plain mean, drawn a little toward the others
    assert error == pytest.approx(math.sqrt(25 / 9 / 5), rel=0.3)  # the pooled standard error
    assert ["looks like luck" in sentence for sentence in optimizer.advice()] == [True]


def test_one_diverged_repeat_rules_out_its_point_and_blurs_no_other():
    results = {"a": [1, 1.1, 1e12], "b": [2, 2.1, 1.9], "c": [3, 3.1], "d": [4], "e": [5], "f": [6]}
    optimizer = with_results(results | {"b": results["b"] * 4})
    assert optimizer.recommend().params == {"kind": "b"}
    assert optimizer.estimate(optimizer.recommend())[0] < 3 and optimizer.estimate(0)[0] > 1e11


def test_failed_runs_count_against_a_point_only_in_a_noisy_search():
    results = {"a": [1, math.nan, 1.1, math.nan], "b": [2, 2.1], "c": [9]}
    assert with_results(results).recommend().params == {"kind": "a"}
    assert with_results(results, noisy=True).recommend().params == {"kind": "b"}


def test_a_constraint_must_hold_on_average():
    optimizer = asktell.RandomSearch(OPTIONS)
    for kind, score, constraint in [("a", 1, -0.1), ("a", 1.1, 0.5), ("b", 2, -1), ("c", 3, -1)]:
        optimizer.add({"kind": kind}, score, constraints=[constraint])
    assert (optimizer.best.id, optimizer.recommend().id) == (0, 2)


def test_no_point_is_recommended_if_none_is_feasible_on_average():
    optimizer = asktell.RandomSearch(OPTIONS)
    for constraint in (-0.1, 5, 5):
        optimizer.add({"kind": "a"}, 1, constraints=[constraint])
    assert optimizer.best.id == 0 and optimizer.recommend() is None


@pytest.mark.parametrize("count", [6, 16, 40])
def test_noise_is_not_taken_for_fact_before_there_are_repeats(count):
    misses = []
    for seed in range(10):
        optimizer, rng = asktell.RandomSearch(box(3), seed=seed), np.random.default_rng(seed)
        for trial in optimizer.ask(count):
            optimizer.tell(trial, rng.standard_normal())
        mean, error = optimizer.estimate(optimizer.best)
        misses.append(abs(mean) / error)
    assert np.median(misses) < 3.5 and max(misses) < 10


def test_far_points_do_not_blur_a_search_that_has_converged():
    def bowl(p):
        return sum((x - 1) ** 2 for x in p.values())

    optimizer = asktell.DE(box(5, -5, 5), seed=2, budget=2000)
    drive(optimizer, bowl, 2000)
    assert optimizer.recommend().score < 1e-9
    assert optimizer.estimate(optimizer.best) == pytest.approx((0, 0), abs=1e-9)


def test_a_point_whose_first_run_failed_gets_another_chance():
    optimizer, objective = asktell.GA(OPTIONS, noisy=True, budget=24, seed=0), noisy(len, 0.1)
    optimizer.add({"kind": "a"}, math.nan)
    outcomes = {"a": -10, "b": math.nan}
    asktell.optimize(lambda p: objective(p) + outcomes.get(p["kind"], 0), optimizer)
    assert optimizer.recommend().params == {"kind": "a"} and runs_by_point(optimizer)["b",] == 3


def test_estimates_with_little_to_go_by():
    optimizer = asktell.Auto(box(1), seed=0)
    first, second = optimizer.ask(2)
    with pytest.raises(asktell.AskTellValueError, match="no trial is complete"):
        optimizer.estimate(first)
    optimizer.tell(first, 3.0, params={"x0": 0.1})
    assert optimizer.estimate(first) == optimizer.estimate(second) == (3.0, math.inf)
    with pytest.raises(asktell.AskTellError, match="trial 5 is unknown"):
        optimizer.estimate(5)
    with pytest.raises(asktell.AskTellError, match="another optimizer"):
        optimizer.estimate(asktell.RandomSearch(box(1), seed=1).ask(2)[1])


def test_a_space_of_constants_has_the_mean_of_its_runs():
    optimizer = asktell.optimize(noisy(lambda p: 5, 1), asktell.Auto({"a": 1}, noisy=True), 30)
    scores = [trial.score for trial in optimizer.trials]
    assert optimizer.estimate(0) == pytest.approx((np.mean(scores), stats.sem(scores)), rel=0.05)


def test_a_long_search_estimates_any_trial():
    optimizer = asktell.RandomSearch(box(2), seed=0)
    drive(optimizer, noisy(sphere, 0.05), 1500)
    worst = max(optimizer.trials, key=lambda trial: trial.score)
    assert optimizer.estimate(worst)[0] == pytest.approx(sphere(worst.params), abs=0.06)
    assert optimizer.best.score < -0.1 < -0.03 < optimizer.estimate(optimizer.recommend())[0]
    assert sphere(optimizer.recommend().params) < 0.01


@each(ALGORITHMS)
def test_without_noise_the_recommendation_is_the_best_or_as_good(algorithm):
    optimizer = algorithm(box(3), seed=0)
    drive(optimizer, sphere, 30 if algorithm in MODEL_BASED else 700)
    second_best = sorted({trial.score for trial in optimizer.trials})[1]
    assert optimizer.recommend().score <= max(second_best, 1e-4)
    assert not any("luck" in sentence for sentence in optimizer.advice())


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.lists(
        st.tuples(
            st.sampled_from("abc"),
            st.floats() | st.sampled_from([0.0, 1.0]),
            st.none() | st.floats(0, allow_infinity=False),
        ),
        max_size=12,
    )
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_any_scores_give_an_answer(results):
    optimizer = asktell.RandomSearch(OPTIONS, noisy=True, budget=1, seed=0)
    for kind, score, stderr in results:
        optimizer.add({"kind": kind}, score, stderr=stderr)
    optimizer.ask(), optimizer.advice()
    assert (optimizer.recommend() is None) == (optimizer.best is None)
    if optimizer.best:
        mean, error = optimizer.estimate(optimizer.recommend())
        assert math.isfinite(mean) and error >= 0


@pytest.mark.parametrize(("factor", "offset"), [(1e-9, 0), (1e9, 0), (1, 1e4)])
def test_the_units_of_the_score_do_not_matter(factor, offset):
    plain, other = (asktell.RandomSearch(box(2), seed=0, noisy=True) for _ in range(2))
    drive(plain, noisy(sphere, 0.1), 24)
    for trial in plain.trials:
        other.add(trial.params, trial.score * factor + offset)
    mean, error = other.estimate(other.recommend())
    assert other.recommend().id == plain.recommend().id
    expected = plain.estimate(plain.recommend())
    assert ((mean - offset) / factor, error / factor) == pytest.approx(expected, rel=1e-3)


@each(ALGORITHMS)
def test_every_algorithm_repeats_its_leaders_mostly_at_the_end(algorithm):
    optimizer = algorithm(box(2), seed=0, budget=32, noisy=True)
    objective = noisy(sphere, 0.1)
    drive(optimizer, objective, 24)
    assert repeats_in(optimizer) <= 1
    drive(optimizer, objective, 8)
    assert repeats_in(optimizer) >= 4 and optimizer.stop_reason == "budget"
    repeated = [point for point, runs in runs_by_point(optimizer).items() if runs > 1]
    assert max(sphere(dict(enumerate(point))) for point in repeated) < 0.25


def test_without_a_budget_up_to_a_quarter_are_repeats():
    optimizer = asktell.DE(box(2), seed=0, noisy=True)
    drive(optimizer, noisy(sphere, 0.1), 60)
    assert 8 <= repeats_in(optimizer) <= 15


def test_a_cost_budget_has_an_end_too():
    optimizer, objective = (
        asktell.DE(box(2), cost_budget=80, noisy=True, seed=0),
        noisy(sphere, 0.1),
    )
    asktell.optimize(lambda p: asktell.Result(objective(p), cost=2), optimizer)
    points = [tuple(trial.params.values()) for trial in optimizer.trials]
    assert len(points) == 40 and len(set(points[:30])) >= 29 and len(set(points)) <= 34


def test_repeats_end_once_they_have_shown_that_there_is_no_noise():
    optimizer = asktell.optimize(sphere, asktell.DE(box(2), seed=0, noisy=True, budget=80))
    assert repeats_in(optimizer) == 2 and optimizer.recommend().params == optimizer.best.params
    assert optimizer.estimate(optimizer.best) == (optimizer.best.score, 0)
    assert "give each run a new one" in optimizer.advice()[-1]


def test_a_batch_spreads_its_repeats_over_the_rivals():
    optimizer = asktell.RandomSearch(box(2), seed=0, noisy=True, budget=64)
    drive(optimizer, noisy(sphere, 0.2), 48)
    seen = runs_by_point(optimizer)
    batch = Counter(tuple(trial.params.values()) for trial in optimizer.ask(16))
    assert len(batch.keys() & seen.keys()) >= 4 and max(batch.values()) <= 6


@each([asktell.Auto, asktell.GridSearch, asktell.GA])
def test_a_small_space_spends_the_budget_on_the_close_rivals(algorithm):
    means = dict(zip("abcdef", [0, 0.5, 4, 5, 6, 7], strict=True))
    searches = [algorithm(OPTIONS, seed=seed, noisy=True, budget=50) for seed in range(3)]
    on_rivals = []
    for optimizer in searches:
        runs = runs_by_point(asktell.optimize(noisy(lambda p: means[p["kind"]], 1), optimizer))
        assert len(runs) == 6
        on_rivals.append(runs["a",] + runs["b",])
    assert np.mean(on_rivals) > 2 / 3 * 50
    assert searches[0].recommend().params == {"kind": "a"}


def test_a_small_space_without_noise_still_runs_out():
    optimizer = asktell.GridSearch({"n": Int(1, 5)}, noisy=True, budget=50)
    assert len(asktell.optimize(lambda p: p["n"], optimizer).trials) == 7
    assert optimizer.stop_reason == "exhausted"


def test_a_leader_that_collapses_now_and_then_loses_to_a_steady_one():
    def wins(seed):
        rng = np.random.default_rng(seed)

        def objective(p):
            if p["kind"] == "a":  # its mean is 2.8
                return 10 if rng.random() < 0.2 else rng.normal(1, 0.1)
            return rng.normal(1.5 if p["kind"] == "b" else 4, 0.1)

        optimizer = asktell.RandomSearch(OPTIONS, noisy=True, budget=40, seed=seed)
        asktell.optimize(objective, optimizer)
        assert optimizer.best.params == {"kind": "a"}
        return optimizer.recommend().params == {"kind": "b"}

    assert sum(map(wins, range(10))) >= 8


def test_estimates_cover_the_truth_and_shed_most_of_the_luck():
    rows = []
    for seed in range(20):
        optimizer = asktell.RandomSearch(box(2), noisy=True, budget=28, seed=seed)
        asktell.optimize(noisy(sphere, 0.1, seed), optimizer)
        trial, best = optimizer.recommend(), optimizer.best
        mean, error = optimizer.estimate(trial)
        rows.append((sphere(trial.params) - mean, error, sphere(best.params) - best.score))
    misses, errors, luck = np.transpose(rows)
    assert (np.abs(misses) < 2 * errors).sum() >= 17 and errors.mean() < 0.06
    assert abs(misses.mean()) < luck.mean() / 4


def test_a_repeat_is_never_stopped():
    def advice_for_a_bad_run_of_the_best(**options):
        optimizer = asktell.RandomSearch({"x": Float(0, 1)}, max_steps=10, seed=0, **options)
        for x in np.linspace(0, 1, 20):
            reports = {step: x + 1 / step for step in range(1, 11)}
            optimizer.add({"x": x}, reports[10], reports=reports)
        optimizer.enqueue({"x": 0})
        trial = optimizer.ask()
        for step in range(1, 6):
            optimizer.report(trial, 0.9 + 1 / step)
        return optimizer.should_stop(trial)

    assert advice_for_a_bad_run_of_the_best() and not advice_for_a_bad_run_of_the_best(noisy=True)


@each([asktell.Auto, asktell.PSO, asktell.GridSearch])
def test_resume_is_exact_and_looking_changes_nothing(algorithm):
    unwarped, resumed = (algorithm(MIXED, noisy=True, budget=36, seed=0) for _ in range(2))
    drive(unwarped, noisy(mixed_loss, 0.3), 40, in_flight=3)
    objective = noisy(mixed_loss, 0.3)
    for count in range(40):
        drive(resumed, objective, 1, in_flight=3)
        if count % 3:
            resumed = asktell.from_state(json.loads(json.dumps(resumed.state_dict())))
        else:
            resumed.recommend()
    assert list(resumed.trials) == list(unwarped.trials) and repeats_in(unwarped) >= 3
    assert resumed.estimate(resumed.recommend()) == unwarped.estimate(unwarped.recommend())


def test_jobs_that_share_a_file_repeat_as_one_job_would(tmp_path):
    def new():
        return asktell.DE(box(2), noisy=True, budget=24, seed=0)

    alone, objective = new(), noisy(sphere, 0.1)
    drive(alone, noisy(sphere, 0.1), 24)
    for _ in range(3):
        asktell.optimize(objective, new(), len(_trials_in(tmp_path)) + 8, checkpoint=tmp_path / "r")
    assert _trials_in(tmp_path) == list(alone.trials) and repeats_in(alone)


def _trials_in(folder):
    return list(asktell.load(folder / "r").trials) if (folder / "r").exists() else []
