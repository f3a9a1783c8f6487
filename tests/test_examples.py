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


@pytest.mark.parametrize(
    ("name", "args", "expected"),
    [
        (
            "rosenbrock",
            ["--runs", 2, "--descent-runs", 1, "--cap", 20_000],
            "PSO, default | 2 of 2",
        ),
        ("imbalanced", ["--trials", 12, "--repeats", 1], "tuned balanced log loss: 0."),
        ("mlp_epochs", ["--seconds", 2], "best log loss: 0."),
        ("noisy_tree", ["--trials", 5], "BayesOpt recommended: {'min_samples_split'"),
        ("one_dimension", [], "recommended x: 8.0"),
        ("swarm_settings", ["--grid", 5], "best inertia 0."),
        ("feature_scales", ["--trials", 20], "with every column: 0."),
    ],
)
def test_examples_with_plots(name, args, expected, tmp_path):
    output = example(name, *args, cwd=tmp_path)
    assert expected in output and (tmp_path / f"{name}.png").exists(), output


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
