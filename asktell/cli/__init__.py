"""The `asktell` command. docs/command-line.md is its manual."""

import importlib
import io
import logging
import os
import signal
import sys
import warnings
from collections.abc import Sequence

from ..errors import AskTellError
from .arguments import parse
from .terminal import say


class _Sayer(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


def main(argv: Sequence[str] | None = None) -> int:
    """Returns the exit code: 0, 1 for an error, 2 for bad usage, 3 if there is nothing to ask."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    arguments = parse(sys.argv[1:] if argv is None else argv)
    logger, handler = logging.getLogger("asktell"), _Sayer(logging.WARNING)
    logger.addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            # Each command imports only what it needs.
            module = importlib.import_module(f".{arguments.module}", __name__)
            code: int = getattr(module, arguments.command)(arguments) or 0
            sys.stdout.flush()
            return code
    except BrokenPipeError:  # as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (AskTellError, OSError) as error:
        say(f"error: {getattr(error, 'strerror', None) if _is_ours(error) else error}")
        return 1
    except KeyboardInterrupt:
        say("interrupted")
        return 128 + signal.SIGINT
    finally:
        logger.removeHandler(handler)


def _is_ours(error: Exception) -> bool:
    """Whether it is a file error of ours, whose text reads better without its error number."""
    return isinstance(error, AskTellError) and bool(getattr(error, "strerror", None))
