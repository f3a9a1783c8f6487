"""A ticket follows a proposal until the strategy has seen its result.

It is the bytes of one row of floats: the point, then the memos. Bytes are far cheaper than small
arrays to make, keep and join.
"""

from typing import Any

import numpy as np

from ..support.arrays import Array


class Tickets:
    def __init__(self, dim: int, memo_names: tuple[str, ...]) -> None:
        self._dim, self._width = dim, dim + len(memo_names)
        self._columns = {name: column for column, name in enumerate(memo_names, dim)}

    def write(self, points: Array, memos: dict[str, Any] | None = None) -> list[bytes]:
        if not self._width:
            return [b""] * len(points)
        rows = np.empty((len(points), self._width))
        rows[:, : self._dim], rows[:, self._dim :] = points, np.nan
        for name, values in (memos or {}).items():
            rows[:, self._columns[name]] = values
        tickets: list[bytes] = rows.view(f"V{8 * self._width}").ravel().tolist()
        return tickets

    def read(self, tickets: list[bytes]) -> tuple[Array, dict[str, Array]]:
        rows = np.frombuffer(bytearray().join(tickets)).reshape(len(tickets), self._width)
        return rows[:, : self._dim], {name: rows[:, at] for name, at in self._columns.items()}

    def read_one(self, ticket: bytes) -> tuple[Array, dict[str, float]]:
        points, memos = self.read([ticket])
        return points[0], {name: float(values[0]) for name, values in memos.items()}

    def moved(self, ticket: bytes, point: Array) -> bytes:
        return point.tobytes() + ticket[8 * self._dim :]
