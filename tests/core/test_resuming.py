"""What the caller has set before resuming is kept, or the difference is named."""

import pytest

import asktell
from asktell import Choice, Float, Space, optimize

from ..support import ALGORITHMS, box, each, sphere

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.json"


def search(**options):
    return asktell.RandomSearch(box(2), **{"seed": 0} | options)


@each(ALGORITHMS)
def test_a_larger_budget_extends_the_run(algorithm, path):
    first = optimize(sphere, algorithm(box(2), budget=9, seed=0), checkpoint=path)
    longer = optimize(sphere, algorithm(box(2), budget=40, seed=0), checkpoint=path)
    assert longer.trials[:9] == first.trials[:] and len(longer.trials) == 40
    assert len({tuple(trial.params.values()) for trial in longer.trials}) == 40
    assert asktell.load(path).budget == longer.budget == 40 and longer.stop_reason


def test_a_bare_space_grows_its_budget_and_never_shrinks_it(path):
    for n_trials, expected in [(3, 3), (6, 6), (4, 6)]:
        optimizer = optimize(sphere, box(2), n_trials, checkpoint=path)
        assert len(optimizer.trials) == optimizer.budget == expected


def test_a_new_target_or_cost_budget_holds(path):
    def objective(params):
        return asktell.Result(sphere(params), cost=1)

    assert len(optimize(objective, search(cost_budget=3), checkpoint=path).trials) == 3
    assert len(optimize(objective, search(cost_budget=5), checkpoint=path).trials) == 5
    further = search(target=0.001, cost_budget=10**6)
    assert optimize(objective, further, checkpoint=path).best.score <= 0.001


def test_a_limit_that_is_left_out_stays_and_is_named(path):
    optimize(sphere, search(target=-1), 2, checkpoint=path)
    with pytest.warns(UserWarning, match=r"target \(-1.0, not None\)"):
        optimize(sphere, search(), 3, checkpoint=path)
    assert asktell.load(path).state_dict()["settings"]["target"] == -1


def test_shared_resumes_with_its_start_and_added_predictions_are_kept(path):
    asktell.BayesOpt(box(1), targets=[0, 0], budget=3).save(path)
    start = asktell.BayesOpt(box(1), targets=[0, 0], budget=30)
    start.add({"x0": 0.1}, 2.0, predictions=[7, 8])
    for _ in range(2):
        with asktell.shared(path, start=start) as optimizer:
            optimizer.ask()
    stored = asktell.load(path)
    assert (stored.budget, len(stored.trials), len(start.trials)) == (30, 3, 1)
    assert stored._strategy.state.residuals[0].tolist() == [7, 8]


def test_metadata_is_merged_and_a_contradiction_is_named(path):
    def run(**metadata):
        optimizer = search()
        optimizer.metadata.update(metadata)
        return optimize(sphere, optimizer, 2, checkpoint=path)

    run(data="north")
    assert run(owner="lab").metadata == asktell.load(path).metadata
    with pytest.warns(UserWarning, match=r"'data' \('north', not 'south'\)"):
        assert run(data="south").metadata == {"data": "north", "owner": "lab"}


def test_the_same_optimizer_may_change_its_mind(path):
    optimizer = optimize(sphere, search(), 3, checkpoint=path)
    optimizer.metadata["stage"] = 1
    optimize(sphere, optimizer, 3, checkpoint=path)
    optimizer.metadata["stage"] = 2
    optimizer.enqueue(best := optimizer.best.params)
    optimize(sphere, optimizer, 4, checkpoint=path)
    assert asktell.load(path).metadata == {"stage": 2} and optimizer.trials[3].params == best


def test_points_and_results_of_a_restarted_script_count_once(path):
    def run(n_trials, enqueued, added):
        optimizer = search()
        for x0 in added:
            optimizer.add({"x0": x0, "x1": 0}, x0, stderr=0.5)
        for x0 in enqueued:
            optimizer.enqueue({"x0": x0})
        return [
            t.params["x0"] for t in optimize(sphere, optimizer, n_trials, checkpoint=path).trials
        ]

    assert run(1, [0.1, 0.2], [0.9]) == [0.9, 0.1]
    assert run(4, [0.1, 0.2, 0.3, 0.1], [0.9, 0.8]) == [0.9, 0.1, 0.8, 0.2, 0.3, 0.1]
    again = run(5, [0.1, 0.2, 0.3, 0.1], [0.9, 0.8])
    assert len(again) == 7 and again[6] not in again[:6]
    assert asktell.load(path).trials[2].stderr == 0.5


def test_the_same_point_added_with_another_score_is_refused(path):
    first, second = search(), search()
    first.add({"x0": 0, "x1": 0}, 1.0), second.add({"x0": 0, "x1": 0}, 2.0)
    optimize(sphere, first, 2, checkpoint=path)
    with pytest.raises(asktell.AskTellError, match=r"score 1\.0, not 2\.0"):
        optimize(sphere, second, 2, checkpoint=path)


def test_an_optimizer_that_has_gone_on_replaces_the_file(path):
    optimizer = optimize(sphere, optimize(sphere, search(), 2, checkpoint=path), 2)
    optimize(sphere, optimizer, 5, checkpoint=path)
    assert asktell.load(path).trials == optimize(sphere, search(), 5).trials


def test_other_settings_studies_and_pending_trials_are_named(path):
    earlier = optimize(sphere, search(), 3, checkpoint=path)
    with pytest.warns(UserWarning, match=r"seed \(0, not 1\), related"):
        optimize(sphere, search(seed=1, related=[earlier]), 3, checkpoint=path)
    (asked := search()).ask(5)
    with pytest.warns(UserWarning, match=r"pending trials \[3, 4\]"):
        optimize(sphere, asked, 3, checkpoint=path)


@pytest.mark.parametrize(
    ("space", "words"),
    [
        (box(2) | {"x1": Float(1, 2)}, "its 'x1' is .*high=1.0.* not .*high=2.0.*with_space"),
        (box(1), "it also has 'x1'"),
        (box(2) | {"kind": Choice(["a", "b"])}, "it lacks 'kind'"),
        (dict(reversed(box(2).items())), r"order \['x0', 'x1'\]"),
        (Space(box(2), require="x0 < x1"), "requires.*x0 < x1"),
    ],
)
def test_another_space_is_refused_by_name(path, space, words):
    optimize(sphere, search(), 1, checkpoint=path)
    with pytest.raises(asktell.AskTellError, match=words):
        optimize(sphere, asktell.RandomSearch(space), 1, checkpoint=path)
