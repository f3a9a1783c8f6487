"""Each branch of BayesOpt's policy, by the points that it proposes."""

import copy
import math

import numpy as np
import pytest
from scipy.spatial.distance import pdist

import asktell
from asktell import Choice, Float
from asktell.algorithms.bayes import strategy
from asktell.algorithms.bayes.exploration import plateau_of
from asktell.algorithms.bayes.policy import StepKind, next_move
from asktell.model.fitting import prior

SPACE = dict.fromkeys("abc", Float(-1, 1))
LOCAL, GLOBAL = StepKind(is_local=True, is_broad=False), StepKind(is_local=False, is_broad=True)


def bowl(params):
    return sum((value - 0.2) ** 2 for value in params.values())


def vector(trial):
    return np.array(list(trial.params.values()))


def after_best(results_since, before=20, **options):
    """A search that has heard of the bowl's very bottom, and of so many worse results since."""
    search = asktell.BayesOpt(SPACE, seed=0, **options)
    others = [trial.params for trial in asktell.RandomSearch(SPACE, seed=1).ask(40)]
    for params in [*others[:before], dict.fromkeys("abc", 0.2), *others[40 - results_since :]]:
        search.add(params, bowl(params))
    return search


def move_of(search):
    return next_move(search._strategy.ledger, search._strategy.settings.trust_region)


def test_the_design_is_the_centre_and_then_the_middle_half():
    first, *rest = map(vector, asktell.BayesOpt(SPACE, seed=0).ask(5))
    assert first.tolist() == [0, 0, 0] and 0.25 < np.abs(rest).max() <= 0.5


@pytest.mark.parametrize(("initial", "size"), [(None, 3), (6, 6)])
def test_related_studies_open_a_short_design(initial, size):
    study = asktell.optimize(bowl, asktell.RandomSearch(SPACE, seed=0), 60)
    search = asktell.BayesOpt(SPACE, related=[study], initial=initial, seed=0)
    asktell.optimize(bowl, search, size)
    guess, centre = map(vector, search.trials[:2])
    assert guess == pytest.approx(0.2, abs=0.15) and centre.tolist() == [0, 0, 0]
    assert not any(fit.thetas for fit in search._strategy.state.fits)
    search.ask()
    assert any(fit.thetas for fit in search._strategy.state.fits)


def test_related_studies_go_on_guiding_a_first_batch():
    study = asktell.optimize(bowl, asktell.RandomSearch(SPACE, seed=0), 60)
    batch = asktell.BayesOpt(SPACE, related=[study], seed=0).ask(16)
    losses = np.array([bowl(trial.params) for trial in batch])
    # Uniform points have a mean loss of 1.12.
    assert losses[[3, 5, 6, 9, 10, 12, 15]].mean() < 0.6 < 1 < losses[[4, 7, 8, 11, 13, 14]].mean()


def test_copies_on_a_plateau_get_points_of_their_own():
    search, noise = asktell.BayesOpt(SPACE, seed=0), np.random.default_rng(0)
    for trial in asktell.RandomSearch(SPACE, seed=1).ask(40):
        search.add(trial.params, noise.normal())
    points = [vector(copy.deepcopy(search).lead(unseen=others)[0]) for others in range(12)]
    assert pdist(points).min() > 0.02


def test_the_design_probes_just_above_zero_and_the_far_end_of_a_wide_range():
    space = {"from_zero": Float(0, 1), "wide": Float(1e-5, 10)}
    *_, fourth, fifth = asktell.BayesOpt(space, seed=0).ask(5)
    assert fourth.params["from_zero"] < 0.14 and fifth.params["wide"] > 9.6


def test_a_larger_first_batch_covers_more():
    points = np.array(list(map(vector, asktell.BayesOpt(SPACE, seed=0).ask(32))))
    gaps = [np.linalg.norm(points[:i] - points[i], axis=1).min() for i in range(5, 32)]
    assert np.abs(points[5:]).max(axis=1).mean() > 0.6 and min(gaps) > 0.25


def test_equal_results_send_every_second_trial_into_a_sliver():
    search = asktell.optimize(lambda p: 1.0, asktell.BayesOpt(SPACE, seed=0), 45)
    points = np.array(list(map(vector, search.trials[5:])))
    is_low, is_high = points.min(axis=1) < -0.85, points.max(axis=1) > 0.85
    assert is_low[0::4].mean() >= 0.8 and is_high[2::4].mean() >= 0.8


@pytest.mark.parametrize("before", range(4, 8))  # the turns must not depend on the best trial's
def test_local_and_global_steps_take_turns(before):
    moves = [move_of(after_best(total - before - 1, before)) for total in range(24, 32)]
    assert moves == [LOCAL, GLOBAL, GLOBAL, LOCAL, GLOBAL, LOCAL, LOCAL, GLOBAL]
    assert set(moves[::2]) == set(moves[1::2]) == {LOCAL, GLOBAL}  # if the user adds the others


def test_copies_that_propose_together_take_turns():
    search, moves = after_best(3), []
    for search._ledger.unseen in range(4):
        moves.append(move_of(search))
    assert moves == [LOCAL, GLOBAL, GLOBAL, LOCAL]


def test_without_a_trust_region_the_models_still_take_turns():
    moves = [move_of(after_best(since, trust_region=False)) for since in (3, 4)]
    assert moves == [StepKind(is_local=False, is_broad=False), GLOBAL]


@pytest.mark.parametrize("trials", [6, 7])
def test_without_a_feasible_trial_every_step_is_global_and_detailed(trials):
    infeasible = asktell.BayesOpt(SPACE, seed=0)
    asktell.optimize(lambda p: asktell.Result(bowl(p), constraints=[1]), infeasible, trials)
    assert move_of(infeasible) == StepKind(is_local=False, is_broad=False)


def test_under_noise_no_step_is_local():
    moves = [move_of(after_best(since, noisy=True)) for since in (3, 4)]
    assert moves == [StepKind(is_local=False, is_broad=False), GLOBAL]


def test_local_steps_stay_near_the_useful_part_of_a_front():
    search = asktell.BayesOpt(SPACE, direction=["minimize"] * 2, thresholds=[None, 0.6], seed=0)
    for a, error in [(-1, 99), (-0.5, 0.4), (-0.4, 0.5), (0, 0.3), (0.5, 0.2), (0.9, 0.1)]:
        search.add({"a": a, "b": 0, "c": 0}, (error, a))
    assert move_of(search) == LOCAL
    assert sorted(search._strategy.surrogate().useful_front()[:, 0]) == [-0.5, 0, 0.5]
    search.ask()
    assert move_of(search) == StepKind(is_local=False, is_broad=False)


def test_global_steps_value_a_gain_in_the_first_objective_at_any_cost_in_the_second():
    search = asktell.BayesOpt(SPACE, direction=["minimize"] * 2, seed=0)
    for a in np.linspace(-1, 1, 6):
        search.add({"a": a, "b": 0, "c": 0}, (-a, a))
    surrogate = search._strategy.surrogate()
    on_local = search._strategy.utility(surrogate)._boxes[1].max(axis=0)
    search.ask()
    on_global = search._strategy.utility(surrogate)._boxes[1].max(axis=0)
    assert on_global - on_local == pytest.approx([0, 3])


@pytest.mark.parametrize(("since", "move"), [(3, LOCAL), (4, GLOBAL)])
def test_a_climb_has_the_box_and_the_model_of_its_move(since, move, monkeypatch):
    def searching(utility, features, rng, is_wanted, box, region):
        widths.append((box[1] - box[0]).max())
        return search_class(utility, features, rng, is_wanted, box, region)

    widths, search_class, search = [], strategy.AcquisitionSearch, after_best(since)
    monkeypatch.setattr(strategy, "AcquisitionSearch", searching)
    search.ask()
    assert (widths[0] < 1) == move.is_local
    is_fitted = [bool(fit.thetas) for fit in search._strategy.state.fits]
    assert is_fitted == [not move.is_broad, move.is_broad]


def test_on_a_plateau_nothing_is_climbed(monkeypatch):
    search, noise = asktell.BayesOpt(SPACE, seed=0), np.random.default_rng(0)
    for trial in asktell.RandomSearch(SPACE, seed=1).ask(40):
        search.add(trial.params, noise.normal())
    monkeypatch.setattr(strategy.AcquisitionSearch, "best", pytest.fail)
    tried = np.array(list(map(vector, search.trials)))
    assert np.linalg.norm(tried - vector(search.ask()), axis=1).min() > 0.3


def plateau_after_a_tie(scores_of, count):
    """The search's own latest trial repeats the best score."""
    search = asktell.BayesOpt(SPACE, seed=0)
    for trial in asktell.RandomSearch(SPACE, seed=1).ask(count):
        search.add(trial.params, scores_of(trial.params))
    search.enqueue({name: value + 1e-3 for name, value in search.best.params.items()})
    trial = search.ask()
    before = plateau_of(search._strategy.surrogate(), search._strategy.ledger)
    search.tell(trial, search.best.score)
    return before, plateau_of(search._strategy.surrogate(), search._strategy.ledger)


def test_a_good_result_that_ties_marks_a_plateau_unless_the_model_is_sound():
    assert plateau_after_a_tie(lambda p: math.sin(50 * bowl(p)), 6) == (None, "ties")
    assert plateau_after_a_tie(bowl, 60) == (None, None)


def test_a_choice_has_a_longer_prior_unless_others_depend_on_it():
    space = {"kind": Choice(["a", "b"]), "depth": Float(0, 1, when={"kind": "a"})}
    space |= {"act": Choice(["x", "y", "z"]), "rate": Float(0, 1)}
    search = asktell.optimize(lambda p: p["rate"], asktell.BayesOpt(space, seed=0), 6)
    surrogate = search._strategy.surrogate()
    # Four axes double each lengthscale.
    assert np.exp(prior(surrogate.processes[0].data)[0][:4]) == pytest.approx([0.7, 0.5, 1.4, 0.5])


def test_related_studies_lose_their_say_as_results_come_in():
    def weight(results):
        search = asktell.BayesOpt(SPACE, related=[study], seed=0)
        for trial in asktell.RandomSearch(SPACE, seed=2).ask(results):
            search.add(trial.params, bowl(trial.params))
        return search._strategy.surrogate().processes[0].weights[0]

    study = asktell.optimize(bowl, asktell.RandomSearch(SPACE, seed=0), 60)
    assert weight(4) > 0.5 and 0 < weight(30) < 0.05
