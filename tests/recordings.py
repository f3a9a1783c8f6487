"""Records every algorithm's trials, to show that a change leaves them the same to the bit.

python -m tests.recordings record FOLDER    on the code before the change
python -m tests.recordings check FOLDER     on the code after it, on the same machine
"""

import hashlib
import json
import math
import pickle
import random
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import asktell
from asktell import Choice, Float, Int

from .hill_climb import HillClimb
from .support import ALGORITHMS, MIXED, MULTI, POPULATIONS, ROOT, box, drive, mixed_loss

SPACES = {
    "mixed": MIXED,
    "floats": box(4),
    "numbers": box(2) | {"n": Int(0, 9), "m": Int(1, 300, log=True)},
    "finite": {"c": Choice(list("abcd")), "n": Int(1, 4), "k": Int(0, 5, when={"c": "b"})},
    "choices": {f"c{i}": Choice(range(4)) for i in range(5)},
    "wide": box(12),
    "huge": box(520),
    "many options": {"c": Choice(range(600)), "x": Float(0, 1)},
}
TARGETS = np.tanh(np.linspace(-1, 1, 30))
OPTIONS = {
    "PSO": [
        {"topology": "ring", "constriction": True, "cognitive": 2.05, "social": 2.05},
        {"topology": "global", "force_noise": 0.2, "random_weights": "particle", "inertia": 0.5},
        {"hill_climb": 0.5, "population": 9, "random_weights": "coordinate", "jitter": 0},
    ],
    "GA": [
        {"crossover": "k-point", "elite": 3, "cull": 2, "subpopulations": 2, "p_tournament": 0.6},
        {"mutation_rate": 0, "tournament": 4, "population": 30},
    ],
    "DE": [
        {"strategy": "rand", "differences": 2, "f": 0.6, "crossover": "exponential"},
        {"strategy": "best", "crossover_rate": 0.7, "population": 20, "final_population": 8},
        {"strategy": "current-to-best", "archive": False},
    ],
    "ACO": [
        {"deposit": "all", "ants": 3, "min_pheromone": 0.05, "small_range": 20},
        {"deposit": "best-so-far", "pheromone_power": 2},
    ],
    "CMAES": [{"diagonal": True, "sigma": 0.4}, {"surrogate": False, "population": 6}],
    "EnKF": [
        {"ensembles": 4, "iterations": 2, "rounds": 2},
        {"ensembles": 3, "iterations": 2, "thresholds": (0.3, 1.0), "memory": 9},
        {"ensembles": 4, "iterations": 2, "redraw": False, "damping": 0, "population": 8},
    ],
    "BayesOpt": [
        {"acquisition": "pi", "kernel": "squared_exponential", "initial": 4},
        {"acquisition": "bound", "fit": "ml", "warp": False, "trust_region": False},
        {"acquisition": "ei", "max_points": 20},
    ],
    "GradientDescent": [{"difference": 1e-4, "adapt_step": False}],
    "GridSearch": [{"points": 3, "shuffle": False}],
}


def scenarios():
    for algorithm in [*ALGORITHMS, HillClimb]:
        name = algorithm.__name__
        steps = 60 if name in ("BayesOpt", "Auto") else 500
        for space in ("mixed", "floats", "numbers", "finite", "choices"):
            yield name, space, "plain", steps, {"budget": steps // 2}
            yield name, space, "unruly", steps, {"direction": "maximize"}
        yield name, "mixed", "constrained", steps, {"budget": steps, "allow_repeats": True}
        yield name, "floats", "arrays", 6 if steps == 60 else 300, {"budget": 4000}
        yield name, "mixed", "warm", steps // 2, {}
        if algorithm in POPULATIONS or name == "GradientDescent":
            for space in ("floats", "choices", "numbers"):
                yield name, space, "plain", 6000, {}
        if algorithm in POPULATIONS:
            yield name, "floats", "plain", 1500, {"min_compactness": 0.01}
        if algorithm in MULTI:
            for space in ("mixed", "floats"):
                yield name, space, "unruly", steps, {"direction": ["minimize", "maximize"]}
        if algorithm.uses_predictions:
            for style in ("plain", "unruly"):
                yield name, "wide", style, steps, {"targets": TARGETS}
        for options in OPTIONS.get(name, []):
            for space, style in (("mixed", "unruly"), ("floats", "plain")):
                yield name, space, style, steps, options | {"budget": steps}
            if name == "EnKF":
                yield name, "wide", "plain", steps, options | {"targets": TARGETS}
    yield "ACO", "mixed", "plain", 300, {"heuristics": {"kind": [1, 3, 2]}, "heuristic_power": 2}
    for style in ("plain", "unruly"):
        for space in ("mixed", "numbers"):
            yield "Auto", space, style, 260, {"budget": 600}
        yield "Auto", "floats", style, 200, {"budget": 600, "direction": ["minimize"] * 2}
        yield "Auto", "many options", style, 200, {}
        yield "Auto", "huge", style, 60, {"targets": TARGETS}
        yield "Auto", "choices", style, 300, {}


def evaluate(optimizer, params, style, targeted):
    numbers = [ord(v) % 3 if isinstance(v, str) else v for v in params.values()]
    x = np.log1p(np.array(numbers, dtype=float))
    score = mixed_loss(params) if "rate" in params else float(np.square(x - 0.24).sum())
    extras = {}
    if targeted:
        extras["predictions"] = TARGETS + np.sin(np.outer(range(30), range(len(x)))) @ (x - 0.24)
        score = float(np.mean((extras["predictions"] - TARGETS) ** 2))
    if style == "constrained":
        extras |= {"constraints": [0.3 - params["share"], params["depth"] - 8], "stderr": 0.05}
    if isinstance(optimizer.direction, list):
        return (score, float(x[0])), extras
    return (-score if optimizer.direction == "maximize" else score), extras


def advance(optimizer, style, steps, targeted, seed):
    """Make calls in an order that depends only on `seed`; returns what was seen on the way."""
    rng, seen = random.Random(seed), []
    outside = asktell.RandomSearch(optimizer.space, seed=seed)
    for _ in range(80 if style == "warm" else 0):
        params = outside.ask().params
        optimizer.add(params, evaluate(optimizer, params, style, targeted)[0])
    for _ in range(steps):
        seen.append(optimizer.stop_reason)
        if style == "arrays":
            ids, x = optimizer.ask_array(rng.choice([5, 12]))
            optimizer.tell_array(ids[::-1], np.square(x - 0.3).sum(axis=1)[::-1])
            continue
        luck = rng.random() if style == "unruly" else 1
        if luck < 0.04:
            params = outside.ask().params
            score, extras = evaluate(optimizer, params, style, targeted)
            optimizer.add(params, score, **extras)
        elif luck < 0.08:
            optimizer.enqueue(dict(list(outside.ask().params.items())[: rng.choice([1, 999])]))
        optimizer.ask(4 if 0.08 < luck < 0.1 else 1)
        while len(pending := optimizer.pending) > (3 if style == "unruly" else 0):
            trial, luck = rng.choice(pending), rng.random() if style == "unruly" else 1
            params = outside.ask().params if 0.2 < luck < 0.24 else None
            score, extras = evaluate(optimizer, params or trial.params, style, targeted)
            if luck < 0.05:
                optimizer.cancel(trial)
            elif luck < 0.08:
                optimizer.fail(trial)
            else:
                score = math.nan if luck < 0.1 else score
                optimizer.tell(trial, score, pruned=luck < 0.2, params=params, **extras)
    return seen


def digest(optimizer, seen=()):
    views = [list(optimizer.trials), optimizer.pareto_front, optimizer.stop_reason, seen]
    for name in ("compactness", "restarts", "decisions", "convergence_factor"):
        views.append(getattr(optimizer, name, None))
    views.append(np.asarray(getattr(optimizer, "population", [])).tolist())
    if not isinstance(optimizer.direction, list):
        views.append(optimizer.recommend())
    if isinstance(optimizer, asktell.BayesOpt):
        point = optimizer.trials[0].params
        views += [np.array(optimizer.predict(point)).tolist(), optimizer.acquisition(point)]
        views.append(optimizer.importances())
    return hashlib.sha256(repr(views).encode()).hexdigest()[:16]


def play(job):
    """From a fresh start, and from the state that the recording code stored half way."""
    mode, folder, index, (name, space, style, steps, options) = job
    warnings.simplefilter("ignore")
    algorithm = HillClimb if name == "HillClimb" else asktell.get_algorithm(name)
    optimizer, targeted = algorithm(SPACES[space], seed=index, **options), "targets" in options
    first = digest(optimizer, advance(optimizer, style, steps * 2 // 3, targeted, index))
    pickled, saved = folder / f"{index}.pickle", folder / f"{index}.json"
    if mode == "record":
        pickled.write_bytes(pickle.dumps(optimizer))
        if algorithm is not HillClimb:
            optimizer.save(saved)
    copies = [optimizer, pickle.loads(pickled.read_bytes()), pickle.loads(pickle.dumps(optimizer))]
    if algorithm is not HillClimb:
        copies += [asktell.load(saved), asktell.from_state(optimizer.state_dict())]
    later = [digest(each, advance(each, style, steps // 3, targeted, 999)) for each in copies]
    return f"{index} {name} {space} {style} {list(options)}", [first, *later]


def from_fixtures():
    for path in sorted((ROOT / "tests" / "fixtures" / "v1").glob("*/*")):
        stored = asktell.load(path) if path.suffix == ".json" else pickle.loads(path.read_bytes())
        if isinstance(stored, asktell.Optimizer):
            targeted = "predictions" in path.stem
            seen = advance(stored, "plain", 40, targeted, 0)
            yield f"{path.parent.name}/{path.name}", digest(stored, seen)


def through_adapters():
    from .integrations.studies import branching, open_study, points
    from .integrations.test_ray import run, searcher_for

    for algorithm in ALGORITHMS:
        study = open_study(None, algorithm, budget=40)
        study.optimize(branching, 40)
        yield f"optuna {algorithm.__name__}", repr(points(study))
        yield f"ray {algorithm.__name__}", repr(run(searcher_for(algorithm), range(30)))
        yield f"loop {algorithm.__name__}", repr(drive(algorithm(MIXED, seed=0), mixed_loss, 30))


def main(mode, folder):
    folder.mkdir(exist_ok=True)
    jobs = [(mode, folder, index, scenario) for index, scenario in enumerate(scenarios())]
    with ProcessPoolExecutor() as pool:
        found = dict(pool.map(play, jobs))
    found |= dict(from_fixtures()) | dict(through_adapters())
    if mode == "record":
        (folder / "digests").write_text(json.dumps(found, indent=0))
    expected = json.loads((folder / "digests").read_text())
    differing = [name for name in expected if found[name] != expected[name]]
    for name in differing:
        print("differs:", name, found[name][:6], expected[name][:6])
    print(f"{len(expected) - len(differing)} of {len(expected)} recordings are the same")
    sys.exit(bool(differing))


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
