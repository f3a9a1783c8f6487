"""The commands that are one transaction each: `init`, `change`, `add`, `ask` and `tell`."""

import contextlib
import math
from argparse import Namespace
from collections.abc import Iterator

from ..errors import AskTellValueError, MissingFileError
from ..loading import load
from ..optimizer import Optimizer, engine_of, strategy_of
from ..sharing.job import Job
from ..sharing.resume import check_same_kind
from ..strategy.moving import MissingFill
from ..support.text import printable
from ..trials.trial import Trial
from .terminal import as_json, record_of, say

_NOTHING_TO_ASK = 3


@contextlib.contextmanager
def _transaction(
    path: str, start: Optimizer | None = None, lease: float = math.inf
) -> Iterator[Job]:
    """Open a transaction that lends trials out, since this process ends before they do."""
    try:
        job = Job(path, start, lease=lease)
        if start is None:
            load(path)  # imports the algorithm, which should not keep other jobs waiting
    except MissingFileError as error:
        raise MissingFileError(error.errno, f"{error.strerror}; `asktell init` makes it") from None
    with job:
        yield job
        job.leave(gives_back=False)


def init(arguments: Namespace) -> None:
    """Begin a search. It never replaces one, so every job of an array may call it."""
    from .space_file import read_search

    given = read_search(arguments.space, arguments.state, arguments.trials)
    with _transaction(arguments.state, given) as job:
        if not job.replica.has_just_begun:
            say(f"{arguments.state} exists already, and keeps its trials")
        job.replica.pin(given, job.join(given))
    summary = {"algorithm": type(given).__name__, "trials": len(given.trials)}
    print(as_json({"state": arguments.state, **summary}))


def change(arguments: Namespace) -> None:
    from .space_file import read_fill, read_search

    given = read_search(arguments.space, arguments.state, arguments.trials)
    fill = read_fill(arguments.fill, given.space)
    with _transaction(arguments.state) as job:
        check_same_kind(given, job.optimizer, job.path)
        if given.space != job.optimizer.space:
            try:
                job.replica.go_on_as(job.optimizer.with_space(given.space, fill=fill))
            except MissingFill as error:
                raise AskTellValueError(f"{error.problem}, as in --fill {error.name}=...") from None
        else:
            say(f"{arguments.state} has this space already")
        job.replica.pin(given, job.join(given))
    outside = len(strategy_of(given).ledger.outside)
    print(as_json({"state": arguments.state, "trials": len(given.trials), "outside": outside}))


def add(arguments: Namespace) -> None:
    with _transaction(arguments.state) as job:
        added = job.optimizer.add_table(
            arguments.table, score=arguments.score, decimal=arguments.decimal
        )
    print(printable(added.summary))


def ask(arguments: Namespace) -> int:
    trials, reason = list[Trial](), None
    with _transaction(arguments.state, lease=arguments.lease) as job:
        job.offer_reruns()
        has_own_lengths = isinstance(strategy_of(job.optimizer).settings.max_steps, str)
        while len(trials) < arguments.count:
            if not arguments.force and (reason := _why_not(job.optimizer)):
                break
            trials.append(job.optimizer.ask())
    for trial in trials:
        length = {"max_steps": trial.max_steps} if has_own_lengths else {}
        print(as_json({"id": trial.id, "params": trial.params, **length}))
    if reason:
        say(f"no more trials: {reason}; --force asks anyway")
    return 0 if trials else _NOTHING_TO_ASK


def _why_not(optimizer: Optimizer) -> str | None:
    if engine_of(optimizer).dispatcher.reruns:
        return None
    if strategy_of(optimizer).ledger.spent >= (optimizer.budget or math.inf):
        return f"the budget of {optimizer.budget} has been given out"
    if (reason := optimizer.stop_reason) == "budget":
        return "the cost budget, or the time of `run --timeout`, is spent"
    return reason and f"the search is over ({reason})"


def tell(arguments: Namespace) -> None:
    with _transaction(arguments.state) as job:
        optimizer, trial_id, answer = job.optimizer, arguments.id, {}
        if arguments.cancel:
            optimizer.cancel(trial_id)
        elif arguments.fail:
            optimizer.fail(trial_id, cost=arguments.cost)
        elif arguments.step is not None:
            optimizer.report(trial_id, arguments.score, step=arguments.step)
            answer = {"stop": optimizer.should_stop(trial_id)}
        else:
            names = ("cost", "stderr", "constraints", "pruned")
            optimizer.tell(trial_id, arguments.score, **{n: getattr(arguments, n) for n in names})
    print(as_json(record_of(optimizer.trials[trial_id]) | answer))
