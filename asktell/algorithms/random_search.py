"""Independent uniform draws: the baseline that every other algorithm has to beat."""

from ..optimizer import Optimizer
from ..strategy.interface import Proposal

_BLOCK = 8  # points drawn at a time; more would only bloat checkpoints


class RandomSearch(Optimizer):
    """Uniform random points, without repeats. The options are those of `Optimizer`."""

    _SEVERAL_OBJECTIVES = True

    def _propose(self, count: int) -> Proposal:
        return Proposal(self._rng.random((max(count, _BLOCK), self._dim)))
