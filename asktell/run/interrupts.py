"""Ctrl-C and SIGTERM, at moments when they do no harm."""

import contextlib
import os
import signal
import socket
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

_GRACE = 2.0  # seconds that a trial has, after SIGTERM, to come back from compiled code
_LONGEST_WAIT = 20
_DEFAULTS: dict[int, Any] = {
    signal.SIGINT: signal.default_int_handler,
    signal.SIGTERM: signal.SIG_DFL,
}


class Terminated(SystemExit):
    """Unwinds the run after SIGTERM."""

    def __init__(self) -> None:
        super().__init__(128 + signal.SIGTERM)


class Interrupts:
    """Holds signals back except while a trial runs, so that they never tear the optimizer's state.

    A handler of the user's own is left alone.
    """

    def __init__(self) -> None:
        self._open = self._has_ctrl_c = self.is_terminated = False
        self._ctrl_cs = 0

    @contextlib.contextmanager
    def installed(self, save: Callable[[], None] | None) -> Iterator[None]:
        """With `save`, SIGTERM ends the process only after the block or, failing that, `save`."""
        wanted = [signal.SIGINT, signal.SIGTERM] if save else [signal.SIGINT]
        is_main = threading.current_thread() is threading.main_thread()
        ours = [each for each in wanted if is_main and signal.getsignal(each) is _DEFAULTS[each]]
        try:
            with contextlib.ExitStack() as undo:
                for number in ours:
                    signal.signal(number, self._handle)
                    undo.callback(_restore, number)
                if save and signal.SIGTERM in ours and hasattr(os, "fork"):
                    undo.enter_context(self._watchdog(save))
                yield
        finally:
            if self.is_terminated:
                _flush()
                signal.raise_signal(signal.SIGTERM)
        self.check()

    def _handle(self, number: int, _: Any) -> None:
        if number == signal.SIGTERM:
            self.is_terminated = True
        else:
            self._has_ctrl_c, self._ctrl_cs = True, self._ctrl_cs + 1
        if self._open:
            self.check()

    def check(self) -> None:
        """Raise for a signal that has been held back."""
        if threading.current_thread() is not threading.main_thread():
            return
        if self.is_terminated:
            raise Terminated
        if self._has_ctrl_c:
            self._has_ctrl_c = False
            raise KeyboardInterrupt

    def while_waiting(self, seconds: float) -> None:
        """For a lock. A result may wait to be written, so one signal does not end that at once."""
        if self._ctrl_cs > 1 or seconds > _LONGEST_WAIT:
            self.check()

    def allow(self, function: Callable[..., Any], *args: Any) -> Any:
        try:
            self._open = True
            self.check()
            return function(*args)
        finally:
            self._open = False
            if self.is_terminated:  # also if the function swallowed it, or its clean-up failed
                raise Terminated

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """The reverse of `allow`, for what is done from inside it."""
        if not self._open or threading.current_thread() is not threading.main_thread():
            yield
            return
        self._open = False
        try:
            yield
        finally:
            self._open = True
        self.check()

    @contextlib.contextmanager
    def _watchdog(self, save: Callable[[], None]) -> Iterator[None]:
        """Python runs no handler while a trial is in compiled code, but it does write to this."""
        reader, writer = socket.socketpair()
        writer.setblocking(False)
        ended = threading.Event()

        def watch() -> None:
            with reader:
                while numbers := reader.recv(64):
                    while signal.SIGTERM in numbers and not ended.wait(_GRACE):
                        if self._open and signal.getsignal(signal.SIGTERM) == self._handle:
                            self.is_terminated = True
                            _exit_after(save)

        threading.Thread(target=watch, name="asktell-watchdog", daemon=True).start()
        previous = signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)
        if previous != -1:  # an event loop needs it more
            signal.set_wakeup_fd(previous)
        try:
            yield
        finally:
            ended.set()
            if previous == -1:
                signal.set_wakeup_fd(-1)
            writer.close()


def _exit_after(save: Callable[[], None]) -> None:
    try:
        save()
        _flush()
    finally:
        os._exit(128 + signal.SIGTERM)


def _flush() -> None:
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(AttributeError, OSError, ValueError):
            stream.flush()


def _is_ours(number: int) -> bool:
    return isinstance(getattr(signal.getsignal(number), "__self__", None), Interrupts)


def _restore(number: int) -> None:
    if _is_ours(number):
        signal.signal(number, _DEFAULTS[number])


# A trial may fork, as data loaders do, and end its children with SIGTERM. They must die of it,
# and not wake the watchdog. So it is blocked until the child has put the defaults back.
_forking = threading.local()


def _before_fork() -> None:
    if _is_ours(signal.SIGTERM):
        _forking.mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])


def _after_fork() -> None:
    if (mask := vars(_forking).pop("mask", None)) is not None:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _in_forked_child() -> None:
    if _is_ours(signal.SIGTERM):
        signal.set_wakeup_fd(-1)
    for number in _DEFAULTS:
        _restore(number)
    _after_fork()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork, after_in_parent=_after_fork, after_in_child=_in_forked_child
    )
