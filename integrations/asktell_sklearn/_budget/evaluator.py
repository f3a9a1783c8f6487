"""Running folds against the clock: boosters round by round, and others where they can be ended."""

import math
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

from joblib.parallel import LokyBackend, get_active_backend
from sklearn import get_config, set_config
from sklearn.utils.parallel import Parallel

from .._boosters.binned import BinnedFolds
from .._boosters.rounds import BoostedRun
from .._boosters.validation import BoosterValidation
from .._common import clock
from .._common.libraries import has_rounds
from .._dropin.candidates import Candidate, Evaluator
from .._dropin.folds import Fold, FoldJob, Split, new_fold, note_failure
from .process import CannotSend
from .workers import FitWorkers

# A worker process takes about two seconds to start, so a budget needs this many to use one.
_WORTH_A_PROCESS = 5
# One fit may take this share of the time left. A longer one could not be refitted if it won.
_LONGEST_FIT = 0.4


class TimedEvaluator(Evaluator):
    """Runs folds within a budget of `seconds`, which ends when `clock.now()` reaches `end`.

    Attributes:
        allowance: The seconds that a booster may train on one fold.
    """

    validation: BoosterValidation

    def __init__(
        self,
        validation: BoosterValidation,
        parallel: Parallel,
        seconds: float,
        end: float,
        has_known_space: bool,
    ) -> None:
        super().__init__(validation, parallel)
        self.end, self.allowance, self._has_known_space = end, math.inf, has_known_space
        self._binned, self._runs = BinnedFolds(validation), dict[Candidate, BoostedRun]()
        # A backend that the user chose decides where fits run. Inside a worker, joblib chose it.
        backend = get_active_backend()[0]
        is_free = isinstance(backend, LokyBackend) or backend.nesting_level
        is_worth_it = is_free and seconds >= _WORTH_A_PROCESS
        self._processes = FitWorkers(validation, has_known_space) if is_worth_it else None

    @property
    def idle_seconds(self) -> float:
        return self._processes.waited if self._processes else 0.0

    def close(self) -> None:
        if self._processes:
            self._processes.close()

    def use(self, splits: list[Split]) -> None:
        """Change the folds. Adding to them keeps the bins."""
        if splits[0] is not self.validation.splits[0]:
            self._binned.forget()
            self._runs.clear()
        self.validation.splits = splits

    def bins(self, params: dict[str, Any]) -> bool:
        return self._binned_model(params) is not None

    def _binned_model(self, params: dict[str, Any]) -> Any:
        model = self.validation.configured(params)
        return model if not self.task.is_watched and self._binned.accepts(model, params) else None

    def batch_size(self, rival: Candidate | None) -> int:
        if rival and self.workers > 1 and self.bins(rival.params):  # its folds share the workers
            return 1
        return super().batch_size(rival)

    def _longest_fit(self) -> float:
        return _LONGEST_FIT * (self.end - clock.now())

    def _allowance(self, is_own: bool) -> float:
        """The seconds that one fold may train. The own settings get more, to reach all rounds."""
        return max(min(math.inf if is_own else self.allowance, self._longest_fit()), 1e-9)

    def advance(
        self,
        candidates: list[Candidate],
        count: int,
        deadline: float = math.inf,
        rival: Candidate | None = None,
    ) -> None:
        for candidate in candidates:
            if not candidate.folds and (model := self._binned_model(candidate.params)) is not None:
                self._begin(candidate, model, rival)
        others = [candidate for candidate in candidates if candidate not in self._runs]
        for candidate in candidates:
            if candidate not in others:
                self._boost(candidate, count, deadline)
        super().advance(others, count, deadline)

    def finish(self, candidate: Candidate) -> None:
        if run := self._runs.pop(candidate, None):
            run.settle()

    def _begin(self, candidate: Candidate, model: Any, rival: Candidate | None) -> None:
        validation, splits = self.validation, self.validation.splits
        validation.share_cores(model, len(splits[0][0]), self._threads_each(len(splits)))
        self._runs[candidate] = BoostedRun(
            validation, self._binned, model, candidate, rival, self._each
        )

    def _boost(self, candidate: Candidate, count: int, deadline: float) -> None:
        splits, done = self.validation.splits, len(candidate.folds)
        count, allowance = min(count, len(splits) - done), self._allowance(candidate.is_own)
        try:
            candidate.folds += self._runs[candidate].add_folds(count, deadline, allowance)
        except Exception as error:
            if self.validation.error_score == "raise":
                raise
            note_failure(fold := new_fold(splits[done][0]), error)
            candidate.folds.append(fold)
            del self._runs[candidate]

    def _each(self, work: Any, items: Any) -> Any:
        """Map in threads: bins cannot leave the process, and both libraries release the GIL."""
        if self.workers == 1 or len(items) < 2:
            return map(work, items)
        config = get_config()  # such as routing; each thread has its own
        with ThreadPoolExecutor(self.workers, initializer=lambda: set_config(**config)) as pool:
            return list(pool.map(work, items))

    def _is_safe_here(self, job: FoldJob, model: Any) -> bool:
        """Whether to fit it in this process, sooner than wait for another to start."""
        kernels = (v for name, v in model.get_params().items() if name.endswith("kernel"))
        # On unscaled columns, an SVM with any other kernel may take hours for a few rows.
        return (job.is_own or self._has_known_space) and all(each == "rbf" for each in kernels)

    def _run(self, jobs: list[FoldJob]) -> list[Fold | None]:
        jobs = [replace(job, allowance=self._allowance(job.is_own)) for job in jobs]
        if self._processes and jobs and jobs[0].seconds < math.inf:
            models = [self.validation.configured(job.params) for job in jobs]
            try:
                if not all(map(has_rounds, models)):
                    is_safe = all(map(self._is_safe_here, jobs, models))
                    if self._processes.start(self.workers, seconds=0) or not is_safe:
                        return self._processes.run(jobs, self._longest_fit())
            except CannotSend as error:
                self.close()
                self._processes = None
                warnings.warn(
                    "the fits stay in this process, where a slow one cannot be cut off and may "
                    f"overrun time_budget. They do not work in another: {error}",
                    stacklevel=1,
                )
        if len(jobs) == 1:
            return [self.validation.run(jobs[0])]
        return super()._run(jobs)
