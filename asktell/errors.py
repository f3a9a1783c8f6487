"""Every error derives from AskTellError and from the built-in that fits it."""

import inspect
import warnings


class AskTellError(Exception):
    """Base class of every error that asktell raises."""


class AskTellValueError(AskTellError, ValueError):
    """An argument has the right type but an unusable value."""


class AskTellTypeError(AskTellError, TypeError):
    """An argument has the wrong type."""


class NotFoundError(AskTellValueError, KeyError):
    """A trial or a parameter is not known."""

    __str__ = Exception.__str__  # KeyError would put the message in quotes


class NoValidPointError(AskTellValueError):
    """The requirements leave nothing of the space."""

    rule: str | None = None  # one that the nearest point breaks


class NoSharedParameterError(AskTellValueError):
    """A related study has none of the space's parameters."""


class StateError(AskTellValueError):
    """Stored state is damaged, foreign or too new."""


class NewerStateError(StateError):
    """Stored state is sound, but a later release wrote it."""

    release: object = None  # the version that wrote it, if it names one

    def __str__(self) -> str:
        target = f" to {self.release!s:.20} or later" if self.release else ""
        return f"{super().__str__()}; upgrade asktell{target}"


class UnsavableError(StateError, TypeError):
    """A value has no JSON form."""


class FileError(AskTellError, OSError):
    """A checkpoint could not be read or written."""


class MissingFileError(FileError, FileNotFoundError):
    """A checkpoint, or the folder for one, does not exist."""


def warn(message: str) -> None:
    """Warn about the line that called into asktell, however deep the call has gone."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("asktell."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
