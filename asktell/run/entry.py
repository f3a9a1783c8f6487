"""`optimize`: its arguments, checked and turned into a run."""

import math
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from typing import Any

from ..algorithms import get_algorithm
from ..errors import AskTellTypeError, AskTellValueError
from ..optimizer import Optimizer
from ..state.files import PathLike
from ..support import checks
from .loop import Run
from .plan import Callback, Plan
from .workers import Inline, OwnExecutor, Threads, Workers, count_slots, importing_script


def optimize(
    objective: Callable[[dict[str, Any]], Any],
    optimizer: Optimizer | Mapping[str, Any],
    n_trials: int | None = None,
    *,
    timeout: float | None = None,
    trial_timeout: float | None = None,
    n_jobs: int | None = None,
    executor: Executor | str | None = None,
    checkpoint: PathLike | None = None,
    catch: type[BaseException] | Iterable[type[BaseException]] = (),
    callbacks: Callback | Iterable[Callback] = (),
    progress: bool | None = None,
) -> Optimizer:
    """Run trials until `n_trials`, `timeout` or the optimizer's `stop_reason`; return it.

    Pending trials run first. After Ctrl-C or an exception, unfinished trials stay pending, the
    checkpoint is saved, and the exception is raised. SIGTERM and SIGHUP save too, and then raise
    `SystemExit`. If trials keep failing, and params that worked now fail too, it raises an error.

    Args:
        objective: Takes params. Returns a score, or a `Result` (any object or dict with a
            `score` and the other extras of `tell`). A generator yields one of these for each
            step, and is closed if `should_stop` says so. The cost defaults to the seconds taken.
        optimizer: An optimizer, or a space to minimize over with `Auto`, which weighs cost if
            there is a `timeout`.
        n_trials: How many trials to run. With a checkpoint it is the size of the whole run, so
            the same call finishes an interrupted one. Defaults to what is left of the budget.
        timeout: Seconds after which no trial starts. Running ones finish.
        trial_timeout: Seconds after which a trial fails. Its process is ended, with its
            children. A thread can only be left behind.
        n_jobs: Trials at once, or -1 for one on every core. Defaults to the executor's size.
        executor: "thread", "process", or any `concurrent.futures.Executor`. The default is
            "process" with a `trial_timeout`, and otherwise "thread".
        checkpoint: A file to resume from, if it exists, and to keep current. Jobs that are
            given the same file share one search.
        catch: Exceptions that fail their trial instead of ending the run.
        callbacks: Called with the optimizer and each trial that this job has finished.
            Returning True stops.
        progress: Show a progress bar. By default, only on a terminal and in a notebook.
    """
    if importing_script.is_set():
        raise AskTellValueError('the script has no `if __name__ == "__main__":` around `optimize`')
    if not callable(objective):
        raise AskTellTypeError(f"objective must be callable, not {objective!r}")
    if trial_timeout is not None:
        trial_timeout = checks.positive("trial_timeout", trial_timeout)
    plan = Plan(
        n_trials=None if n_trials is None else checks.integer("n_trials", n_trials, 0),
        seconds=math.inf if timeout is None else checks.real("timeout", timeout, 0),
        slots=count_slots(n_jobs, executor),
        checkpoint=checkpoint,
        catch=_listed(catch),
        callbacks=_listed(callbacks),
        progress=progress,
    )
    if not all(isinstance(kind, type) and issubclass(kind, BaseException) for kind in plan.catch):
        raise AskTellTypeError(f"catch must hold exception classes, not {plan.catch!r}")
    if not all(map(callable, plan.callbacks)):
        raise AskTellTypeError(f"callbacks must be callable, not {plan.callbacks!r}")
    if isinstance(optimizer, Mapping):
        plan.is_bare = plan.weighs_time = True
        auto = get_algorithm("auto")
        optimizer = auto(optimizer, budget=plan.n_trials or None, cost_budget=plan.allowance)
    if not isinstance(optimizer, Optimizer):
        raise AskTellTypeError(f"optimizer must be an Optimizer or a space, not {optimizer!r}")
    run = Run(optimizer, plan)
    run.execute(_workers(objective, optimizer, plan.slots, executor, trial_timeout))
    return optimizer


def _workers(
    objective: Any, optimizer: Optimizer, slots: int, executor: Any, seconds: float | None
) -> Workers:
    if isinstance(executor, Executor):
        if seconds:
            raise AskTellValueError(
                "trial_timeout cannot end a trial on your own executor; use executor='process'"
            )
        return OwnExecutor(objective, executor)
    if not isinstance(executor, str | None):
        raise AskTellTypeError(
            f'executor must be "thread", "process" or an Executor, not {executor!r}'
        )
    if executor is None and slots == 1 and not seconds:
        return Inline(objective, None)
    kind = executor or ("process" if seconds else "thread")
    if checks.one_of("executor", kind, ("thread", "process")) == "thread":
        return Threads(objective, seconds)
    from .processes import Processes  # its imports are slow

    return Processes(objective, optimizer.space, seconds)


def _listed(value: Any) -> tuple[Any, ...]:
    if value is None:
        return ()
    return tuple(value) if isinstance(value, Iterable) else (value,)
