"""The file beside a checkpoint that holds what has happened since it was saved.

Appending a line costs the same however long the run is, and rewriting the checkpoint does not.
docs/state.md describes the lines.
"""

import json
import os
import secrets
import zlib
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import NewerStateError, StateError
from ..version import __version__
from .files import PathLike, file_error, resolved, write_atomically

VERSION = 1
Entry = dict[str, Any]


class Position(NamedTuple):
    """How far a reader has got."""

    header: bytes  # the first line, which no other journal has
    offset: int


class Contents(NamedTuple):
    position: Position
    entries: list[Entry]
    fits: bool  # whether the entries go on from the checkpoint that was named


class Journal:
    def __init__(self, checkpoint: PathLike) -> None:
        self.path = Path(f"{resolved(checkpoint)}.journal")

    def read(self) -> bytes:
        """The journal's bytes, which are empty if there is no journal."""
        return self._read(0, 0)[1]

    def since_save(self, raw: bytes, checksum: int) -> Contents | None:
        """The entries from the save with this checksum on; failing that, from the last save."""
        header = raw[: raw.find(b"\n") + 1]
        if (first := _decoded(header)) is None:
            if raw.strip(b"\0"):  # a power cut can leave a new file empty
                raise self._damage()
            return None
        if first["version"] > VERSION:
            error = NewerStateError(f"{self.path} has version {first['version']}")
            error.release = release_of(header)
            raise error
        found = raw.rfind(b' {"saved":%d,' % checksum)
        start = raw.rfind(b"\n", 0, found if found >= 0 else raw.rfind(b' {"saved":')) + 1
        entries, length = self._entries(raw[start:])
        return Contents(Position(header, start + length), entries, found >= 0)

    def after(self, position: Position) -> Contents | None:
        """The entries that are new, or None if the journal has been replaced."""
        header, raw = self._read(len(position.header), position.offset)
        if header != position.header:
            return None
        entries, length = self._entries(raw)
        return Contents(Position(header, position.offset + length), entries, True)

    def begin(self, entry: Entry) -> Position:
        """Replace the journal with one whose only entry is that of a save."""
        header = _encoded({"version": VERSION, "release": __version__, "id": secrets.token_hex(8)})
        content = header + _encoded(entry)
        write_atomically(self.path, [content.decode()])
        return Position(header, len(content))

    def append(self, position: Position, entry: Entry) -> Position:
        line = _encoded(entry)
        try:
            with self.path.open("r+b") as file:
                if file.seek(0, os.SEEK_END) > position.offset:  # a killed writer's half line
                    file.truncate(file.seek(position.offset))
                file.write(line)
        except OSError as error:
            raise file_error("write", self.path, error) from error
        return Position(position.header, position.offset + len(line))

    def remove(self) -> None:
        try:
            if self.path.exists():
                self.path.unlink()
        except OSError as error:
            raise file_error("remove", self.path, error) from error

    def _read(self, first: int, rest_from: int) -> tuple[bytes, bytes]:
        try:
            with self.path.open("rb") as file:
                start = file.read(first)
                file.seek(rest_from)
                return start, file.read()
        except (FileNotFoundError, NotADirectoryError):
            return b"", b""
        except OSError as error:
            raise file_error("read", self.path, error) from error

    def _entries(self, raw: bytes) -> tuple[list[Entry], int]:
        """The entries, and their length in bytes. An unfinished last line is left out."""
        lines, entries, length = raw.split(b"\n")[:-1], list[Entry](), 0
        for line in lines:
            if (entry := _decoded(line)) is None:
                raise self._damage()
            entries.append(entry)
            length += len(line) + 1
        return entries, length

    def _damage(self) -> StateError:
        return StateError(
            f"{self.path} is damaged. Delete it to go on from the checkpoint, without the "
            "latest results"
        )


def _encoded(entry: Entry) -> bytes:
    text = json.dumps(entry, allow_nan=False, separators=(",", ":")).encode()
    return b"%08x %s\n" % (zlib.crc32(text), text)


def _decoded(line: bytes) -> Entry | None:
    check, _, text = line.rstrip().partition(b" ")
    if not text or check != b"%08x" % zlib.crc32(text):
        return None
    entry: Entry = json.loads(text)
    return entry


def release_of(header: bytes) -> object:
    """The version of asktell that began the journal, or None if its first line names none."""
    return (_decoded(header) or {}).get("release")
