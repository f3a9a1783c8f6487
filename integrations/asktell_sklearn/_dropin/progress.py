"""Showing how a search goes: lines with `verbose`, and otherwise a bar."""

import multiprocessing
import sys
import threading
from typing import Any

from tqdm.auto import tqdm

from .._common import clock
from .candidates import Candidate
from .loop import SearchLoop

_DELAY = 0.5  # seconds; a search that is over by then needs no bar


def has_viewer() -> bool:
    """Whether this is a terminal or a notebook, and not one of many workers that share it."""
    is_main = multiprocessing.parent_process() is None
    if not is_main or threading.current_thread() is not threading.main_thread():
        return False
    is_notebook = type(sys.stderr).__module__.startswith("ipykernel.")
    return is_notebook or (sys.stderr is not None and sys.stderr.isatty())


class Progress:
    """Shows progress towards `n_iter` candidates, or towards `seconds` if that is given."""

    def __init__(
        self, loop: SearchLoop, verbose: int, has_bar: bool, n_iter: int, seconds: float | None
    ) -> None:
        self._loop, self._verbose, self._seconds = loop, verbose, seconds
        self._total, self._start = "" if seconds else f"/{n_iter}", clock.now()
        self._bar: Any = None
        if has_bar and seconds:
            layout = "{l_bar}{bar}| {n:.0f}/{total:.0f} s{postfix}"
            self._bar = tqdm(total=seconds, bar_format=layout, delay=_DELAY, miniters=0)
        elif has_bar:
            done = min(len(loop.candidates), n_iter)
            self._bar = tqdm(total=n_iter, initial=done, unit="candidate", delay=_DELAY)

    def __call__(self, batch: list[Candidate]) -> None:
        first = len(self._loop.candidates) - len(batch) + 1
        for number, candidate in enumerate(batch if self._verbose else [], first):
            self._print(number, candidate)
        if self._bar is not None:
            self._bar.set_postfix_str(self._summary(), refresh=False)
            self._advance(len(batch))

    def _advance(self, candidates: int) -> None:
        if self._seconds:
            self._bar.update(min(clock.now() - self._start, self._seconds) - self._bar.n)
        else:
            self._bar.update(candidates)

    def _summary(self) -> str:
        loop = self._loop
        parts = [f"{len(loop.candidates)} candidates"] if self._seconds else []
        if loop.leader is not None:
            parts.append(f"best={loop.leader.scores(loop.metric).mean():.6g}")
        return ", ".join(parts)

    def _print(self, number: int, candidate: Candidate) -> None:
        scores, folds = candidate.scores(self._loop.metric), len(self._loop.validation.splits)
        for index, fold in enumerate(candidate.folds if self._verbose > 1 else []):
            rounds = f", {fold['rounds']} rounds" if "rounds" in fold else ""
            outcome = "failed" if fold["fit_error"] else f"score={scores[index]:.6g}"
            tqdm.write(f"[CV {index + 1}/{folds}] {outcome}{rounds}, {fold['fit_time']:.2f} s")
        remark = f" (dropped after {len(scores)} of {folds} folds)" if candidate.is_dropped else ""
        tqdm.write(f"[{number}{self._total}] {scores.mean():.6g} {candidate.params}{remark}")

    def close(self) -> None:
        if self._bar is not None:
            self._advance(0)
            self._bar.close()
