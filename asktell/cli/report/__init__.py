"""`asktell report`: one HTML page that needs no other file, and no server to stay current."""

import contextlib
import time
from argparse import Namespace
from pathlib import Path

from ...errors import AskTellError, AskTellValueError
from ...loading import load
from ...state.files import resolved
from ...state.journal import Journal
from ..showing import export
from ..terminal import say
from .page import page_of

_PAUSE = 1.0  # seconds between looks at the checkpoint
# After making a page, the watcher rests this many times as long, to leave the processor to trials.
_IDLE = 4


def report(arguments: Namespace) -> None:
    if arguments.watch:
        _watch(arguments)
    else:
        _write(arguments, is_live=False)
    if arguments.output != "-":
        say(f"wrote {arguments.output}")


def _write(arguments: Namespace, is_live: bool) -> None:
    page = page_of(load(arguments.state), Path(arguments.state).name, arguments.tolerance, is_live)
    export(page, arguments.output, arguments.state)


def _watch(arguments: Namespace) -> None:
    if arguments.output == "-":
        raise AskTellValueError("--watch needs a file as its --output")
    written = _stamp(arguments.state)
    _write(arguments, is_live=True)
    say(f"open {arguments.output}; it follows {arguments.state} until Ctrl-C")
    with contextlib.suppress(KeyboardInterrupt):
        while True:
            time.sleep(_PAUSE)
            if (stamp := _stamp(arguments.state)) != written:
                start, written = time.monotonic(), stamp
                try:
                    _write(arguments, is_live=True)
                except AskTellError as error:  # a new run may soon take the file's place
                    say(f"the page stays as it is: {error}")
                time.sleep(max(_IDLE * (time.monotonic() - start) - _PAUSE, 0))
    _write(arguments, is_live=False)


def _stamp(state: str) -> list[tuple[int, int]]:
    """The times and sizes of the checkpoint and its journal, which show when either changes."""
    stamps = []
    for path in (resolved(state), Journal(state).path):
        with contextlib.suppress(OSError):
            stamps.append(((status := path.stat()).st_mtime_ns, status.st_size))
    return stamps
