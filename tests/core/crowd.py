"""Eight jobs on one checkpoint, killed at random moments and started again."""

import json
import multiprocessing
import random
import time
from collections import Counter
from pathlib import Path

import asktell

from ..support import MIXED, mixed_loss

JOBS, TRIALS, KILLS = 8, 400, 50


def work(folder, way, algorithm):
    path, search = folder / "run.json", asktell.get_algorithm(algorithm)(MIXED, seed=0)

    def train(params):
        time.sleep(random.uniform(0, 0.1))
        return mixed_loss(params) + random.random()  # so that two runs of a point can be told apart

    def log(_, trial):
        with (folder / "told.log").open("a") as file:
            file.write(json.dumps([trial.id, trial.score]) + "\n")

    if way == "optimize":
        asktell.optimize(train, search, TRIALS, checkpoint=path, callbacks=log)
    while way == "shared":
        with asktell.shared(path, start=search) as optimizer:
            if (trial := optimizer.ask()).id >= TRIALS:
                optimizer.cancel(trial)
                break
        score = train(trial.params)
        with asktell.shared(path) as optimizer:
            optimizer.tell(trial, score)
            told = optimizer.trials[trial.id]
        log(optimizer, told)


def told_in(folder):
    path = folder / "told.log"
    lines = path.read_text().split("\n")[:-1] if path.exists() else []
    return [json.loads(line) for line in lines]


def run_crowd(folder, way, algorithm="de", seed=0):
    """It forks, so it needs a process without threads."""
    folder, rng = Path(folder), random.Random(seed)
    asktell.get_algorithm(algorithm)

    def begin():
        job = multiprocessing.get_context("fork").Process(
            target=work, args=(folder, way, algorithm)
        )
        job.start()
        return job

    jobs = [begin() for _ in range(JOBS)]
    for moment in sorted(rng.sample(range(1, TRIALS - 8 * JOBS), KILLS)):
        while len(told_in(folder)) < moment and any(job.is_alive() for job in jobs):
            time.sleep(0.005)
        time.sleep(rng.uniform(0, 0.005))
        victim = jobs.pop(rng.randrange(JOBS))
        victim.kill()
        victim.join()
        assert victim.exitcode in (-9, 0)
        jobs.append(begin())
        told, trials = told_in(folder), asktell.load(folder / "run.json").trials
        assert all(trials[trial_id].score == score for trial_id, score in told)
    for job in jobs:
        job.join()
        assert job.exitcode == 0


def check_crowd(folder):
    """Returns how many trials ended in each state."""
    told, trials = told_in(folder), asktell.load(folder / "run.json").trials
    states = Counter(trial.state for trial in trials)
    complete = [repr(trial.params) for trial in trials if trial.state == "complete"]
    assert states["complete"] == TRIALS and not states["pending"] and not states["failed"]
    assert all(trials[trial_id].score == score for trial_id, score in told)
    assert len(dict(told)) == len(told) >= len(complete) - KILLS
    assert len(set(complete)) == len(complete)
    return states
