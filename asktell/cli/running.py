"""`asktell run`."""

import math
import os
import shutil
import sys
import time
from argparse import Namespace
from pathlib import Path

from ..errors import AskTellValueError
from ..optimizer import Optimizer, strategy_of
from ..run.loop import Run
from ..run.plan import Plan
from ..run.workers import count_slots
from ..sharing.job import Job
from ..sharing.resume import LIMITS
from ..state.files import as_path
from ..trials.ranking import check_tolerance
from ..trials.trial import COMPLETE, FAILED, PRUNED, Trial
from .program import Programs, log_of
from .scores import ScoreFinder
from .showing import at_step, best_lines
from .space_file import read_search
from .template import Template
from .terminal import brief, say, settings_in

_GAVE_UP = "asktell_gave_up"  # in the metadata of a search whose first trials all failed
_SHOWN_LINES, _SHOWN_BYTES = 20, 4000  # of a log


def run(arguments: Namespace) -> int:
    state = as_path(arguments.state)
    logs = as_path(arguments.logs) if arguments.logs else Path(f"{_stem(state)}.logs")
    plan = Plan(
        n_trials=None,
        seconds=arguments.timeout or math.inf,
        slots=count_slots(arguments.jobs),
        checkpoint=state,
        progress=arguments.progress or (not arguments.quiet and sys.stderr.isatty()),
    )
    optimizer = read_search(arguments.space, state, arguments.trials, plan)
    check_tolerance(arguments.tolerance, strategy_of(optimizer).ledger.objectives)
    plan.limits = {name: getattr(strategy_of(optimizer).settings, name) for name in LIMITS}
    optimizer.metadata["command"] = arguments.program
    template = Template(arguments.program, optimizer.space)
    finder = ScoreFinder(arguments.pattern, strategy_of(optimizer).ledger.objectives)
    if "{" not in (program := arguments.program[0]) and not shutil.which(program):
        hint = "; it and its arguments are separate words" if " " in program else ""
        hint = f"; try ./{program}, or name its interpreter" if os.path.isfile(program) else hint
        raise AskTellValueError(f"there is no program {program!r} to run{hint}")
    if not plan.has_an_end(optimizer):
        raise AskTellValueError("nothing would end this run: give --trials or --timeout")
    _clear_a_false_start(optimizer, state, logs)

    witness = _Witness(arguments.give_up_after, is_talking=not (plan.progress or arguments.quiet))
    plan.callbacks, deadline = (witness,), time.monotonic() + plan.seconds
    while True:
        witness.has_given_up = False
        Run(optimizer, plan).execute(Programs(template, finder, logs, arguments.trial_timeout))
        if not witness.has_given_up or _has_only_failures(optimizer):
            break
        plan.seconds = max(deadline - time.monotonic(), 1e-9)  # a slow first trial has worked
    if _has_only_failures(optimizer) and (witness.has_given_up or not optimizer.pending):
        _give_up(optimizer, state, logs)
        return 1
    if pending := [trial.id for trial in optimizer.pending]:
        say(f"other jobs have the trials {pending}, which have no result yet")
    print(*best_lines(optimizer, arguments.tolerance), sep="\n")
    return 0


def _stem(state: Path) -> Path:
    return state.with_suffix("") if state.suffix == ".json" else state


class _Witness:
    """Tells of each trial where there is no bar, and stops a run that only fails."""

    def __init__(self, most_failures: int, is_talking: bool) -> None:
        self._most_failures, self._is_talking = most_failures, is_talking
        self.has_given_up = False

    def __call__(self, optimizer: Optimizer, trial: Trial) -> bool:
        if trial.state != "failed":
            if self._is_talking:
                remark = _remark(optimizer, trial)
                say(f"trial {trial.id}: {brief(trial.score)}{remark} ({settings_in(trial.params)})")
        elif _has_only_failures(optimizer):
            failures = len(strategy_of(optimizer).ledger.ids_in(FAILED))
            self.has_given_up = failures >= self._most_failures
        return self.has_given_up


def _remark(optimizer: Optimizer, trial: Trial) -> str:
    place = at_step(optimizer, trial)
    if trial.state != "pruned":
        return place
    last = max(trial.reports)
    return f"{place}, stopped at step {last}" if place else f" at step {last}, stopped"


def _has_only_failures(optimizer: Optimizer) -> bool:
    ledger = strategy_of(optimizer).ledger
    return bool(len(ledger.ids_in(FAILED))) and not len(ledger.ids_in(COMPLETE, PRUNED))


def _give_up(optimizer: Optimizer, state: Path, logs: Path) -> None:
    with (job := Job(state, optimizer, may_work_alone=True)):
        job.optimizer.metadata[_GAVE_UP] = True
        job.leave(gives_back=True)
    failed = strategy_of(optimizer).ledger.ids_in(FAILED)
    message = f"error: all of the first {len(failed)} trials failed."
    if (log := log_of(logs, failed[-1])).exists():
        with log.open("rb") as file:
            file.seek(max(log.stat().st_size - _SHOWN_BYTES, 0))
            lines = file.read().decode(errors="replace").expandtabs().splitlines()[-_SHOWN_LINES:]
        message += "\n  | ".join([f" {log} ends with:", *lines])
    advice = "If such failures are expected, raise --trials and --give-up-after."
    say(f"{message}\nMend that and run again. {advice}")


def _clear_a_false_start(optimizer: Optimizer, state: Path, logs: Path) -> None:
    """Failures that a broken script caused say nothing about their points."""
    with (job := Job(state, optimizer, may_work_alone=True)):
        stored = job.optimizer
        if _GAVE_UP in stored.metadata and _has_only_failures(stored) and not stored.pending:
            say(f"no trial in {state} has worked, so the search begins anew")
            for trial in stored.trials:
                log_of(logs, trial.id).unlink(missing_ok=True)
            job.path.unlink()
