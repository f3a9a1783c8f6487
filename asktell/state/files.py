"""Reading files, and writing them atomically."""

import contextlib
import glob
import json
import os
import secrets
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ..errors import AskTellTypeError, FileError, MissingFileError, StateError

PathLike = str | os.PathLike[str]


def as_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise AskTellTypeError(f"expected a file path, not {path!r:.80}")
    return Path(path).expanduser()


def resolved(path: PathLike) -> Path:
    """The real path, which is the same for every way of naming a file."""
    return Path(os.path.realpath(as_path(path)))


def remove_drafts(path: PathLike) -> None:
    """Delete the drafts that killed saves have left. Call it only under the file's lock."""
    target = resolved(path)
    for draft in target.parent.glob(f".{glob.escape(target.name[:100])}.{'[0-9a-f]' * 8}.tmp"):
        draft.unlink(missing_ok=True)


def write_json(path: PathLike, data: Any) -> None:
    encoder = json.JSONEncoder(allow_nan=False, separators=(",", ":"))
    write_atomically(path, encoder.iterencode(data))


def write_atomically(path: PathLike, pieces: Iterable[str]) -> None:
    """Write beside the file and rename, so that a kill or a full disk leaves the old one whole."""
    target = resolved(path)
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.tmp")
    try:
        with draft.open("x", encoding="utf-8", newline="") as file:
            file.writelines(pieces)
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(OSError):
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise file_error("save", path, error) from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
    # Makes the rename survive a power cut, on systems that can open a folder.
    with contextlib.suppress(OSError):
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def read_bytes(path: PathLike, most: int = -1) -> bytes:
    try:
        with as_path(path).open("rb") as file:
            return file.read(most)
    except OSError as error:
        raise file_error("read", path, error) from error


def read_json(path: PathLike) -> Any:
    raw = read_bytes(path)
    if not raw.strip():
        raise StateError(f"{path} is empty")
    try:
        return json.loads(raw)
    except (ValueError, RecursionError) as error:
        raise StateError(f"{path} is not valid JSON, so is damaged or foreign: {error}") from None


def file_error(action: str, path: PathLike, error: OSError) -> FileError:
    kind = MissingFileError if isinstance(error, FileNotFoundError) else FileError
    return kind(error.errno, f"cannot {action} {path}: {error.strerror or error}")
