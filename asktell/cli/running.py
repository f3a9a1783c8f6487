"""`asktell run`, which tunes a program by running it once for each trial."""

import hashlib
import math
import os
import shutil
import sys
from argparse import Namespace
from pathlib import Path

import numpy as np

from ..errors import AskTellValueError, warn
from ..optimizer import Optimizer, strategy_of
from ..run.loop import Run
from ..run.plan import Plan
from ..run.streaks import BrokenObjective
from ..run.workers import count_slots
from ..sharing.job import Job
from ..sharing.resume import LIMITS
from ..state.files import as_path
from ..trials.ranking import check_tolerance
from ..trials.trial import COMPLETE, FAILED, PRUNED, Trial
from .program import Programs, log_of
from .scores import ScoreFinder
from .showing import at_step, best_lines, headline
from .space_file import read_search
from .tally import Habits
from .template import Placeholders
from .terminal import brief, say, settings_in

_GAVE_UP = "asktell_gave_up"  # in the metadata of a search whose first trials all failed
# An error shows at most this much of the end of a trial's log.
_SHOWN_LINES, _SHOWN_BYTES = 20, 4000
# A warning is given if the first `_SUSPICIOUS_TIES` scores are equal. At the end of a shorter run,
# `_FEWEST_TIES` are enough.
_SUSPICIOUS_TIES, _FEWEST_TIES = 5, 3


def run(arguments: Namespace) -> int:
    state = as_path(arguments.state)
    logs = as_path(arguments.logs) if arguments.logs else Path(f"{_stem(state)}.logs")
    plan = Plan(
        n_trials=None,
        seconds=arguments.timeout or math.inf,
        slots=_count_jobs(arguments.jobs, arguments.devices),
        checkpoint=state,
        progress=arguments.progress or (not arguments.quiet and sys.stderr.isatty()),
        most_failures=arguments.give_up_after,
        needs_control=False,
    )
    optimizer = read_search(arguments.space, state, arguments.trials, plan)
    ledger, settings = strategy_of(optimizer).ledger, strategy_of(optimizer).settings
    check_tolerance(arguments.tolerance, ledger.objectives)
    plan.limits = {name: getattr(settings, name) for name in LIMITS}
    template = _template(arguments, optimizer, logs)
    finder = ScoreFinder(arguments.pattern, ledger.objectives)
    # Resuming with another command or pattern gives a warning, since it may mix two problems.
    optimizer.metadata.update(command=arguments.program, pattern=arguments.pattern)
    if template.config:
        digest = hashlib.sha256(template.config.source.encode()).hexdigest()
        optimizer.metadata["template"] = f"SHA-256 {digest[:12]}"
    if not plan.has_an_end(optimizer):
        raise AskTellValueError("nothing would end this run: give --trials or --timeout")
    _clear_a_false_start(optimizer, state, logs)

    expects_reports = settings.max_steps is not None or settings.best_step
    habits = Habits(bool(finder.pattern), expects_reports, keeps_best_report=settings.best_step)
    programs = Programs(template, finder, habits, logs, arguments.trial_timeout)
    witness = _Witness(programs.lines, arguments.quiet, has_bar=bool(plan.progress))
    plan.callbacks = (witness,)
    try:
        Run(optimizer, plan).execute(programs)
    except BrokenObjective as error:
        if _has_only_failures(optimizer):
            return _give_up(optimizer, state, logs)
        end = _end_of(log_of(logs, witness.latest_failure))
        say(f"error: {error}.{end}\nIf such failures are expected, raise --give-up-after.")
        return 1
    if _has_only_failures(optimizer) and not optimizer.pending:
        return _give_up(optimizer, state, logs)
    witness.check_for_ties(optimizer, _FEWEST_TIES)
    if pending := [trial.id for trial in optimizer.pending]:
        say(f"other jobs have the trials {pending}, which have no result yet")
    if not arguments.quiet:
        say(headline(optimizer))  # it names the direction, in case that was forgotten
    print(*best_lines(optimizer, arguments.tolerance), sep="\n")
    return 0


def _stem(state: Path) -> Path:
    return state.with_suffix("") if state.suffix == ".json" else state


def _count_jobs(jobs: int | None, devices: list[str]) -> int:
    if not devices:
        return count_slots(jobs)
    if jobs is not None and jobs > len(devices):
        raise AskTellValueError(
            f"--jobs {jobs} needs as many --devices, not {len(devices)}; for jobs to share a GPU, "
            "name it again, as in 0,0,1,1"
        )
    count = len(devices) if jobs in (None, -1) else jobs
    if count < len(devices):
        warn(f"--jobs {count} leaves the devices {' '.join(devices[count:])} idle")
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    if visible is not None and not set(",".join(devices).split(",")) <= set(visible.split(",")):
        warn(f"--devices reaches outside CUDA_VISIBLE_DEVICES={visible}, which it replaces")
    return count


def _template(arguments: Namespace, optimizer: Optimizer, logs: Path) -> Placeholders:
    config = as_path(arguments.template) if arguments.template else None
    template = Placeholders(
        arguments.program, optimizer.space, devices=arguments.devices, config=config, folder=logs
    )
    if "{" not in (program := arguments.program[0]) and not shutil.which(program):
        hint = "; it and its arguments are separate words" if " " in program else ""
        hint = f"; try ./{program}, or name its interpreter" if os.path.isfile(program) else hint
        raise AskTellValueError(f"there is no program {program!r} to run{hint}")
    return template


class _Witness:
    """Prints each result if there is no bar, and shows which line the scores are taken from."""

    def __init__(self, lines: dict[int, str], is_quiet: bool, has_bar: bool) -> None:
        self._lines, self._is_quiet, self._has_bar = lines, is_quiet, has_bar
        self._line: str | None = None  # the line that the latest score came from
        self.latest_failure = 0
        self._has_looked = False  # whether the first scores have been checked for ties

    def __call__(self, optimizer: Optimizer, trial: Trial) -> None:
        line = self._lines.pop(trial.id, "").strip()
        if trial.state == "failed":
            self.latest_failure = trial.id
            return
        if not (self._is_quiet or self._has_bar):
            remark = _remark(optimizer, trial)
            say(f"trial {trial.id}: {brief(trial.score)}{remark} ({settings_in(trial.params)})")
        if self._line is None and not self._is_quiet:
            say(f"the score of trial {trial.id} was taken from the line {_shown(line)}")
        self._line = line
        self.check_for_ties(optimizer, _SUSPICIOUS_TIES)

    def check_for_ties(self, optimizer: Optimizer, fewest: int) -> None:
        if self._has_looked or self._line is None:
            return
        ledger = strategy_of(optimizer).ledger
        ids = ledger.ids_in(COMPLETE, PRUNED)
        scores = ledger.scores[ids[~ledger.added[ids]]]
        self._has_looked = len(scores) >= fewest
        if self._has_looked and (scores == scores[0]).all(axis=0).any():
            warn(
                f"the first {len(scores)} trials all have the same score, from the line "
                f"{_shown(self._line)}. If that is the wrong line, give --pattern; if not, check "
                "that the program uses its parameters"
            )


def _shown(line: str) -> str:
    return repr(line if len(line) <= 200 else f"{line[:60]} ... {line[-135:]}")


def _remark(optimizer: Optimizer, trial: Trial) -> str:
    place = at_step(optimizer, trial)
    if trial.state != "pruned":
        return place
    last = max(trial.reports)
    return f"{place}, stopped at step {last}" if place else f" at step {last}, stopped"


def _has_only_failures(optimizer: Optimizer) -> bool:
    ledger = strategy_of(optimizer).ledger
    return bool(len(ledger.ids_in(FAILED))) and not np.isin(ledger.states, [COMPLETE, PRUNED]).any()


def _give_up(optimizer: Optimizer, state: Path, logs: Path) -> int:
    with (job := Job(state, optimizer, may_work_alone=True)):
        job.optimizer.metadata[_GAVE_UP] = True
        job.leave(gives_back=True)
    failed = strategy_of(optimizer).ledger.ids_in(FAILED)
    say(
        f"error: all of the first {len(failed)} trials failed.{_end_of(log_of(logs, failed[-1]))}\n"
        "Mend that and run again. If such failures are expected, raise --trials and "
        "--give-up-after."
    )
    return 1


def _end_of(log: Path) -> str:
    if not log.exists():
        return ""
    with log.open("rb") as file:
        file.seek(max(log.stat().st_size - _SHOWN_BYTES, 0))
        lines = file.read().decode(errors="replace").expandtabs().splitlines()[-_SHOWN_LINES:]
    return "\n  | ".join([f" {log} ends with:", *lines])


def _clear_a_false_start(optimizer: Optimizer, state: Path, logs: Path) -> None:
    """Delete a search that gave up with only failures, since they say nothing about its points."""
    with (job := Job(state, optimizer, may_work_alone=True)):
        stored = job.optimizer
        if _GAVE_UP in stored.metadata and _has_only_failures(stored) and not stored.pending:
            say(f"no trial in {state} has worked, so the search begins anew")
            for trial in stored.trials:
                log_of(logs, trial.id).unlink(missing_ok=True)
            job.path.unlink()
