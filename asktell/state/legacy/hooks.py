"""Runs subclasses of `Optimizer` that were written on the private hooks of the first release."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, NamedTuple, TypedDict

import numpy as np

from ...errors import AskTellTypeError, warn
from ...space import Space
from ...space.encoding import Encoding
from ...strategy import Proposal, Strategy
from ...strategy import Results as NewResults
from ...support.arrays import Array
from ...support.blas import single_thread

MEMO_WIDTH = 3
OUTSIDER = -1.0  # the old hooks' memo for a point that the algorithm did not propose
MEMO_NAMES = ("first", "second", "third")


class CommonOptions(TypedDict, total=False):
    direction: Any
    budget: int | None
    seed: int | None
    target: float | None
    targets: Any
    allow_repeats: bool


class PopulationOptions(CommonOptions, total=False):
    population: int | None
    restart: bool
    min_compactness: float | None


class Results(NamedTuple):
    ids: Array
    points: Array
    memos: Array
    costs: Array
    residuals: dict[int, Array]


class OldSpace(Space):
    """A space with its encoding's members, under the private names that they had."""

    def __init__(self, encoding: Encoding) -> None:
        super().__init__(encoding.space)
        self.encoding = encoding

    def __getattr__(self, name: str) -> Any:
        name = name.removeprefix("_")
        renamed = {"params": "params_of", "codes": "codes_of", "fixed_codes": "lowest_codes"}
        return getattr(self.encoding, renamed.get(name, name))


class Hooks(Strategy):
    """Calls the hooks of the optimizer that it belongs to."""

    memo_names = MEMO_NAMES
    owner: Any

    def _call(self, hook: str, *args: Any) -> Any:
        return getattr(self.owner, hook)(*args) if hasattr(self.owner, hook) else None

    def propose(self, count: int) -> Proposal:
        points, memos, codes = self._call("_propose", count)
        rows = np.full((len(points), MEMO_WIDTH), OUTSIDER)
        if memos is not None:
            rows[:, : memos.shape[1]] = memos
        return Proposal(points, dict(zip(MEMO_NAMES, rows.T, strict=True)), codes)

    @single_thread()
    def observe(self, results: NewResults) -> None:
        ids, points, standings, memos, residuals = results
        self._call("_absorb", Results(ids, points, _memo_rows(memos), standings, residuals))

    def forget(self, point: Array, memo: dict[str, float]) -> None:
        self._call("_forget", point, _memo_rows(memo)[0])

    def stop_reason(self) -> str | None:
        reason: str | None = self._call("_finished_reason")
        return reason

    def recommend(self) -> int | None:
        chosen: int | None = self._call("_recommended_id")
        return chosen

    def restore(self, stored: dict[str, Any]) -> None:
        vars(self.owner).update({f"_{name}": value for name, value in stored.items()})


def _state_names(subclass: type) -> list[str]:
    return [name for base in subclass.mro() for name in vars(base).get("_STATE", ())]


def declared_state(optimizer: Any) -> dict[str, Any]:
    """The attributes that a subclass lists in `_STATE`."""
    return {f"_{name}": getattr(optimizer, f"_{name}") for name in _state_names(type(optimizer))}


def take_declared_state(subclass: type, run: dict[str, Any]) -> dict[str, Any]:
    """Take the `_STATE` attributes out of the algorithm's state, where version 1 stores them."""
    return {f"_{name}": run["algorithm"].pop(name) for name in set(_state_names(subclass))}


def _memo_rows(memos: dict[str, Any]) -> Array:
    rows = np.column_stack([memos[name] for name in MEMO_NAMES])
    rows[np.isnan(rows).all(axis=1)] = OUTSIDER
    return rows


def strategy_for(optimizer: Any, inherited: type[Strategy] | None) -> type[Strategy] | None:
    """The inherited strategy, or a `Hooks` strategy if the optimizer's class has the old hooks."""
    subclass, names = type(optimizer), ("_propose", "_absorb", "_forget", "_finished_reason")
    if not any(hasattr(subclass, name) for name in names):
        return inherited
    if inherited:  # its hooks would never be called
        raise AskTellTypeError(
            f"{subclass.__name__} overrides private methods that its base no longer has; "
            f"extend the strategy {inherited.__name__} instead, as docs/architecture.md shows"
        )
    abilities = {
        "several_objectives": getattr(subclass, "_SEVERAL_OBJECTIVES", False),
        "uses_predictions": getattr(subclass, "uses_predictions", False),
    }
    return type("Hooks", (Hooks,), abilities)


def shield_overrides(subclass: type) -> None:
    """Keep `cost` and `reports` from methods that were written before those existed.

    `optimize` and the adapters pass them unasked.
    """
    for name in ("tell", "add", "fail"):
        if inspect.isfunction(method := vars(subclass).get(name)):
            parameters = inspect.signature(method).parameters
            if not any(each.kind is each.VAR_KEYWORD for each in parameters.values()):
                setattr(subclass, name, _without(method, {"cost", "reports"} - parameters.keys()))


def _without(method: Callable[..., Any], unknown: set[str]) -> Callable[..., Any]:
    @wraps(method)
    def shielded(self: Any, *args: Any, **keywords: Any) -> Any:
        if not self._ledger.cost_budget:  # without the costs, a cost budget would never be spent
            if any(keywords.get(name) is not None for name in unknown):
                warn(
                    f"{method.__qualname__} does not take {' or '.join(sorted(unknown))}, so that "
                    "is not recorded. Give it **extras, and pass them on"
                )
            keywords = {name: value for name, value in keywords.items() if name not in unknown}
        return method(self, *args, **keywords)

    return shielded


def connect(optimizer: Any, strategy: Strategy) -> None:
    """Give an old subclass the attributes that its hooks read."""
    if isinstance(strategy, Hooks):
        strategy.owner = optimizer
        vars(optimizer).update(
            _space=OldSpace(strategy.encoding),
            _dim=strategy.dim,
            _rng=strategy.rng,
            _history=strategy.ledger,
            _seen=strategy.ledger,  # which has `are_new`
            _budget=strategy.settings.budget,
            _allow_repeats=strategy.settings.allow_repeats,
        )
