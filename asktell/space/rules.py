"""A requirement or a formula as a function of many rows of codes at once."""

import ast
import difflib
import itertools
import math
from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from ..support.arrays import HUGE, Array
from .codes import level_count
from .parameters import MAX_INTEGER, identity
from .syntax import Source, parse, parse_arithmetic
from .terms import Term, as_number

MAX_EXPONENT = 1024
_SLIGHT = 1e-12  # keeps the gap above 0 where a comparison such as a < b fails with equal sides
# A result is snapped to a decimal of `_DECIMAL_DIGITS` digits if it misses that by at most
# `_ROUNDINGS` units in the last place.
_DECIMAL_DIGITS, _ROUNDINGS = 12, 4
_EXACT_POWER = 22  # 10**22 is the largest power of ten that a float holds exactly
_ARITHMETIC: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: lambda a, b: np.where(b == 0, np.nan, np.divide(a, b)),
    ast.FloorDiv: lambda a, b: np.where(b == 0, np.nan, np.floor_divide(a, b)),
    ast.Mod: lambda a, b: np.where(np.abs(a) > MAX_INTEGER, np.nan, np.mod(a, b)),  # not exact
    ast.Pow: np.power,
}
_ORDERINGS: dict[type, Any] = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}


def _in_decimals(operator: type, a: Any, b: Any) -> Any:
    """Compute with stepped numbers as the decimals that users mean, so 0.6 + 0.3 + 0.1 is 1."""
    result, size = _ARITHMETIC[operator](a, b), np.maximum(np.abs(a), np.abs(b))
    are_whole = (a == np.floor(a)) & (b == np.floor(b))
    if np.all(are_whole) and operator not in (ast.Div, ast.Pow):
        return result
    if operator in (ast.FloorDiv, ast.Mod):
        times = np.floor(_in_decimals(ast.Div, a, b))
        exact = times if operator is ast.FloorDiv else _snapped(a - times * b, size)
    else:
        exact = _snapped(result, size if operator in (ast.Add, ast.Sub) else np.abs(result))
    is_exact = are_whole & (operator not in (ast.Div, ast.Pow))
    return np.where(is_exact | ~np.isfinite(result), result, exact)


def _snapped(value: Any, size: Any) -> Any:
    """The short decimal that is within rounding error of the value, if there is one."""
    scale = 10.0 ** np.clip(_DECIMAL_DIGITS - np.ceil(np.log10(size)), 0, _EXACT_POWER)
    short = np.rint(value * scale) / scale
    return np.where(np.abs(short - value) <= _ROUNDINGS * np.spacing(size), short, value)


class Value(NamedTuple):
    number: Any  # NaN if the value is not a number
    symbol: Any = 0  # above 0 if the value is not a number; equal values have equal symbols


class Truth(NamedTuple):
    """How far each row is from either answer, which guides the search for valid points.

    Both are above 0 where there is no answer, as after a division by 0.
    """

    to_true: Any
    to_false: Any

    def negated(self) -> "Truth":
        return Truth(self.to_false, self.to_true)


Valued = Callable[[Array], Value]
Judged = Callable[[Array], Truth]


def _truth(is_true: Any, is_false: Any, difference: Any) -> Truth:
    gap = np.log1p(np.fmin(np.abs(difference), HUGE)) + _SLIGHT
    return Truth(np.where(is_true, 0.0, gap), np.where(is_false, 0.0, gap))


def _all(truths: list[Truth]) -> Truth:
    return reduce(lambda a, b: Truth(a[0] + b[0], np.minimum(a[1], b[1])), truths, Truth(0.0, HUGE))


def _any(truths: list[Truth]) -> Truth:
    return _all([truth.negated() for truth in truths]).negated()


def _equality(left: Value, right: Value) -> Truth:
    has_symbol = (left.symbol + right.symbol) > 0
    equal = np.where(has_symbol, left.symbol == right.symbol, left.number == right.number)
    known = has_symbol | ~np.isnan(left.number - right.number)
    return _truth(
        known & equal, known & ~equal, np.where(has_symbol, 1, left.number - right.number)
    )


def _ordering(compare: Any, left: Any, right: Any) -> Truth:
    # Two sides that have both overflowed cannot be compared.
    holds, known = compare(left, right), ~np.isnan(left - right)
    return _truth(holds & known, ~holds & known, left - right)


class _Expression:
    """Checks the text against the space's terms, and turns it into nested functions."""

    def __init__(
        self, source: Source, names: tuple[str, ...], terms: Mapping[str, list[Term]]
    ) -> None:
        for name in names:
            if name not in terms:
                near = difflib.get_close_matches(name, terms, 1)
                hint = f"did you mean {near[0]!r}?" if near else f"it has {list(terms)!r:.200}."
                source.refuse(
                    f"names {name!r}, which is not in the space; {hint} Text goes in quotes, "
                    "and a name that is not an identifier in `backticks`",
                )
        self.text, self._source, self._terms = source.text, source, terms
        self._columns_by_name = [[term.column for term in terms[name]] for name in names]
        self.columns = sorted(itertools.chain(*self._columns_by_name))
        self._symbols: dict[Any, int] = {}

    def _lacks_a_parameter(self, codes: Array) -> Array:
        """A mask of the rows where a parameter that the expression names is inactive."""
        lacks = np.zeros(len(codes), dtype=bool)
        if np.isnan(codes[:, self.columns]).any():
            for columns in self._columns_by_name:
                lacks |= np.isnan(codes[:, columns]).all(axis=1)
        return lacks

    def _judged(self, node: ast.expr) -> Judged:
        match node:
            case ast.BoolOp(operator, operands):
                join = _all if isinstance(operator, ast.And) else _any
                parts = list(map(self._judged, operands))
                return lambda codes: join([part(codes) for part in parts])
            case ast.UnaryOp(ast.Not(), operand):
                inner = self._judged(operand)
                return lambda codes: inner(codes).negated()
            case ast.Compare(first, operators, others):
                links = list(map(self._comparison, [first, *others], operators, others))
                return lambda codes: _all([link(codes) for link in links])
            case ast.Name(name) if all(isinstance(v, bool | None) for v in self._options(name)):
                return self._comparison(node, ast.Eq(), ast.Constant(True))
        self._source.refuse(f"has {ast.unparse(node)!r:.80} where a comparison belongs")

    def _comparison(self, left: ast.expr, operator: ast.cmpop, right: ast.expr) -> Judged:
        if compare := _ORDERINGS.get(type(operator)):
            low, high = self._numeric(left), self._numeric(right)
            return lambda codes: _ordering(compare, low(codes).number, high(codes).number)
        items = [right]
        if isinstance(operator, ast.In | ast.NotIn):
            if not isinstance(right, ast.List | ast.Tuple | ast.Set):
                self._source.refuse("needs a list after 'in', as in solver in ['sgd', 'adam']")
            items = right.elts
        for item in items:
            self._check_option(left, item)
            self._check_option(item, left)
        subject, options = self._valued(left), list(map(self._valued, items))
        is_negated = isinstance(operator, ast.NotEq | ast.NotIn | ast.IsNot)

        def judge(codes: Array) -> Truth:
            value = subject(codes)
            found = _any([_equality(value, option(codes)) for option in options])
            return found.negated() if is_negated else found

        return judge

    def _options(self, name: str) -> list[Any]:
        """The values that a name can have. A range of numbers is represented by 0.0."""
        return [value for term in self._terms[name] for value in term.values or [0.0]]

    def _check_option(self, named: ast.expr, other: ast.expr) -> None:
        """Refuse text that is no option, since the comparison would then never vary."""
        if not (isinstance(named, ast.Name) and isinstance(other, ast.Constant)):
            return
        options = self._options(named.id)
        texts = [option for option in options if isinstance(option, str)]
        is_fixed = all(len(term.values or ()) == 1 for term in self._terms[named.id])
        if isinstance(other.value, str) and other.value not in texts and not is_fixed:
            known = f"it has {texts!r:.200}" if texts else "it is never text"
            self._source.refuse(f"compares {named.id!r} with {other.value!r}, but {known}")

    def _numeric(self, node: ast.expr) -> Valued:
        is_other = isinstance(node, ast.List | ast.Tuple)
        if isinstance(node, ast.Constant):
            is_other = math.isnan(as_number(node.value))
        if isinstance(node, ast.Name) and len(options := self._options(node.id)) > 1:
            is_other = all(math.isnan(as_number(option)) for option in options)
        if is_other:
            self._source.refuse(f"needs a number where it has {ast.unparse(node)!r:.80}")
        return self._valued(node)

    def _valued(self, node: ast.expr) -> Valued:
        match node:
            case ast.Name(name):
                return self._parameter(name)
            case ast.Constant() | ast.List() | ast.Tuple():
                return self._literal(node)
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                inner, factor = self._numeric(operand), -1 if isinstance(sign, ast.USub) else 1
                return lambda codes: Value(factor * inner(codes).number)
            case ast.BinOp():
                return self._arithmetic(node)
            case ast.Set():
                self._source.refuse("has a set that does not follow 'in'")
        judge = self._judged(node)  # a comparison counts as 1 or 0

        def counted(codes: Array) -> Value:
            to_true, to_false = judge(codes)
            return Value(np.where(to_true == 0, 1.0, np.where(to_false == 0, 0.0, np.nan)))

        return counted

    def _literal(self, node: ast.expr) -> Valued:
        try:
            value = self._value_of(ast.literal_eval(node))
        except (TypeError, ValueError):
            self._source.refuse("has a list of expressions that does not follow 'in'")
        if math.isinf(value.number):
            self._source.refuse("has a number that is too large")
        return lambda codes: value

    def _arithmetic(self, node: ast.BinOp) -> Valued:
        operate = _ARITHMETIC[type(node.op)]
        left, right = self._numeric(node.left), self._numeric(node.right)

        names = [each.id for each in ast.walk(node) if isinstance(each, ast.Name)]
        if all(level_count(t.parameter) < math.inf for name in names for t in self._terms[name]):
            operate = partial(_in_decimals, type(node.op))

        def compute(codes: Array) -> Value:
            return Value(operate(left(codes).number, right(codes).number))

        no_codes = np.empty((0, 0))
        is_fixed_power = isinstance(node.op, ast.Pow) and _is_constant(node.right)
        if is_fixed_power and abs(right(no_codes).number) > MAX_EXPONENT:
            self._source.refuse(f"has a power that is too large: the limit is {MAX_EXPONENT}")
        if _is_constant(node) and not np.isfinite(compute(no_codes).number):
            self._source.refuse(f"has {ast.unparse(node)!r:.80}, which is too large or undefined")
        return compute

    def _value_of(self, thing: Any) -> Value:
        if not math.isnan(number := as_number(thing)):
            return Value(np.float64(number))
        key = str.__str__(thing) if isinstance(thing, str) else thing
        key = identity(tuple(key) if isinstance(key, list) else key)
        return Value(np.float64(np.nan), self._symbols.setdefault(key, len(self._symbols) + 1))

    def _term(self, term: Term) -> Valued:
        if term.values is None:
            return lambda codes: Value(codes[:, term.column])
        table = np.array(list(map(self._value_of, term.values)))
        return lambda codes: Value(*table[term.levels(codes[:, term.column])].T)

    def _parameter(self, name: str) -> Valued:
        (_, first), *others = [(term.column, self._term(term)) for term in self._terms[name]]

        def read(codes: Array) -> Value:
            value = first(codes)
            for column, other in others:  # the name occurs in several branches
                is_inactive = np.isnan(codes[:, column])
                value = Value(*map(partial(np.where, is_inactive), value, other(codes)))
            return value

        return read


class Rule(_Expression):
    """A requirement: an expression that is true or false at each point."""

    def __init__(self, text: str, terms: Mapping[str, list[Term]]) -> None:
        tree, names = parse(source := Source(text))
        super().__init__(source, names, terms)
        with np.errstate(all="ignore"):
            self._judge = self._judged(tree)

    def gaps(self, codes: Array) -> Array:
        """Each row's distance from the rule; 0 if it holds, or names an inactive parameter."""
        with np.errstate(all="ignore"):
            return np.where(self._lacks_a_parameter(codes), 0.0, self._judge(codes).to_true)


class Formula(_Expression):
    """An expression that gives a number at each point."""

    def __init__(self, source: Source, terms: Mapping[str, list[Term]]) -> None:
        tree, names = parse_arithmetic(source)
        super().__init__(source, names, terms)
        with np.errstate(all="ignore"):
            self._compute = self._numeric(tree)

    def values(self, codes: Array) -> Array:
        """The value for each row, or NaN where it is undefined or a named parameter is inactive."""
        with np.errstate(all="ignore"):
            return np.where(self._lacks_a_parameter(codes), np.nan, self._compute(codes).number)


def _is_constant(node: ast.expr) -> bool:
    return not any(isinstance(each, ast.Name) for each in ast.walk(node))
