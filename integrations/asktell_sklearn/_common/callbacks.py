"""The callbacks of scikit-learn 1.9 and later (`set_callbacks`), told of each task of a search."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from .rows import Rows


class Task:
    """A node in scikit-learn's tree of tasks. Without callbacks, it does nothing."""

    def __init__(self, search: Any = None, context: Any = None) -> None:
        self._search, self._context = search, context

    @classmethod
    def root(cls, search: Any, subtasks: int) -> "Task":
        if not getattr(search, "_skl_callbacks", None):
            return cls()
        start = search._init_callback_context  # noqa: SLF001 - how an estimator supports them
        return cls(search, start(max_subtasks=subtasks))

    @property
    def is_watched(self) -> bool:
        return self._context is not None

    def child(self, name: str, **options: Any) -> "Task":
        if self._context is None:
            return self
        return Task(self._search, self._context.subcontext(task_name=name, **options))

    @contextmanager
    def running(self, rows: Rows | None = None, model: Any = None) -> Iterator["Task"]:
        if self._context is None:
            yield self
            return
        about: dict[str, Any] = {"estimator": self._search}
        if rows is not None:
            weights = rows.params.get("sample_weight")
            metadata = None if weights is None else {"sample_weight": weights}
            about |= {"X": rows.X, "y": rows.y, "metadata": metadata}
        with nullcontext() if model is None else self._context.propagate_callback_context(model):
            self._context.call_on_fit_task_begin(**about)
            try:
                yield self
            finally:
                self._context.call_on_fit_task_end(**about)
