"""What a strategy is given, and what it is kept from."""

import copy
import shutil
from dataclasses import dataclass

import numpy as np
import pytest

import asktell
from asktell.algorithms.bayes.strategy import Bayesian
from asktell.strategy import Proposal, Strategy

from ..support import MIXED, ROOT, box, drive, mixed_loss, python


class Numbering(Strategy):
    memo_names = ("number", "even")

    def __init__(self, context, settings):
        super().__init__(context, settings)
        self.heard = []

    def propose(self, count):
        number = self.ledger.count
        memos = {"number": number} if number % 2 else {"even": 1, "number": [number]}
        return Proposal(self.rng.random((1, self.dim)), memos)

    def observe(self, results):
        self.heard += zip(results.ids, results.memos["number"], results.memos["even"], strict=True)


class Numbered(asktell.Optimizer, strategy=Numbering):
    pass


def test_memos_come_back_by_name_and_are_nan_where_unwritten():
    optimizer = Numbered(box(2))
    first, second = optimizer.ask(2)
    optimizer.add({"x0": 0, "x1": 0}, 1.0)
    optimizer.tell(second, 1.0, params={"x0": 1, "x1": 1})
    optimizer.tell(first, 1.0)
    expected = [[2, np.nan, np.nan], [1, 1, np.nan], [0, 0, 1]]
    np.testing.assert_equal(np.array(optimizer._strategy.heard), expected)


def test_a_strategy_cannot_write_to_the_ledger():
    optimizer = Numbered(box(2))
    optimizer.tell(optimizer.ask(), 1.0, stderr=0.1)
    ledger = optimizer._strategy.ledger
    for column in (ledger.codes, ledger.states, ledger.scores, ledger.extra("stderr")):
        with pytest.raises(ValueError, match="read-only"):
            column[0] = 0
    with pytest.raises(AttributeError):
        ledger.count = 0
    optimizer.tell(optimizer.ask(), 2.0)
    assert ledger.scores.tolist() == [[1], [2]]


def test_auto_passes_on_what_is_cancelled(monkeypatch):
    forgotten = []
    monkeypatch.setattr(Bayesian, "forget", lambda self, point, memo: forgotten.append(point))
    optimizer = asktell.Auto(box(2))
    optimizer.cancel(optimizer.ask())
    assert np.array(forgotten).tolist() == [[0.5, 0.5]]


def test_a_successor_sees_no_memos_on_trials_that_it_did_not_propose():
    optimizer = asktell.Auto(MIXED, budget=600, seed=0)
    while len(optimizer.decisions) < 2:
        drive(optimizer, mixed_loss, 1, in_flight=4)
    members = optimizer._search_engine.dispatcher.dump()["pending"]["memos"]["member"]
    assert np.isnan(members).tolist() == [True, True, False]


def test_the_base_class_and_unknown_extras_are_refused():
    with pytest.raises(TypeError, match="no strategy"):
        asktell.Optimizer(box(1))
    optimizer = Numbered(box(1))
    with pytest.raises(asktell.AskTellTypeError, match="no 'std'; it has stderr"):
        optimizer.tell(trial := optimizer.ask(), 1.0, std=0.1)
    assert optimizer.pending == [trial]


def test_warnings_point_at_the_users_line():
    with pytest.warns(UserWarning) as caught:
        asktell.PSO({"a": [1, 2], "x": asktell.Float(0, 1)}, inertia=2)
    assert [warning.filename for warning in caught] == [__file__] * 2


def test_a_new_field_of_outcome_arrives_by_every_route(tmp_path, ray_home):
    source = shutil.copytree(ROOT / "asktell", tmp_path / "asktell") / "trials" / "outcome.py"
    last_field = "    pruned: bool = False\n"
    source.write_text(
        source.read_text().replace(last_field, f"{last_field}    watts: Any = None\n")
    )
    code = """
import optuna, asktell, asktell.trials.verdict as core, asktell_optuna, asktell_ray

check = core._check
def spy(subject, outcome, *rest):
    print(outcome.watts)
    return check(subject, outcome, *rest)
core._check = spy

space = {"x": asktell.Float(0, 1)}
asktell.optimize(lambda params: asktell.Result(0.0, watts=1), space, 1)
asktell.optimize(lambda params: {"score": 0.0, "watts": 2}, space, 1)

def objective(trial):
    asktell_optuna.report(trial, watts=3)
    return trial.suggest_float("x", 0, 1)
optuna.create_study(sampler=asktell_optuna.AskTellSampler()).optimize(objective, 2)

searcher = asktell_ray.AskTellSearcher(space=space, metric="loss", mode="min")
searcher.suggest("a")
searcher.on_trial_complete("a", {"loss": 0.0, "watts": 4})
"""
    assert python(code, cwd=tmp_path).split() == ["1", "2", "3.0", "4"]


@dataclass
class Inner:
    value: int


@dataclass
class Outer:
    maybe: Inner | None
    listed: list[Inner]


def test_nested_state_comes_back_as_dataclasses():
    class Nesting(Numbering):
        state = Outer(None, [])

    optimizer = type("Nested", (asktell.Optimizer,), {}, strategy=Nesting)(box(1))
    optimizer._strategy.state = Outer(Inner(1), [Inner(2)])
    assert copy.deepcopy(optimizer)._strategy.state == Outer(Inner(1), [Inner(2)])
