"""A real network under `optimize` and `asktell run`, and the manual's recipes."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import asktell

from ..support import ROOT, python
from . import network

PAGE = (ROOT / "docs/frameworks.md").read_text()


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, flags=re.DOTALL)


@pytest.mark.parametrize("options", [{"executor": "process", "n_jobs": 1}, {"trial_timeout": 100}])
def test_in_processes_it_is_tuned_as_inline(options):
    trials = asktell.optimize(network.train, network.search(), 7, **options).trials
    network.check_stopping(trials)
    assert trials == asktell.optimize(network.train, network.search(), 7).trials


@pytest.mark.parametrize("guard", ["True", "__name__ == '__main__'"])
def test_a_scripts_own_data_set_and_settings_reach_the_loaders_workers(guard):
    context = "'spawn'" if guard != "True" else "None"
    Path("tune.py").write_text(f"""
import asktell, torch
torch.set_default_dtype(torch.float64)
class Rows(torch.utils.data.Dataset):
    def __len__(self): return 4
    def __getitem__(self, index): return float(index)
def train(params):
    rows = torch.utils.data.DataLoader(Rows(), 4, num_workers=2, multiprocessing_context={context})
    return (next(iter(rows)) @ torch.full([4], 0.1)).item()
if {guard}:
    for options in ({{}}, {{"executor": "process", "n_jobs": 1}}):
        print(asktell.optimize(train, {{"x": asktell.Float(0, 1)}}, 1, **options).best.score)
""")
    said = subprocess.check_output([sys.executable, "tune.py"], text=True, timeout=200)
    inline, in_process = map(float, said.split())
    assert inline == in_process == pytest.approx(0.6, abs=1e-15)


def test_asktell_run_stops_it_by_its_progress_bar():
    space = {"algorithm": "gridsearch", "shuffle": False, "max_steps": network.EPOCHS}
    space |= {"space": {"rate": {"options": network.RATES}}}
    Path("space.json").write_text(json.dumps(space))
    command = ["run", "space.json", "--trials", "7", "--pattern", r"val_loss=(\S+)", "--"]
    program = [sys.executable, network.__file__, "{rate}"]
    subprocess.run([sys.executable, "-m", "asktell", *command, *program], check=True)
    trials = asktell.load("run.json").trials
    network.check_stopping(trials)
    plain = [loss.item() for loss in network.train({"rate": network.RATES[1]})]
    assert list(trials[1].reports.values()) == pytest.approx(plain, abs=1e-5)


def test_the_manuals_python():
    checks = """
assert best.objective < 1.0 and len(tracker.search_runs([experiment])) == 10
first = tracker.search_runs([experiment], order_by=["metrics.score"])[0]
assert first.data.metrics["score"] == optimizer.best.score
"""
    after_each = "assert 'optimizer' not in dir() or len(optimizer.best.reports) == 8\n"
    python(after_each.join([*blocks("python"), checks]), cwd=os.getcwd())


def test_the_manuals_hydra_program_and_array_job(monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    Path("app.py").write_text(blocks("py")[0])
    Path("space.toml").write_text(blocks("toml")[0])
    jobs = [subprocess.Popen(["bash", "-c", blocks("sh")[n]]) for n in (0, 1, 1, 1)]
    assert [job.wait(200) for job in jobs] == [0] * 4
    for state, folder, count in (("run.json", "outputs", 6), ("array.json", "array", 40)):
        trials = asktell.load(state).trials
        assert len(trials) == len(os.listdir(folder)) == count
        for trial in trials:
            rate, name = trial.params["optim.rate"], trial.params["optim.name"]
            assert trial.score == pytest.approx(abs(rate - 0.03) + (name == "sgd"), abs=1e-6)


def test_mlflows_export_of_a_sweep():
    import mlflow

    mlflow.set_tracking_uri(f"sqlite:///{Path('runs.db').absolute()}")
    with mlflow.start_run(run_name="sweep"):
        mlflow.log_metric("acc", 0.99)
        for number, status in enumerate(["FINISHED", "FINISHED", "FAILED", "KILLED", "RUNNING"]):
            mlflow.start_run(nested=True)
            mlflow.log_params({"lr": 10.0**-number, "depth": number or None, "seed": number})
            mlflow.log_metric("acc", 0.5 + number / 10)
            mlflow.end_run(status)
    (frame := mlflow.search_runs()).to_csv("runs.csv")
    space = {"lr": asktell.Float(1e-5, 1), "depth": asktell.Choice([None, 1, 2, 3, 4])}
    for table in (frame, "runs.csv"):
        search = asktell.RandomSearch(space, direction="maximize")
        with pytest.warns(UserWarning, match=r"\(2 complete, 0 stopped, 1 failed\).* 3 skipped"):
            search.add_table(table, score="acc")
        assert (search.best.params, search.best.score) == ({"lr": 0.1, "depth": 1}, 0.6)
