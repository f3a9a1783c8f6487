"""How much each parameter matters, by a model of the results."""

import numpy as np

from ..errors import AskTellValueError
from ..support.arrays import Array
from ..trials.trial import COMPLETE, PRUNED
from ..view import LedgerView
from .features import MAX_FEATURES, Features
from .surrogate import Fit, ModelOptions, Surrogate

_SOBOL_SAMPLES = 1024  # gives shares to within a few percent
_MOST_CANDIDATES = 10_000


class _Panorama(Surrogate):
    """A model of the whole space, and not of the neighbourhood of the best trial."""

    def _subset(self, codes: Array, standings: Array, last: Fit) -> Array:
        """The best point, and then each time the one that is farthest from those so far."""
        rows = np.arange(0, len(codes), 1 + len(codes) // _MOST_CANDIDATES)
        rows = np.append(np.lexsort(standings.T[::-1])[0], rows)
        x, picked, distances = self.features(codes[rows]), [0], np.full(len(rows), np.inf)
        for _ in range(self._settings.max_points - 1):
            distances = np.minimum(distances, np.square(x - x[picked[-1]]).sum(axis=1))
            picked.append(int(distances.argmax()))
        return np.unique(rows[picked])


def surrogate_of(ledger: LedgerView, features: Features) -> Surrogate:
    """A model of the whole space for any algorithm. Stopped trials count with their forecasts."""
    if not 0 < len(features.axes) <= MAX_FEATURES or len(ledger.ids_in(COMPLETE, PRUNED)) < 2:
        raise AskTellValueError(
            f"the model needs at least 2 results, and 1 to {MAX_FEATURES} parameters and options"
        )
    return _Panorama(ledger, features, ModelOptions(), Fit(), broad=False)


def importances(surrogate: Surrogate) -> dict[str, float]:
    """Sobol' total effects (Jansen 1999), largest first, and scaled to add up to 1."""
    encoding, objectives = surrogate.features.encoding, surrogate.processes[: len(surrogate.warps)]
    base, other = np.random.default_rng(0).random((2, _SOBOL_SAMPLES, encoding.dim))

    def means(points: Array) -> Array:
        x = surrogate.features(encoding.decode(points))
        return np.array([process.predict_mean(x) for process in objectives])

    reference, effects = means(base), np.zeros(len(encoding.names))
    for axis, column in enumerate(encoding.free):
        swapped = np.where(np.arange(encoding.dim) == axis, other, base)
        effects[column] = np.square(means(swapped) - reference).mean()
    shares = effects / (effects.sum() or 1.0)
    return {encoding.names[c]: float(shares[c]) for c in np.argsort(-shares, kind="stable")}
