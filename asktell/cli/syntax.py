"""TOML and JSON as people type and save them. What has two readings is refused."""

import json
import re
import unicodedata
from collections.abc import Iterator
from typing import Any

import tomli  # unlike tomllib, it reads TOML 1.1, whose inline tables may span lines

from ..errors import AskTellValueError, warn
from ..support.text import INVISIBLE, marked_encoding

STRING = r'''"""(?:[^\\]|\\[\s\S])*?"{3,5}|\'\'\'[\s\S]*?\'\'\'|"(?:[^"\\\n]|\\.)*"|'[^'\n]*\''''
_CURLY = (
    '[\u201c\u201d\u201e][^\u201c\u201d"\n]*[\u201c\u201d]|[\u2018\u2019][^\u2018\u2019\n]*\u2019'
)
_COMMENT = r"#[^\n]*|(?<![\w.])//(?! *\d+ *(?:[\n,}\]]|$))[^\n]*|/\*[\s\S]*?\*/"
_PIECE = re.compile(f"(?P<string>{STRING})|(?P<curly>{_CURLY})|(?P<comment>{_COMMENT})")
_BEFORE_VALUE, _AFTER_VALUE = r"(?<![\w.-])", r"(?![\w.]|\s*=)"
_NOT_WESTERN = r"[^\0-\x7f]{3}|[\ufffd\xc3\xc2\xa1-\xac\xb6-\xbf]|^[^A-Za-z]*$"
_MAX_STEPS = r"""(?i:max[_-]steps)["']?[ \t]*[=:][ \t]*"""
_HINTS = {
    _MAX_STEPS + r"[\w(`{][\w.`{}() ]*[-+*/]": 'put arithmetic in quotes, as in "2 * epochs"',
    r"(?i)[=:]\s*(yes|no|on|off)\s*([,}]|$)": "write true or false, or put text in quotes",
    r"[=\[]\s*-?\d+,\d": "write numbers as 0.5 and 1000, without commas",
    r'"[^"]*\\[^"]*"': "in double quotes, write a backslash as \\\\",
    r"=\s*\(": "write a list in [ ], and a parameter as { type = ..., low = ..., high = ... }",
    r"=\s*(None|null)\b|[\[,]\s*(None|null)\s*[,\]]": 'TOML has no null; use "none", or JSON',
    r"[=\[,]\s*(?!true|false|inf|nan)[A-Za-z][\w-]*\s*([,}\]]|$)": "put text in quotes",
    r"\d\s*(\*|\^|/)": "write the number out, as in 1e-4",
    r"(^|[{,])\s*\"?\w+\"?\s*:": "TOML has = in place of the colon, and YAML is not read",
}


def read_data(name: str, content: bytes) -> Any:
    text, is_lossy = _decoded(name, content)
    text = re.sub(r"\r+\n|\r", "\n", text).lstrip("\ufeff").rstrip("\x1a\0")
    text = re.sub(r"\A\s*```\w*|```\s*\Z", "", text)  # pasted with its Markdown fence
    is_json = _PIECE.sub(lambda m: "" if m["comment"] else m[0], text).lstrip().startswith("{")
    _check_commas(name, text)
    _check_division(name, text)
    text = _mended(text, is_json)
    for match in _PIECE.finditer(text):
        if match[0].startswith('"'):
            _check_backslashes(name, match[0].strip('"'))
    try:
        data = json.loads(text, object_pairs_hook=_once_each) if is_json else tomli.loads(text)
    except (json.JSONDecodeError, tomli.TOMLDecodeError) as error:
        raise AskTellValueError(_describe(name, text, error, is_json)) from None
    except (RecursionError, ValueError) as error:
        raise AskTellValueError(f"{name}: {error}") from None
    if is_lossy and (words := [each for each in _texts_in(data) if not each.isascii()]):
        _check_western(name, words)
    return data


def _decoded(name: str, content: bytes) -> tuple[str, bool]:
    """The text, and whether its letters beyond ASCII are only a guess."""
    encoding = marked_encoding(content)
    try:
        return content.decode(encoding or "utf-8"), False
    except UnicodeDecodeError as error:
        if encoding or b"\0" in content:
            raise AskTellValueError(f"{name} is damaged, or is not text: {error}") from None
    return content.decode("cp1252", errors="replace"), True


def _check_western(name: str, words: list[str]) -> None:
    """Warn if the words look like Windows-1252, and refuse them otherwise.

    In Western words, accented letters stand between plain ones.
    """
    if any(re.search(_NOT_WESTERN, word) for word in words):
        raise AskTellValueError(f"{name} is not in UTF-8, so {words[0]!r} is unclear; save it so")
    warn(f"{name} is not in UTF-8, and was read as Windows-1252, which gives {words[:5]}")


def _mended(text: str, is_json: bool) -> str:
    """Correct the slips that have only one meaning. Strings and line numbers stay as they are."""
    pieces, end = [], 0
    for match in _PIECE.finditer(text):
        pieces.append(_mended_code(text[end : match.start()]))
        piece, end = match[0], match.end()
        if match["comment"]:
            piece = "\n" * piece.count("\n")
        elif match["curly"] or (is_json and piece.startswith("'")):
            piece = '"' + re.sub(r'(?<!\\)"', '\\"', piece[1:-1]) + '"'
        pieces.append(piece)
    text = "".join(pieces) + _mended_code(text[end:])
    if is_json:  # a comma after the last item
        text = re.sub(rf"({STRING})|,(?=\s*[\]}}])", lambda m: m[1] or "", text)
        text = re.sub(rf"({STRING})|\bNone\b", lambda m: m[1] or "null", text)
    return text


def _mended_code(code: str) -> str:
    code = re.sub(r"[^\S\n]", " ", code.translate(INVISIBLE)).replace("\u2212", "-")
    code = "".join(
        unicodedata.normalize("NFKC", c) if "\uff01" <= c <= "\uff5e" else c for c in code
    )
    code = re.sub(f"(?i){_BEFORE_VALUE}(true|false){_AFTER_VALUE}", lambda m: m[0].lower(), code)
    code = re.sub(r"([=:,\[]\s*[-+]?)\.(?=\d)", r"\g<1>0.", code)  # .5
    return re.sub(r"([=:,\[]\s*[-+]?\d+)\.(?=[\s,\]}]|[eE][-+]?\d|$)", r"\1.0", code)  # 5.


def _check_commas(name: str, text: str) -> None:
    """Catch decimal commas: [0,1, 2,5] is valid, but is four numbers where two were meant."""
    code = _PIECE.sub(lambda match: "'" + "\n" * match[0].count("\n"), text)
    for match in re.finditer(r"\[[-\d.,\s]+\]", code):
        if re.search(r"\d,\d", match[0]) and re.search(r", +[-\d]", match[0]):
            line = code.count("\n", 0, match.start()) + 1
            problem = (
                f"{name}, line {line}: {match[0]} may have decimal commas. Write 0.5 for a half, "
                "and space all the commas of a list alike"
            )
            if re.search(r"(?<![\d.])0,\d|\d,\d+, +-?\d+,\d", match[0]):
                raise AskTellValueError(problem)
            warn(problem)


def _check_division(name: str, text: str) -> None:
    """Without its quotes, `max_steps = 4096 // batch` is a number and a comment."""
    line = rf"""(?m)^[ \t"']*{_MAX_STEPS}(\d+)[ \t]+//[ \t(`]*([\w.]+)"""
    found = re.search(line, text)
    if found and re.search(rf"""(?<![\w.]){re.escape(found[2])}["']?\s*[=:\]]""", text):
        warn(
            f"{name}: max_steps is {found[1]}, since // begins a comment. To divide by {found[2]}, "
            "put the arithmetic in quotes"
        )


def _check_backslashes(name: str, source: str) -> None:
    """Catch a backslash that was not meant as an escape. `source` is a string as it was typed."""
    if found := re.search(r"\\[befnrtx](?=\w)", source.replace("\\\\", "")):
        problem = (
            f'{name}: in "{source:.80}", {found[0]} is a code for another character, not a '
            "backslash and a letter. If it is a path, write / or \\\\"
        )
        if re.fullmatch(r"([A-Za-z]:|\.\.?)\\.*|[^ ]*\.[A-Za-z]\w{0,7}", source):
            raise AskTellValueError(problem)
        warn(problem)


def _once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f"the key {key!r} is given twice")
        table[key] = value
    return table


def _texts_in(data: Any) -> Iterator[str]:
    if isinstance(data, str):
        yield data
    elif isinstance(data, list | dict):
        for item in [*data, *data.values()] if isinstance(data, dict) else data:
            yield from _texts_in(item)


def _describe(
    name: str, text: str, error: json.JSONDecodeError | tomli.TOMLDecodeError, is_json: bool
) -> str:
    line = text.split("\n")[error.lineno - 1].strip()
    if re.search("(?i)overwrite|twice|duplicate|redefine", error.msg):
        hint = "; is a key given twice?"
    else:
        hints = list(_HINTS.items())[: -1 if is_json else None]
        hint = next((f"; {hint}" for signs, hint in hints if re.search(signs, line)), "")
    kind = "JSON" if is_json else "TOML"
    return f"{name}, line {error.lineno} is not valid {kind} ({error.msg}){hint}\n  {line:.200}"
