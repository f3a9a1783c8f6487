"""The examples, and the code blocks of the README and the docs, run as a user would run them."""

import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from .support import ROOT, python


def example(name, *args, cwd, code=0):
    command = [sys.executable, ROOT / "examples" / f"{name}.py", *map(str, args)]
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=400)
    assert done.returncode == code, done.stderr[-4000:]
    return done.stdout + done.stderr


@pytest.mark.parametrize(("name", "trials"), [("manual", 12), ("optuna", 12), ("ray", 4)])
def test_tuning_beats_the_defaults(name, trials, tmp_path, ray_home):
    output = example(f"xgboost_{name}", trials, cwd=tmp_path)
    errors = dict(re.findall(r"(default|tuned) test RMSE: ([\d.]+)", output))
    assert errors and float(errors["tuned"]) < float(errors["default"]), output


def figures(name, *args, cwd):
    """Runs an example that draws a picture, and gives the number after any label in its output."""
    output = example(name, *args, cwd=cwd)
    assert (cwd / f"{name}.png").exists(), output
    return lambda label: float(re.search(rf"{label}:? (-?[\d.]+)", output)[1])


def test_the_default_swarm_solves_rosenbrock(tmp_path):
    after = figures("rosenbrock", "--runs", 2, "--descent-runs", 1, "--cap", 20_000, cwd=tmp_path)
    assert after(r"PSO, default \|") == 2


def test_tuning_helps_on_imbalanced_classes(tmp_path):
    after = figures("imbalanced", "--trials", 12, "--repeats", 1, cwd=tmp_path)
    assert after("tuned balanced log loss") < after("default balanced log loss")


def test_the_first_network_alone_learns_the_digits(tmp_path):
    """Any first trial outlasts this budget, so the machine's speed plays no part."""
    after = figures("mlp_epochs", "--seconds", 1e-6, cwd=tmp_path)
    assert after("best log loss") < np.log(10) / 10  # a tenth of a blind guess's


def test_the_recommended_tree_holds_on_new_folds(tmp_path):
    assert figures("noisy_tree", "--trials", 5, cwd=tmp_path)("BayesOpt recommended.*R²") > 0.7


def test_the_optimum_in_one_dimension(tmp_path):
    assert 8 <= figures("one_dimension", cwd=tmp_path)("recommended x") < 8.1


def test_the_best_swarm_is_a_stable_one(tmp_path):
    after = figures("swarm_settings", "--grid", 5, cwd=tmp_path)
    inertia = after("best inertia")
    assert 0 < after("acceleration") < 24 * (1 - inertia**2) / (7 - 5 * inertia)  # Poli's bound


def test_scaled_features_are_no_worse_than_all_of_them(tmp_path):
    after = figures("feature_scales", "--trials", 20, cwd=tmp_path)
    assert after("test R²") > after("with every column") - 0.02 > 0.5


def test_higgs(tmp_path):
    assert "opendata.cern.ch" in example("higgs", "absent.csv", cwd=tmp_path, code=2)
    rng = np.random.default_rng(0)
    signal = rng.random(900) < 0.3
    events = {
        "DER_mass": rng.normal(signal),
        "PRI_met": np.where(rng.random(900) < 0.2, -999, rng.normal(-1.0 * signal)),
    }
    events |= {"Weight": np.where(signal, 0.01, 2.0), "Label": np.where(signal, "s", "b")}
    pd.DataFrame(events).to_csv(tmp_path / "events.csv")
    output = example("higgs", "events.csv", "--trials", 3, "--splits", 2, "--paper", cwd=tmp_path)
    assert "with the best cut" in output
    for name in ("RandomSearch", "PSO", "GA", "BayesOpt"):
        assert re.search(rf"{name} +\d\.\d+", output), output


PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in page.read_text() and page.name != "frameworks.md"  # see tests/frameworks
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks(page, tmp_path, ray_home):
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(), flags=re.DOTALL)
    assert python("\n".join([*blocks, "print('finished')"]), cwd=tmp_path).endswith("finished\n")
