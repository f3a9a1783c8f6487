"""Ctrl-C, SIGTERM and SIGHUP, at moments when they do no harm."""

import contextlib
import functools
import os
import signal
import socket
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

_TO_SAVE = 2.0  # seconds after which a terminated run saves without waiting for its trial
_LONGEST_WAIT = 20  # seconds; schedulers mostly kill after 30
ENDINGS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_DEFAULTS = {signal.SIGINT: signal.default_int_handler} | dict.fromkeys(ENDINGS, signal.SIG_DFL)


class Terminated(SystemExit):
    """Unwinds the program after SIGTERM or SIGHUP, so that its `finally` blocks run."""


class Interrupts:
    """Holds signals back except while a trial runs, so that they never tear the optimizer's state.

    A handler of the user's own is left alone.
    """

    def __init__(self) -> None:
        self._open = self._has_ctrl_c = False
        self._ctrl_cs = self.ending = 0  # `ending` is the signal that told the process to end, or 0

    @contextlib.contextmanager
    def installed(self, signals: Sequence[int]) -> Iterator[None]:
        with contextlib.ExitStack() as undo:
            for number in signals if _in_main_thread() else ():
                if signal.getsignal(number) is _DEFAULTS[number]:
                    _prepare_for_forks()
                    signal.signal(number, self._handle)
                    undo.callback(_restore, number)
            yield
        self.check()

    def _handle(self, number: int, _: Any) -> None:
        if self.ending and number != signal.SIGINT:
            return  # it often comes twice, and must not break into the clean-up
        if number == signal.SIGINT:
            self._has_ctrl_c, self._ctrl_cs = True, self._ctrl_cs + 1
        else:
            self.ending = number
        if self._open:
            self.check()

    def check(self) -> None:
        """Raise for a signal that has been held back."""
        if self.ending and _in_main_thread():
            raise Terminated(128 + self.ending)
        if self._has_ctrl_c and _in_main_thread():
            self._has_ctrl_c = False
            raise KeyboardInterrupt

    def while_waiting(self, seconds: float) -> None:
        """Let signals end a wait for the lock, but only on a second Ctrl-C or after a long wait.

        The job may be waiting to write a result, which would otherwise be lost.
        """
        if self._ctrl_cs > 1 or seconds > _LONGEST_WAIT:
            self.check()

    def allow(self, function: Callable[..., Any], *args: Any) -> Any:
        try:
            self._open = True
            self.check()
            return function(*args)
        finally:
            self._open = False
            if self.ending:  # also if the function swallowed it, or its clean-up failed
                self.check()

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Hold signals back again, for a block that runs inside `allow`."""
        if not self._open or not _in_main_thread():
            yield
            return
        self._open = False
        try:
            yield
        finally:
            self._open = True
        self.check()

    @contextlib.contextmanager
    def watched(self, save: Callable[[], None]) -> Iterator[None]:
        """Call `save` from a thread if the process is told to end while a trial does not return.

        Python runs no handler while a trial is in compiled code, but it does write the signal to a
        socket. Saving then keeps a kill from being held against the trial. The thread never cuts
        Python's clean-up short, and ends only a process that has not even begun that.
        """
        ours = {each for each in ENDINGS if signal.getsignal(each) == self._handle}
        if not ours or not hasattr(os, "fork"):
            yield
            return
        (reader, writer), is_over = socket.socketpair(), threading.Event()
        writer.setblocking(False)

        def watch() -> None:
            with reader:
                while numbers := reader.recv(64):
                    for number in ours.intersection(numbers):
                        if not is_over.wait(_TO_SAVE) and self._open and _is_ours(number):
                            save()
                            if not is_over.wait(_LONGEST_WAIT) and not self.ending:
                                os._exit(128 + number)

        threading.Thread(target=watch, name="asktell-signals", daemon=True).start()
        if (previous := signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)) != -1:
            # an event loop uses the wakeup socket, so leave it to that
            signal.set_wakeup_fd(previous)
        try:
            yield
        finally:
            is_over.set()
            signal.set_wakeup_fd(previous)
            writer.close()


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _is_ours(number: int) -> bool:
    return isinstance(getattr(signal.getsignal(number), "__self__", None), Interrupts)


def _restore(number: int) -> None:
    if _is_ours(number):
        signal.signal(number, _DEFAULTS[number])


@functools.cache
def _prepare_for_forks() -> None:
    """A trial may fork, as data loaders do, and end its children with SIGTERM.

    They must die of it, so it is blocked until the child has put the defaults back. Outside a run,
    these hooks do nothing.
    """
    forking = threading.local()

    def before() -> None:
        if _is_ours(signal.SIGTERM):
            forking.mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])

    def after() -> None:
        if (mask := vars(forking).pop("mask", None)) is not None:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def in_child() -> None:
        if any(map(_is_ours, ENDINGS)):
            signal.set_wakeup_fd(-1)
        for number in _DEFAULTS:
            _restore(number)
        after()

    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=before, after_in_parent=after, after_in_child=in_child)
