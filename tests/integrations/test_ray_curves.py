"""Results as steps, under Tune's schedulers and ours."""

import os
import signal
import subprocess
import sys
from types import SimpleNamespace

import pytest
from ray import tune
from ray.tune.search import BasicVariantGenerator, ConcurrencyLimiter, Repeater, SearchGenerator

import asktell
from asktell_ray import AskTellScheduler, AskTellSearcher

from ..curves import STEPS, decaying, train
from ..support import ROOT, box
from .test_ray import searcher_for, states

SPACE = {"x0": tune.uniform(0, 1), "x1": tune.uniform(0, 1)}


def result_at(config, step, **more):
    return {"loss": decaying(config, step), "training_iteration": step, "time_total_s": step} | more


def scheduled(searcher, trial_id):
    """Make the calls that Tune makes, in its order."""
    scheduler, config = AskTellScheduler(searcher), searcher.suggest(trial_id)
    controller = SimpleNamespace(search_alg=SearchGenerator(ConcurrencyLimiter(searcher, 1)))
    for step in range(1, 10 * STEPS):
        result = result_at(config, step)
        if (
            scheduler.on_trial_result(controller, SimpleNamespace(trial_id=trial_id), result)
            == "STOP"
        ):
            searcher.on_trial_complete(trial_id, result)
            return step
        searcher.on_trial_result(trial_id, result)


def test_the_scheduler_stops_what_the_manual_loop_would():
    searcher = searcher_for(space=SPACE, max_steps=STEPS)
    manual = asktell.RandomSearch(box(2), max_steps=STEPS, budget=50, seed=0)
    steps = [scheduled(searcher, str(number)) for number in range(40)]
    assert steps == [train(manual, decaying) for _ in range(40)] and steps.count(STEPS) < 10
    assert searcher.optimizer.trials == manual.trials
    assert [trial.cost for trial in searcher.optimizer.trials] == steps


def test_with_max_steps_a_trial_stopped_before_any_went_further_is_pruned():
    searcher = searcher_for(space=SPACE, max_steps=STEPS)
    config = searcher.suggest("a")
    searcher.on_trial_result("a", result_at(config, 1))
    searcher.on_trial_complete("a", result_at(config, 2))
    assert states(searcher) == ["pruned"] and list(searcher.optimizer.trials[0].reports) == [1, 2]


def test_steps_that_come_again_or_too_late_are_skipped(caplog):
    searcher = searcher_for(space=SPACE, max_steps=4)
    config = searcher.suggest("a")
    for step in (1, 2, 3, 2, 3, 4, 5, 6):
        searcher.on_trial_result("a", result_at(config, step))
    searcher.on_trial_complete("a", result_at(config, 6))
    assert list(searcher.optimizer.best.reports) == [1, 2, 3, 4]
    assert caplog.text.count("past max_steps=4") == 1


@pytest.mark.parametrize(
    ("metric", "cost", "expected"),
    [("loss", 7, 7), ("loss", -7, 2), ("loss", "a", 2), ("cost", 7, 2)],
)
def test_a_reported_cost_or_else_the_seconds(metric, cost, expected):
    searcher = AskTellSearcher(space=SPACE, metric=metric, mode="min")
    searcher.on_trial_complete("a", result_at(searcher.suggest("a"), 2, cost=cost))
    assert searcher.optimizer.best.cost == expected


def test_an_error_costs_what_the_last_result_said():
    searcher = searcher_for(space=SPACE, cost_budget=100)
    searcher.on_trial_result("a", result_at(searcher.suggest("a"), 3))
    searcher.on_trial_complete("a", error=True)
    trial = searcher.optimizer.trials[0]
    assert (trial.state, trial.cost, list(trial.reports)) == ("failed", 3, [3])


def test_a_last_result_without_the_metric_completes_a_trial():
    searcher = searcher_for(space=SPACE, max_steps=5)
    searcher.on_trial_result("a", result_at(searcher.suggest("a"), 4))
    searcher.on_trial_complete("a", {"training_iteration": 5})
    assert states(searcher) == ["complete"]


def test_a_restored_searcher_keeps_its_max_steps(tmp_path, caplog):
    scheduled(old := searcher_for(space=SPACE, max_steps=10), "a")
    old.save(str(tmp_path / "state"))
    (new := searcher_for(space=SPACE, max_steps=5)).restore(str(tmp_path / "state"))
    assert "max_steps=10" in caplog.text and new.optimizer.trials == old.optimizer.trials
    assert scheduled(new, "b") == scheduled(old, "b")


def test_an_evaluated_point_brings_its_curve():
    searcher = AskTellSearcher()
    searcher.add_evaluated_point({"x0": 0.5, "x1": 0.5}, 1.0, intermediate_values=[3, 2, 1])
    searcher.set_search_properties("loss", "min", SPACE)
    assert searcher.optimizer.best.reports == {1: 3, 2: 2, 3: 1}


def test_the_scheduler_needs_our_searcher():
    with pytest.raises(TypeError, match="needs an AskTellSearcher"):
        AskTellScheduler(BasicVariantGenerator())
    with pytest.raises(ValueError, match="Repeater"):
        AskTellScheduler(Repeater(AskTellSearcher(), 2))
    controller = SimpleNamespace(search_alg=BasicVariantGenerator())
    with pytest.raises(TypeError, match="search_alg, not BasicVariantGenerator"):
        AskTellScheduler(AskTellSearcher()).on_trial_add(controller, None)


DRIVER = """
import os, signal, sys, threading, time, ray
from ray import tune
from asktell_ray import AskTellScheduler, AskTellSearcher

def train(config):
    for step in range(1, 21):
        time.sleep(0.02)
        tune.report({"loss": (config["x"] - 0.3) ** 2 + 1 / step})

class Kill(tune.Callback):
    def on_trial_result(self, iteration, trials, trial, result, **info):
        if sys.argv[2] == "kill" and len(trials) >= 7 and result["training_iteration"] == 2:
            # A kill while a thread of Tune's copies its state could leave Tune's own files empty.
            for thread in threading.enumerate():
                if thread.name.endswith("(entrypoint)"):
                    thread.join()
            os.killpg(0, signal.SIGKILL)

ray.init(num_cpus=1, include_dashboard=False, _node_ip_address="127.0.0.1",
         object_store_memory=100 * 2**20)
if sys.argv[2] == "kill":
    # A model would have found the optimum by then, and left no poor trial to stop.
    searcher = AskTellSearcher("randomsearch", max_steps=20, seed=0)
    config = tune.TuneConfig(
        search_alg=searcher, scheduler=AskTellScheduler(searcher), metric="loss", mode="min",
        num_samples=14, max_concurrent_trials=1, reuse_actors=True,
    )
    run = tune.RunConfig(name="run", storage_path=sys.argv[1], verbose=0, callbacks=[Kill()])
    space = {"x": tune.uniform(0, 1)}
    tuner = tune.Tuner(train, param_space=space, tune_config=config, run_config=run)
else:
    tuner = tune.Tuner.restore(sys.argv[1] + "/run", train)
results = tuner.fit()
print("steps", *[result.metrics["training_iteration"] for result in results])
"""


def test_a_real_run_is_killed_and_restored(tmp_path, ray_home):
    def drive(how):
        return subprocess.run(
            [sys.executable, "-c", DRIVER, tmp_path, how],
            env=os.environ | {"TUNE_GLOBAL_CHECKPOINT_S": "0"},
            capture_output=True,
            text=True,
            cwd=ROOT,
            start_new_session=True,
            timeout=200,
        )

    killed = drive("kill")
    assert killed.returncode == -signal.SIGKILL, killed.stderr[-3000:]
    restored = drive("restore")
    assert restored.returncode == 0, restored.stderr[-3000:]
    steps = list(map(int, restored.stdout.split("steps")[-1].split()))
    (searcher := AskTellSearcher("randomsearch")).restore_from_dir(str(tmp_path / "run"))
    trials = searcher.optimizer.trials
    assert len(steps) == len(trials) == 14 and min(steps[7:]) < 20
    assert sorted(len(trial.reports) for trial in trials) == sorted(steps)
    assert all((trial.state == "complete") == (len(trial.reports) == 20) for trial in trials)


class StopAfterThree(tune.Callback):
    """Ends the run once the fourth trial has been suggested, and so holds the limiter's place."""

    def __init__(self, sign):
        self.sign = sign

    def on_trial_start(self, iteration, trials, trial, **info):
        if len(trials) == 4 and not self.sign.exists():
            self.sign.touch()
            signal.raise_signal(signal.SIGUSR1)  # which Tune takes as a request to stop


def test_a_real_run_goes_on_after_its_searchers_file_was_cut_short(local_ray, tmp_path, caplog):
    def objective(config):
        tune.report({"loss": config["inner"]["x"]})

    space, folder = {"inner": {"x": tune.uniform(0, 1)}}, tmp_path / "run"
    settings = tune.TuneConfig(
        search_alg=ConcurrencyLimiter(AskTellSearcher("de", seed=0), 1),
        metric="loss",
        mode="min",
        num_samples=8,
        reuse_actors=True,
    )
    callbacks = [StopAfterThree(tmp_path / "stopped")]
    run = tune.RunConfig(name="run", storage_path=str(tmp_path), verbose=0, callbacks=callbacks)
    tune.Tuner(objective, param_space=space, tune_config=settings, run_config=run).fit()
    (before := AskTellSearcher()).restore_from_dir(str(folder))
    assert 3 <= len(before.optimizer.trials) < 8 and before.optimizer.pending
    max(folder.glob("searcher-state-*")).write_bytes(b"")
    with pytest.raises(asktell.AskTellError, match=r"incomplete.*give Tuner.restore the param_sp"):
        AskTellSearcher().restore_from_dir(str(folder))

    results = tune.Tuner.restore(str(folder), objective, param_space=space).fit()
    assert "It begins anew" in caplog.text and "cannot guide" not in caplog.text
    (after := AskTellSearcher()).restore_from_dir(str(folder))
    old, new = ([t.params["inner/x"] for t in each.optimizer.trials] for each in (before, after))
    assert sorted(result.metrics["loss"] for result in results) == sorted(old + new)
    assert len(old + new) == 8 and before.optimizer.best.params["inner/x"] in new
