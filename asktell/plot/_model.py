"""Plots of a Gaussian-process model of the results."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..algorithms.bayes.optimizer import BayesOpt
from ..errors import AskTellValueError
from ..model import importance
from ..model.features import Features
from ..optimizer import Optimizer, engine_of, strategy_of
from ..support.arrays import Array
from ..support.blas import single_thread
from ..trials.trial import COMPLETE, FAILED
from ._axes import axes_or_new, column_of, label_parameter, ledger_of, legend, pick_names, text

_MAX_TRIALS = 5000  # far more than the model uses


def _modelled(optimizer: Optimizer) -> BayesOpt:
    """The optimizer's own model, or one fitted to its results."""
    if isinstance(optimizer, BayesOpt):
        return optimizer
    stand_in = BayesOpt(optimizer.space, direction=optimizer.direction, seed=0)
    ids = ledger_of(optimizer).ids_in(COMPLETE, FAILED)
    for trial_id in ids[:: 1 + len(ids) // _MAX_TRIALS].tolist():
        trial = optimizer.trials[trial_id]
        score = trial.score if trial.state == "complete" else np.nan
        stand_in.add(trial.params, score, stderr=trial.stderr, constraints=trial.constraints)
    return stand_in


def _slice(optimizer: Optimizer, names: list[str], size: int) -> tuple[list[Array], list[Any]]:
    """A grid over the named parameters, through the best trial in which they all exist."""
    encoding, ledger, _ = strategy_of(optimizer).context
    ledger.require_one_objective("this plot")
    columns = [encoding.columns[name] for name in names]
    ids = ledger.ids_in(COMPLETE)
    ids = ids[~np.isnan(ledger.codes[ids][:, columns]).any(axis=1)]
    if not len(ids):
        raise AskTellValueError(f"no complete trial has {names}")
    anchor = ledger.points(ids[[ledger.standings(ids)[:, 1].argmin()]])
    line = encoding.axis_values(np.tile(np.linspace(0, 1, size)[:, None], encoding.dim))
    axes = np.searchsorted(encoding.free, columns)
    ticks = [np.unique(line[:, axis]) for axis in axes]
    grid = []
    for codes in itertools.product(*ticks):
        fixed = np.full(len(encoding.names), np.nan)
        fixed[columns] = codes
        grid.append(encoding.params_of(encoding.decode(anchor, fixed)[0]))
    return ticks, grid


def model(optimizer: Optimizer, ax: Axes | None = None, *, param: str | None = None) -> Axes:
    """Along one parameter: the model's mean and band, the results, and the acquisition.

    The other parameters stay at their best values, while the results shown are all trials.
    """
    (name,) = pick_names(optimizer, None if param is None else [param], 1)
    (x,), grid = _slice(optimizer, [name], 200)
    fitted, ledger, ax = _modelled(optimizer), ledger_of(optimizer), axes_or_new(ax)
    mean, deviation = fitted.predict(grid)
    (line,) = ax.plot(x, mean)
    band = ax.fill_between(x, mean - 2 * deviation, mean + 2 * deviation, alpha=0.2, lw=0)
    ids = ledger.ids_in(COMPLETE)
    stderr = ledger.extra("stderr")
    errors = np.nan_to_num(stderr[ids, 0]) if stderr.size else None
    codes = ledger.codes[ids, column_of(optimizer, name)]
    results = ax.errorbar(codes, ledger.scores[ids, 0], errors, fmt="o", color="black", ms=3, lw=1)
    value, kind = fitted.acquisition(grid), vars(strategy_of(fitted).settings)["acquisition"]
    twin = ax.twinx()
    (gain,) = twin.plot(x, np.exp(value) if kind == "log_ei" else value, color="tab:orange")
    label = {"pi": "probability of improvement", "bound": "confidence bound"}.get(kind)
    twin.set_ylabel(label := label or "expected improvement", color="tab:orange")
    low, high = twin.get_ylim()
    twin.set_ylim(low, low + 3 * (high - low))  # keeps it under the model
    label_parameter(ax, "x", optimizer, name)
    ax.set_ylabel("score")
    entries = [(line, "mean"), (band, "2 deviations"), (results, "results"), (gain, label)]
    legend(ax, entries, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    return ax


def surface(
    optimizer: Optimizer, ax: Axes | None = None, *, params: Sequence[str] | None = None
) -> Axes:
    """The model's mean over two parameters, with the others at their best values."""
    names = pick_names(optimizer, params, 2)
    (x, y), grid = _slice(optimizer, names, 50)
    ledger, ax = ledger_of(optimizer), axes_or_new(ax)
    mean = _modelled(optimizer).predict(grid)[0].reshape(len(x), len(y))
    mesh = ax.pcolormesh(x, y, mean.T, shading="nearest")
    ax.figure.colorbar(mesh, ax=ax, label="predicted score")
    codes = ledger.codes[:, [column_of(optimizer, name) for name in names]]
    done = codes[ledger.ids_in(COMPLETE)]
    ax.scatter(done[:, 0], done[:, 1], s=14, color="white", edgecolors="black", lw=0.5)
    ax.plot(*codes[ledger.ids_in(FAILED)].T, "x", color="tab:red")
    ax.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
    for side, name in zip("xy", names, strict=True):
        label_parameter(ax, side, optimizer, name)
    return ax


def importances(optimizer: Optimizer, ax: Axes | None = None) -> Axes:
    """Each parameter's share in the variation of the score; see `BayesOpt.importances`."""
    encoding, ledger, _ = strategy_of(optimizer).context
    if isinstance(optimizer, BayesOpt):
        shares = optimizer.importances()
    else:
        with engine_of(optimizer).lock, single_thread():
            shares = importance.importances(importance.surrogate_of(ledger, Features(encoding)))
    ax = axes_or_new(ax)
    ax.barh(range(len(shares)), list(shares.values()))
    ax.set_yticks(range(len(shares)), list(map(text, shares)))
    ax.yaxis.set_inverted(True)
    ax.set_xlabel("importance")
    return ax
