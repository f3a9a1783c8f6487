"""The ranges, options and results that people really write."""

import json
import math
import warnings

import numpy as np
import optuna
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot
from optuna.distributions import CategoricalDistribution, FloatDistribution, IntDistribution

import asktell
from asktell_optuna import AskTellSampler, _ranges, _records, report

from ..support import ALGORITHMS, each
from .studies import bowl, branching, learned, open_study, optimizer_of, points


@st.composite
def ranges(draw):
    log = draw(st.booleans())
    if draw(st.booleans()):
        low, step = (
            draw(st.integers(1 if log else -999, 999)),
            1 if log else draw(st.integers(1, 9)),
        )
        return IntDistribution(low, low + step * draw(st.integers(0, 2**40)), log, step)
    low = draw(st.integers(1 if log else -999, 999)) / 100
    step = None if log else draw(st.none() | st.sampled_from([0.01, 0.25]))
    return FloatDistribution(low, round(low + draw(st.integers(0, 999)) / 4, 2), log, step)


@given(ranges(), st.floats(0, 1) | st.sampled_from([0.0, 1.0]))
def test_a_position_gives_a_value_that_optuna_accepts(numeric, position):
    value = _ranges.value_at(numeric, position)
    assert numeric._contains(value) and type(value) is type(numeric.low)
    assert _ranges.value_at(numeric, _ranges.position_of(numeric, value)) == pytest.approx(value)


@given(st.sets(st.integers(0, 30)))
def test_runs_of_numbers_round_trip(numbers):
    assert _records.from_runs(json.loads(json.dumps(_records.to_runs(numbers)))) == sorted(numbers)


def widths(trial):
    width, loss = 256, 0.0
    for layer, best in enumerate([90, 80, 70]):
        width = trial.suggest_int(f"units{layer}", 4, width)
        loss += math.log2(width / best) ** 2
    return loss


@pytest.mark.parametrize("algorithm", ["auto", "pso", "de", "cmaes"])
def test_a_range_that_depends_on_a_number(algorithm):
    study = open_study(None, algorithm)
    study.optimize(widths, 70)
    assert len({repr(point) for point in points(study)}) == 70
    assert sum(p["units2"] == p["units1"] for p in points(study)) < 25
    assert study.best_value < (0.01 if algorithm == "auto" else 0.6)


def test_a_range_that_depends_on_a_choice_stays_learned_once_the_choice_is_settled():
    def objective(trial):
        solver = trial.suggest_categorical("solver", ["sgd", "adam"])
        low, high, best = {"sgd": (1e-2, 1, 0.3), "adam": (1e-6, 1e-3, 2e-5)}[solver]
        rate = trial.suggest_float("rate", low, high, log=True)
        return math.log10(rate / best) ** 2 + 3 * (solver == "sgd")

    study = open_study(None, "auto")
    study.optimize(objective, 15)
    for _ in range(30):
        study.enqueue_trial({"solver": "adam"})
    study.optimize(objective, 30)
    assert study.best_value < 1e-4
    assert {trial.state for trial in learned(study)} == {"complete"}


@pytest.mark.filterwarnings("ignore::optuna.exceptions.ExperimentalWarning")
def test_a_wrapper_that_overrides_a_value_causes_no_endless_repeats():
    def objective(trial):
        return sum((trial.suggest_int(name, 0, 12) - 3) ** 2 for name in "abc")

    sampler = optuna.samplers.PartialFixedSampler({"c": 11}, AskTellSampler(seed=0))
    study = optuna.create_study(sampler=sampler)
    study.optimize(objective, 40)
    assert study.best_value == 64 and len({repr(point) for point in points(study)}) >= 36


def test_a_branch_on_a_float_is_not_run_twice_for_its_unused_parameter():
    def objective(trial):
        gate = trial.suggest_float("gate", 0, 1, step=0.01)
        return gate + (trial.suggest_float("extra", 0, 1) if gate > 0.5 else 0)

    study = open_study(None, "auto")
    for gate in (0.9, 0.3):  # or `extra` may look like a new parameter, which calls for reruns
        study.enqueue_trial({"gate": gate})
    study.optimize(objective, 30)
    assert len({repr(point) for point in points(study)}) == 30


NOW = {
    "more options": CategoricalDistribution(["b", "a", "c", None]),
    "fewer options": CategoricalDistribution(["z", "b"]),
    "a number": FloatDistribution(1e-3, 1, log=True),
    "an integer": IntDistribution(3, 9, step=3),
}


@pytest.mark.parametrize("before", [CategoricalDistribution(["a", "b"]), FloatDistribution(0, 1)])
@pytest.mark.parametrize("now", NOW.values(), ids=NOW)
def test_a_warm_start_from_another_space_gives_way(before, now):
    old = optuna.create_study(sampler=optuna.samplers.RandomSampler(0))
    for _ in range(6):
        old.tell(trial := old.ask({"p": before}), bowl(trial))
    study = open_study(None, "auto")
    study.add_trials(old.trials)
    for _ in range(14):
        study.tell(trial := study.ask({"p": now}), bowl(trial))
    assert all(now._contains(now.to_internal_repr(point["p"])) for point in points(study)[6:])
    assert len({point["p"] for point in points(study)[6:]}) > 1 and len(learned(study)) == 20


@pytest.mark.parametrize(
    ("distribution", "best"),
    [
        (IntDistribution(0, 2**63 - 1), 2**62 * 1.5),
        (IntDistribution(1, 10**30, log=True), 1e25),
        (FloatDistribution(-1.7e308, 1.7e308), 1e308),
    ],
)
def test_huge_ranges_are_searched_whole(distribution, best):
    study = open_study(None, "auto")
    for _ in range(25):
        trial = study.ask({"n": distribution})
        ratio = trial.params["n"] / best
        study.tell(trial, abs(math.log(ratio) if distribution.log else ratio - 1))
    assert study.best_value < 0.1
    assert study.sampler.optimizer(study).best.id == study.best_trial.number


@pytest.mark.filterwarnings("ignore:Choices for a categorical")
@pytest.mark.parametrize("stored", [False, True])
def test_options_of_any_type_come_back_unchanged_after_a_snapshot(stored, tmp_path, caplog):
    options = [(64,), (64, 32), None, math.nan, "1", *([] if stored else [min, {"a": {1}}])]

    def objective(trial):
        option = trial.suggest_categorical("option", options)
        assert any(option is each for each in options)
        return bowl(trial) + (option != (64, 32))

    study = open_study(f"sqlite:///{tmp_path}/db" if stored else None, "auto")
    study.optimize(objective, 24)
    study.sampler = AskTellSampler()
    study.optimize(objective, 6)
    assert any("asktell:replica" in trial.system_attrs for trial in study.trials)
    assert study.best_value < 0.1 and "unreadable" not in caplog.text


def test_a_list_of_numbers_is_searched_by_size():
    sizes = np.random.default_rng(0).permutation(2 ** np.arange(30)).tolist()

    def objective(trial):
        return sum(abs(math.log2(trial.suggest_categorical(n, sizes)) - 21) for n in "abc")

    study = open_study(None, "auto")
    study.optimize(objective, 40)
    assert study.best_value <= 1  # 7 of 27,000 points are as good


def test_weights_for_options_keep_the_order_in_which_those_were_listed():
    study = open_study(None, "aco", heuristics={"n": [1e-9, 1, 1e-9, 1e-9, 1e-9]})
    study.optimize(lambda t: bowl(t) + 0 * t.suggest_categorical("n", [5, 1, 3, 9, 7]), 40)
    assert {point["n"] for point in points(study)[20:]} == {1}


@each(ALGORITHMS)
def test_continuous_values_stay_inside_their_bounds(algorithm):
    def objective(trial):
        return math.log(trial.suggest_float("u", 0, 1)) + math.log(
            1 - trial.suggest_float("v", 0, 1)
        )

    study = open_study(None, algorithm)
    study.enqueue_trial({"u": 1.0, "v": 0.0})
    study.optimize(objective, 45)
    assert points(study)[0] == {"u": 1.0, "v": 0.0}
    assert all(0 < value < 1 for point in points(study)[1:] for value in point.values())


@pytest.mark.parametrize("broken", [[math.nan], math.nan, [None], None, ["much"]])
def test_a_constraint_that_is_no_number_counts_as_broken(broken):
    def constraints(trial):
        return broken if trial.params["x0"] < 0.4 else [-1]

    study = open_study(None, "auto", constraints_func=constraints)
    study.enqueue_trial({"x0": 0.27})
    study.optimize(lambda trial: bowl(trial, 1), 12)
    assert study.best_params["x0"] >= 0.4
    assert optimizer_of(study).best.score == study.best_value


def test_a_trial_whose_constraints_raised_is_not_best():
    study = open_study(None, "auto", constraints_func=lambda trial: [-1 / trial.number])
    study.enqueue_trial({"x0": 0.27})
    with pytest.raises(ZeroDivisionError):
        study.optimize(lambda trial: bowl(trial, 1), 1)
    study.optimize(lambda trial: bowl(trial, 1), 2)
    assert study.best_trial.number > 0


@pytest.mark.parametrize("own", ["Traceback...", 3, ["a line"]])
def test_a_user_attribute_called_stderr_is_left_alone(own):
    def objective(trial):
        trial.set_user_attr("stderr", own)
        if trial.number % 2:
            report(trial, stderr=0.5)
        return bowl(trial)

    study = open_study(None, "auto")
    with warnings.catch_warnings(action="error"):
        study.optimize(objective, 4)
        assert [trial.stderr for trial in learned(study)] == [None, 0.5, None, 0.5]
    assert [trial.user_attrs["stderr"] for trial in study.trials[:4]] == [own] * 4


def test_report_shows_its_latest_values_and_works_on_stand_in_trials():
    for trial in (open_study(None, "auto").ask(), optuna.trial.FixedTrial({})):
        report(trial, stderr=0.5, predictions=[1, 2])
        report(trial, stderr=0.25)
        assert trial.user_attrs == {"stderr": 0.25, "predictions": [1, 2]}


@each(ALGORITHMS)
def test_the_optimizer_of_a_study_speaks_in_the_studys_terms(algorithm):
    def objective(trial):
        size = trial.suggest_categorical("size", [64, 16, 32])
        return branching(trial) + trial.suggest_int("part", 1, size) / 64

    study = open_study(None, algorithm)
    study.optimize(objective, 14)
    objective(study.ask())
    optimizer = study.sampler.optimizer(study)
    assert type(optimizer) is algorithm and [t.id for t in optimizer.pending] == [14]
    assert [trial.params for trial in optimizer.trials] == points(study)
    assert (optimizer.best.id, optimizer.best.score) == (study.best_trial.number, study.best_value)
    assert optimizer.recommend().params in points(study)
    assert len(asktell.plot.scores(optimizer)) == 7
    optimizer.ask(3)
    assert len(study.sampler.optimizer(study).trials) == 15
    pyplot.close("all")


def test_the_centre_is_not_tried_again_while_a_dependent_range_is_being_found():
    def objective(trial):
        low = {"a": 0, "b": 2, "c": 4}[trial.suggest_categorical("solver", list("abc"))]
        return trial.suggest_float("rate", low, low + 1) + bowl(trial, 1)

    for seed in range(12):
        (study := open_study(None, "auto", seed=seed)).optimize(objective, 5)
        assert len({repr(point) for point in points(study)}) == 5


def test_a_rare_branch_outdates_nothing():
    def objective(trial):
        x = trial.suggest_float("x", 0, 1)
        return (x - 0.3) ** 2 + (trial.suggest_float("y", 0, 1) if x > 0.999 else 0)

    study = open_study(None, "de")
    study.optimize(objective, 9)
    study.enqueue_trial({"x": 1.0})
    study.optimize(objective, 1)
    assert study.sampler.optimizer(study).recommend().id == study.best_trial.number
    assert {trial.state for trial in learned(study)} == {"complete"}


def test_a_range_that_is_edited_twice_is_not_taken_for_a_dependent_one():
    study = open_study(None, "auto")
    for epochs, bounds in enumerate([(0, 100), (0, 90), (20, 40)]):
        for _ in range(12):
            x = (trial := study.ask()).suggest_float("x", *bounds)
            trial.suggest_int("epochs", epochs, epochs)
            study.tell(trial, (x - 22) ** 2 + bowl(trial, 1))
    assert min(abs(point["x"] - 22) for point in points(study)[-11:]) < 0.2
    assert study.sampler.optimizer(study).space["x"] == asktell.Float(20, 40)


@pytest.mark.parametrize(
    ("algorithm", "objective"),
    [
        ("gridsearch", lambda t: t.suggest_int("b", 1, t.suggest_int("a", 1, 40))),
        ("cmaes", lambda t: t.suggest_float("x", 0, 1) + t.suggest_float("y", 0, 1)),
    ],
    ids=["dependent range", "corner"],
)
def test_a_long_study_has_no_hidden_repeats(algorithm, objective):
    study = open_study(None, algorithm)
    study.optimize(objective, 400)
    assert len({repr(point) for point in points(study)}) == 400
