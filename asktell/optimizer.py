"""The user's side of every algorithm: ask, tell, look at results, save."""

from __future__ import annotations

import contextlib
import copy
import inspect
import threading
import warnings
import zlib
from collections.abc import Mapping, Sequence
from typing import Any, Self, TypedDict, overload

import numpy as np

from .algorithms import REGISTRY, get_algorithm
from .errors import AskTellTypeError, AskTellValueError, NotFoundError
from .space.parameters import Float
from .space.space import Space
from .state import envelope as state
from .state.files import PathLike, write_json
from .strategy.dispatch import Dispatcher
from .strategy.interface import Algorithm
from .support import checks
from .support.arrays import Array
from .trials.ledger import History, TrialList
from .trials.novelty import SeenPoints
from .trials.outcome import Outcome, Targets, check_outcome
from .trials.trial import FAILED, STATES, Trial

MAX_CELLS = 10**8  # rows times parameters, in one batch or population
_SIGNS = {"minimize": 1.0, "maximize": -1.0}


class CommonOptions(TypedDict, total=False):
    direction: str | Sequence[str]
    budget: int | None
    seed: int | None
    target: float | None
    targets: Any
    allow_repeats: bool


class Optimizer(Algorithm):
    """The base class of every algorithm. Calls are thread-safe; a rejected one changes nothing.

    Args:
        space: A `Space`, or the dict to build one from.
        direction: "minimize" or "maximize", or a list of these for several objectives.
        budget: How many trials you plan to ask for. It sizes populations and schedules;
            asking past it works.
        seed: Makes the run repeatable. NumPy's global generator is never used.
        target: A score that is good enough; see `stop_reason`.
        targets: The true values that `tell(..., predictions=)` is compared with.
        allow_repeats: Let a point be proposed again while unseen ones remain.

    Attributes:
        metadata: A dict for your own plain data, which is saved and loaded with the state.
    """

    _settings: dict[str, Any]

    def __new__(cls, *args: Any, **options: Any) -> Self:
        # Settings are saved with their defaults, which a later release may change.
        self = super().__new__(cls)
        defaults = {
            name: parameter.default
            for base in reversed(cls.__mro__)
            if issubclass(base, Optimizer)
            for name, parameter in inspect.signature(base.__init__).parameters.items()
            if parameter.kind is parameter.KEYWORD_ONLY
        }
        if len(args) > 1:
            raise AskTellTypeError(f"{cls.__name__} takes a space, and its options by keyword")
        if unknown := sorted(options.keys() - defaults.keys() - {"space"}):
            raise AskTellTypeError(
                f"{cls.__name__} has no option {unknown[0]!r}; it has {', '.join(defaults)}"
            )
        self._settings = {
            name: copy.deepcopy(checks.plain(options.get(name, default)))
            for name, default in defaults.items()
            if name in options or default is not inspect.Parameter.empty
        }
        return self

    def __init__(
        self,
        space: Mapping[str, Any],
        *,
        direction: str | Sequence[str] = "minimize",
        budget: int | None = None,
        seed: int | None = None,
        target: float | None = None,
        targets: Any = None,
        allow_repeats: bool = False,
    ) -> None:
        self._space = space if isinstance(space, Space) else Space(space)
        self._dim = self._space._dim
        listed = list(direction) if isinstance(direction, list | tuple) else [direction]
        directions = [checks.one_of("direction", each, _SIGNS) for each in listed]
        self._check_objectives(len(directions), target)
        several = not isinstance(direction, str)
        self._settings["direction"] = directions if several else directions[0]
        self._budget = None if budget is None else checks.integer("budget", budget, 1)
        self._target = None if target is None else checks.real("target", target)
        self._targets = None
        if targets is not None and self.uses_predictions:
            self._targets = Targets(targets)
        self._settings["targets"] = self._targets.values if self._targets else None
        self._allow_repeats = checks.flag("allow_repeats", allow_repeats)
        self._rng = np.random.default_rng(None if seed is None else checks.integer("seed", seed, 0))
        self._history = History(
            self._space, np.array([_SIGNS[d] for d in directions]), several, self._budget
        )
        self._seen = SeenPoints(self._space)
        self._dispatcher = Dispatcher(self)
        self._lock = threading.RLock()
        self.metadata: dict[str, Any] = {}

    @classmethod
    def check_options(cls, **options: Any) -> None:
        """Raise what the constructor would for these options, before the space is known."""
        # An option that names a parameter cannot be judged yet.
        with contextlib.suppress(NotFoundError), warnings.catch_warnings(action="ignore"):
            cls({"": Float(0, 1)}, **options)

    def _check_objectives(self, count: int, target: float | None) -> None:
        if not count:
            raise AskTellValueError("direction must not be an empty list")
        if count > 1 and not self._SEVERAL_OBJECTIVES:
            able = [a.__name__ for a in map(get_algorithm, REGISTRY) if a._SEVERAL_OBJECTIVES]
            raise AskTellValueError(
                f"{type(self).__name__} handles one objective; for several, use {', '.join(able)}"
            )
        if count > 1 and target is not None:
            raise AskTellValueError("target needs a single direction")

    @overload
    def ask(self) -> Trial: ...
    @overload
    def ask(self, n: int) -> list[Trial]: ...
    def ask(self, n: int | None = None) -> Trial | list[Trial]:
        """One trial, or a list of `n`. It never waits, however many are pending."""
        with self._lock:
            if n is None:
                return self._history.trial(self._dispatcher.issue_one(), as_pending=True)
            return [self._history.trial(i, as_pending=True) for i in self._issue(n)]

    def ask_array(self, n: int) -> tuple[Array, Array]:
        """Ids, and a matrix with a column per parameter: choices by index, NaN where inactive."""
        with self._lock:
            ids = self._issue(n)
            return np.arange(ids.start, ids.stop), self._history.codes[ids.start : ids.stop].copy()

    def _issue(self, n: int) -> range:
        limit = MAX_CELLS // max(len(self._space), 10)
        return self._dispatcher.issue(checks.integer("n", n, 0, limit))

    def tell(
        self,
        trial: Trial | int,
        score: Any,
        *,
        stderr: Any = None,
        predictions: Any = None,
        constraints: Any = None,
        pruned: bool = False,
        params: Mapping[str, Any] | None = None,
    ) -> None:
        """Report a result, in any order. Extras that the algorithm cannot use are ignored.

        Args:
            trial: The trial or its id.
            score: A number, or one for each direction. NaN or an infinity fails the trial.
            stderr: The score's standard error.
            predictions: The model's output for each row of the constructor's `targets`.
            constraints: Numbers that are all at most 0 if the result is feasible.
            pruned: The trial was stopped early, and `score` is its last value. It is never
                `best`, and counts as no better than the median complete trial.
            params: What really ran, if that differs from `trial.params`.
        """
        with self._lock:
            trial_id = self._pending_id(trial)
            outcome = self._check(
                f"trial {trial_id}", score, stderr, predictions, constraints, pruned
            )
            if params is not None:
                self._dispatcher.move(trial_id, self._space._codes(params))
            self._dispatcher.finish(trial_id, outcome)
            self._dispatcher.deliver_if_idle()

    def tell_array(self, ids: Any, scores: Any) -> None:
        """Report one score, or one row of scores, for each id."""
        ids, scores = np.asarray(ids), checks.float_array("scores", scores)
        if ids.ndim != 1 or (ids.dtype.kind not in "iu" and len(ids)):
            raise AskTellTypeError(f"ids must be a flat array of integers, not {ids!r:.80}")
        objectives = len(self._history.signs)
        shape = (len(ids), objectives) if self._history.several else ids.shape
        if scores.shape != shape:
            raise AskTellValueError(f"scores must have shape {shape}, not {scores.shape}")
        with self._lock:
            distinct = set(listed := ids.tolist())
            if not self._dispatcher.pending.keys() >= distinct:
                self._pending_id(min(distinct - self._dispatcher.pending.keys()))
            if len(distinct) < len(ids):
                values, counts = np.unique(ids, return_counts=True)
                raise AskTellValueError(f"trial {values[counts.argmax()]} is in ids twice")
            self._dispatcher.finish_many(
                ids.astype(int), listed, scores.reshape(len(ids), objectives)
            )
            self._dispatcher.deliver_if_idle()

    def fail(self, trial: Trial | int) -> None:
        """The point was bad: the search will avoid its neighbourhood."""
        with self._lock:
            self._dispatcher.finish(self._pending_id(trial), Outcome(FAILED, np.nan))
            self._dispatcher.deliver_if_idle()

    def cancel(self, trial: Trial | int) -> None:
        """The trial never ran. It teaches nothing, and its point may be proposed again."""
        with self._lock:
            self._dispatcher.cancel(self._pending_id(trial))

    def add(
        self,
        params: Mapping[str, Any],
        score: Any,
        *,
        stderr: Any = None,
        predictions: Any = None,
        constraints: Any = None,
        pruned: bool = False,
    ) -> Trial:
        """Record a result obtained elsewhere. It does not count against the budget."""
        with self._lock:
            codes = self._space._codes(params)
            outcome = self._check(
                "the added trial", score, stderr, predictions, constraints, pruned
            )
            trial_id = self._dispatcher.admit(codes)
            self._dispatcher.finish(trial_id, outcome)
            return self._history.trial(trial_id)

    def enqueue(self, params: Mapping[str, Any]) -> None:
        """Have this point asked next. The algorithm chooses what it leaves out."""
        with self._lock:
            self._dispatcher.enqueued.append(self._space._codes(params, partial=True))

    def _check(
        self,
        subject: str,
        score: Any,
        stderr: Any,
        predictions: Any,
        constraints: Any,
        pruned: bool,
    ) -> Outcome:
        residuals = None
        if predictions is not None and self._targets:
            residuals = self._targets.residuals(subject, predictions)
        return check_outcome(self._history, subject, score, stderr, constraints, residuals, pruned)

    def _pending_id(self, trial: Trial | int) -> int:
        history = self._history
        trial_id = trial.id if isinstance(trial, Trial) else checks.integer("a trial's id", trial)
        if not 0 <= trial_id < history.count:
            raise NotFoundError(f"trial {trial_id} is unknown to this optimizer")
        if trial_id not in self._dispatcher.pending:
            raise AskTellValueError(
                f"trial {trial_id} is already {STATES[history.states[trial_id]]}"
            )
        asked = trial._checksum if isinstance(trial, Trial) else None
        if asked is not None and asked != zlib.crc32(history.codes[trial_id].tobytes()):
            raise NotFoundError(f"trial {trial_id} was asked of another optimizer")
        return trial_id

    @property
    def space(self) -> Space:
        """The space being searched."""
        return self._space

    @property
    def direction(self) -> str | list[str]:
        """As given to the constructor."""
        direction: str | list[str] = copy.copy(self._settings["direction"])
        return direction

    @property
    def budget(self) -> int | None:
        """As given to the constructor."""
        return self._budget

    @property
    def trials(self) -> Sequence[Trial]:
        """Every trial, by id."""
        with self._lock:
            return TrialList(self._history, self._dispatcher.pending)

    @property
    def pending(self) -> list[Trial]:
        """The trials that were asked for and have no result yet."""
        with self._lock:
            return [self._history.trial(trial_id) for trial_id in self._dispatcher.pending]

    @property
    def best(self) -> Trial | None:
        """The best complete, feasible trial, or None."""
        with self._lock:
            self._require_one_objective("best")
            if self._history.several:
                return next(iter(self.pareto_front), None)
            best = self._history.best_id
            return None if best is None else self._history.trial(best)

    def recommend(self) -> Trial | None:
        """The best trial after allowing for noise; `best`, for algorithms without a model."""
        with self._lock:
            self._require_one_objective("recommend()")
            chosen = self._recommended_id()
            return self.best if chosen is None else self._history.trial(chosen)

    def _require_one_objective(self, what: str) -> None:
        if len(self._history.signs) > 1:
            raise AskTellValueError(f"{what} needs a single objective; see pareto_front")

    @property
    def pareto_front(self) -> list[Trial]:
        """The complete, feasible trials that no other beats in every objective."""
        with self._lock:
            return [self._history.trial(trial_id) for trial_id in self._history.front().tolist()]

    @property
    def stop_reason(self) -> str | None:
        """Advice to stop: "target", "exhausted", "compactness", "budget", or None."""
        with self._lock:
            history = self._history
            if self._target is not None and history.best_loss <= self._target * history.signs[0]:
                return "target"
            if not self._dispatcher.enqueued:
                if not self._allow_repeats and self._seen.exhausted:
                    return "exhausted"
                if reason := self._finished_reason():
                    return reason
            finished = history.spent - len(self._dispatcher.pending)
            return "budget" if self._budget is not None and finished >= self._budget else None

    def _has_own_end(self) -> bool:
        """Whether `stop_reason` can be anything but the budget."""
        finite = self._seen.finite and not self._allow_repeats
        return finite or self._target is not None

    def to_columns(self) -> dict[str, Array]:
        """The history for `pandas.DataFrame`: id, state, score and a `param_<name>` for each."""
        with self._lock:
            return self._history.columns()

    def state_dict(self) -> dict[str, Any]:
        """The whole state as strict JSON data, for `asktell.from_state`."""
        with self._lock:
            return state.to_state(self)

    def save(self, path: PathLike) -> None:
        """Write the state atomically, for `asktell.load`."""
        with self._lock:  # held while writing, so that an older state never lands last
            write_json(path, self.state_dict())

    def _dump(self) -> dict[str, Any]:
        return {
            "generator": self._rng.bit_generator.state,
            "history": self._history.dump(),
            "dispatch": self._dispatcher.dump(),
            "algorithm": self._dump_algorithm(),
            "metadata": self.metadata,
        }

    def _restore(self, run: dict[str, Any]) -> None:
        self._rng.bit_generator.state = run["generator"]
        self._history.restore(run["history"])
        self._dispatcher.restore(run["dispatch"])
        self._restore_algorithm(run["algorithm"])
        self.metadata = run["metadata"]

    def _become(self, other: Optimizer) -> None:
        """Take over another optimizer's state, so that references to this one stay good."""
        with self._lock:
            lock, self.__dict__ = self._lock, other.__dict__
            self._lock, self._dispatcher._algorithm = lock, self

    def __reduce__(self) -> tuple[Any, ...]:
        with self._lock:
            run = copy.deepcopy(self._dump())
            return state.rebuild, (state.VERSION, type(self), self._space, self._settings, run)

    def __repr__(self) -> str:
        history, pending = self._history, len(self._dispatcher.pending)
        best = "" if history.best_id is None else f", best {history.scores[history.best_id, 0]:.6g}"
        return f"<{type(self).__name__}: {history.count} trials, {pending} pending{best}>"
