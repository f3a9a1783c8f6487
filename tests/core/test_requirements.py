"""`Space(require=...)`: what rules mean, what is refused, and that no proposal breaks one."""

import itertools
import math
import pickle
import time

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import asktell
from asktell import Choice, Float, Int, Space

from ..support import ALGORITHMS, each

SMALL = {
    "a": Int(-3, 3),
    "b": Choice([1, 2.5, 4], ordered=True),
    "c": Choice(["x", "y", None]),
    "d": Choice([False, True]),
}
POINTS = [
    dict(zip(SMALL, values, strict=True))
    for values in itertools.product(range(-3, 4), [1, 2.5, 4], ["x", "y", None], [False, True])
]
WEIGHTS = {f"w{index}": Float(0, 1) for index in range(5)}
SIMPLEX = Space(WEIGHTS, require="w0 + w1 + w2 + w3 + w4 <= 1")  # 1/120 of the box

numbers = st.recursive(
    st.sampled_from(["a", "b", "d", "2", "0.5", "-1"]),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from("+-*"), inner).map(lambda p: f"({' '.join(p)})"),
        st.tuples(inner, st.sampled_from(["/ b", "// b", "% b", "** 2"])).map(
            lambda p: f"({' '.join(p)})"
        ),
    ),
    max_leaves=4,
)
signs = st.sampled_from(["<", "<=", ">", ">=", "==", "!="])
rules = st.recursive(
    st.one_of(
        st.tuples(numbers, signs, numbers).map(" ".join),
        st.tuples(numbers, signs, numbers, signs, numbers).map(" ".join),
        st.tuples(numbers, numbers).map(lambda p: f"{p[0]} in (1, {p[1]})"),
        st.sampled_from(["c == 'x'", "c is None", "c not in ['y', None]", "d", "c != a"]),
    ),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from(["and", "or"]), inner).map(lambda p: f"({' '.join(p)})"),
        inner.map("not ({})".format),
    ),
    max_leaves=3,
)


@settings(max_examples=60)
@given(rules)
def test_a_rule_means_what_it_means_in_python(rule):
    expected = [bool(eval(rule, {}, point)) for point in POINTS]
    if not any(expected):
        with pytest.raises(ValueError, match="no valid point"):
            Space(SMALL, require=rule)
    else:
        assert list(map(Space(SMALL, require=rule).allows, POINTS)) == expected


PIECES = [*"ab`'\"()[]{}.,:#\\\n\0+-*/%<>=!_1é", "**", " in ", " is ", " not ", " or ", "lambda "]
PIECES += ["None", "1e400", "9" * 30, " if ", " for ", "c", "1j", "f'", "b'", "...", "_0", "True"]


@settings(max_examples=600)
@given(st.one_of(st.lists(st.sampled_from(PIECES), max_size=9).map("".join), st.text(max_size=12)))
def test_any_text_is_either_a_rule_or_refused_with_our_error(text):
    for rule in (text, f"a <= {text}", f"c in [{text}]"):
        try:
            space = Space(SMALL, require=[rule])
        except asktell.AskTellValueError as error:
            assert "requirement" in str(error)
        else:
            assert any(map(space.allows, POINTS))


@pytest.mark.parametrize(
    ("rule", "cause"),
    [
        ("aa < 2", "names 'aa'.*did you mean 'a'"),
        ("c == x", "names 'x'.*in quotes"),
        ("c == 'z'", r"compares 'c' with 'z', but it has \['x', 'y'\]"),
        ("a == '1'", "never text"),
        ("a = 2", "compare with =="),
        ("abs(a) < 2", "function call"),
        ("__import__('os').system('true')", "function call"),
        ("a.real < 2", "attribute"),
        ("[a][0] < 2", "index"),
        ("a ^ 2 < 2", r"a power is \*\*"),
        ("(lambda: 1)", "not a valid expression"),
        ("[a for a in (1, 2)]", "'for' is not allowed"),
        ("a + b", "where a comparison belongs"),
        ("c + 1 < 2", "needs a number"),
        ("'x' * 10 ** 9 == c", "needs a number"),
        ("a in b", "needs a list"),
        ("a < 9 ** 9 ** 9 ** 9", "too large"),
        ("a ** 10 ** 9 < 2", "power that is too large"),
        ("a < 1 / 0", "undefined"),
        ("a < 1e999", "too large"),
        ("a < 2 # or more", "stray #"),
        pytest.param("a < " + "1 + " * 5000 + "1", "too long", id="long"),
        pytest.param("a < " + "-" * 3000 + "1", "too deeply", id="deep"),
        pytest.param("a < " + "(" * 900 + "1" + ")" * 900, "too many nested", id="brackets"),
        ("", "not a valid expression"),
        ("a > 3", "no valid point.*'a > 3'"),
    ],
)
def test_a_bad_rule_is_refused_with_its_cause(rule, cause):
    start = time.process_time()
    with pytest.raises(asktell.AskTellValueError, match=cause):
        Space(SMALL, require=[rule])
    assert time.process_time() - start < 5  # it did not try to compute the power


def test_a_rule_must_be_text_and_belongs_to_the_space():
    with pytest.raises(asktell.AskTellTypeError, match="is text"):
        Space(SMALL, require=lambda params: True)
    with pytest.raises(asktell.AskTellTypeError, match=r"Space\(parameters, require"):
        asktell.Auto(SMALL, require=["a < 2"])


def test_real_numbers_cannot_be_required_to_be_equal():
    with pytest.raises(ValueError, match="compute one from the others"):
        Space(WEIGHTS, require="w0 + w1 == 1")


def test_any_name_can_be_written():
    names = ["lambda", "µ", "model/depth", "a b", "tick`s", "in", "_0", "'"]
    rule = "lambda + µ + `model/depth` + `a b` + `tick``s` + `in` + _0 + `'` == 8"
    space = Space(dict.fromkeys(names, Int(0, 1)), require=rule)
    assert asktell.RandomSearch(space).ask().params == dict.fromkeys(names, 1)
    assert Space.names_in(rule) == {rule: tuple(names)}


def test_a_rule_about_an_inactive_parameter_holds():
    parameters = {"solver": Choice(["sgd", "adam"]), "beta": Int(0, 9, when={"solver": "sgd"})}
    search = asktell.optimize(lambda p: 0, asktell.PSO(Space(parameters, require="beta > 9")), 9)
    assert [trial.params for trial in search.trials] == [{"solver": "adam"}]


def test_what_has_no_answer_does_not_hold_unless_it_is_guarded():
    parameters = {"depth": Choice([None, 2]), "n": Int(0, 1)}
    for rule, allowed in [
        ("depth > 1", [(2, 0), (2, 1)]),
        ("not depth > 3", [(2, 0), (2, 1)]),
        ("depth is None or depth > 3", [(None, 0), (None, 1)]),
        ("1 / n > 0", [(None, 1), (2, 1)]),
    ]:
        space, pairs = Space(parameters, require=rule), itertools.product([None, 2], [0, 1])
        assert [(d, n) for d, n in pairs if space.allows({"depth": d, "n": n})] == allowed


@each(ALGORITHMS)
def test_every_proposal_is_valid_also_in_batches_and_after_a_resume(algorithm):
    parameters = WEIGHTS | {"width": Int(8, 99), "heads": Choice([2, 3, 8])}
    space = Space(parameters, require=[*SIMPLEX.require, "width % heads == 0"])
    search = algorithm(space, seed=1)
    search.enqueue({"w0": 0.9, "heads": 8})
    for size in (1, 9, 1, 1, 7, 1, 12, 1):
        twin = asktell.from_state(search.state_dict())
        trials = search.ask(size)
        assert twin.ask(size) == trials
        for trial in trials:
            total = sum(trial.params[name] for name in WEIGHTS)
            assert total <= 1 and trial.params["width"] % trial.params["heads"] == 0
            search.tell(trial, -total - trial.params["width"] / 100)
    assert (search.trials[0].params["w0"], search.trials[0].params["heads"]) == (0.9, 8)


@each(ALGORITHMS)
def test_a_finite_space_is_exhausted_with_its_valid_points(algorithm):
    space = Space({"d": Int(1, 4), "n": Int(1, 9)}, require="n >= 2 ** d")
    search = asktell.optimize(lambda p: p["n"], algorithm(space, seed=0), 99)
    tried = sorted((trial.params["d"], trial.params["n"]) for trial in search.trials)
    assert tried == [(d, n) for d in range(1, 5) for n in range(1, 10) if n >= 2**d]
    assert search.stop_reason == "exhausted"
    assert space.allows(search.ask().params)


@pytest.mark.parametrize(
    ("algorithm", "trials"),
    [(asktell.BayesOpt, 50), (asktell.CMAES, 500), (asktell.DE, 500), (asktell.PSO, 600)],
)
def test_the_search_settles_on_the_boundary(algorithm, trials):
    # The nearest valid point to this one is 0.1 lower in every weight, at a squared distance 0.05.
    aim = dict(zip(WEIGHTS, [0.5, 0.4, 0.3, 0.2, 0.1], strict=True))
    search = algorithm(SIMPLEX, seed=0, budget=trials)
    asktell.optimize(lambda p: sum((p[name] - aim[name]) ** 2 for name in aim), search)
    assert 0.05 <= search.best.score + 1e-12 < 0.051


def test_random_search_is_uniform_in_the_region():
    weights = asktell.RandomSearch(SIMPLEX, seed=0).ask_array(2000)[1]
    assert stats.kstest(weights[:, 0], stats.beta(1, 5).cdf).pvalue > 0.001


def test_a_region_too_small_to_hit_by_chance_is_found_and_filled():
    names = [f"w{index}" for index in range(12)]
    space = Space(dict.fromkeys(names, Float(0, 1)), require=" + ".join(names) + " <= 1")
    weights = asktell.RandomSearch(space, seed=0).ask_array(500)[1]
    assert weights.sum(axis=1).max() <= 1 + 1e-12 and len(np.unique(weights, axis=0)) == 500
    assert weights.mean(axis=0) == pytest.approx(1 / 13, abs=0.05)


def test_points_that_break_a_rule_are_refused_and_change_nothing():
    search = asktell.Auto(Space({"a": Int(0, 9), "b": Int(0, 5)}, require="a <= b"), seed=0)
    trial = search.ask()
    before = search.state_dict()
    for call in (
        lambda: search.add({"a": 3, "b": 2}, 0.0),
        lambda: search.enqueue({"a": 3, "b": 2}),
        lambda: search.enqueue({"a": 6}),
        lambda: search.tell(trial, 0.0, params={"a": 3, "b": 2}),
    ):
        with pytest.raises(asktell.AskTellValueError, match="'a <= b'"):
            call()
    assert search.state_dict() == before


def test_requirements_are_part_of_the_space(tmp_path):
    assert Space(WEIGHTS) != SIMPLEX == Space(SIMPLEX) == pickle.loads(pickle.dumps(SIMPLEX))
    assert eval(repr(SIMPLEX)) == SIMPLEX
    asktell.optimize(lambda p: 0.0, asktell.DE(SIMPLEX), 2, checkpoint=tmp_path / "run.json")
    assert asktell.load(tmp_path / "run.json").space == SIMPLEX
    with pytest.raises(ValueError, match="another space"):
        asktell.optimize(lambda p: 0.0, asktell.DE(WEIGHTS), 2, checkpoint=tmp_path / "run.json")


def test_rules_still_speak_of_the_options_in_an_indexed_space():
    parameters = {"f": Choice([math.sin, "id"]), "n": Choice([10, 20, 30], ordered=True)}
    space = Space(parameters, require="f == 'id' or n > 25").indexed()
    search = asktell.from_state(asktell.GridSearch(space).state_dict())
    tried = {tuple(t.params.values()) for t in asktell.optimize(lambda p: 0, search, 9).trials}
    assert tried == {(1, 0), (1, 1), (1, 2), (0, 2)}


def test_isolated_whole_numbers_are_all_reached():
    space = Space({"a": Int(1, 512), "b": Int(1, 512), "c": Int(1, 2)}, require="a * b * c == 512")
    search = asktell.optimize(lambda p: p["a"], asktell.DE(space, seed=0), 40)
    assert len({repr(trial.params) for trial in search.trials}) == len(search.trials) == 10 + 9


def test_a_grid_that_misses_the_region_draws_at_random():
    space = Space({"a": Float(0, 1), "b": Float(0, 1)}, require="0.01 < a - b < 0.1")
    assert len(asktell.optimize(lambda p: 0.0, asktell.GridSearch(space), 9).trials) == 9


def test_what_floats_cannot_decide_does_not_hold():
    space = Space({"a": Int(1, 2000), "b": Int(1, 2000)}, require="2 ** a <= 2 ** b")
    assert not space.allows({"a": 1900, "b": 1800})
