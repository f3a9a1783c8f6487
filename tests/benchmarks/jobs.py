"""What workers and shared checkpoints cost, from Python and from a shell."""

import compileall
import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import asktell
from asktell.sharing.job import Job

from ..support import sphere
from .common import box, mean_and_error, suggest, table
from .overhead import timed

TIMED = 500


def _after(trials, path):
    optimizer = asktell.DE(box(10), seed=0)
    ids, points = optimizer.ask_array(trials)
    optimizer.tell_array(ids, np.square(points).sum(axis=1))
    optimizer.save(path)
    return optimizer


def _in_blocks(first, second):
    for _ in range(TIMED):
        with first() as optimizer:
            trial = getattr(optimizer, "optimizer", optimizer).ask()
        with second() as optimizer:
            getattr(optimizer, "optimizer", optimizer).tell(trial, sphere(trial.params))


def sharing():
    rows = []
    for trials in (1000, 10_000, 100_000):
        with tempfile.TemporaryDirectory() as folder:
            paths = [Path(folder, name) for name in "abcd"]
            plain, kept, *_ = [_after(trials, path) for path in paths]
            run = partial(asktell.optimize, sphere, progress=False)
            block, jobs = partial(asktell.shared, paths[2]), [Job(paths[3]), Job(paths[3])]
            seconds = [
                timed(partial(run, kept, trials + TIMED, checkpoint=paths[1])),
                timed(_in_blocks, block, block),
                timed(_in_blocks, lambda jobs=jobs: jobs[0], lambda jobs=jobs: jobs[1]),
            ]
            alone = timed(run, plain, TIMED)
        rows.append([f"{trials:,}", *(f"{1e3 * (each - alone) / TIMED:.1f}" for each in seconds)])
    return table(["Added ms, after this many trials", "`optimize`", "`shared`", "Two jobs"], rows)


def process_steps():
    from ..frameworks import network  # it needs torch

    space, rows = {"rate": asktell.Float(1e-5, 1, log=True)}, []
    for executor in ("thread", "process"):
        searches = [asktell.Auto(space, max_steps=network.EPOCHS, seed=seed) for seed in range(10)]
        for search in searches:
            asktell.optimize(network.train, search, 32, n_jobs=4, executor=executor, progress=False)
        steps = [sum(len(trial.reports) for trial in search.trials) for search in searches]
        losses = [search.best.score for search in searches]
        rows.append([f'`"{executor}"`', mean_and_error(steps, 0), mean_and_error(losses)])
    return table(["Executor", f"Epochs, of {32 * network.EPOCHS}", "Best loss"], rows)


def command_line():
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    compileall.compile_dir(Path(asktell.__file__).parent, quiet=1)  # as an installed package is
    space, programs = box(6), Path(sys.executable).parent
    floats = {"name": "FloatDistribution", "attributes": {"low": -5, "high": 5}}
    environment = {name: value for name, value in os.environ.items() if "NUM_THREADS" not in name}
    with tempfile.TemporaryDirectory() as folder:
        storage = f"sqlite:///{folder}/study.db"
        study = optuna.create_study(storage=storage, study_name="study")
        study.optimize(lambda trial: sphere(suggest(trial, space)), 200)
        commands = {
            "`optuna ask`, TPE on SQLite": [
                *(programs / "optuna", "ask", "--storage", storage, "--study-name", "study"),
                *("--search-space", json.dumps(dict.fromkeys(space, floats))),
            ]
        }
        for name in ("Auto", "DE"):
            search = asktell.get_algorithm(name)(space, seed=0)
            asktell.optimize(sphere, search, 200, progress=False).save(f"{folder}/{name}")
            ours = [programs / "asktell", "ask", "--state", f"{folder}/{name}"]
            commands[f"`asktell ask`, {name}"] = ours
        call = partial(subprocess.run, check=True, capture_output=True, env=environment)
        seconds = np.median(
            [[timed(call, c) for c in commands.values()] for _ in range(15)], axis=0
        )
    rows = zip(commands, seconds, seconds / seconds[0], strict=True)
    return table(["Command", "Seconds", "Ratio"], [[n, f"{s:.2f}", f"{r:.2f}"] for n, s, r in rows])
