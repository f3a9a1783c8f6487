"""Time and memory. Every ratio comes from one run, with the peer measured beside us."""

import multiprocessing
import resource
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np

import asktell

from .common import box, suggest, table
from .problems import ackley

POPULATIONS = ("PSO", "DE", "GA", "ACO")


def timed(function, *args):
    start = time.perf_counter()
    function(*args)
    return time.perf_counter() - start


def in_new_process(function, *args):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def peak_megabytes():
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, ru_maxrss starts at the parent's size
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def scalar_loop(optimizer, trials):
    for _ in range(trials):
        trial = optimizer.ask()
        optimizer.tell(trial, sum(v * v for v in trial.params.values()))


def array_loop(optimizer, generations):
    for _ in range(generations):
        ids, x = optimizer.ask_array(150)
        optimizer.tell_array(ids, np.square(x).sum(axis=1))


def populations():
    import nevergrad as ng
    from scipy.optimize import differential_evolution

    def nevergrad_loop(name):
        optimizer = ng.optimizers.registry[name](ng.p.Array(shape=(10,), lower=-5, upper=5), 5000)
        for _ in range(5000):
            candidate = optimizer.ask()
            optimizer.tell(candidate, float(candidate.value @ candidate.value))

    def scipy_loop():
        same = {"popsize": 15, "maxiter": 199, "vectorized": True, "updating": "deferred"}
        found = differential_evolution(
            lambda x: np.square(x).sum(axis=0), [(-5, 5)] * 10, tol=0, polish=False, **same
        )
        assert found.nit == 199

    rows = []
    for name, peer in zip(
        POPULATIONS, ("RealSpacePSO", "TwoPointsDE", "GeneticDE", "TwoPointsDE"), strict=True
    ):
        build = getattr(asktell, name)
        samples = [
            (
                timed(scalar_loop, build(box(10), budget=5000, seed=seed), 5000) / 5000,
                timed(nevergrad_loop, peer) / 5000,
                timed(array_loop, build(box(10), population=150, budget=30_000, seed=seed), 200)
                / 30_000,
                timed(scipy_loop) / 30_000,
            )
            for seed in range(3)
        ]
        scalar, theirs, array, scipy = 1e6 * np.median(samples, axis=0)
        rows.append(
            [
                name,
                f"{scalar:.1f}",
                f"{theirs:.0f} ({peer})",
                f"1/{theirs / scalar:.0f}",
                f"{array:.2f}",
                f"{scipy:.1f}",
                f"1/{scipy / array:.1f}",
            ]
        )
    return table(["µs", "Scalar", "Nevergrad", "Ratio", "Array", "SciPy's DE", "Ratio"], rows)


def _loss(params):
    return float(ackley(np.array(list(params.values())) - np.linspace(-0.35, 0.4, 10)))


def _observations(count):
    return [
        (t.params, _loss(t.params)) for t in asktell.RandomSearch(box(10, 0, 1), seed=0).ask(count)
    ]


def bayesopt_time(count, max_points=300):
    optimizer = asktell.BayesOpt(box(10, 0, 1), max_points=max_points, seed=0)
    for params, loss in _observations(count - 1):
        optimizer.add(params, loss)
    asktell.optimize(_loss, optimizer, 1, progress=False)
    return 1e3 * timed(
        lambda: asktell.optimize(_loss, optimizer, 50, progress=False)
    ) / 50, peak_megabytes()


def gpsampler_time(count):
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=optuna.samplers.GPSampler(seed=0))
    distributions = dict.fromkeys(box(10), optuna.distributions.FloatDistribution(0, 1))
    for params, loss in _observations(count - 1):
        study.add_trial(optuna.create_trial(params=params, distributions=distributions, value=loss))
    trials = 20 if count < 1000 else 4
    times = [
        timed(study.optimize, lambda t: _loss(suggest(t, box(10, 0, 1))), n) for n in (1, trials)
    ]
    return 1e3 * times[1] / trials


@contextmanager
def every_core_busy():
    hogs = [
        subprocess.Popen([sys.executable, "-c", "while True: pass"])
        for _ in range(multiprocessing.cpu_count())
    ]
    try:
        yield
    finally:
        for hog in hogs:
            hog.kill()


def proposals():
    rows = []
    for count in (100, 300, 1000, 10_000):
        ours, memory = in_new_process(bayesopt_time, count)
        with every_core_busy(), _default_threads():
            busy = in_new_process(bayesopt_time, count)[0]
        theirs = in_new_process(gpsampler_time, count) if count <= 1000 else None
        whole = in_new_process(bayesopt_time, count, 5000)[0] if count == 1000 else ours
        peer = [f"{whole:.1f}", f"{theirs:.0f}", f"1/{theirs / whole:.0f}"] if theirs else [""] * 3
        rows.append([f"{count:,}", f"{ours:.1f}", *peer, f"{busy:.1f}", f"{memory:.0f}"])
    header = [
        "Observations",
        "BayesOpt, ms",
        "With all in the model, ms",
        "GPSampler, ms",
        "Ratio, like for like",
        "With every core busy, ms",
        "Peak MB",
    ]
    return table(header, rows)


@contextmanager
def _default_threads():
    import os
    from unittest import mock

    with mock.patch.dict(
        os.environ, {k: v for k, v in os.environ.items() if "NUM_THREADS" not in k}, clear=True
    ):
        yield


def optuna_cost():
    import json

    import optuna

    from asktell_optuna import AskTellSampler

    def objective(trial):
        return sum(trial.suggest_float(f"x{i}", -5, 5) ** 2 for i in range(10))

    def cost(sampler, trials):
        """Per trial, over the last 100 or 2,000; and the bytes stored."""
        study, last = optuna.create_study(sampler=sampler), min(trials, 2000)
        study.optimize(objective, trials - last)
        seconds = timed(study.optimize, objective, last)
        return seconds / last, np.mean(
            [len(json.dumps(t.system_attrs)) for t in study.get_trials(False)]
        )

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    rows = []
    for name in (*POPULATIONS, "CMAES", "EnKF"):
        rows.append([name])
        for trials, repeats in ((100, 7), (10_000, 1)):
            pairs = [
                (
                    *cost(AskTellSampler(name, seed=s, budget=trials), trials),
                    cost(optuna.samplers.RandomSampler(s), trials)[0],
                )
                for s in range(repeats)
            ]
            ours, stored, theirs = np.median(pairs, axis=0)
            rows[-1] += [f"{1e3 * ours:.2f} / {1e3 * theirs:.2f}", f"{stored:.0f}"]
    return table(
        ["", "ms at 100, ours / RandomSampler", "Bytes a trial", "ms at 10,000", "Bytes a trial"],
        rows,
    )
