"""The user's side of every algorithm: ask, tell, look at results, save."""

from __future__ import annotations

import contextlib
import copy
import logging
import warnings
from abc import ABC
from collections.abc import Mapping
from typing import Any, ClassVar, Self, overload

import numpy as np

from .building import build_engine, check_option_names
from .earlier.sources import AddedTrials, read_additions
from .engine import Engine
from .errors import (
    AskTellTypeError,
    AskTellValueError,
    NotFoundError,
    StateError,
    UnsavableError,
    warn,
)
from .overview import Overview
from .space import Float, Space
from .state.changes import Receipt, Recorder
from .state.codec import unpack
from .state.envelope import seal
from .state.files import PathLike, write_json
from .state.journal import Journal
from .state.legacy import hooks
from .state.migrations import VERSION, migrate
from .strategy import Settings, Strategy, moving
from .support import checks
from .support.arrays import MAX_CELLS, Array
from .support.records import field_types, refuse_unknown
from .support.signatures import keyword_parameters, keywords_from, options_from
from .trials.export import build_trial
from .trials.lengths import check_max_steps
from .trials.outcome import Outcome
from .trials.trial import Trial
from .trials.verdict import judge

CommonOptions = hooks.CommonOptions  # the first release had it here


class Optimizer(Overview, ABC):
    """The base class of every algorithm. Calls are thread-safe; a rejected one changes nothing.

    Args:
        space: A `Space`, or the dict to build one from.
        direction: "minimize" or "maximize", or a list of these for several objectives.
        budget: How many trials you plan to ask for. It sizes populations and schedules;
            asking past it works.
        cost_budget: How much the trials may cost in all, in the unit of `tell(..., cost=)`.
            `Auto` and `BayesOpt` then weigh cost; the other algorithms only count it.
        max_steps: The steps of a full training; see `report`. Text such as "epochs" or
            "epochs * 4096 // batch" gives each trial its own length: it is arithmetic on the
            parameters, as in a requirement, and is rounded up. Where it is below 1 or has no
            value, as with an inactive parameter, the length is unknown.
        best_step: A trial's score is its best report, unless a better one is told. So a stopped
            trial can be `best`, and one that is told NaN after a finite report counts as stopped.
        noisy: The same params give another score each time. Some trials then run a leader
            again, within the budget. Take `recommend()`; `best` stays the best score told.
        thresholds: With several directions: for each, the worst score of any use, or None. The
            search concentrates inside them, and `recommend()` picks there.
        seed: Makes the run repeatable. NumPy's global generator is never used.
        target: A score that is good enough; see `stop_reason`.
        min_gain: The least gain in the score that is worth as many trials again. Once that looks
            unlikely, `stop_reason` is "converged".
        targets: The true values that `tell(..., predictions=)` is compared with.
        related: Earlier studies of similar problems: a list of optimizers, checkpoints and tables.
            Their scores may be on any scale, and their spaces need only overlap with this one.
        allow_repeats: Let a point be proposed again while unseen ones remain.

    Attributes:
        metadata: A dict for your own plain data, which is saved and loaded with the state.
    """

    uses_predictions: ClassVar[bool] = False
    """Whether the algorithm learns from `targets` and `predictions`."""
    asks_again = True
    """Whether stopped points may come again near the end of a search, in order to finish.

    Set it to False if a rule of your own would only stop them again. It is not saved.
    """
    _strategy_class: ClassVar[type[Strategy] | None] = None
    _arguments: dict[str, Any]

    def __init_subclass__(cls, strategy: type[Strategy] | None = None, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        hooks.shield_overrides(cls)
        if strategy:
            cls._strategy_class, cls.uses_predictions = strategy, strategy.uses_predictions

    def __new__(cls, *args: Any, **options: Any) -> Self:
        if len(args) > 1:
            raise AskTellTypeError(f"{cls.__name__} takes a space, and its options by keyword")
        self = super().__new__(cls)
        if not _is_built_in(cls):  # its constructor may do anything, so a copy repeats the call
            defaults = {
                name: parameter.default
                for base in reversed(cls.mro())
                if issubclass(base, Optimizer)
                for name, parameter in keyword_parameters(base.__init__).items()
                if parameter.default is not parameter.empty
            }
            arguments = defaults | options
            if "related" in arguments:  # the state has what is needed of them
                arguments["related"] = None
            self._arguments = copy.deepcopy(arguments)
            self._arguments.pop("space", None)
        return self

    @options_from(Settings)
    def __init__(self, space: Mapping[str, Any], **options: Any) -> None:
        name, strategy_class = type(self).__name__, hooks.strategy_for(self, self._strategy_class)
        if strategy_class is None:
            raise AskTellTypeError(f"{name} has no strategy; use an algorithm such as Auto")
        check_option_names(name, strategy_class, options, vars(self).get("_arguments", {}))
        if not self.uses_predictions:
            options["targets"] = None
        self._search_engine = build_engine(name, strategy_class, space, options)
        self._lock = self._search_engine.lock
        self.metadata: dict[str, Any] = {}
        hooks.connect(self, self._strategy)

    @classmethod
    def check_options(cls, **options: Any) -> None:
        """Raise what the constructor would for these options, before the space is known."""
        # An option that names a parameter cannot be judged yet.
        if isinstance(options.get("max_steps"), str):
            check_max_steps("max_steps", options.pop("max_steps"))
        takes_several = cls._strategy_class and cls._strategy_class.several_objectives
        if takes_several and isinstance(options.get("thresholds"), list | tuple | np.ndarray):
            options.setdefault("direction", ["minimize"] * max(np.size(options["thresholds"]), 2))
        with contextlib.suppress(NotFoundError), warnings.catch_warnings(action="ignore"):
            cls({"": Float(0, 1)}, **{k: v for k, v in options.items() if k != "related"})

    @overload
    def ask(self) -> Trial: ...
    @overload
    def ask(self, n: int) -> list[Trial]: ...
    def ask(self, n: int | None = None) -> Trial | list[Trial]:
        """One trial, or a list of `n`. It never waits, however many are pending."""
        engine = self._search_engine
        with engine.guard, engine.lock:
            if n is None:
                trial_id = engine.issue_one(self.asks_again)
                return build_trial(engine.ledger, trial_id, as_pending=True)
            count, ids = _checked_count(n, self.space), list[int]()
            while len(ids) < count and (rerun := engine.next_rerun()) is not None:
                ids.append(rerun)
            ids += engine.issue_new(count - len(ids), self.asks_again)
            return [build_trial(engine.ledger, i, as_pending=True) for i in ids]

    def ask_array(self, n: int) -> tuple[Array, Array]:
        """Ids, and a matrix with a column per parameter: choices by index, NaN where inactive."""
        engine = self._search_engine
        with engine.guard, engine.lock:
            ids = engine.issue_new(_checked_count(n, self.space), self.asks_again)
            return np.arange(ids.start, ids.stop), self._ledger.codes[ids.start : ids.stop].copy()

    def report(self, trial: Trial | int, score: Any, step: int | None = None) -> None:
        """Record the score that a running trial has reached so far.

        Args:
            trial: The trial or its id.
            score: A number, or one for each direction.
            step: How far it has trained, up to `trial.max_steps`. By default, one more than last
                time. Steps may be skipped, but not repeated.
        """
        with self._search_engine.guard:
            self._search_engine.report(trial, score, step)

    @keywords_from(Outcome)
    def tell(
        self,
        trial: Trial | int,
        score: Any,
        *,
        params: Mapping[str, Any] | None = None,
        **extras: Any,
    ) -> None:
        """Report a result, in any order. Extras that the algorithm cannot use are ignored.

        Args:
            trial: The trial or its id.
            score: A number, or one for each direction. NaN or an infinity fails the trial,
                unless `best_step` finds a report to keep.
            params: What really ran, if that differs from `trial.params`. The search then learns
                that asking for the one leads to the other.
            **extras: The other fields of `Result`, such as `stderr` or `constraints`.
        """
        engine = self._search_engine
        with engine.guard, engine.lock:
            trial_id = engine.pending_id(trial)
            ran = None if params is None else engine.ledger.codes_of(params)
            engine.tell(trial_id, score, extras, ran)

    def tell_array(self, ids: Any, scores: Any) -> None:
        """Report one score, or one row of scores, for each id."""
        ids, scores = np.asarray(ids), checks.float_array("scores", scores)
        if ids.ndim != 1 or (ids.dtype.kind not in "iu" and len(ids)):
            raise AskTellTypeError(f"ids must be a flat array of integers, not {ids!r:.80}")
        objectives = len(self._ledger.signs)
        shape = (len(ids), objectives) if self._ledger.several else ids.shape
        scores = scores[..., 0] if scores.shape == (*shape, 1) else scores
        if scores.shape != shape:
            raise AskTellValueError(f"scores must have shape {shape}, not {scores.shape}")
        engine = self._search_engine
        with engine.guard, engine.lock:
            engine.tell_many(ids, scores)

    def fail(self, trial: Trial | int, *, cost: float | None = None) -> None:
        """The point was bad: the search will avoid its neighbourhood."""
        engine = self._search_engine
        with engine.guard, engine.lock:
            trial_id = engine.pending_id(trial)
            codes = self._ledger.codes[trial_id]
            verdict = judge(f"trial {trial_id}", np.nan, {"cost": cost}, self._ledger, codes)
            engine.dispatcher.finish(trial_id, verdict)
            engine.dispatcher.deliver_if_idle()

    def cancel(self, trial: Trial | int) -> None:
        """The trial never ran. It teaches nothing, and its point may be proposed again."""
        engine = self._search_engine
        with engine.guard, engine.lock:
            engine.dispatcher.cancel(engine.pending_id(trial))

    @keywords_from(Outcome)
    def add(self, params: Mapping[str, Any], score: Any, **extras: Any) -> Trial:
        """Record a result obtained elsewhere. It does not count against the budget."""
        engine = self._search_engine
        with engine.guard, engine.lock:
            codes = self._ledger.codes_of(params)
            verdict = judge("the added trial", score, extras, self._ledger, codes)
            trial_id = engine.dispatcher.admit(codes)
            engine.finish(trial_id, verdict)
            return build_trial(self._ledger, trial_id)

    def add_table(
        self, table: Any, *, score: str | list[str] | None = None, decimal: str | None = None
    ) -> AddedTrials:
        """`add` the results in a table of this very problem: all of them, or none.

        Rows outside the space guide the search, but are not trials. Unfinished ones are skipped.
        It returns a list of the new trials, whose attribute `summary` says what was read.

        Args:
            table: A DataFrame, a dict of columns, a list of dicts, or a CSV, JSON lines or .xlsx
                file or its path. Its layout is that of `to_columns`, Optuna, Ray, MLflow, W&B or
                `cv_results_`, or has plain names.
            score: The column of scores, or a list with one for each direction.
            decimal: "." or ",", for a file whose numbers do not show which it uses.
        """
        engine = self._search_engine
        with engine.guard, engine.lock:
            results, study, summary, remarks = read_additions(table, self._ledger, score, decimal)
            if remarks:
                warn(" ".join([summary, *remarks]))
            logging.getLogger("asktell").info("%s", summary)
            first = self._ledger.count
            for codes, verdict in results:
                engine.dispatcher.finish(engine.dispatcher.admit(codes), verdict)
            if study:
                engine.dispatcher.relate(study)
            added = AddedTrials(
                build_trial(self._ledger, i) for i in range(first, self._ledger.count)
            )
            added.summary = summary
            return added

    def enqueue(self, params: Mapping[str, Any]) -> None:
        """Have this point asked next. The algorithm chooses what it leaves out."""
        engine = self._search_engine
        with engine.guard, engine.lock:
            engine.dispatcher.enqueue(self._ledger.codes_of(params, partial=True))

    def with_space(
        self,
        space: Mapping[str, Any],
        *,
        fill: Mapping[str, Any] | None = None,
        budget: int | None = None,
        translate: moving.Translation | None = None,
    ) -> Self:
        """A new optimizer that goes on in another space. This one stays as it is.

        Trials keep their ids, states, reports and costs, and pending ones can still be told. A
        trial outside the new space still informs the search, but is never `best`.

        Args:
            space: The new space, as for the constructor.
            fill: For each new parameter, the value that the trials so far had. A former constant
                needs none.
            budget: A new one, which counts the trials so far too.
            translate: For writers of adapters whose stand-ins have changed. It takes a trial's id,
                or None for an enqueued point, and the params; it returns them in the new terms.
        """
        with self._lock:
            if self.space.require and not isinstance(space, Space):
                warn(
                    f"the new space has no requirements, unlike the old: {list(self.space.require)}"
                )
            settings = vars(self).get("_arguments") or vars(self._strategy.settings)
            moved = type(self)(space, **settings | ({} if budget is None else {"budget": budget}))
            checked = moving.checked_fill({} if fill is None else fill, self._ledger, moved.space)
            engine_of(moved).carry_over(self._search_engine, checked, translate)
            moved.metadata, moved.asks_again = copy.deepcopy(self.metadata), self.asks_again
            return moved

    def lead(self, *, unseen: int = 0) -> tuple[Trial, dict[str, Any] | None]:
        """`ask`, in a search whose copies run elsewhere. It is for writers of adapters.

        Returns the trial, and JSON data for the copies' `follow` if it was costly to find.

        Args:
            unseen: How many trials the copies are proposing right now, for which `follow` gave
                None. The proposal keeps clear of where they are likely to be.
        """
        engine = self._search_engine
        with engine.guard, engine.lock:
            self._ledger.unseen = checks.integer("unseen", unseen, 0)
            try:
                engine.enqueue_what_should_run_again(self.asks_again)
                receipt = Receipt(engine.dispatcher)
                trial = self.ask()
            finally:
                self._ledger.unseen = 0
            return trial, receipt.of(trial.id)

    def follow(self, receipt: Mapping[str, Any] | None = None) -> Trial | None:
        """Take the step that a copy took in `lead`, without computing anything costly.

        Without a receipt it asks if that is cheap, and otherwise returns None.
        """
        engine = self._search_engine
        with engine.guard, engine.lock:
            if receipt is None:
                engine.enqueue_what_should_run_again(self.asks_again)
                return self.ask() if engine.dispatcher.costly_state() is None else None
            try:
                trial_id = engine.dispatcher.redeem(**unpack(receipt))
            except (AttributeError, LookupError, TypeError, ValueError) as error:
                raise StateError(f"not a receipt from a copy of this optimizer: {error}") from None
            return build_trial(self._ledger, trial_id, as_pending=True)

    def state_dict(self) -> dict[str, Any]:
        """The whole state as strict JSON data, for `asktell.from_state`."""
        name = type(self).__name__
        if not _is_built_in(type(self)):
            raise UnsavableError(f"{name} is not a registered algorithm; pickle it")
        with self._lock:
            return seal(name.lower(), self.space, vars(self._strategy.settings), _stored_run(self))

    def save(self, path: PathLike) -> None:
        """Write the state atomically, for `asktell.load`."""
        engine = self._search_engine
        if isinstance(engine.dispatcher, Recorder) and engine.dispatcher.is_for(path):
            with engine.guard:  # other jobs' claims and results must survive it
                engine.dispatcher.is_complete = False
            return
        with self._lock:  # held while writing, so that an older state never lands last
            write_json(path, self.state_dict())
            Journal(path).remove()  # it went on from what the file held before

    def __reduce__(self) -> tuple[Any, ...]:
        with self._lock:
            settings = vars(self).get("_arguments") or vars(self._strategy.settings)
            run, attributes = copy.deepcopy([_stored_run(self), hooks.declared_state(self)])
            return rebuild, (VERSION, type(self), self.space, settings, run), attributes


def _is_built_in(algorithm: type) -> bool:
    return algorithm.__module__.startswith("asktell.algorithms.")


def _checked_count(n: int, space: Space) -> int:
    limit = MAX_CELLS // max(len(space), 10)  # a trial itself weighs about ten cells
    return checks.integer("n", n, 0, limit)


def _stored_run(optimizer: Optimizer) -> dict[str, Any]:
    return engine_of(optimizer).dump() | {"metadata": optimizer.metadata}


def engine_of(optimizer: Optimizer) -> Engine:
    """The way in for `optimize`, shared checkpoints, the plots and the command line."""
    return optimizer._search_engine  # noqa: SLF001 - a public attribute would be promised to users


def strategy_of(optimizer: Optimizer) -> Strategy:
    return engine_of(optimizer).strategy


def rebuild(
    version: int,
    algorithm: type[Optimizer],
    space: Space,
    settings: dict[str, Any],
    run: dict[str, Any],
) -> Optimizer:
    """The last step of loading. Pickles name this function, so it stays where it is."""
    built_in = next(filter(_is_built_in, algorithm.mro()), Optimizer)
    attributes = hooks.take_declared_state(algorithm, run) if version == 1 else {}
    run = migrate(version, built_in.__name__.lower(), run)
    strategy_class = algorithm._strategy_class  # noqa: SLF001 - this function is part of the class
    if algorithm is built_in and strategy_class:
        refuse_unknown(settings, field_types(strategy_class.settings_class()))
    optimizer = algorithm(space, **settings)
    engine_of(optimizer).restore(run)
    optimizer.metadata = run["metadata"]
    vars(optimizer).update(attributes)
    return optimizer
