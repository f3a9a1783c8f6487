"""Values of any size as attributes of a trial. docs/state.md describes them."""

import base64
import json
import zlib
from collections.abc import Callable, Iterable, Mapping
from typing import Any

LARGEST = 60_000  # characters of JSON; MySQL's TEXT column holds 65,535 bytes


def store(write: Callable[[str, Any], None], key: str, value: Any) -> None:
    text = json.dumps(value)
    if len(text) <= LARGEST:
        write(key, value)
        return
    packed = base64.b64encode(zlib.compress(text.encode(), 1)).decode()
    # Named by content, and listed last: a reader sees the old value or the new, never a mix.
    name, starts = f"{key}:{zlib.crc32(packed.encode()):08x}", range(0, len(packed), LARGEST)
    for index, start in enumerate(starts):
        write(f"{name}:{index}", packed[start : start + LARGEST])
    write(key, {"version": 2, "stored_as": name, "pieces": len(starts)})


def fetch(attributes: Mapping[str, Any], key: str) -> Any:
    """The value that `store` wrote, or None if absent. Raises ValueError if it is damaged."""
    value = attributes.get(key)
    if not (isinstance(value, dict) and "stored_as" in value):
        return value
    try:
        packed = "".join(attributes[f"{value['stored_as']}:{i}"] for i in range(value["pieces"]))
        return json.loads(zlib.decompress(base64.b64decode(packed)))
    except (KeyError, TypeError, zlib.error) as error:
        raise ValueError(f"a piece of {key!r} is missing or damaged: {error!r}") from None


def to_runs(numbers: Iterable[int]) -> list[Any]:
    """The numbers in order, with each run of three or more shortened to [first, last]."""
    runs: list[list[int]] = []
    for number in sorted(numbers):
        if runs and runs[-1][1] == number - 1:
            runs[-1][1] = number
        else:
            runs.append([number, number])
    return [
        item
        for first, last in runs
        for item in ([[first, last]] if last - first > 1 else range(first, last + 1))
    ]


def from_runs(runs: list[Any]) -> list[int]:
    return [
        n for run in runs for n in (range(run[0], run[1] + 1) if isinstance(run, list) else [run])
    ]
