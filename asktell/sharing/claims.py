"""Which job runs each pending trial, and how often one has died with it."""

import time
from collections import Counter
from collections.abc import Callable, Container, Iterable
from typing import Any, NamedTuple

LENT = "lent"  # in place of a job: the command line gave the trial out, and cannot see to whom
_FATAL_ALONE, _FATAL_IN_COMPANY = 2, 3  # deaths after which a trial fails


class Claim(NamedTuple):
    job: str | None = None  # None while the trial waits to be run again
    deaths: int = 0
    stops: int = 0  # by SIGTERM, which is not held against the trial
    until: float | None = None  # when a lent trial is given up, in seconds since 1970

    @property
    def is_suspect(self) -> bool:
        """It has died twice beside other trials, so only a run by itself can show its guilt."""
        return self.deaths >= _FATAL_ALONE


class Claims:
    def __init__(self) -> None:
        self._by_trial: dict[int, Claim] = {}
        self._changed: set[int] = set()

    def __bool__(self) -> bool:
        return bool(self._by_trial)

    def __contains__(self, trial_id: int) -> bool:
        return trial_id in self._by_trial

    def __getitem__(self, trial_id: int) -> Claim:
        return self._by_trial.get(trial_id, Claim())

    def update(self, trial_id: int, **fields: Any) -> None:
        self._by_trial[trial_id] = self[trial_id]._replace(**fields)
        self._changed.add(trial_id)

    def drop(self, trial_id: int) -> None:
        self._by_trial.pop(trial_id, None)
        self._changed.add(trial_id)

    def keep_only(self, pending: Container[int]) -> None:
        self._by_trial = {n: claim for n, claim in self._by_trial.items() if n in pending}

    def held_by(self, job: str | None) -> list[int]:
        return sorted(n for n, claim in self._by_trial.items() if claim.job == job)

    def held_by_others(self, job: str | None) -> list[int]:
        return [n for n, claim in self._by_trial.items() if claim.job not in (None, job)]

    def review(self, is_alive: Callable[[str], bool]) -> list[int]:
        """Free the trials of dead jobs. Returns those that have died too often to run again."""
        loads = Counter(c.job for c in self._by_trial.values() if c.job and c.job != LENT)
        dead, now, fatal = {job for job in loads if not is_alive(job)}, time.time(), []
        blamed = set[str | None]()
        for trial_id, (job, deaths, _, until) in sorted(self._by_trial.items()):
            if job in dead or (until is not None and until <= now):
                self.update(trial_id, job=None, deaths=deaths + 1, until=None)
                if loads[job or ""] <= 1:
                    fatal += [trial_id] * (deaths + 1 >= _FATAL_ALONE)
                elif deaths + 1 >= _FATAL_IN_COMPANY and job not in blamed:
                    # Only a loop of the user's own gets here. It most likely runs a batch in order.
                    fatal.append(trial_id)
                    blamed.add(job)
        return fatal

    def rows(self) -> list[list[Any]]:
        return [[trial_id, *claim] for trial_id, claim in self._by_trial.items()]

    def take_changes(self) -> list[list[Any]]:
        """Rows as above; of a claim that is gone, only the id."""
        changed, self._changed = sorted(self._changed), set()
        return [[trial_id, *self._by_trial.get(trial_id, ())] for trial_id in changed]

    def apply(self, rows: Iterable[list[Any]]) -> None:
        for trial_id, *fields in rows:
            if fields:
                self._by_trial[trial_id] = Claim(*fields)
            else:
                self._by_trial.pop(trial_id, None)
