"""Crashes on real services, all on loopback: database servers, and a Ray cluster of two nodes."""

import getpass
import glob
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time

import numpy as np
import pymysql
import pytest

import asktell
from asktell_optuna import report

from ..benchmarks.overhead import every_core_busy
from ..support import ROOT
from .studies import bowl, learned, open_study

pytestmark = pytest.mark.services


def start(code, *args):
    return subprocess.Popen([sys.executable, "-c", code, *map(str, args)], cwd=ROOT)


def wait_until(condition, seconds=240):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@pytest.fixture(scope="module")
def postgres():
    found = shutil.which("pg_ctl") or max(glob.glob("/usr/lib/postgresql/*/bin/pg_ctl"), default="")
    assert found, "install PostgreSQL's server programs"
    folder, user = tempfile.mkdtemp(), "postgres" if os.geteuid() == 0 else None  # it refuses root
    if user:
        shutil.chown(folder, user)
    port = free_port()

    def control(*args):
        subprocess.run(
            [found, "-s", "-D", f"{folder}/data", *args], user=user, cwd=folder, check=True
        )

    control("initdb", "-o", "-A trust -U tester")
    control("start", "-w", "-l", f"{folder}/log", "-o", f"-h 127.0.0.1 -p {port} -k {folder} -F")
    yield f"postgresql+psycopg2://tester@127.0.0.1:{port}/postgres"
    control("stop", "-m", "immediate")
    shutil.rmtree(folder)


@pytest.fixture(scope="module")
def mariadb():
    assert shutil.which("mariadb-install-db"), "install MariaDB's server"
    folder, port = tempfile.mkdtemp(), free_port()
    common = ["--no-defaults", f"--datadir={folder}/data", f"--user={getpass.getuser()}"]
    subprocess.run(
        ["mariadb-install-db", *common, "--skip-name-resolve"], check=True, capture_output=True
    )
    options = ["--bind-address=127.0.0.1", f"--port={port}", f"--socket={folder}/socket"]
    options += ["--skip-grant-tables", "--skip-name-resolve", f"--pid-file={folder}/pid"]
    program = shutil.which("mariadbd") or "/usr/sbin/mariadbd"
    server = subprocess.Popen([program, *common, *options], stderr=subprocess.DEVNULL)
    try:
        wait_until(lambda: os.path.exists(f"{folder}/socket"), 60)
        with pymysql.connect(unix_socket=f"{folder}/socket") as connection:
            connection.cursor().execute("CREATE DATABASE tuning")
        yield f"mysql+pymysql://tester@127.0.0.1:{port}/tuning"
    finally:
        server.kill()
        server.wait()
        shutil.rmtree(folder)


@pytest.fixture
def sqlite(tmp_path):
    return f"sqlite:///{tmp_path}/db?timeout=120"


@pytest.fixture
def journal(tmp_path):
    return tmp_path / "journal"


@pytest.mark.parametrize("storage", ["postgres", "mariadb", "sqlite", "journal"])
def test_eight_workers_on_a_busy_machine_repeat_and_lose_nothing(storage, request):
    code = "import sys; from tests.integrations import crowd; crowd.main(sys.argv[1])"
    with every_core_busy():
        assert start(code, request.getfixturevalue(storage)).wait(1800) == 0


def test_large_values_fit_mariadb(mariadb):
    def objective(trial):
        loss = bowl(trial, 30)
        report(trial, predictions=np.sin(loss * np.arange(9000)))
        return loss

    study = open_study(mariadb, "enkf", "large", targets=np.zeros(9000))
    study.optimize(objective, 23)
    resumed = open_study(mariadb, "enkf", "large", targets=np.zeros(9000))
    assert study.trials[20].system_attrs["asktell:replica"]["pieces"] > 1
    assert learned(resumed) == learned(study)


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
