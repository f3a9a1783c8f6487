"""What programs written against the first release may rely on."""

import abc
import copy
import importlib
import inspect
import pickle
import sys

import numpy as np
import pytest

import asktell
from asktell.algorithm import Proposal
from asktell.algorithms.choices import mutate_choices

from .hill_climb import HillClimb
from .support import MIXED, box, drive, mixed_loss, python, sphere


@pytest.mark.parametrize(
    ("module", "names"),
    [
        ("parameters", "Choice Float Int"),
        ("space", "Space"),
        ("trial", "Result Trial"),
        ("optimizer", "Optimizer"),
        ("state", "from_state load"),
        ("run", "optimize"),
        ("errors", "AskTellError AskTellTypeError AskTellValueError"),
        ("algorithms", "get_algorithm"),
        ("algorithms.cmaes", "CMAES"),
        ("algorithms.bayes.optimizer", "BayesOpt"),
        ("algorithms.stability", "critical_f pso_stability"),
    ],
)
def test_old_paths_give_the_public_objects(module, names):
    for name in names.split():
        assert getattr(importlib.import_module(f"asktell.{module}"), name) is getattr(asktell, name)


def test_every_way_to_import_an_old_path():
    code = """
import asktell
print(asktell.parameters.Float is asktell.Float and bool(asktell.algorithms.stability.Stability))
from asktell.trial import *
from asktell.algorithms import population
from asktell.algorithms.stability import Stability
print(Result is asktell.Result, issubclass(asktell.DE, population.PopulationOptimizer))
print(isinstance(asktell.pso_stability(0.5, 1), Stability), hasattr(population, "nothing"))
"""
    assert python(code).split() == ["True"] * 4 + ["False"]


def test_the_subclass_of_the_old_manual_searches_and_is_copied():
    optimizer = HillClimb(MIXED, step=0.05, seed=0)
    drive(optimizer, mixed_loss, 150, in_flight=2)
    assert optimizer.best.score < 0.3 * optimizer.trials[0].score
    twin = copy.deepcopy(optimizer)
    assert twin._step == 0.05 and drive(twin, mixed_loss, 9) == drive(optimizer, mixed_loss, 9)


class Noting(asktell.Optimizer):
    _STATE = ("seen",)
    _SEVERAL_OBJECTIVES = True

    def __init__(self, space, **common):
        super().__init__(space, **common)
        self._seen = []

    def _propose(self, count):
        return Proposal(self._rng.random((1, self._dim)), np.array([[7.0, np.nan]]))

    def _absorb(self, results):
        self._seen += results.memos.tolist()

    def _forget(self, point, memo):
        self._seen.append(memo.tolist())

    def _finished_reason(self):
        return "enough" if len(self._seen) > 2 else None


def test_old_hooks_get_their_memos_back():
    optimizer = Noting(box(1), direction=["minimize", "maximize"])
    optimizer.cancel(optimizer.ask())
    optimizer.add({"x0": 0.5}, [1, 2])
    trial = optimizer.ask()
    optimizer = pickle.loads(pickle.dumps(optimizer))
    assert optimizer.stop_reason is None
    optimizer.tell(trial, [3, 4])
    np.testing.assert_equal(optimizer._seen, [[7, np.nan, -1], [-1, -1, -1], [7, np.nan, -1]])
    assert optimizer.stop_reason == "enough"


class Labelled(asktell.PSO):
    def __init__(self, space, *, label="none", population=5, **options):
        super().__init__(space, population=2 * population, **options)
        self.label, self.told = label, 0

    def tell(self, trial, score, *, stderr=None, predictions=None, constraints=None):
        self.told += 1
        super().tell(trial, score, stderr=stderr, predictions=predictions, constraints=constraints)


def test_a_subclass_of_an_algorithm_keeps_its_own_options():
    optimizer = Labelled(box(2), label="mine", topology="ring", seed=0)
    with pytest.warns(UserWarning, match="Labelled.tell does not take cost"):
        asktell.optimize(lambda p: asktell.Result(sphere(p), stderr=0.1), optimizer, 10)
    twin = pickle.loads(pickle.dumps(optimizer))
    assert (optimizer.told, twin.label, len(twin.population)) == (10, "mine", 10)
    assert drive(twin, sphere, 25) == drive(optimizer, sphere, 25)
    with pytest.raises(asktell.AskTellError, match="pickle it"):
        optimizer.state_dict()


def test_a_hook_that_would_never_be_called_is_refused():
    with pytest.raises(TypeError, match="extend the strategy Swarm"):
        type("Mine", (asktell.PSO,), {"_propose": lambda self, count: None})(box(1))


def test_signatures_name_every_option():
    options = inspect.signature(asktell.PSO).parameters
    assert (options["inertia"].default, options["budget"].default) == ((0.6, 0.5), None)
    assert {"stderr", "pruned", "params"} < inspect.signature(asktell.PSO.tell).parameters.keys()


class Logging:
    def __init__(self, *, out=sys.stdout):
        self.out = out


class Generations(asktell.PSO, Logging):
    _STATE = ("told",)

    def __init__(self, space, size=6, **options):
        options.update(population=size, budget=size * options["budget"])
        super().__init__(space, **options)
        self._told = 0


def test_a_copy_of_a_subclass_repeats_its_call_and_keeps_its_declared_state():
    optimizer = Generations(space=box(2), size=9, budget=5)
    optimizer._told = 3
    twin = copy.deepcopy(optimizer)
    assert (twin.budget, twin._told) == (45, 3)


def test_hooks_that_are_set_after_the_class_is_made_count():
    late = type("Late", (asktell.Optimizer,), {})  # as cloudpickle builds a notebook's class
    late._propose = lambda self, count: Proposal(np.full((1, 1), 0.25))
    assert late(box(1)).ask().params == {"x0": 0.25}


def test_a_subclass_can_be_abstract():
    with pytest.raises(TypeError, match="abstract"):
        type("Base", (asktell.PSO,), {"describe": abc.abstractmethod(lambda self: None)})(box(1))


def test_a_returned_measure_called_pruned_is_left_alone():
    optimizer = asktell.optimize(lambda p: {"score": 1.0, "pruned": 0.4}, box(1), 1)
    assert optimizer.best.score == 1


@pytest.mark.parametrize("keyword", ["space", "encoding"])
def test_mutate_choices_takes_each_name_that_it_has_had(keyword):
    space, points = HillClimb({"c": asktell.Choice(["a", "b"])})._space, np.zeros((900, 1))
    mutate_choices(**{keyword: space}, rng=np.random.default_rng(0), points=points)
    assert np.count_nonzero(points) == pytest.approx(900 / 3, abs=50)  # one in (axes + 2)
