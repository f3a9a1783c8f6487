"""The forecast of stopped curves, and the advice to stop a trial or a search."""

import math

import numpy as np
import pytest
from scipy import stats

import asktell
from asktell.optimizer import strategy_of
from asktell.trials.ranking import mid_ranks

from ..curves import STEPS, decaying, diverging, noisy, shuffled, slow_starter, spend, train
from ..support import ALGORITHMS, POPULATIONS, box, each, sphere


def share_stopped(trials):
    return np.mean([trial.state == "pruned" for trial in trials])


def foretold(optimizer):
    """The stopped trials, and the losses that the algorithm takes them to have."""
    stopped = [trial for trial in optimizer.trials if trial.state == "pruned"]
    ids = np.array([trial.id for trial in stopped])
    return stopped, strategy_of(optimizer).ledger.standings(ids)[:, 1]


def test_equal_values_share_their_rank():
    values = np.array([3, 1, 3, 2, 3.0])
    assert (mid_ranks(values) + 1).tolist() == stats.rankdata(values).tolist()


@each(ALGORITHMS)
@pytest.mark.parametrize("curve", [decaying, noisy, diverging])
def test_every_algorithm_finishes_a_good_trial_and_soon_stops_a_bad_one(algorithm, curve):
    optimizer = algorithm(box(2), max_steps=STEPS, cost_budget=8 * STEPS, seed=0)
    tried = sorted(sphere(trial.params) for trial in spend(optimizer, curve, 8).trials)
    assert sphere(optimizer.best.params) <= tried[0] + 0.05
    optimizer.enqueue({"x0": 0.55, "x1": 1})
    # A gradient's probes are all alike, so they cannot show that an early lead lasts.
    share = 1 / 2 if algorithm is asktell.GradientDescent else 1 / 8
    assert train(optimizer, curve) <= math.ceil(share * STEPS)


@pytest.mark.parametrize("curve", [decaying, noisy, diverging])
def test_random_search_tries_three_times_as_many_points(curve):
    optimizer = asktell.RandomSearch(box(2), max_steps=STEPS, seed=0)
    assert len(spend(optimizer, curve, 16).trials) >= 3 * 16


@pytest.mark.parametrize(("scale", "offset"), [(1e-9, 0), (1e9, 0), (-1, 100)])
def test_the_units_of_the_score_do_not_matter(scale, offset):
    def steps(scale, offset):
        direction = "minimize" if scale > 0 else "maximize"
        optimizer = asktell.RandomSearch(box(2), direction=direction, max_steps=STEPS, seed=0)
        return [train(optimizer, lambda *at: scale * noisy(*at) + offset) for _ in range(60)]

    assert steps(scale, offset) == steps(1, 0)


def test_the_first_two_sound_trials_finish():
    optimizer = asktell.RandomSearch(box(2), max_steps=STEPS, seed=0)
    assert not optimizer.should_stop(trial := optimizer.ask())
    assert train(optimizer, lambda params, step: math.nan if step >= 4 else 1.0, trial) == 5
    assert train(optimizer, lambda params, step: 100.0 + step) == STEPS
    assert train(optimizer, lambda params, step: 200.0 + step) == STEPS
    assert [trial.state for trial in optimizer.trials] == ["failed", "complete", "complete"]


@pytest.mark.parametrize("workers", [8, 48])
def test_a_first_wave_races_and_its_eight_leaders_finish(workers):
    optimizer = asktell.RandomSearch(box(2), max_steps=STEPS, seed=0)
    trials = optimizer.ask(workers)
    for step in range(1, STEPS + 1):
        for trial in optimizer.pending:
            optimizer.report(trial, score := decaying(trial.params, step))
            if optimizer.should_stop(trial) or step == STEPS:
                optimizer.tell(trial, score, pruned=step < STEPS)
    ranked = [optimizer.trials[t.id] for t in sorted(trials, key=lambda t: sphere(t.params))]
    assert share_stopped(ranked[:8]) == 0 and optimizer.best.id == ranked[0].id
    assert workers == 8 or share_stopped(ranked[24:]) > 0.5


def test_without_max_steps_the_same_trials_are_stopped():
    def steps(**options):
        optimizer = asktell.RandomSearch(box(2), seed=0, **options)
        return [train(optimizer, decaying) for _ in range(40)]

    assert steps() == steps(max_steps=STEPS) and np.mean(np.less(steps(), STEPS)) > 0.7


def test_reports_that_skip_steps():
    optimizer = asktell.RandomSearch(box(2), max_steps=1000, seed=0)
    for _ in range(40):
        trial = optimizer.ask()
        for step in range(100, 1001, 100):
            optimizer.report(trial, score := decaying(trial.params, step / 100), step=step)
            if optimizer.should_stop(trial):
                break
        optimizer.tell(trial, score, pruned=step < 1000)
    best = min(sphere(trial.params) for trial in optimizer.trials)
    assert share_stopped(optimizer.trials) > 0.6 and sphere(optimizer.best.params) < best + 0.05


def test_slow_starters_win_in_the_end():
    """Whatever leads after 3 steps has x0 above 0.7, and so ends above 0.14."""
    options = {"max_steps": STEPS, "cost_budget": 20 * STEPS}
    runs = [spend(asktell.Auto(box(2), seed=s, **options), slow_starter, 20) for s in range(8)]
    assert max(run.best.score for run in runs) < 0.05


def test_little_is_stopped_once_early_steps_prove_to_be_noise():
    options = {"max_steps": STEPS, "cost_budget": 20 * STEPS}
    runs = [spend(asktell.Auto(box(4), seed=s, **options), shuffled, 20) for s in range(6)]
    # A stop in the second half, where the curves are true, is no fault.
    in_vain = [[len(t.reports) for t in run.trials if len(t.reports) <= STEPS / 2] for run in runs]
    assert np.median(list(map(sum, in_vain))) < 20 * STEPS / 4


def test_a_trade_off_is_not_stopped_for_being_best_in_nothing():
    direction = ["minimize", "minimize"]
    optimizer = asktell.RandomSearch(box(1), direction=direction, max_steps=STEPS, seed=0)
    for x in [0, 1] * 13:
        reports = {step: (x + 1 / step, 1 - x + 1 / step) for step in range(1, STEPS + 1)}
        optimizer.add({"x0": x}, reports[STEPS], reports=reports)
    between, dominated = optimizer.ask(2)
    for step in range(1, 5):
        optimizer.report(between, (0.5 + 1 / step, 0.5 + 1 / step))
        optimizer.report(dominated, (2 + 1 / step, 2 + 1 / step))
    assert (optimizer.should_stop(between), optimizer.should_stop(dominated)) == (False, True)


def test_an_infeasible_result_is_no_bar():
    optimizer = asktell.RandomSearch(box(1), max_steps=STEPS, seed=0)
    optimizer.add({"x0": 0}, 0.0, constraints=[1], reports=dict.fromkeys(range(1, STEPS + 1), 0))
    assert train(optimizer, decaying) == STEPS


def test_a_stopped_trial_is_not_taken_to_meet_constraints_that_it_never_measured():
    def objective(params):
        yield from (params["x0"] + 1 / step for step in range(1, 11))
        return asktell.Result(params["x0"] + 0.1, constraints=[0.45 - params["x0"]])

    runs = [asktell.Auto(box(2), max_steps=10, seed=seed) for seed in range(3)]
    assert max(asktell.optimize(objective, run, 35).best.score for run in runs) < 0.57  # of 0.55


def test_a_parameter_that_acts_late_is_not_taken_to_have_no_effect():
    def curve(params, step):
        return 1 + 1 / step - 0.5 * (step > params["drop"])

    optimizer = asktell.RandomSearch({"drop": asktell.Int(10, 60)}, max_steps=STEPS, seed=0)
    for drop in (40, 50, 16):
        optimizer.enqueue({"drop": drop})
        assert train(optimizer, curve) == STEPS
    assert optimizer.best.params == {"drop": 16}


def test_a_stopped_trial_counts_as_where_it_would_have_ended():
    optimizer = spend(asktell.RandomSearch(box(2), max_steps=STEPS, seed=0), decaying, 12)
    stopped, losses = foretold(optimizer)
    ends = np.array([decaying(trial.params, STEPS) for trial in stopped])
    last_reports = np.array([trial.score for trial in stopped])
    assert stats.spearmanr(losses, ends).statistic > 0.95
    assert np.abs(losses - ends).mean() < np.abs(last_reports - ends).mean() / 3


def test_the_steps_saved_count_only_stops_whose_reports_are_known():
    optimizer = asktell.RandomSearch(box(1), max_steps=STEPS, seed=0)
    for x, steps in [(0.1, STEPS), (0.2, STEPS), (0.3, STEPS // 2)]:
        reports = {step: x + 1 / step for step in range(1, steps + 1)}
        optimizer.add({"x0": x}, reports[steps], reports=reports, pruned=steps < STEPS)
    optimizer.add({"x0": 0.4}, 1.0, pruned=True)
    assert strategy_of(optimizer).ledger.steps_saved() == 0.5 / 4


def losses_of_glances(optimizer, count):
    train(optimizer, decaying, stops=False)
    for _ in range(count):
        trial = optimizer.ask()
        reports = {step: decaying(trial.params, step) for step in (1, 2)}
        optimizer.tell(trial, reports[2], pruned=True, reports=reports)
    return [sphere(trial.params) for trial in optimizer.trials]


@each(POPULATIONS)
def test_populations_learn_from_trials_that_someone_else_stopped(algorithm):
    assert np.median(losses_of_glances(algorithm(box(2), seed=0), 150)[-15:]) < 0.05  # of 0.2


@pytest.mark.parametrize("seed", range(3))
def test_bayes_opt_learns_from_trials_that_someone_else_stopped(seed):
    """Of 30 random points, two are this close to the optimum in one run of 250."""
    assert sorted(losses_of_glances(asktell.BayesOpt(box(2), seed=seed), 30))[1] < 0.001


@pytest.mark.parametrize("direction", ["minimize", "maximize"])
def test_reports_of_another_measure_are_not_taken_for_scores(direction):
    sign = 1 if direction == "minimize" else -1
    optimizer = asktell.RandomSearch(box(2), direction=direction, max_steps=STEPS, seed=0)
    for _ in range(80):
        trial = optimizer.ask()
        for step in range(1, STEPS + 1):
            optimizer.report(trial, loss := decaying(trial.params, step))
            if optimizer.should_stop(trial):
                break
        # As in Optuna, a stopped trial has only the reported measure.
        score = loss if step < STEPS else sign * (500 + 100 * sphere(trial.params))
        optimizer.tell(trial, score, pruned=step < STEPS)
    stopped, losses = foretold(optimizer)
    ends = [500 + 100 * sphere(trial.params) for trial in stopped]
    assert len(stopped) > 50 and stats.spearmanr(losses, ends).statistic > 0.9
    assert np.median(losses) == pytest.approx(np.median(ends), abs=10)
    assert sign * optimizer.best.score < min(ends) + 2


@pytest.mark.parametrize("score", [0.514, 0.6])  # the mean of the folds; and another measure
def test_a_curve_that_ends_higher_than_it_began_does_not_turn_the_direction(score):
    optimizer = asktell.RandomSearch(box(1), max_steps=5, seed=0)
    for x0, shift in [(0, 0), (1, 0.001)]:
        reports = {step: r + shift for step, r in enumerate([0.5, 0.51, 0.52, 0.51, 0.53], 1)}
        optimizer.add({"x0": x0}, score + shift, reports=reports)
    good, bad = optimizer.ask(2)
    for _ in range(2):
        optimizer.report(good, 0.01)
        optimizer.report(bad, 0.9)
    assert (optimizer.should_stop(good), optimizer.should_stop(bad)) == (False, score == 0.514)


@pytest.mark.parametrize("steps", [2, 3, 5])
def test_a_loop_that_counts_from_0_is_not_stopped_at_its_last_step(steps):
    optimizer = asktell.RandomSearch(box(1), max_steps=steps, seed=0)
    optimizer.add({"x0": 0}, 0.0, reports=dict.fromkeys(range(steps), 0.0))
    trial = optimizer.ask()
    for step in range(steps):
        optimizer.report(trial, 100.0, step=step)
    assert not optimizer.should_stop(trial)


def test_min_gain_ends_a_search_whose_second_half_brought_too_little():
    def trials_run(scores, stderr=None, **options):
        optimizer = asktell.RandomSearch(box(1), **options)
        for count, score in enumerate(scores):
            if optimizer.stop_reason:
                return count, optimizer.stop_reason
            optimizer.tell(optimizer.ask(), score, stderr=stderr)
            optimizer = asktell.from_state(optimizer.state_dict())

    # After n trials, the second half has gained 2/n - 1/n.
    falling = [1 / n for n in range(1, 100)]
    assert trials_run(falling) is None
    assert trials_run(falling, min_gain=0.0251) == (40, "converged")
    assert trials_run(falling, stderr=0.0251, min_gain=0) == (40, "converged")
    assert trials_run([1.0] * 99, min_gain=0) == (24, "converged")
    batched, warm = (asktell.RandomSearch(box(1), min_gain=0) for _ in range(2))
    batched.tell_array(batched.ask_array(24)[0], np.ones(24))
    for score in range(30):
        warm.add({"x0": score / 30}, score)
    assert (batched.stop_reason, warm.stop_reason) == ("converged", None)
    with pytest.raises(ValueError, match="min_gain needs a single direction"):
        asktell.DE(box(1), direction=["minimize"] * 2, min_gain=1)


def test_reports_near_the_smallest_float():
    optimizer = asktell.BayesOpt(box(2), max_steps=STEPS, seed=0)
    spend(optimizer, lambda *at: 1e-310 * decaying(*at), 8)
    assert share_stopped(optimizer.trials) > 0 and sphere(optimizer.recommend().params) < 0.1


@pytest.mark.parametrize(("blank", "last_step"), [(0, STEPS // 2), (1, STEPS)])
def test_a_long_start_without_numbers_is_stopped_only_if_the_best_had_none(blank, last_step):
    def warming_up(steps):
        return lambda params, step: math.nan if step <= steps else 1 / step + 1 / (1 + steps)

    optimizer = asktell.RandomSearch(box(2), max_steps=STEPS, seed=0)
    for _ in range(2):
        train(optimizer, warming_up(blank))
    assert train(optimizer, warming_up(STEPS - 2)) == last_step


def test_best_step_warns_when_the_reports_are_of_another_measure():
    optimizer = asktell.RandomSearch(box(1), direction="maximize", best_step=True)
    trial = optimizer.ask()
    for log_loss in (1.7, 0.6, 0.3):
        optimizer.report(trial, log_loss)
    with pytest.warns(UserWarning, match="same measure"):
        optimizer.tell(trial, 0.95)


@pytest.mark.parametrize("first", [0, 1])
def test_a_loop_that_tells_full_trainings_as_pruned_is_warned(first):
    optimizer = asktell.RandomSearch(box(1), max_steps=3)
    reports = dict.fromkeys(range(first, first + 3), 1.0)
    with pytest.warns(UserWarning, match="ran all of its max_steps"):
        optimizer.tell(optimizer.ask(), 1.0, pruned=True, reports=reports)


@pytest.mark.parametrize("asks_again", [True, False])
def test_a_rule_of_ones_own_can_do_without_second_chances(asks_again):
    optimizer = asktell.RandomSearch(box(2), max_steps=STEPS, budget=6, seed=0)
    optimizer.asks_again = asks_again
    for _ in range(3):
        train(optimizer, decaying, stops=False)
    leader = optimizer.ask()
    optimizer.tell(leader, -1.0, pruned=True, reports={1: 0.0, 2: -0.5, 3: -1.0})
    assert (optimizer.ask().params == leader.params) == asks_again


def test_a_score_that_is_measured_after_the_last_report_is_the_one_to_beat():
    """The curves rise, so the best score, 0.41, is worse than its trial's last report, 0.406."""
    optimizer = asktell.RandomSearch(box(1), max_steps=1000, seed=0)
    steps = range(120, 1000, 120)
    for start in (0.31, 0.32, 0.33):
        reports = {step: start + step / 1e4 for step in steps}
        optimizer.add({"x0": start}, start + 0.1, reports=reports)
    trial, advice = optimizer.ask(), []
    for step, loss in zip(steps, (0.408, 0.409, 0.42, 0.43), strict=False):
        optimizer.report(trial, loss, step=step)
        advice.append(optimizer.should_stop(trial))
    assert advice == [False, False, False, True]
