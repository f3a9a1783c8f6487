"""Independent uniform draws: the baseline that every other algorithm has to beat."""

from ..optimizer import Optimizer
from ..strategy import Proposal, Strategy

_BLOCK = 8  # points drawn at a time; more would only bloat checkpoints


class UniformDraws(Strategy):
    several_objectives = True

    def propose(self, count: int) -> Proposal:
        return Proposal(self.random_points(max(count, _BLOCK)))


class RandomSearch(Optimizer, strategy=UniformDraws):
    """Uniform random points, without repeats. The options are those of `Optimizer`."""
