"""Lengths and best steps, and trials that recover from an error."""

import math
import pickle
from pathlib import Path
from tempfile import TemporaryDirectory
from types import SimpleNamespace

import pytest
from ray import tune

import asktell
from asktell_ray import AskTellScheduler, AskTellSearcher

from .test_ray import run, searcher_for, states

SPACE = {"x": tune.uniform(0, 1)}


def result(step, loss, **more):
    return {"loss": loss, "training_iteration": step} | more


def feed(searcher, trial_id, results):
    """Make the calls that Tune makes. Returns the iteration at which the trial was ended."""
    scheduler, controller = AskTellScheduler(searcher), SimpleNamespace(search_alg=searcher)
    for each in results:
        if (
            scheduler.on_trial_result(controller, SimpleNamespace(trial_id=trial_id), each)
            == "STOP"
        ):
            searcher.on_trial_complete(trial_id, each | {"done": True})
            return each["training_iteration"]
        searcher.on_trial_result(trial_id, each)


def curve(losses, first=1):
    return [result(step, loss) for step, loss in enumerate(losses, first)]


def restored(searcher, tmp_path, space=SPACE, **options):
    searcher.save(str(tmp_path / "state"))
    (new := searcher_for(space=space, **options)).restore(str(tmp_path / "state"))
    return new


def advise_by(monkeypatch, rule):
    """What is recorded must be right whenever the advice comes."""
    monkeypatch.setattr(
        asktell.Optimizer, "should_stop", lambda self, own_id: rule(self.trials[own_id])
    )


@pytest.mark.parametrize("max_steps", [10, None])
@pytest.mark.parametrize("first", [1, 2, 3])
def test_a_trial_stopped_as_it_recovers_is_pruned(first, max_steps, monkeypatch):
    searcher = searcher_for(space=SPACE, max_steps=max_steps)
    searcher.suggest("a")
    assert feed(searcher, "a", curve([9, 8, 7])) is None
    advise_by(monkeypatch, lambda trial: True)
    assert feed(searcher, "a", curve([9, 8, 7, 6, 5][first - 1 :], first)) == 3
    assert states(searcher) == ["pruned"]


def test_a_recovered_trial_is_not_judged_by_a_score_that_it_has_bettered(monkeypatch):
    searcher = searcher_for(space=SPACE, max_steps=5)
    searcher.suggest("a")
    feed(searcher, "a", curve([9, 8, 7]))
    advise_by(monkeypatch, lambda trial: min(trial.reports.values()) > 1)
    assert feed(searcher, "a", curve([0.3, 0.2, 0.1], 3)) == 5
    assert states(searcher) == ["complete"]


@pytest.mark.parametrize(
    ("change", "state"),
    [({}, "complete"), ({"time_total_s": 3.1}, "pruned"), ({"cost": 4}, "pruned")],
)
def test_another_scheduler_stops_a_recovered_trial(change, state, tmp_path):
    """Only a function that returns ends with the very same result once more."""
    searcher, last = searcher_for(space=SPACE, max_steps=10), result(3, 7, time_total_s=3, cost=3)
    searcher.suggest("a")
    searcher.on_trial_result("a", last)
    searcher = restored(searcher, tmp_path)
    searcher.on_trial_complete("a", last | change | {"done": True})
    assert states(searcher) == [state]


def test_each_trial_ends_at_its_own_length(tmp_path):
    space = {"train": {"epochs": tune.randint(2, 5)}, "batch": tune.choice([8, 2, 4]), "rows": 16}
    searcher = searcher_for(space=space, max_steps="`train/epochs` * rows // batch")
    lengths = []
    for number in range(6):
        config = searcher.suggest(str(number))
        lengths.append(config["train"]["epochs"] * 16 // config["batch"])
        leading = curve([100 / (step + 1) - 1000 * number for step in range(99)])
        with pytest.MonkeyPatch.context() as patch:
            advise_by(patch, lambda trial: False)
            assert feed(searcher, str(number), leading) == lengths[-1]
        searcher = pickle.loads(pickle.dumps(restored(searcher, tmp_path, space)))
    trials = searcher.optimizer.trials
    assert [(t.state, t.max_steps, t.step) for t in trials] == [("complete", n, n) for n in lengths]


def test_a_length_that_names_nothing_is_refused():
    with pytest.raises(asktell.AskTellError, match="epochs"):
        searcher_for(space=SPACE, max_steps="epochs")


@pytest.mark.parametrize(
    ("ending", "best"),
    [(result(3, 2), (1, 1, 2)), (result(3, math.nan), (1, 1, 2)), (None, (0, 4, 3))],
    ids=["stopped", "diverged", "raised"],
)
def test_the_best_step(ending, best, tmp_path):
    searcher = searcher_for(space=SPACE, max_steps=4, best_step=True)
    searcher.suggest("a")
    feed(searcher, "a", curve([6, 5, 4, 7]))
    searcher.suggest("b")
    for each in curve([3, 1]):
        searcher.on_trial_result("b", each)
    searcher.on_trial_complete("b", ending, error=ending is None)
    found = restored(searcher, tmp_path).optimizer.best
    assert (found.id, found.score, found.step) == best


@pytest.mark.parametrize("rerun", ["a", "new"])
def test_a_rerun_keeps_its_best_step(rerun, tmp_path):
    searcher = searcher_for(space=SPACE, max_steps=4, best_step=True)
    config = searcher.suggest("a")
    results = [each | {"config": config} for each in curve([3, 1, 2, 5])]
    feed(searcher, "a", results[:2])
    searcher.on_trial_complete("a", error=True)
    feed(searcher, rerun, results[2 if rerun == "a" else 0 : 3])
    searcher = restored(searcher, tmp_path)
    assert feed(searcher, rerun, results[3:]) == 4
    best = searcher.optimizer.best
    assert (best.state, best.step, best.reports) == ("complete", 2, {1: 3, 2: 1, 3: 2, 4: 5})


def test_a_point_that_is_asked_again_is_a_new_trial():
    searcher = searcher_for(space=SPACE, max_steps=4)
    config = searcher.suggest("a")
    searcher.on_trial_complete("a", result(1, 9))
    searcher._optimizer.enqueue(config)
    assert searcher.suggest("b") == config and feed(searcher, "b", curve([9, 8, 7, 6])) == 4
    assert states(searcher) == ["pruned", "complete"]


def test_the_search_ends_at_num_samples_however_its_space_changes(tmp_path):
    searcher = searcher_for(space=SPACE)
    assert searcher._optimizer.budget == 50
    for high, left in [(2, 45), (3, 40)]:
        run(searcher, range(left, left + 5), lambda config: config["x"])
        searcher.save(str(tmp_path / "state"))
        searcher = AskTellSearcher("randomsearch", {"x": tune.uniform(0, high)}, mode="min")
        searcher.restore(str(tmp_path / "state"))
        assert searcher._optimizer.budget - len(searcher._optimizer.trials) == left


def test_real_trials_recover_and_keep_their_last_checkpoints(local_ray, tmp_path):
    def train(config):
        first = 1
        if checkpoint := tune.get_checkpoint():
            first += int(Path(checkpoint.path, "epoch").read_text())
        for epoch in range(first, 99):
            # The second trial diverges, and its worker fails once on the way.
            loss = (
                [3, 1, 2, 2][epoch - 1] if config["epochs"] == 4 else math.nan if epoch > 2 else 9
            )
            if config["epochs"] == 20 and epoch == 2 and not checkpoint:
                tune.report({"loss": loss})
                raise RuntimeError("the worker fails")
            with TemporaryDirectory() as folder:
                Path(folder, "epoch").write_text(str(epoch))
                tune.report({"loss": loss}, checkpoint=tune.Checkpoint.from_directory(folder))

    class Steps(tune.Trainable):
        def step(self):
            return {"loss": 1.0}

        def save_checkpoint(self, folder):
            Path(folder, "epoch").write_text(str(self.iteration))

    def fit(trainable, lengths, **options):
        points = [{"epochs": length} for length in lengths]
        searcher = AskTellSearcher(max_steps="epochs", best_step=True, points_to_evaluate=points)
        settings = tune.TuneConfig(
            search_alg=searcher,
            scheduler=AskTellScheduler(searcher),
            metric="loss",
            mode="min",
            num_samples=len(points),
        )
        run_config = tune.RunConfig(storage_path=str(tmp_path), verbose=0, **options)
        space = {"epochs": tune.randint(1, 21)}
        tuner = tune.Tuner(
            trainable, param_space=space, tune_config=settings, run_config=run_config
        )
        return tuner.fit(), searcher.optimizer

    def epoch_of(checkpoint):
        return int(Path(checkpoint.path, "epoch").read_text())

    results, optimizer = fit(train, [4, 20], failure_config=tune.FailureConfig(max_failures=1))
    assert [trial.state for trial in optimizer.trials] == ["complete", "pruned"]
    best = results.get_best_result(scope="all")
    assert (optimizer.budget, results.num_errors, epoch_of(best.checkpoint)) == (2, 0, 4)
    assert epoch_of(best.get_best_checkpoint("loss", "min")) == optimizer.best.step == 2
    results, _ = fit(Steps, [3], checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=True))
    assert epoch_of(results.get_best_result().checkpoint) == 3


@pytest.mark.parametrize("is_ours", [True, False])
def test_only_under_our_scheduler_is_a_stopped_point_asked_again(is_ours, tmp_path):
    searcher = searcher_for(space=SPACE, max_steps=8, budget=5)
    for name in "ab":
        searcher.suggest(name)
        results = curve(range(20, 12, -1))
        if is_ours:
            feed(searcher, name, results)
        else:
            for each in results:
                searcher.on_trial_result(name, each)
            searcher.on_trial_complete(name, results[-1])
    leader = searcher.suggest("c")
    searcher.on_trial_result("c", result(1, 5))
    searcher.on_trial_complete("c", result(2, 4))
    searcher = restored(searcher, tmp_path, max_steps=8, budget=5)
    assert (searcher.suggest("d") == leader) == is_ours
