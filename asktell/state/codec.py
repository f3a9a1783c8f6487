"""Plain data to strict JSON and back. docs/state.md describes the tags."""

import base64
import math
import zlib
from typing import Any

import numpy as np

from ..errors import StateError, UnsavableError

_DTYPES = ("<f8", "<f4", "<i8", "<i4", "|i1", "|b1")
_CHUNK = 3 * 2**20  # bytes in one base64 string, so that no step copies a whole history


def pack(value: Any) -> Any:
    kind = type(value)
    if value is None or kind in (bool, str):
        return value
    if kind is int:  # many JSON readers round what a float cannot hold
        return value if abs(value) <= 2**53 else {"$int": str(value)}
    if kind is float:
        return value if math.isfinite(value) else {"$float": repr(value)}
    if kind is list:
        return [pack(item) for item in value]
    if kind in (tuple, set, frozenset):
        items = value if kind is tuple else sorted(value, key=repr)
        return {f"${kind.__name__}": [pack(item) for item in items]}
    if kind is range:
        return {"$range": [value.start, value.stop, value.step]}
    if kind is bytes:
        return {"$bytes": base64.b64encode(value).decode()}
    if kind is dict:
        if all(type(key) is str and not key.startswith("$") for key in value):
            return {key: pack(item) for key, item in value.items()}
        return {"$dict": [[pack(key), pack(item)] for key, item in value.items()]}
    if isinstance(value, np.generic) and not isinstance(value.item(), np.generic):
        return pack(value.item())
    if kind is np.ndarray and (dtype := value.dtype.newbyteorder("<").str) in _DTYPES:
        raw = np.ascontiguousarray(value, dtype=dtype).reshape(-1).view(np.uint8).data
        chunks = [
            base64.b64encode(raw[i : i + _CHUNK]).decode() for i in range(0, len(raw), _CHUNK)
        ]
        return {"$array": [dtype, list(value.shape), chunks]}
    raise UnsavableError(f"JSON cannot hold {value!r:.80}")


def unpack(value: Any) -> Any:
    if isinstance(value, list):
        return [unpack(item) for item in value]
    if not isinstance(value, dict):
        return value
    tag = next(iter(value), "")
    if not tag.startswith("$"):
        return {key: unpack(item) for key, item in value.items()}
    body = value[tag]
    match tag:
        case "$int":
            return int(body)
        case "$float":
            return float(body)
        case "$tuple":
            return tuple(unpack(body))
        case "$set":
            return set(unpack(body))
        case "$frozenset":
            return frozenset(unpack(body))
        case "$range":
            return range(*body)
        case "$bytes":
            return base64.b64decode(body)
        case "$dict":
            return dict(unpack(body))
        case "$array" if body[0] in _DTYPES:
            raw = bytearray()
            for chunk in body[2]:
                raw += base64.b64decode(chunk)
            return np.frombuffer(raw, dtype=body[0]).reshape(body[1])
    raise StateError(f"unknown tag {tag!r}")


def checksum(value: Any, crc: int = 0) -> int:
    """CRC-32 of packed data. Layout and key order do not change it."""
    if isinstance(value, dict):
        value = [item for key in sorted(value) for item in (key, value[key])]
    if isinstance(value, list):
        for item in value:
            crc = checksum(item, crc)
        return zlib.crc32(b"]", crc)
    text = value if isinstance(value, str) else repr(value)
    return zlib.crc32(b",", zlib.crc32(text.encode(errors="surrogatepass"), crc))
