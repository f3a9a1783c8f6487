"""The sources' experiments, and the manual's pictures, from the scripts in examples/."""

import argparse
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import asktell
from examples import higgs, noisy_tree

from ..support import ROOT, chromium_command
from .common import IMAGES, mean_and_error, run_all, table

EXAMPLES = ROOT / "examples"


def _run(*command, folder=IMAGES):
    return subprocess.check_output([sys.executable, *map(str, command)], cwd=folder, text=True)


def paper_rosenbrock():
    return _run(EXAMPLES / "rosenbrock.py", "--runs", 30, "--descent-runs", 2).strip()


def higgs_run(path, kappa, seed):
    import pandas as pd

    args = argparse.Namespace(trials=40, kappa=kappa, compactness=0.01, paper=False)
    events = pd.read_csv(path, nrows=22_800)
    return {name: scores for name, _, *scores in higgs.compare(events, args, seed)}


def paper_higgs(data):
    (path,) = (data / "higgs").glob("*.csv*")
    runs = run_all(higgs_run, [(path, kappa, seed) for kappa in (1.5, 0) for seed in range(3)])
    rows = []
    for name in runs[0]:
        by_kappa = np.reshape([run[name] for run in runs], (2, -1, 2))
        rows.append([name, *(mean_and_error(each, 2) for found in by_kappa for each in found.T)])
    return table(
        ["Held-out AMS", "κ = 1.5", "With the best cut", "κ = 0", "With the best cut"], rows
    )


def post_run(name, seed):
    params = noisy_tree.search(getattr(asktell, name), 8, seed).recommend().params
    return np.mean([noisy_tree.r_squared(params, fresh).score for fresh in (10**6, 10**6 + 1)])


def post():
    ours, random = (
        np.array(run_all(post_run, [(name, seed) for seed in range(20)]))
        for name in ("BayesOpt", "RandomSearch")
    )
    cells = [mean_and_error(each, 4) for each in (ours, random, ours - random)]
    return table(["BayesOpt", "Random search", "Difference"], [cells])


def pictures():
    scripts = ("mlp_epochs", "noisy_tree", "one_dimension", "feature_scales", "swarm_settings")
    for name in scripts:
        _run(EXAMPLES / f"{name}.py")
    for page in ("plots.md", "objectives.md"):
        blocks = re.findall(r"(?s)```python\n(.*?)```", (ROOT / "docs" / page).read_text())
        _run("-c", "\n".join(blocks))
    if shutil.which("chromium"):
        _picture_of_a_report()
    else:
        print("report.png is left as it is, since Chromium is not installed")


def _picture_of_a_report():
    places = ("--rate={rate}", "--depth={depth}", "--min-weight={min_weight}", "--rows={rows}")
    with tempfile.TemporaryDirectory() as folder:
        options = ("--trials", 30, "--quiet", "--pattern", r"rmse=(\S+)")
        program = (sys.executable, EXAMPLES / "train.py", *places)
        space = EXAMPLES / "space.toml"
        _run("-m", "asktell", "run", space, *options, "--", *program, folder=folder)
        _run("-m", "asktell", "report", folder=folder)
        shot = (f"--screenshot={IMAGES / 'report.png'}", "--window-size=1300,1300")
        page = Path(folder, "report.html").as_uri()
        command = chromium_command(Path(folder), *shot, "--hide-scrollbars", page)
        subprocess.run(command, check=True, capture_output=True, timeout=100)
