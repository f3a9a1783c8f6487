"""The hooks that Optuna calls."""

import hashlib
import json
import threading
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from optuna import Study
from optuna.distributions import BaseDistribution
from optuna.samplers import BaseSampler
from optuna.trial import BaseTrial, FrozenTrial, TrialState

import asktell

from . import _host
from ._distributions import draw, to_internal
from ._log import Log
from ._replica import REPORTED

# Seconds to wait for an earlier trial's log entry. It takes milliseconds unless that worker died
# at this very point, and then the wait happens once.
_PATIENCE = 10.0
Proposal = dict[str, tuple[BaseDistribution, Any]]


def report(trial: BaseTrial, *, stderr: Any = None, predictions: Any = None, **more: Any) -> None:
    """Give the sampler the extras of `tell`, as the user attributes of the same names."""
    if unknown := more.keys() - set(REPORTED):
        raise asktell.AskTellTypeError(f"report takes {', '.join(REPORTED)}, not {min(unknown)!r}")
    for key, value in {"stderr": stderr, "predictions": predictions, **more}.items():
        if value is not None:
            trial.set_user_attr(key, np.asarray(value, dtype=float).tolist())


class AskTellSampler(BaseSampler):
    """Samples with an asktell algorithm. All of its state is in the study's storage.

    Processes that use the same algorithm and options on one study share one search, and a new
    process continues it exactly.

    Args:
        algorithm: An `asktell.Optimizer` class, or its lower-case name.
        seed: Makes a new search repeatable. A search under way keeps the seed it began with.
        budget: How many trials the whole study is to have.
        constraints_func: Maps a finished trial to numbers that are all at most 0 if it is
            feasible. With Optuna 5, `trial.set_constraint` works as well.
        **options: Passed to the algorithm.
    """

    def __init__(
        self,
        algorithm: str | type[asktell.Optimizer] = "auto",
        *,
        seed: int | None = None,
        budget: int | None = None,
        constraints_func: Callable[[FrozenTrial], Sequence[float]] | None = None,
        **options: Any,
    ) -> None:
        if "direction" in options:
            raise asktell.AskTellTypeError("give the direction to optuna.create_study")
        self._algorithm = asktell.get_algorithm(algorithm)
        self._algorithm.check_options(seed=seed, budget=budget, **options)
        self._seed = None if seed is None else int(seed)
        self._budget = None if budget is None else int(budget)
        self._options, self._constraints_func = options, constraints_func
        self._forget_study()

    def _forget_study(self) -> None:
        self._lock = threading.Lock()
        self._log: Log | None = None
        self._proposals: dict[int, Proposal | Exception] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("_lock", "_log", "_proposals")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._forget_study()

    def _build(
        self, direction: Any, space: asktell.Space, seed: int, done: int
    ) -> asktell.Optimizer:
        budget = self._budget - done if self._budget and self._budget > done else None
        return self._algorithm(
            space, direction=direction, seed=seed, budget=budget, **self._options
        )

    def _log_of(self, study: Study, trial: FrozenTrial) -> Log:
        if self._log is None or not self._log.view.shows(study, trial):
            names = [direction.name.lower() for direction in study.directions]
            direction = names[0] if len(names) == 1 else names
            self._algorithm.check_options(direction=direction, **self._options)
            settings = [self._algorithm.__name__, direction, self._budget, self._options]
            text = json.dumps(settings, sort_keys=True, default=lambda v: np.asarray(v).tolist())
            search = hashlib.sha256(text.encode()).hexdigest()[:12]
            self._log, self._proposals = (
                Log(study, search, partial(self._build, direction), self._seed),
                {},
            )
        return self._log

    def _take_turn(self, study: Study, trial: FrozenTrial) -> Proposal:
        ahead, pause, deadline = None, 0.001, 0.0
        while True:
            with self._lock:
                log = self._log_of(study, trial)
                try:
                    log.catch_up()
                    previously, ahead = ahead, log.ahead_of(trial.number)
                    if ahead != previously:
                        deadline = time.monotonic() + _PATIENCE
                    if not log.has_entry(trial.number) and (
                        not ahead or time.monotonic() > deadline
                    ):
                        log.append(trial)
                except BaseException:
                    self._log = None  # it may be half updated; the storage has all that it knew
                    raise
                if log.has_entry(trial.number):
                    known = log.replica.shape.distributions
                    return {
                        name: (known[name], known[name].to_external_repr(value))
                        for name, value in log.replica.proposal(trial.number).items()
                    }
            time.sleep(pause)  # outside the lock: the trial ahead may be another thread's
            pause = min(1.5 * pause, 0.05)

    def _proposal(self, study: Study, trial: FrozenTrial) -> Proposal:
        with self._lock:
            self._log_of(study, trial)
            proposal = self._proposals.get(trial.number)
        if isinstance(proposal, Exception):
            raise proposal
        if proposal is None:
            proposal = self._take_turn(study, trial)
            self._proposals[trial.number] = proposal
        return proposal

    def before_trial(self, study: Study, trial: FrozenTrial) -> None:
        try:
            self._proposal(study, trial)
        except Exception as error:  # raised here, it would leave the trial running for good
            self._proposals[trial.number] = error

    def infer_relative_search_space(
        self, study: Study, trial: FrozenTrial
    ) -> dict[str, BaseDistribution]:
        if isinstance(self._proposals.get(trial.number), Exception):
            return {}  # Optuna 4 calls this before the trial can fail; sampling will raise it
        return {name: pair[0] for name, pair in self._proposal(study, trial).items()}

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        proposal = self._proposal(study, trial)
        return {
            name: proposal[name][1]
            if name in proposal and proposal[name][0] is distribution
            else self.sample_independent(study, trial, name, distribution)
            for name, distribution in search_space.items()
        }

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        """The proposal, moved into a range that has changed; or a random draw for a new name."""
        with self._lock:
            seed = self._log_of(study, trial).replica.seed
            proposal = self._proposals.get(trial.number)
        value = None
        if isinstance(proposal, dict) and param_name in proposal:
            value = to_internal(param_distribution, proposal[param_name][1])
        if value is None:
            value = draw(param_distribution, seed, trial.number, param_name)
        return param_distribution.to_external_repr(value)

    def after_trial(
        self, study: Study, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None
    ) -> None:
        self._proposals.pop(trial.number, None)
        if self._constraints_func and state in (TrialState.COMPLETE, TrialState.PRUNED):
            _host.store_constraints(study, trial, [float(v) for v in self._constraints_func(trial)])
