"""Ctrl-C, at moments when it does no harm."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


class Interrupts:
    """Holds Ctrl-C back except while a trial runs, so that it never tears the optimizer's state."""

    def __init__(self) -> None:
        self._open = self._held = False

    @contextmanager
    def installed(self) -> Iterator[None]:
        ours = (
            threading.current_thread() is threading.main_thread()
            and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        )
        if ours:
            signal.signal(signal.SIGINT, self._handle)
        try:
            yield
        finally:
            if ours:
                signal.signal(signal.SIGINT, signal.default_int_handler)
        if self._held:
            raise KeyboardInterrupt

    def _handle(self, *_: Any) -> None:
        if self._open:
            raise KeyboardInterrupt
        self._held = True

    def allow(self, function: Callable[..., Any], *args: Any) -> Any:
        try:
            self._open = True
            if self._held:
                self._held = False
                raise KeyboardInterrupt
            return function(*args)
        finally:
            self._open = False

    def hold(self, function: Callable[..., Any], *args: Any) -> Any:
        """The reverse of `allow`, for a call that is made from inside it."""
        self._open = False
        result = function(*args)
        self._open = True
        if self._held:
            self._held = False
            raise KeyboardInterrupt
        return result
