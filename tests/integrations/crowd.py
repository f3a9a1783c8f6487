"""Twenty studies of eight worker processes each. In every second one, a worker is killed."""

import multiprocessing
import os
import random
import signal
import time

from optuna.trial import TrialState

import asktell

from .studies import bowl, learned, open_study

ALGORITHMS = ("auto", "pso", "de", "cmaes", "ga")
WORKERS, EACH = 8, 7


def integers(trial):
    return sum((trial.suggest_int(name, 0, 9) - 3) ** 2 for name in "abc")


def work(location, index, objective, doomed, ready):
    is_dying = False

    def timed(trial):
        loss = objective(trial)
        # Replacing `time.sleep` would also kill it while it waits for the journal's lock. It then
        # has no trial yet, and the count of those that never ended is one short.
        if is_dying:
            die()
        time.sleep(0.02)
        return loss

    def die_soon(study, trial):
        # While it samples, or while it trains. One that held a journal's lock would stall Optuna.
        nonlocal is_dying
        if trial.number >= WORKERS and index % 4 == 1:
            asktell.Optimizer.lead = die
        elif trial.number >= WORKERS:
            is_dying = True

    study = open_study(location, ALGORITHMS[index % 5], f"crowd{index}", budget=WORKERS * EACH)
    ready.wait()
    study.optimize(timed, EACH, callbacks=[die_soon] * doomed)


def die(*args, **options):
    os.kill(os.getpid(), signal.SIGKILL)


def main(location):
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(
        [__name__, "asktell.algorithms.auto", "optuna.storages._rdb.storage"]
    )
    for index in range(20):
        study = open_study(location, ALGORITHMS[index % 5], f"crowd{index}", budget=WORKERS * EACH)
        objective, ready = integers if index % 3 == 2 else bowl, context.Barrier(WORKERS)
        doomed = random.Random(index).randrange(WORKERS) if index % 2 else None
        jobs = [(location, index, objective, each == doomed, ready) for each in range(WORKERS)]
        workers = [context.Process(target=work, args=job) for job in jobs]
        for worker in workers:
            worker.start()
        for worker in workers:
            worker.join()
        assert [w.exitcode for w in workers] == [-9 * (k == doomed) for k in range(WORKERS)]
        ran = [sorted(trial.params.items()) for trial in study.trials if trial.params]
        values = sorted(trial.value for trial in study.get_trials(states=[TrialState.COMPLETE]))
        together = len(study.trials) - len(
            {t.system_attrs.get("asktell", {}).get("position") for t in study.trials}
        )
        print(f"study {index}: {len(values)} results, {together} beside another", flush=True)
        assert len(ran) == len(set(map(repr, ran))), "a point ran twice"
        assert len(values) == len(study.trials) - index % 2
        assert sorted(trial.score for trial in learned(study)) == values, "a result was lost"
