"""What every registered algorithm promises."""

import copy
import json
import math
import pickle
import threading
import warnings

import numpy as np
import pytest

import asktell
from asktell import Choice, Float, Int

from ..support import (
    ALGORITHMS,
    LEARNERS,
    MIXED,
    MODEL_BASED,
    MULTI,
    POPULATIONS,
    box,
    drive,
    each,
    mixed_loss,
    python,
    sphere,
)

pytestmark = pytest.mark.filterwarnings("error")


def through_json(optimizer):
    return asktell.from_state(json.loads(json.dumps(optimizer.state_dict(), allow_nan=False)))


def distinct(points):
    return len({repr(point) for point in points})


@each(ALGORITHMS)
@pytest.mark.parametrize("space", [MIXED, box(3)], ids=["mixed", "floats"])
def test_reloading_before_every_step_changes_nothing(algorithm, space):
    objective = mixed_loss if space is MIXED else sphere
    unbroken, broken = (algorithm(space, budget=30, seed=1) for _ in range(2))
    for _ in range(45):
        broken = through_json(broken)
        assert drive(broken, objective, 1, in_flight=3) == drive(
            unbroken, objective, 1, in_flight=3
        )
    assert broken.state_dict() == unbroken.state_dict()


def test_resume_in_another_process_with_trials_pending(tmp_path):
    expected = []
    for index, algorithm in enumerate(ALGORITHMS):
        optimizer = algorithm(MIXED, budget=60)
        drive(optimizer, mixed_loss, 23, in_flight=4)
        optimizer.save(tmp_path / f"{index:02}.json")
        expected.append(drive(optimizer, mixed_loss, 20, in_flight=4))
    code = """
import json, pathlib, sys, asktell
from tests.support import drive, mixed_loss
paths = sorted(pathlib.Path(sys.argv[1]).iterdir())
print(json.dumps([drive(asktell.load(path), mixed_loss, 20, in_flight=4) for path in paths]))
"""
    assert json.loads(python(code, tmp_path)) == expected


@each(ALGORITHMS)
@pytest.mark.parametrize("trials", [0, 7])
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda o: pickle.loads(pickle.dumps(o))])
def test_copies_continue_alike_and_share_nothing(algorithm, trials, clone):
    original = algorithm(MIXED)
    drive(original, mixed_loss, trials, in_flight=2)
    twin = clone(original)
    before = twin.state_dict()
    future = drive(original, mixed_loss, 15)
    assert twin.state_dict() == before
    assert drive(twin, mixed_loss, 15) == future


@each(ALGORITHMS)
def test_looking_does_not_change_the_future(algorithm):
    watched, unwatched = (algorithm(MIXED, seed=0) for _ in range(2))
    for _ in range(25):
        assert drive(watched, mixed_loss, 1, 2) == drive(unwatched, mixed_loss, 1, 2)
        watched.recommend(), watched.stop_reason, watched.pareto_front, watched.to_columns()
        getattr(watched, "compactness", None)


@each(ALGORITHMS)
def test_long_runs_save_and_resume(algorithm):
    optimizer, rng = algorithm(box(3), seed=0), np.random.default_rng(0)
    if algorithm in MODEL_BASED:
        for row in rng.random((1500, 3)):
            optimizer.add(params := dict(zip(optimizer.space, row, strict=True)), sphere(params))
    drive(optimizer, sphere, 5 if algorithm in MODEL_BASED else 1500)
    assert drive(through_json(optimizer), sphere, 8) == drive(optimizer, sphere, 8)


@each(ALGORITHMS)
def test_rejected_calls_change_nothing(algorithm):
    optimizer = algorithm(MIXED, seed=0)
    drive(optimizer, mixed_loss, 8)
    trial, stranger = optimizer.ask(), asktell.RandomSearch(MIXED, seed=9).ask(9)[-1]
    good, before = trial.params, optimizer.state_dict()
    for call, kind, words in [
        (lambda: optimizer.tell(99, 1.0), KeyError, "trial 99"),
        (lambda: optimizer.tell(-1, 1.0), ValueError, "trial -1"),
        (lambda: optimizer.tell(0, 1.0), ValueError, "trial 0 is already complete"),
        (lambda: optimizer.tell(stranger, 1.0), ValueError, "another optimizer"),
        (lambda: optimizer.tell(trial, "0.5"), TypeError, "trial 8"),
        (lambda: optimizer.tell(trial, None), TypeError, "trial 8"),
        (lambda: optimizer.tell(trial, [1, 2]), TypeError, "trial 8"),
        (lambda: optimizer.tell(trial, 1.0, stderr=-1), ValueError, "stderr"),
        (lambda: optimizer.tell(trial, 1.0, constraints="no"), TypeError, "constraints"),
        (lambda: optimizer.tell(trial, 1.0, params=good | {"depth": 99}), ValueError, "depth"),
        (lambda: optimizer.tell_array([8, 3], [1.0, 2.0]), ValueError, "trial 3"),
        (lambda: optimizer.tell_array([8, 8], [1.0, 2.0]), ValueError, "twice"),
        (lambda: optimizer.tell_array([8], [1.0, 2.0]), ValueError, "shape"),
        (lambda: optimizer.cancel(2), ValueError, "trial 2"),
        (lambda: optimizer.fail(2.5), ValueError, "2.5"),
        (lambda: optimizer.add(good | {"kind": "z"}, 1.0), ValueError, "kind"),
        (lambda: optimizer.add({"rate": 0.1}, 1.0), ValueError, "'depth' is missing"),
        (lambda: optimizer.add(good, "x"), TypeError, "score"),
        (lambda: optimizer.enqueue({"rat": 0.1}), ValueError, "rat"),
        (lambda: optimizer.enqueue({"kind": "a", "drop": 0.1}), ValueError, "drop"),
        (lambda: optimizer.ask(-1), ValueError, "n must"),
        (lambda: optimizer.ask_array(10**12), ValueError, "at most"),
    ]:
        with pytest.raises(kind, match=words) as caught:
            call()
        assert isinstance(caught.value, asktell.AskTellError)
        assert optimizer.state_dict() == before
    optimizer.tell(np.int64(trial.id), np.array(-0.5, dtype=np.float32), stderr=np.float32(0.25))
    assert (optimizer.best.score, optimizer.best.stderr) == (-0.5, 0.25)


@each(ALGORITHMS)
def test_bad_options_are_named(algorithm):
    for options in ({"direction": "max"}, {"budget": 0}, {"seed": -1}, {"budgt": 5}):
        with pytest.raises(asktell.AskTellError, match=next(iter(options))):
            algorithm(MIXED, **options)


@each(ALGORITHMS)
def test_no_repeats_while_unseen_points_remain(algorithm):
    optimizer = algorithm({"n": Int(1, 100, log=True)}, seed=0)
    asked = drive(optimizer, lambda p: abs(p["n"] - 30), 100, in_flight=2)
    assert sorted(p["n"] for p in asked) == list(range(1, 101))
    assert optimizer.stop_reason == "exhausted"
    assert 1 <= optimizer.ask().params["n"] <= 100


@each(ALGORITHMS)
def test_a_conditional_space_is_exhausted_exactly(algorithm):
    space = {
        "k": Choice(["a", "b", "c"]),
        "n": Int(1, 4, when={"k": "b"}),
        "m": Int(0, 1, when={"n": [2, 3]}),
    }
    optimizer = algorithm(space, seed=0)
    asktell.optimize(lambda p: p.get("n", 3), optimizer)
    assert len(optimizer.trials) == distinct(t.params for t in optimizer.trials) == 2 + 2 + 2 * 2


@each([a for a in ALGORITHMS if a is not asktell.GridSearch])
def test_allow_repeats_lifts_the_rule(algorithm):
    optimizer = algorithm({"n": Int(1, 40)}, seed=0, allow_repeats=True)
    assert distinct(drive(optimizer, lambda p: abs(p["n"] - 30), 40)) < 40


@each(ALGORITHMS)
@pytest.mark.parametrize("told", [0, 10])
def test_asks_never_wait_and_stay_apart(algorithm, told):
    optimizer = algorithm(box(3), seed=0)
    drive(optimizer, sphere, told)
    points = np.array([list(trial.params.values()) for trial in optimizer.ask(40)])
    gaps = np.linalg.norm(points[:, None] - points, axis=2) + np.eye(40)
    assert gaps.min() > 1e-5
    assert optimizer.stop_reason is None


@each(LEARNERS)
def test_one_trial_that_never_ends_stalls_nothing(algorithm):
    optimizer, trials = (
        algorithm(box(2), budget=200, seed=0),
        40 if algorithm in MODEL_BASED else 200,
    )
    optimizer.ask()
    for _ in range(trials):
        trial = optimizer.ask()
        optimizer.tell(trial, sphere(trial.params))
    assert optimizer.best.score < 3e-4


@each(ALGORITHMS)
def test_an_optimum_in_a_corner_uses_the_whole_budget(algorithm):
    space = {"a": Float(0.0001, 0.2, log=True), "b": Float(0.0001, 0.2, log=True)}
    optimizer = asktell.optimize(
        lambda p: math.log(p["a"] / p["b"]), algorithm(space, budget=100, seed=0)
    )
    assert distinct(trial.params for trial in optimizer.trials) == 100
    assert optimizer.stop_reason in ("budget", "exhausted")
    assert all(0.0001 <= value <= 0.2 for t in optimizer.trials for value in t.params.values())


@each(ALGORITHMS)
def test_a_point_added_twice_counts_twice(algorithm):
    optimizer = algorithm(box(2), seed=0)
    for score in (1.0, 1.1):
        optimizer.add({"x0": 0.5, "x1": 0.5}, score)
    drive(optimizer, lambda p: 2 + sphere(p), 15)
    assert [trial.score for trial in optimizer.trials[:2]] == [1.0, 1.1]
    assert optimizer.best.id == 0


@each(ALGORITHMS)
def test_runs_are_independent_of_each_other_and_the_global_generator(algorithm):
    def reseeding(params):
        np.random.seed(5)  # noqa: NPY002
        return mixed_loss(params)

    solo = drive(algorithm(MIXED, seed=0), mixed_loss, 15)
    pair = [algorithm(MIXED, seed=0) for _ in range(2)]
    for expected in solo:
        assert [drive(optimizer, reseeding, 1) for optimizer in pair] == [[expected]] * 2
    drive(pair[0], mixed_loss, 5)
    assert np.random.random() == np.random.RandomState(5).random()  # noqa: NPY002


@each(ALGORITHMS)
def test_non_finite_scores_fail_their_trial_only(algorithm):
    optimizer = algorithm(MIXED, seed=0)
    for score in [math.inf] * 30 + [math.nan, -math.inf]:
        optimizer.tell(optimizer.ask(), score)
    assert optimizer.best is optimizer.recommend() is None
    assert {trial.state for trial in optimizer.trials} == {"failed"}
    for score in [1e308, -1e308, 1e-320, 0.0, math.nan, 5.0] * 4:
        optimizer.tell(optimizer.ask(), score)
    drive(through_json(optimizer), mixed_loss, 10)
    assert optimizer.best.score == -1e308


@each(ALGORITHMS)
def test_extreme_ranges_and_constraints(algorithm):
    space = {"a": Float(-1e300, 1e300), "b": Float(1e-300, 1e300, log=True), "n": Int(0, 2**53)}

    def objective(p):
        return asktell.Result(abs(p["a"]), constraints=[math.inf if p["b"] > 1 else -math.inf])

    assert asktell.optimize(objective, algorithm(space, seed=0), 40).best.params["b"] <= 1


@each(ALGORITHMS)
def test_flat_scores_do_not_end_the_search(algorithm):
    assert distinct(drive(algorithm(MIXED, seed=0), lambda p: 0.0, 60)) == 60


@each(ALGORITHMS)
def test_a_space_with_nothing_free(algorithm):
    optimizer = algorithm({"a": Float(2, 2), "b": Int(3, 3), "c": "text"}, seed=0)
    assert drive(optimizer, lambda p: 1.0, 3) == [{"a": 2.0, "b": 3, "c": "text"}] * 3
    assert through_json(optimizer).stop_reason == "exhausted"
    assert optimizer.recommend().id == 0
    assert algorithm({}).ask().params == {}


@each(POPULATIONS)
@pytest.mark.parametrize("restart", [True, False])
def test_two_thousand_generations_stay_in_range(algorithm, restart):
    optimizer = algorithm(box(2, -3, 3), population=6, restart=restart, seed=0)
    for _ in range(2000):
        ids, x = optimizer.ask_array(6)
        assert (np.abs(x) <= 3).all()
        optimizer.tell_array(ids, np.square(x - 1).sum(axis=1))
    assert optimizer.best.score < 1e-4


@each(POPULATIONS)
def test_compactness_is_the_coefficient_of_variation_and_can_stop_a_run(algorithm):
    optimizer = algorithm(box(2, 1, 3), population=12, budget=3000, min_compactness=1e-3, seed=0)
    assert optimizer.compactness is None
    asktell.optimize(lambda p: sum((v - 2.2) ** 2 for v in p.values()), optimizer)
    members = optimizer.population
    expected = np.mean(members.std(axis=0, ddof=1) / members.mean(axis=0))
    assert optimizer.stop_reason == "compactness"
    assert optimizer.compactness == pytest.approx(expected) and expected < 1e-3


@each(ALGORITHMS)
def test_options_are_kept_by_index(algorithm):
    options = [1, 1.0, True, [200, 300], [300, 400], (200, 300), None]
    optimizer = through_json(algorithm({"c": Choice(options)}, seed=0))
    asked = drive(optimizer, lambda p: len(repr(p)), 7)
    assert sorted(repr(p["c"]) for p in asked) == sorted(map(repr, options))


@each(ALGORITHMS)
def test_huge_grids_are_not_listed(algorithm):
    optimizer = algorithm({f"x{i}": Float(-30, 30, step=0.001) for i in range(10)}, seed=0)
    asked = drive(optimizer, sphere, 15)
    assert all(value == round(value, 3) for params in asked for value in params.values())
    assert optimizer.stop_reason is None


@each(ALGORITHMS)
def test_the_array_path_gives_the_same_trials(algorithm):
    arrays, objects = (algorithm(MIXED, seed=0) for _ in range(2))
    for _ in range(4):
        (ids, x), trials = arrays.ask_array(7), objects.ask(7)
        for row, p in zip(x, (trial.params for trial in trials), strict=True):
            expected = [
                p["rate"],
                p["depth"],
                "abc".index(p["kind"]),
                p.get("drop", np.nan),
                p["share"],
                0,
            ]
            np.testing.assert_array_equal(row, expected)
        arrays.tell_array(ids, [mixed_loss(trial.params) for trial in trials])
        for trial in trials:
            objects.tell(trial, mixed_loss(trial.params))
    assert arrays.trials == objects.trials and arrays.best == objects.best


@each(ALGORITHMS)
def test_maximizing_mirrors_minimizing(algorithm):
    up = algorithm(MIXED, direction="maximize", seed=0)
    assert drive(up, lambda p: -mixed_loss(p), 30) == drive(
        algorithm(MIXED, seed=0), mixed_loss, 30
    )
    assert up.best.score == max(trial.score for trial in up.trials)


@each(ALGORITHMS)
def test_enqueued_points_come_next(algorithm):
    optimizer = algorithm(MIXED, seed=0)
    whole = {"rate": 0.0123, "depth": 3, "kind": "a", "share": 0.35, "fixed": 7}
    for params in (whole, {"drop": 0.25}, {"drop": 0.25}):
        optimizer.enqueue(params)
    first, second, third = drive(through_json(optimizer), mixed_loss, 3)
    assert first == whole
    assert second["drop"] == third["drop"] == 0.25 and second != third


@each(ALGORITHMS)
def test_threads_lose_and_repeat_nothing(algorithm, capsys):
    optimizer = algorithm(MIXED, seed=0)

    def work():
        for _ in range(10):
            trial = optimizer.ask()
            optimizer.tell(trial, mixed_loss(trial.params))
            optimizer.state_dict()

    threads = [threading.Thread(target=work) for _ in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert [t.score for t in optimizer.trials] == [mixed_loss(t.params) for t in optimizer.trials]
    assert distinct(trial.params for trial in optimizer.trials) == 40
    assert capsys.readouterr() == ("", "")


def median_best(algorithm, space, objective, trials, seeds=7, **options):
    runs = (algorithm(space, budget=trials, seed=seed, **options) for seed in range(seeds))
    return np.median([asktell.optimize(objective, run).best.score for run in runs])


@each(LEARNERS)
@pytest.mark.parametrize("space", [MIXED, box(5)], ids=["mixed", "floats"])
def test_beats_random_search(algorithm, space):
    objective, trials = (
        mixed_loss if space is MIXED else sphere,
        40 if algorithm in MODEL_BASED else 200,
    )
    ours = median_best(algorithm, space, objective, trials)
    assert ours < 0.5 * median_best(asktell.RandomSearch, space, objective, trials)


@each(LEARNERS)
def test_unordered_choices_are_learned(algorithm):
    penalties = np.random.default_rng(0).permuted(np.tile(np.arange(6), (6, 1)), axis=1)
    space = {f"c{i}": Choice(range(6)) for i in range(6)}

    def objective(p):
        return sum(penalties[i, p[f"c{i}"]] for i in range(6))

    trials = 60 if algorithm in MODEL_BASED else 300
    ours = median_best(algorithm, space, objective, trials, seeds=5)
    assert ours <= 0.5 * median_best(asktell.RandomSearch, space, objective, trials)


@each(LEARNERS)
def test_added_results_guide_the_search(algorithm):
    def mean_of_next(warm):
        optimizer = algorithm(box(4), budget=100, seed=0)
        for trial in asktell.RandomSearch(box(4), seed=1).ask(200 if warm else 0):
            optimizer.add(trial.params, sphere(trial.params))
        return np.median([sphere(params) for params in drive(optimizer, sphere, 6)])

    assert mean_of_next(warm=True) < 0.6 * mean_of_next(warm=False)


@each(LEARNERS)
def test_the_search_leaves_a_region_that_fails(algorithm):
    optimizer, trials = (
        algorithm(box(3), budget=200, seed=0),
        50 if algorithm in MODEL_BASED else 200,
    )
    drive(optimizer, lambda p: math.nan if p["x0"] > 0.45 else sphere(p), trials)
    assert np.mean([t.state == "failed" for t in optimizer.trials[trials // 2 :]]) < 0.3


@each(LEARNERS)
def test_constraints_steer_the_search_and_best_is_feasible(algorithm):
    def objective(p):
        return asktell.Result(p["x0"] ** 2 + p["x1"] ** 2, constraints=[1.2 - p["x0"] - p["x1"]])

    trials = 30 if algorithm in MODEL_BASED else 400
    assert 0.72 <= median_best(algorithm, box(2), objective, trials, seeds=3) < 0.745


@each(ALGORITHMS)
def test_several_objectives_work_or_are_refused_with_advice(algorithm):
    if algorithm not in MULTI:
        with pytest.raises(ValueError, match=r"one objective.*BayesOpt, DE, GA"):
            algorithm(box(2), direction=["minimize", "maximize"])
        return
    trials = 40 if algorithm in MODEL_BASED else 600
    optimizer = algorithm(box(3), direction=["minimize", "maximize"], budget=trials, seed=0)
    drive(optimizer, lambda p: (p["x0"], p["x0"] ** 0.5 - p["x1"] - p["x2"]), trials, in_flight=2)
    scores = [t.score for t in optimizer.trials if t.score]
    front = [s for s in scores if not any(o != s and o[0] <= s[0] and o[1] >= s[1] for o in scores)]
    assert sorted(t.score for t in through_json(optimizer).pareto_front) == sorted(front)
    if algorithm in LEARNERS:
        x, y = np.transpose(front)
        assert np.median(np.sqrt(x) - y) < 0.02 and np.ptp(x) > 0.8 and len(x) >= 10


@each(ALGORITHMS)
def test_extras_that_cannot_be_used_are_ignored(algorithm):
    plain, told = (algorithm(MIXED, seed=0) for _ in range(2))
    with warnings.catch_warnings(action="ignore"):
        asktell.optimize(lambda p: asktell.Result(mixed_loss(p), predictions=[1, 2]), told, 12)
    assert [trial.params for trial in told.trials] == drive(plain, mixed_loss, 12)
