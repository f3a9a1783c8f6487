"""Each branch of BayesOpt's policy, by the points that it proposes."""

import numpy as np
import pytest

import asktell
from asktell import Choice, Float
from asktell.algorithms.bayes import strategy
from asktell.algorithms.bayes.policy import next_move
from asktell.model.fitting import prior

SPACE = dict.fromkeys("abc", Float(-1, 1))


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
    return tuple(next_move(search._strategy.ledger, 3, search._strategy.settings.trust_region))


def test_the_design_is_the_centre_and_then_the_middle_half():
    first, *rest = map(vector, asktell.BayesOpt(SPACE, seed=0).ask(5))
    assert first.tolist() == [0, 0, 0] and 0.25 < np.abs(rest).max() <= 0.5


def test_a_larger_first_batch_covers_more():
    points = np.array(list(map(vector, asktell.BayesOpt(SPACE, seed=0).ask(32))))
    gaps = [np.linalg.norm(points[:i] - points[i], axis=1).min() for i in range(5, 32)]
    assert np.abs(points[5:]).max(axis=1).mean() > 0.6 and min(gaps) > 0.25


def test_equal_results_send_every_second_trial_into_a_sliver():
    search = asktell.optimize(lambda p: 1.0, asktell.BayesOpt(SPACE, seed=0), 45)
    points = np.array(list(map(vector, search.trials[5:])))
    is_low, is_high = points.min(axis=1) < -0.85, points.max(axis=1) > 0.85
    assert is_low[0::4].mean() >= 0.8 and is_high[2::4].mean() >= 0.8


@pytest.mark.parametrize("before", range(20, 24))  # the cycle must not depend on the trial's number
def test_a_stall_takes_each_move_in_turn(before):
    local, cycle = ("local", False), [("local", True), ("leap", False), ("global", True)]
    moves = [move_of(after_best(since, before)) for since in range(11)]
    assert moves == [local] * 3 + [local, *cycle] * 2


def test_a_young_search_has_not_stalled():
    assert move_of(after_best(5, before=2)) == ("local", False)


def test_without_a_trust_region_or_a_feasible_trial_every_move_is_global():
    assert {move_of(after_best(since, trust_region=False))[0] for since in range(8)} == {"global"}
    search = asktell.BayesOpt(SPACE, seed=0)
    asktell.optimize(lambda p: asktell.Result(bowl(p), constraints=[1]), search, 3)
    assert move_of(search)[0] == "global"


def test_a_leap_moves_one_parameter_of_the_best_trial_far():
    gaps = np.sort(np.abs(vector(after_best(5).ask()) - 0.2))
    assert gaps[:2] == pytest.approx(0, abs=1e-9) and gaps[2] > 0.6


@pytest.mark.parametrize(
    ("since", "is_local", "is_broad"), [(0, True, False), (4, True, True), (6, False, True)]
)
def test_a_climb_has_the_box_and_the_model_of_its_move(since, is_local, is_broad, monkeypatch):
    def searching(utility, features, rng, is_wanted, box, region):
        widths.append((box[1] - box[0]).max())
        return search_class(utility, features, rng, is_wanted, box, region)

    widths, search_class, search = [], strategy.Search, after_best(since)
    monkeypatch.setattr(strategy, "Search", searching)
    search.ask()
    assert (widths[0] < 1) == is_local
    assert [bool(fit.thetas) for fit in search._strategy.state.fits] == [not is_broad, is_broad]


def test_on_a_plateau_nothing_is_climbed(monkeypatch):
    search, noise = asktell.BayesOpt(SPACE, seed=0), np.random.default_rng(0)
    for trial in asktell.RandomSearch(SPACE, seed=1).ask(40):
        search.add(trial.params, noise.normal())
    monkeypatch.setattr(strategy.Search, "best", pytest.fail)
    tried = np.array(list(map(vector, search.trials)))
    assert np.linalg.norm(tried - vector(search.ask()), axis=1).min() > 0.3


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
