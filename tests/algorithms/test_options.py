"""No option is ignored: another value gives other trials, on a problem where it applies."""

import numpy as np
import pytest

import asktell
from asktell.strategy import Settings
from asktell.support.signatures import keyword_parameters

from ..support import ALGORITHMS, box

MIXED = box(3) | {"c": asktell.Choice([0.0, 0.3, 0.6, 0.9]), "n": asktell.Int(0, 5)}
TINY = {"c": asktell.Choice(range(5)), "d": asktell.Choice(range(5))}
COLLAPSING = {"space": box(1), "population": 5, "trials": 2500}
SOURCE = {"redraw": False, "damping": 0, "population": 8}
POOLS = {"ensembles": 4, "population": 4, "iterations": 1, "rounds": 2, "thresholds": (9, 10)}
POPULATION = {
    "population": 9,
    "restart": (False, COLLAPSING),
    "min_compactness": (10, {}),
}
EVOLUTION = POPULATION | {"jitter": 0}
# By option: another value; or that, and what else the search needs for it to apply.
CHANGES = {
    "PSO": EVOLUTION
    | {"topology": "ring", "informants": 2, "inertia": 0.3, "cognitive": 1, "social": 1}
    | {"constriction": (True, {"cognitive": 2.015, "social": 2.015, "inertia": 0.4})}
    | {"constriction_at": (0.5, {"constriction": True, "cognitive": 2.1, "social": 2.1})}
    | {"random_weights": "particle", "force_noise": 0.1, "initial_momentum": 0}
    | {"hill_climb": 0.5, "preset": "paper"},
    "GA": EVOLUTION
    | {"tournament": 4, "p_tournament": 0.5, "crossover": "k-point", "mutation_rate": 0.6}
    | {"cut_points": (1, {"crossover": "k-point"}), "mutation_width": 0.5, "elite": 2, "cull": 3}
    | {"subpopulations": 2, "merge_at": (0.3, {"subpopulations": 2}), "preset": "paper"},
    "DE": EVOLUTION
    | {"strategy": "rand", "differences": 2, "f": 0.9, "crossover": "exponential", "p_best": 0.6}
    | {"crossover_rate": 0.3, "archive": False, "final_population": 9, "rotate": 0},
    "ACO": EVOLUTION
    | {"ants": 9, "evaporation": 0.9, "deposit": "all", "min_pheromone": 0.3, "small_range": 6}
    | {"heuristics": {"c": [1, 1, 1, 9]}, "pheromone_power": 3, "locality": 0.9, "spread": 0.2}
    | {"heuristic_power": (3, {"heuristics": {"c": [1, 1, 1, 2]}}), "rotate": 0}
    | {"pheromone_variance": 0.01}
    | {"restart_from": ("frequency", {"space": TINY, "trials": 900, "allow_repeats": True})},
    "CMAES": POPULATION | {"sigma": 0.1, "diagonal": True, "surrogate": (False, {"space": box(3)})},
    "EnKF": POPULATION
    | {"spread": 0.3, "redraw": False, "damping": 5, "memory": 40, "ensembles": 2}
    | {"observation_noise": (1, SOURCE), "cutoff": (0.5, SOURCE), "scales": {"x0": 0.2}}
    | {"iterations": (2, POOLS), "rounds": (1, POOLS), "fusion_rounds": (0, POOLS)}
    | {"thresholds": ((-1, 10), POOLS), "fusion_threshold": (-1, POOLS)},
    "BayesOpt": {"initial": 9, "design": "uniform", "kernel": "squared_exponential", "fit": "ml"}
    | {"acquisition": "pi", "exploration": 4, "warp": False, "trust_region": False}
    | {"max_points": (20, {"trials": 24})},
    "GradientDescent": {"step": 0.05, "difference": 0.1, "adapt_step": False},
    "GridSearch": {"points": 7, "shuffle": False},
}


def trials_of(name, space=MIXED, trials=None, **options):
    def objective(params):
        gaps = np.sin(2 * np.array(list(params.values())) - 0.5)
        return asktell.Result(np.mean(gaps**2), predictions=gaps)

    trials = trials or (10 if name == "BayesOpt" else 120)
    options["targets"] = np.zeros(len(space)) if name == "EnKF" else None
    optimizer = asktell.get_algorithm(name)(space, budget=trials, seed=0, **options)
    return [trial.params for trial in asktell.optimize(objective, optimizer).trials]


@pytest.mark.filterwarnings("ignore:PSO is unstable")
@pytest.mark.parametrize(("name", "option"), [(n, o) for n in CHANGES for o in CHANGES[n]])
def test_an_option_changes_the_search(name, option):
    change = CHANGES[name][option]
    value, setting = change if isinstance(change, tuple) else (change, {})
    assert trials_of(name, **setting | {option: value}) != trials_of(name, **setting)


def test_every_option_is_listed_and_documented():
    for algorithm in ALGORITHMS:
        own = keyword_parameters(algorithm.__init__).keys() - keyword_parameters(Settings).keys()
        own |= {"thresholds"} if algorithm is asktell.EnKF else set()  # with another meaning
        assert own == CHANGES.get(algorithm.__name__, {}).keys()
        manual = "".join(base.__doc__ or "" for base in algorithm.mro())
        assert [option for option in own if f"{option}: " not in manual] == []


def test_an_algorithm_without_a_constructor_of_its_own_loads(monkeypatch, tmp_path):
    monkeypatch.delattr(asktell.ACO, "__init__")
    optimizer = asktell.ACO({"x": asktell.Float(0, 1)}, spread=0.3, seed=0)
    optimizer.save(tmp_path / "run.json")
    assert asktell.load(tmp_path / "run.json").ask() == optimizer.ask()
