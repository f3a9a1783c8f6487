"""A ticket follows a proposal until the strategy has seen its result.

It is the bytes of one row of floats: the point, then the memos. Bytes are far cheaper than small
arrays to cut, keep and join, and the bytes of many tickets can travel as one piece.
"""

from typing import Any

import numpy as np

from ..errors import NotFoundError
from ..support.arrays import Array


class Tickets:
    def __init__(self, dim: int, memo_names: tuple[str, ...]) -> None:
        self._dim, self._width = dim, max(dim + len(memo_names), 1)
        self._columns = {name: column for column, name in enumerate(memo_names, dim)}
        self.size = 8 * self._width  # in bytes

    def write(self, points: Array, memos: dict[str, Any] | None = None) -> bytes:
        rows = np.empty((len(points), self._width))
        rows[:, : self._dim], rows[:, self._dim :] = points, np.nan
        for name, values in (memos or {}).items():
            if name not in self._columns:
                raise NotFoundError(f"the memo {name!r} is not in the strategy's memo_names")
            rows[:, self._columns[name]] = values
        return rows.tobytes()

    def read(self, *pieces: bytes) -> tuple[Array, dict[str, Array]]:
        rows = np.frombuffer(bytearray().join(pieces)).reshape(-1, self._width)
        return rows[:, : self._dim], {name: rows[:, at] for name, at in self._columns.items()}

    def read_one(self, ticket: bytes) -> tuple[Array, dict[str, float]]:
        points, memos = self.read(ticket)
        return points[0], {name: float(values[0]) for name, values in memos.items()}

    def split(self, piece: bytes) -> list[bytes]:
        tickets: list[bytes] = np.frombuffer(piece, f"V{self.size}").tolist()
        return tickets

    def moved(self, ticket: bytes, point: Array) -> bytes:
        return point.tobytes() + ticket[point.nbytes :]
