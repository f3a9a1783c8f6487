"""Crashes on real services, all on loopback: PostgreSQL, and a Ray cluster of two nodes."""

import glob
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time

import numpy as np
import pytest
from optuna.trial import TrialState

import asktell

from ..support import ROOT, box, drive, sphere
from .studies import open_study, optimizer_of, points

pytestmark = pytest.mark.services


def start(code, *args):
    return subprocess.Popen([sys.executable, "-c", code, *map(str, args)], cwd=ROOT)


def wait_until(condition, seconds=240):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


@pytest.fixture(scope="module")
def postgres():
    found = shutil.which("pg_ctl") or max(glob.glob("/usr/lib/postgresql/*/bin/pg_ctl"), default="")
    assert found, "install PostgreSQL's server programs"
    folder, user = tempfile.mkdtemp(), "postgres" if os.geteuid() == 0 else None  # it refuses root
    if user:
        shutil.chown(folder, user)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]

    def control(*args):
        subprocess.run(
            [found, "-s", "-D", f"{folder}/data", *args], user=user, cwd=folder, check=True
        )

    control("initdb", "-o", "-A trust -U tester")
    control("start", "-w", "-l", f"{folder}/log", "-o", f"-h 127.0.0.1 -p {port} -k {folder} -F")
    yield f"postgresql+psycopg2://tester@127.0.0.1:{port}/postgres"
    control("stop", "-m", "immediate")
    shutil.rmtree(folder)


WORKER = """
import os, signal, sys, time
from tests.integrations.studies import bowl, open_study
url, algorithm, trials, doomed = sys.argv[1], sys.argv[2], int(sys.argv[3]), sys.argv[4] == "0"
def objective(trial):
    loss = bowl(trial, 4)
    if doomed and trial.number > 15:
        os.kill(os.getpid(), signal.SIGKILL)
    time.sleep(0.1)
    return loss
def stop(study, trial):
    if trial.number >= trials - 3:
        study.stop()
open_study(url, algorithm, algorithm, budget=trials).optimize(objective, callbacks=[stop])
"""


@pytest.mark.parametrize(("algorithm", "trials"), [("auto", 50), ("pso", 120), ("de", 120)])
def test_four_processes_with_one_killed(postgres, algorithm, trials):
    study = open_study(postgres, algorithm, algorithm, budget=trials)
    workers = [start(WORKER, postgres, algorithm, trials, index) for index in range(4)]
    assert [worker.wait(300) for worker in workers] == [-9, 0, 0, 0]
    values = sorted(t.value for t in study.get_trials(states=[TrialState.COMPLETE]))
    assert len({repr(p) for p in points(study)}) == len(study.trials) == len(values) + 1
    assert sorted(t.system_attrs["asktell"]["position"] for t in study.trials) == list(
        range(len(values) + 1)
    )
    assert sorted(t.score for t in optimizer_of(study).trials if t.state == "complete") == values
    alone = [
        asktell.get_algorithm(algorithm)(box(4), budget=trials, seed=seed) for seed in range(20)
    ]
    scores = [drive(each, sphere, trials, in_flight=4) and each.best.score for each in alone]
    print(algorithm, values[0], "alone:", np.quantile(scores, [0, 0.25, 0.5, 0.75, 1]))
    assert values[0] < 2 * max(scores)


DRIVER = """
import os, sys, time
import lightgbm, ray
from ray import tune
from sklearn.datasets import load_breast_cancer
from asktell_ray import AskTellSearcher

def train(config):
    X, y = load_breast_cancer(return_X_y=True)
    data = lightgbm.Dataset(X[:400], y[:400])
    def report(state):
        if state.iteration % 5 == 4:
            time.sleep(0.3)
            node = ray.get_runtime_context().get_node_id()
            tune.report({"loss": state.evaluation_result_list[0][2], "node": node})
    settings = config | {"objective": "binary", "verbose": -1, "num_threads": 1}
    lightgbm.train(settings, data, 40, [data.create_valid(X[400:], y[400:])], callbacks=[report])

address, folder = sys.argv[1:]
ray.init(address=address, _node_ip_address="127.0.0.1")
if tune.Tuner.can_restore(folder + "/run"):
    tuner = tune.Tuner.restore(folder + "/run", train)
else:
    settings = tune.TuneConfig(
        search_alg=AskTellSearcher(seed=0), metric="loss", mode="min", num_samples=12,
        scheduler=tune.schedulers.ASHAScheduler(max_t=8, reduction_factor=2),
    )
    space = {"learning_rate": tune.loguniform(0.003, 0.5), "num_leaves": tune.randint(2, 32)}
    run = tune.RunConfig(name="run", storage_path=folder, verbose=0)
    tuner = tune.Tuner(train, param_space=space, tune_config=settings, run_config=run)
tuner.fit().get_dataframe().to_json(folder + "/results.json", double_precision=15)
"""


def test_a_cluster_run_survives_its_driver(ray_home, tmp_path, monkeypatch):
    import pandas as pd
    from ray.cluster_utils import Cluster

    def saved():
        states = sorted((tmp_path / "run").glob("searcher-state-*"))
        try:
            return list(asktell.load(states[-1]).trials) if states else []
        except asktell.AskTellError:  # Tune is still copying it there
            return []

    monkeypatch.setenv("TUNE_GLOBAL_CHECKPOINT_S", "1")
    node = {"num_cpus": 1, "object_store_memory": 100 * 2**20, "node_ip_address": "127.0.0.1"}
    cluster = Cluster(initialize_head=True, head_node_args=node | {"include_dashboard": False})
    try:
        cluster.add_node(**node)
        driver = start(DRIVER, cluster.address, tmp_path)
        wait_until(lambda: sum(trial.state != "pending" for trial in saved()) >= 4)
        time.sleep(0.5)
        driver.kill()
        driver.wait()
        assert any(trial.state == "pending" for trial in saved())
        assert start(DRIVER, cluster.address, tmp_path).wait(400) == 0
    finally:
        cluster.shutdown()
    results = pd.read_json(tmp_path / "results.json", precise_float=True)
    assert len(results) == 12 and results.node.nunique() == 2
    learned = sorted((trial.params["learning_rate"], trial.score) for trial in saved())
    assert np.array(learned) == pytest.approx(
        np.array(sorted(zip(results["config/learning_rate"], results.loss, strict=True)))
    )
    assert {trial.state for trial in saved()} == {"complete", "pruned"}
