"""Which job runs each pending trial, and how often one has died with it."""

import time
from collections import Counter
from collections.abc import Callable, Container
from typing import Any, NamedTuple

from ..state.journal import Entry

LENT = "lent"  # in place of a job: the command line gave the trial out, and cannot see to whom
# A trial that runs alone is failed once this many jobs have died with it, unless something suggests
# that jobs die of other causes.
_FATAL_DEATHS = 2
# This many victims (see `Claims`) are remembered. Each allows every other trial one more death.
_MOST_VICTIMS = 4
# A trial is allowed one more death for every `_JOBS_FOR_A_SPARE` live jobs, up to `_MOST_SPARES`.
_JOBS_FOR_A_SPARE, _MOST_SPARES = 3, 2


class Claim(NamedTuple):
    job: str | None = None  # None while the trial waits to be run again
    deaths: int = 0
    stops: int = 0  # how often its job was terminated, which is not held against the trial
    until: float | None = None  # when a lent trial is given up, in seconds since 1970

    @property
    def is_suspect(self) -> bool:
        """Whether so many jobs died with the trial that it must run alone to show the cause."""
        return self.deaths >= _FATAL_DEATHS


class Claims:
    def __init__(self) -> None:
        # The latest trials that were alone in a job when it died, and were not failed for it.
        # They show that jobs are being killed from outside.
        self._victims: list[int] = []
        self._has_new_victims = False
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

    def review(self, is_alive: Callable[[str], bool], count_jobs: Callable[[], int]) -> list[int]:
        """Free the trials of dead jobs. Returns those that have died too often to run again."""
        loads = Counter(c.job for c in self._by_trial.values() if c.job and c.job != LENT)
        dead, now, fatal = {job for job in loads if not is_alive(job)}, time.time(), []
        blamed = set[str | None]()
        for trial_id, (job, deaths, _, until) in sorted(self._by_trial.items()):
            if job in dead or (until is not None and until <= now):
                self.update(trial_id, job=None, deaths=deaths + 1, until=None)
                others = [each for each in self._victims if each != trial_id]
                # A large crowd can spare a job or two, to be surer before it blames a point.
                spares = min(count_jobs() // _JOBS_FOR_A_SPARE, _MOST_SPARES)
                limit = _FATAL_DEATHS + len(others) + spares
                if loads[job or ""] > 1:
                    if deaths + 1 > limit and job not in blamed:
                        # Only a user's own loop gets here. It most likely runs a batch in order.
                        fatal.append(trial_id)
                        blamed.add(job)
                elif deaths + 1 >= limit:
                    fatal.append(trial_id)
                    self._victims, self._has_new_victims = others, True
                elif job != LENT:
                    self._victims = [*others, trial_id][-_MOST_VICTIMS:]
                    self._has_new_victims = True
        return fatal

    def as_entry(self) -> Entry:
        """All the claims, as an entry of the journal."""
        rows = [[trial_id, *claim] for trial_id, claim in self._by_trial.items()]
        return {"claims": rows} | ({"kills": {"victims": self._victims}} if self._victims else {})

    def take_changes(self) -> Entry:
        """The claims that changed since the last call. The row of a dropped one has only its id."""
        changed, self._changed = sorted(self._changed), set()
        kills = {"victims": self._victims} if self._has_new_victims else {}
        self._has_new_victims = False
        return {"claims": [[n, *self._by_trial.get(n, ())] for n in changed], "kills": kills}

    def apply(self, entry: Entry) -> None:
        self._victims = entry.get("kills", {}).get("victims", self._victims)
        for trial_id, *fields in entry.get("claims", ()):
            if fields:
                self._by_trial[trial_id] = Claim(*fields)
            else:
                self._by_trial.pop(trial_id, None)
