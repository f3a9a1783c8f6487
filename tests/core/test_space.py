import itertools
import math
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import asktell
from asktell import Choice, Float, Int, Space
from asktell.space.encoding import Encoding
from asktell.space.lattice import Lattice


def values_over_the_axis(parameter, count):
    encoding = Encoding(Space({"x": parameter}))
    return [
        encoding.params_of(row)["x"]
        for row in encoding.decode((np.arange(count)[:, None] + 0.5) / count)
    ]


@pytest.mark.parametrize(
    ("parameter", "values"),
    [
        (Int(2, 5), [2, 3, 4, 5]),
        (Int(-3, 7, step=3), [-3, 0, 3, 6]),
        (Float(0, 0.3, step=0.1), [0.0, 0.1, 0.2, 0.3]),
        (Float(0.05, 0.9, step=0.25), [0.05, 0.3, 0.55, 0.8]),
        (Choice(["a", "b", "c", "d"]), ["a", "b", "c", "d"]),
    ],
)
def test_every_value_has_an_equal_share(parameter, values):
    found = values_over_the_axis(parameter, 400)
    assert Counter(found) == dict.fromkeys(values, 100)
    assert {type(value) for value in found} == {type(values[0])}


def test_log_scales():
    assert values_over_the_axis(Float(1e-4, 1, log=True), 2) == pytest.approx([1e-3, 1e-1])
    shares = Counter(values_over_the_axis(Int(1, 4, log=True), 10_000))
    for value in range(1, 5):
        expected = math.log((value + 0.5) / (value - 0.5)) / math.log(4.5 / 0.5)
        assert shares[value] / 10_000 == pytest.approx(expected, abs=2e-4)


@st.composite
def numeric_parameters(draw):
    log = draw(st.booleans())
    if draw(st.booleans()):
        low = draw(st.integers(1 if log else -(10**9), 10**9))
        return Int(low, low + draw(st.integers(0, 10**9)), log=log, step=draw(st.integers(1, 1000)))
    low = draw(st.floats(1e-9 if log else -1e6, 1e6))
    step = draw(st.none() | st.sampled_from([0.001, 0.1, 1 / 3, 7.0]))
    return Float(low, low + draw(st.floats(0, 1e6)), log=log, step=step)


@given(numeric_parameters(), st.floats(0, 1) | st.sampled_from([0.0, 1.0]))
def test_decoded_values_are_valid_and_encode_back(parameter, coordinate):
    encoding = Encoding(Space({"x": parameter}))
    codes = encoding.decode(np.full((1, encoding.dim), coordinate))
    params = encoding.params_of(codes[0])
    assert parameter.low <= params["x"] <= parameter.high
    assert encoding.codes_of(params) == codes[0]
    again = encoding.decode(encoding.encode(codes))
    assert again == (codes if parameter.step else pytest.approx(codes, rel=1e-9, abs=1e-9))


NESTED = {
    "leaf": Int(0, 1, when={"solver": "sgd", "layers": [2, 3]}),
    "solver": Choice(["sgd", "adam"], when={"model": ["net", "linear"]}),
    "layers": Int(1, 4, when={"model": "net"}),
    "model": Choice(["net", "linear", "tree"]),
}


def test_the_lattice_numbers_each_conditional_point_once():
    expected = set()
    for model, solver, layers, leaf in itertools.product(
        ["net", "linear", "tree"], ["sgd", "adam"], range(1, 5), range(2)
    ):
        point = {"model": model}
        point |= {"solver": solver} if model != "tree" else {}
        point |= {"layers": layers} if model == "net" else {}
        point |= {"leaf": leaf} if (model, solver) == ("net", "sgd") and layers in (2, 3) else {}
        expected.add(frozenset(point.items()))
    encoding = Encoding(Space(NESTED))
    lattice = Lattice(encoding)
    assert lattice.size == len(expected) == 13
    assert {
        frozenset(encoding.params_of(row).items()) for row in lattice.codes(range(13))
    } == expected
    drawn = asktell.RandomSearch(NESTED, seed=0, allow_repeats=True).ask(1000)
    assert {frozenset(trial.params.items()) for trial in drawn} == expected


def test_many_switches_are_counted_without_listing():
    space = {"root": Choice([0, 1])}
    for i in range(60):
        space[f"on{i}"] = Choice([False, True], when={"root": 1})
        space[f"n{i}"] = Int(1, 2, when={f"on{i}": True})
    assert Lattice(Encoding(Space(space))).size == 1 + 3**60


def test_a_list_in_a_condition_can_be_one_option():
    space = {"sizes": Choice([[1, 2], 1, 2]), "x": Float(0, 1, when={"sizes": [1, 2]})}
    trials = asktell.RandomSearch(space, seed=0).ask(20)
    assert all(("x" in t.params) == (t.params["sizes"] == [1, 2]) for t in trials)


def test_enqueueing_a_child_switches_its_parents_on():
    optimizer = asktell.RandomSearch(NESTED)
    optimizer.enqueue({"leaf": 1})
    assert optimizer.ask().params == {"leaf": 1, "solver": "sgd", "layers": 2, "model": "net"}


def test_indexed_keeps_conditions():
    space = Space({"f": Choice([min, max]), "x": Int(0, 1, when={"f": max})}).indexed()
    trials = asktell.GridSearch(space, shuffle=False).ask(3)
    assert [t.params for t in trials] == [{"f": 1, "x": 0}, {"f": 1, "x": 1}, {"f": 0}]


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: Float(1, 0), "low is above high"),
        (lambda: Float(0, 1, log=True), "above 0"),
        (lambda: Float(0, math.inf), "finite"),
        (lambda: Float(-1e308, 1e308), "too wide"),
        (lambda: Float("0", 1), "must be a number"),
        (lambda: Float(0, 1, step=0), "step"),
        (lambda: Int(0.5, 3), "whole"),
        (lambda: Int(0, 2**60), "at most"),
        (lambda: Choice([]), "at least one"),
        (lambda: Choice("abc"), "list of options"),
        (lambda: Choice({1, 2}), "list of options"),
        (lambda: Choice(["a", "a"]), "twice"),
        (lambda: Choice(range(10**9)), "at most"),
        (lambda: Space([Float(0, 1)]), "maps names"),
        (lambda: Space({1: Float(0, 1)}), "strings"),
        (lambda: Space({"a": {"b": Float(0, 1)}}), "flat"),
        (lambda: Space({"a": Int(0, 1, when={"b": 1})}), "'b', which is not in"),
        (lambda: Space({"a": Int(0, 1, when={"b": 5}), "b": Int(0, 1)}), "'a' can never hold"),
        (lambda: Space({"a": Int(0, 1, when={"b": 0}), "b": Float(0, 1)}), "discrete parent"),
        (lambda: Space({"a": Int(0, 1, when={"b": 0}), "b": Int(0, 1, when={"a": 0})}), "cycle"),
    ],
)
def test_bad_spaces_are_refused(build, words):
    with pytest.raises(asktell.AskTellError, match=words):
        build()


def test_a_bare_list_is_probably_a_mistake():
    with pytest.warns(UserWarning, match="'depth' is the constant"):
        assert asktell.RandomSearch({"depth": [1, 2]}).ask().params == {"depth": [1, 2]}


def test_an_ordered_choice_is_searched_like_its_index():
    sizes = ["xs", "s", "m", "l", "xl", "xxl", None]
    for algorithm in (asktell.BayesOpt, asktell.CMAES, asktell.ACO):
        named = algorithm({"size": Choice(sizes, ordered=True), "x": Float(0, 1)}, seed=0)
        numbered = algorithm({"size": Int(-3, 3), "x": Float(0, 1)}, seed=0)
        asktell.optimize(lambda p: abs(sizes.index(p["size"]) - 4) + p["x"], named, 15)
        asktell.optimize(lambda p: abs(p["size"] - 1) + p["x"], numbered, 15)
        assert [t.score for t in named.trials] == [t.score for t in numbered.trials]
        assert asktell.from_state(named.state_dict()).space["size"].ordered
    assert Choice(sizes, ordered=True) != Choice(sizes)


def test_a_blank_stands_for_an_inactive_parameter_or_for_none():
    depth, rate = Choice([None, 4]), Float(0, 1, when={"depth": 4})
    search = asktell.RandomSearch({"depth": depth, "rate": rate})
    assert search.add({"depth": np.nan, "rate": np.nan}, 0.0).params == {"depth": None}
    with pytest.raises(ValueError, match="'rate' must be finite"):
        search.add({"depth": 4.0, "rate": np.nan}, 0.0)
