"""What `optimize` and shared checkpoints need of an optimizer, beyond its public calls."""

import threading
from contextlib import AbstractContextManager
from typing import Any

from .optimizer import Optimizer, strategy_of
from .stopping.stopper import Stopper
from .strategy.dispatch import Dispatcher
from .trials.trial import Trial

_RUN = ("_ledger", "_strategy", "_dispatcher", "_stopper")


class Controls:
    """On `Optimizer` itself, these names would look public to users."""

    def __init__(self, optimizer: Optimizer) -> None:
        self._optimizer = optimizer

    @property
    def lock(self) -> "threading.RLock":
        return self._optimizer._lock  # noqa: SLF001 - see the class

    @property
    def dispatcher(self) -> Dispatcher:
        return self._optimizer._dispatcher  # noqa: SLF001 - see the class

    @property
    def stopper(self) -> Stopper:
        return self._optimizer._stopper  # noqa: SLF001 - see the class

    def guard_changes(self, guard: AbstractContextManager[Any] | None) -> None:
        """Have every call that changes the optimizer run inside `guard`."""
        self._optimizer._guard = guard or self.lock  # noqa: SLF001 - see the class

    def report_unguarded(self, trial: Trial, score: Any, step: int) -> None:
        self._optimizer._report(trial, score, step)  # noqa: SLF001 - see the class

    def use_dispatcher(self, kind: type[Dispatcher]) -> None:
        with self.lock:
            dispatcher = kind(strategy_of(self._optimizer), self.dispatcher.ledger)
            dispatcher.restore(self.dispatcher.dump())
            self._optimizer._dispatcher = dispatcher  # noqa: SLF001 - see the class

    def enqueue_most_promising(self) -> None:
        """The run is ending by a limit that the optimizer does not know."""
        with self.lock:
            self._optimizer._enqueue_most_promising()  # noqa: SLF001 - see the class

    def looks_lucky(self) -> bool:
        """Whether `advice()` says so of the best score."""
        return bool(self._optimizer._advice_on_luck())  # noqa: SLF001 - see the class

    def restart(self, trial_id: int) -> None:
        """A pending trial runs again from its first step."""
        with self.lock:
            self.dispatcher.restart(trial_id)
            self.stopper.forget()

    def continue_from(self, other: Optimizer) -> None:
        """Take over another optimizer's run, so that references to this one stay good."""
        with self.lock:
            metadata = dict(other.metadata)
            vars(self._optimizer).update({name: vars(other)[name] for name in _RUN})
            self._optimizer.metadata.clear()
            self._optimizer.metadata.update(metadata)
