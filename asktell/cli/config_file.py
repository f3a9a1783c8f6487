"""`--template`: a config file with placeholders, filled in so that each value stays one value."""

import difflib
import json
import math
import re
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import tomli
import yaml

from ..errors import AskTellValueError, warn
from ..state.files import read_bytes
from ..support.text import marked_encoding
from .syntax import STRING
from .terminal import spelled

_LANGUAGES = {".yaml": "YAML", ".yml": "YAML", ".json": "JSON", ".toml": "TOML"}
_MAX_BYTES = 2**23
# While the file is scanned, a placeholder is a word that every language takes for plain text.
_MARK = re.compile(r"asktellplace(\d+)x")
_PIECE = re.compile(rf"(?P<string>{STRING})|#[^\n]*|//[^\n]*|(?P<bare>[\w.+/-]+)")
_UNKNOWN = re.compile(r"""(?<![${])\{ ?([A-Za-z_][\w.-]*)(:[^{}\s"']+)? ?\}""")
_NUMBER = re.compile(r"-?(0|[1-9][0-9]*)(\.[0-9]+)?(e[+-]?[0-9]+)?")
_NEEDS_ESCAPE = re.compile("[\x7f-\x9f\u2028\u2029\ufeff\ufffe\uffff]")


class _Scalar(NamedTuple):
    start: int
    end: int
    text: str
    is_quoted: bool


class ConfigFile:
    """A template with placeholders for the parameters `names`, and for `others` such as `trial`.

    Attributes:
        used: The names that have a placeholder.
    """

    def __init__(self, path: Path, names: Collection[str], others: Collection[str]) -> None:
        self.path, self._others = path, others
        if (language := _LANGUAGES.get(path.suffix.lower())) is None:
            raise self._error(f"it must end in one of {', '.join(_LANGUAGES)}, to be quoted right")
        self._language, self.source = language, self._read()
        listed = "|".join(map(re.escape, [*names, *others]))
        places = re.compile(rf"\{{(\{{(?:{listed})\}})\}}|(?<![${{])\{{ ?({listed}) ?\}}")
        self._places = list(places.finditer(self.source))
        numbers = iter(range(len(self._places)))
        self._marked = places.sub(lambda _: f"asktellplace{next(numbers)}x", self.source)
        scalars = self._scan_yaml() if language == "YAML" else list(self._scan())
        self._scalars = [each for each in scalars if _MARK.search(each.text)]
        self._check_for_slips([*names, *others], scalars)
        marks = [int(n) for scalar in self._scalars for n in _MARK.findall(scalar.text)]
        self.used = {self._places[n][2] for n in marks} - {None}
        if not self.used & set(names):
            raise self._error(f"it has no placeholder, such as {{{next(iter(names))}}}")

    def _error(self, problem: str) -> AskTellValueError:
        return AskTellValueError(f"--template {self.path}: {problem}")

    def _read(self) -> str:
        if len(content := read_bytes(self.path, _MAX_BYTES + 1)) > _MAX_BYTES:
            raise self._error("it is too large to be a config file")
        try:
            return content.decode(marked_encoding(content) or "utf-8-sig").replace("\r\n", "\n")
        except UnicodeDecodeError as error:
            raise self._error(f"save it as UTF-8 ({error})") from None

    def _scan_yaml(self) -> list[_Scalar]:
        # The stubs allow a token without marks, but the scanner never makes one.
        try:
            return [
                _Scalar(each.start_mark.index, each.end_mark.index, each.value, not each.plain)
                for each in yaml.scan(self._marked)
                if isinstance(each, yaml.ScalarToken) and each.start_mark and each.end_mark
            ]
        except yaml.YAMLError as error:
            raise self._error(f"it is no YAML: {self._unmarked(str(error))}") from None

    def _scan(self) -> Iterator[_Scalar]:
        for piece in _PIECE.finditer(self._marked):
            if not _MARK.search(text := piece[0]) or not piece.lastgroup:
                if piece["string"]:
                    yield _Scalar(*piece.span(), "", is_quoted=True)
                continue
            if piece["bare"] and not _MARK.fullmatch(text):
                raise self._error(f"put {self._unmarked(text)} in quotes, since it is text")
            try:
                if piece["string"]:
                    is_json = self._language == "JSON"
                    text = json.loads(text) if is_json else tomli.loads(f"x = {text}")["x"]
            except ValueError:
                raise self._error(f"{self._unmarked(text)} is no {self._language}") from None
            yield _Scalar(*piece.span(), text, bool(piece["string"]))

    def _check_for_slips(self, names: list[str], texts: list[_Scalar]) -> None:
        """Catch misspelled placeholders. In text, braces may be the program's, as "{epoch:02d}"."""
        for match in _UNKNOWN.finditer(self._marked):
            name, format_spec = match.groups()
            is_in_text = any(each.start <= match.start() < each.end for each in texts)
            before = self._marked[: match.start()].rpartition("\n")[2]
            if not is_in_text and re.search(r"(^|\s)(#|//)", before):
                continue
            close = difflib.get_close_matches(name.lower(), names, 1, 0.7)
            if name in names:
                problem = f"{match[0]} is no placeholder; write {{{name}}}, without {format_spec}"
            else:
                problem = f"it has {match[0]}, but the space does not"
                problem += f"; did you mean {{{close[0]}}}?" if close else ""
            if not is_in_text and (name in names or not format_spec):
                raise self._error(problem)
            if close and (name in names or not format_spec):
                warn(f"--template {self.path}: {problem}")

    def _unmarked(self, text: str) -> str:
        return _MARK.sub(lambda mark: self._places[int(mark[1])][0], text)

    def filled(self, values: Mapping[str, Any]) -> str:
        """The filled-in text. An inactive parameter is null, or in TOML its line is left out."""

        def as_text(mark: re.Match[str]) -> str:
            escaped, name = self._places[int(mark[1])].groups()
            return escaped or (spelled(values[name]) if name in values else "")

        marked, text, end = self._marked, "", 0
        for scalar in self._scalars:
            text += self._unmarked(marked[end : scalar.start])
            end, whole = scalar.end, _MARK.fullmatch(scalar.text)
            name = whole and self._places[int(whole[1])][2]
            if not name or (scalar.is_quoted and name in self._others):
                joined = _MARK.sub(as_text, scalar.text)
                is_number = not scalar.is_quoted and _NUMBER.fullmatch(joined)  # as of -{rate}
                text += self._written(json.loads(joined), "") if is_number else _quoted(joined)
            elif name in values or self._language != "TOML":
                text += self._written(values.get(name), name)
            elif re.fullmatch(r"[^=]+=\s*", line := text.rpartition("\n")[2]):
                text = text.removesuffix(line)
            else:
                raise self._error(f"{{{name}}} may be inactive, so give it a line of its own")
            text += "\n" * marked[scalar.start : end].endswith("\n")  # it ended a YAML block
        return text + self._unmarked(marked[end:])

    def _written(self, value: Any, name: str) -> str:
        if isinstance(value, str):
            return _quoted(value)
        if isinstance(value, list | tuple):
            return f"[{', '.join(self._written(each, name) for each in value)}]"
        if isinstance(value, dict):
            sign = " = " if self._language == "TOML" else ": "
            pairs = (_quoted(str(k)) + sign + self._written(v, name) for k, v in value.items())
            return f"{{{', '.join(pairs)}}}"
        if value is None and self._language == "TOML":
            raise self._error(f"{name} may be null, which TOML does not have")
        if isinstance(value, float) and not math.isfinite(value) and self._language != "JSON":
            return re.sub("(?=inf|nan)", "." if self._language == "YAML" else "", repr(value))
        # Without a point, YAML 1.1 takes 1e-05 for text.
        return re.sub(r"^(-?\d+)e", r"\1.0e", json.dumps(value))


def _quoted(text: str) -> str:
    """A string as all three languages read it."""
    quoted = json.dumps(text, ensure_ascii=False)
    return _NEEDS_ESCAPE.sub(lambda character: f"\\u{ord(character[0]):04x}", quoted)
