import importlib
import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

import asktell

from ..support import ROOT
from . import network
from .hosts import tune, with_lightning, with_transformers

both = pytest.mark.parametrize("train", [with_lightning, with_transformers])


@both
def test_poor_trials_are_stopped(train):
    epochs = tune(train, optimizer := network.search(), workers=1)
    network.check_stopping(optimizer.trials)
    assert epochs == [len(trial.reports) for trial in optimizer.trials]
    assert all(trial.score == trial.reports[trial.step] for trial in optimizer.trials)


def test_lightning_reports_what_a_plain_loop_measures_under_either_name():
    plain = [loss.item() for loss in network.train({"rate": network.RATES[0]})]
    for package in ("lightning", "pytorch_lightning"):
        tune(with_lightning, optimizer := network.search(), 1, package=package)
        assert list(optimizer.best.reports.values()) == pytest.approx(plain, rel=1e-3)


@pytest.mark.parametrize(
    ("train", "options", "length", "steps"),
    [
        (with_lightning, {"max_epochs": 3}, None, [1, 2, 3]),
        (with_lightning, {"max_epochs": 3}, 10, [1, 2, 3]),
        (with_lightning, {"max_epochs": 6}, 3, [1, 2, 3]),
        (with_lightning, {"max_epochs": 4, "check_val_every_n_epoch": 2}, 4, [2, 4]),
        (with_lightning, {"max_epochs": 2, "val_check_interval": 0.5}, 4, [1, 2, 3, 4]),
        (with_lightning, {"max_epochs": 2, "val_check_interval": 0.5}, 2, [1, 2]),
        (with_lightning, {"max_epochs": 2, "val_check_interval": 1}, 4, [1, 2, 3, 4]),
        (with_lightning, {"max_epochs": 1, "val_check_interval": 0.5}, None, [50, 100]),
        (with_lightning, {"max_epochs": 2, "accumulate_grad_batches": 3}, 2, [1, 2]),
        (with_lightning, {"max_epochs": None, "max_steps": 32}, 2, [1, 2]),
        (with_lightning, {"max_epochs": 2, "val_check_interval": {"seconds": 0}}, 2, [1, 2]),
        (with_transformers, {"num_train_epochs": 3}, None, [1, 2, 3]),
        (with_transformers, {"num_train_epochs": 2.5}, 3, [1, 2, 3]),
        (with_transformers, {"gradient_accumulation_steps": 3}, 12, list(range(1, 13))),
        (with_transformers, {"eval_strategy": "steps", "eval_steps": 4}, 3, [1, 2, 3]),
        (with_transformers, {"eval_strategy": "steps", "eval_steps": 0.5}, None, [50, 100]),
    ],
)
def test_steps_line_up_across_batch_sizes(train, options, length, steps):
    for batch in (16, 64):
        tune(train, optimizer := network.search(length), 1, batch=batch, **options)
        assert list(optimizer.best.reports) == steps


@both
def test_an_interrupted_trial_skips_the_steps_that_it_has(train):
    optimizer = network.search()
    optimizer.report(trial := optimizer.ask(), 99, step=3)
    train(optimizer, trial)
    assert list(optimizer.trials[0].reports) == list(range(3, 13))


@both
def test_a_finished_training_that_is_resumed_keeps_its_score(train):
    package = "asktell_" + train.__name__.removeprefix("with_")
    (optimizer := network.search()).report(trial := optimizer.ask(), 0.5, step=network.EPOCHS)
    assert importlib.import_module(package).AskTellCallback(optimizer, trial).score == 0.5


@pytest.mark.parametrize(
    ("train", "options", "message"),
    [
        (with_lightning, {"max_steps": 15}, "after its last validation"),
        (with_lightning, {"max_epochs": 4, "check_val_every_n_epoch": 3}, "after its last"),
        (with_lightning, {"val_check_interval": "00:01:00:00"}, "after its last validation"),
        (with_transformers, {"eval_delay": 20}, "no evaluation"),
    ],
)
def test_a_score_that_is_not_of_the_final_model_is_pointed_out(train, options, message):
    with pytest.warns(UserWarning, match=message):
        tune(train, network.search(), 1, **options)


@both
def test_a_metric_that_is_missing_is_named(train):
    with pytest.raises(ValueError, match=r"no metric '\w*accuracy', only .*_loss"):
        tune(train, network.search(), 1, metric="accuracy")


def test_transformers_picks_among_data_sets_and_doubts_the_direction():
    valid = {"near": network.TRAIN, "far": network.VALID}
    tune(with_transformers, one := network.search(), 1, valid=valid, metric="far_loss")
    with pytest.warns(UserWarning, match="will minimize eval_loss"):
        tune(with_transformers, other := network.search(), 1, greater_is_better=True)
    assert one.best.score == pytest.approx(other.best.score, rel=0.5) != 0
    with pytest.raises(ValueError, match="nothing to report"):
        tune(with_transformers, network.search(), 1, eval_strategy="no")


def on_two_ranks(host, kind):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        shared = {"PYTHONPATH": str(ROOT), "MASTER_PORT": str(probe.getsockname()[1])}
    ranks = [{}]
    if host == "transformers":  # as torchrun starts them
        sizes = {"WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2"}
        ranks = [{"RANK": rank, "LOCAL_RANK": rank, **sizes} for rank in "01"]
    command = [sys.executable, "-m", "tests.frameworks.hosts", host, kind]
    with open("log", "w") as log:
        jobs = [subprocess.Popen(command, env=os.environ | shared | r, stderr=log) for r in ranks]
        return [job.wait(400) for job in jobs], Path("log").read_text()


@pytest.mark.parametrize("host", ["ddp", "ddp_fork", "ddp_spawn", "transformers"])
def test_two_ranks_stop_together(host):
    codes, said = on_two_ranks(host, "alike")
    assert not any(codes), said[-3000:]
    network.check_stopping(trials := asktell.load("rank-0.json").trials)
    if host in ("ddp", "transformers"):
        assert asktell.load("rank-1.json").trials == trials
        for rank in "01":
            epochs = json.loads(Path(f"epochs-{rank}.json").read_text())
            assert epochs == [len(trial.reports) for trial in trials]


@pytest.mark.parametrize("host", ["ddp", "transformers"])
def test_ranks_with_different_params_are_refused(host):
    codes, said = on_two_ranks(host, "unseeded")
    assert all(codes) and "the ranks train with different params" in said
