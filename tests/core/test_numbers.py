"""One rule says what a number is, wherever one is told."""

import math
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

import asktell

from ..support import ALGORITHMS, box, each, sphere


class Tensor:
    """Refuses what a torch tensor on a GPU refuses, while it has a gradient and after."""

    def __init__(self, data, has_gradient=True):
        self.data, self.has_gradient = data, has_gradient

    def detach(self):
        return Tensor(self.data, False)

    def __array__(self, *args, **keywords):
        raise RuntimeError("requires grad") if self.has_gradient else TypeError("on a GPU")

    def tolist(self):
        return self.data


QUARTERS = [
    *(np.float16(0.25), np.array(0.25), np.array([0.25]), np.array([[0.25]]), [0.25]),
    *(Decimal("0.25"), Fraction(1, 4), np.array([Decimal("0.25")]), pd.Series([0.25], index=[7])),
    *(np.ma.array([0.25]), Tensor(0.25), Tensor([0.25])),
]
MISSING = [
    *(np.ma.masked, np.ma.array(0.0, mask=True), np.ma.array([0], mask=[True]), pd.NA),
    *(Decimal("NaN"), Decimal("sNaN"), pd.Series([None], dtype="Float64"), Tensor(math.nan)),
]
NOT_NUMBERS = ["0.25", b"1", None, 1j, np.complex64(1), np.array(["1"]), {"a": 1}, object()]


def search(**options):
    return asktell.BayesOpt(box(1), **options)


@pytest.mark.parametrize("value", QUARTERS)
def test_every_kind_of_number_counts_everywhere(value):
    optimizer = search()
    optimizer.report(trial := optimizer.ask(), value)
    optimizer.tell(trial, value, stderr=value, cost=value, constraints=[value, -1])
    told = optimizer.trials[0]
    assert (told.score, told.stderr, told.cost, told.reports) == (0.25, 0.25, 0.25, {1: 0.25})
    assert told.constraints == (0.25, -1)
    several = search(direction=["minimize", "maximize"])
    assert several.add({"x0": 0.5}, (value, 2)).score == (0.25, 2)
    assert several.add({"x0": 0.5}, [value, value]).score == (0.25, 0.25)
    returned = asktell.optimize(lambda p: {"score": value, "cost": value}, box(1), 1).best
    assert (returned.score, returned.cost) == (0.25, 0.25)


@pytest.mark.parametrize("value", MISSING)
def test_what_is_masked_or_missing_fails_its_trial(value):
    optimizer, point = search(targets=[1.0, 2.0]), {"x0": 0.5}
    optimizer.add(point, value)
    optimizer.add(point, 1.0, constraints=[value, -1])
    optimizer.add(point, 1.0, predictions=[value, 2])
    if not isinstance(value, Decimal | pd.Series | Tensor):  # these NaNs are refused instead
        optimizer.add(point, 1.0, stderr=value), optimizer.add(point, 1.0, cost=value)
    assert {trial.state for trial in optimizer.trials} == {"failed"} and optimizer.best is None
    trial = optimizer.ask()
    for report in (1.0, value, value):
        optimizer.report(trial, report)
    assert optimizer.should_stop(trial)
    assert search(direction=["minimize"] * 2).add(point, [1, value]).state == "failed"


def test_masks_and_gradients_in_whole_arrays():
    optimizer = search(targets=Tensor([1.0, 2.0]))
    ids, _ = optimizer.ask_array(2)
    optimizer.tell_array(ids, np.ma.array([0.0, 3.0], mask=[True, False]))
    optimizer.add({"x0": 0.5}, 1, predictions=np.ma.array([1.0, 2.0], mask=[True, False]))
    optimizer.add({"x0": 0.5}, 4, predictions=Tensor([1.0, 2.0]))
    assert [trial.state for trial in optimizer.trials] == ["failed", "complete"] * 2
    rows = [np.ma.array([1, 2], mask=[False, True]), [3, 4]]
    np.testing.assert_equal(asktell.as_floats(rows), [[1, np.nan], [3, 4]])


@pytest.mark.parametrize("value", NOT_NUMBERS, ids=lambda value: type(value).__name__)
def test_what_is_no_number_is_refused_everywhere(value):
    optimizer = search()
    trial = optimizer.ask()
    for call in (
        lambda: optimizer.tell(trial, value),
        lambda: optimizer.report(trial, value),
        lambda: optimizer.tell(trial, 1, constraints=[0, value]),
    ):
        with pytest.raises(asktell.AskTellTypeError, match="trial 0"):
            call()
    assert optimizer.pending == [trial]


def test_a_masked_value_is_no_parameter_and_no_option():
    with pytest.raises(asktell.AskTellError, match="x0"):
        search().add({"x0": np.ma.masked}, 1.0)
    with pytest.raises(asktell.AskTellError, match="target"):
        search(target=np.ma.masked)


@each(ALGORITHMS)
def test_a_list_of_one_direction_searches_as_that_direction_does(algorithm):
    plain, listed = (
        asktell.optimize(lambda p: -sphere(p), algorithm(box(2), direction=d, seed=0), 14)
        for d in ("maximize", ["maximize"])
    )
    assert [t.params for t in listed.trials] == [t.params for t in plain.trials]
    assert listed.best.score == (plain.best.score,)


def test_a_list_of_one_direction_heeds_target_and_min_gain():
    optimizer = asktell.RandomSearch(box(1), direction=["minimize"], target=0.5)
    optimizer.tell_array(optimizer.ask_array(2)[0], [[0.9], [0.1]])
    assert optimizer.stop_reason == "target"
    flat = asktell.RandomSearch(box(1), direction=["minimize"], min_gain=0.1)
    assert asktell.optimize(lambda p: [1.0], flat, 500).stop_reason == "converged"
