"""The space and the starting points for scikit-learn's own estimators."""

import inspect
from typing import Any, NoReturn

import numpy as np
from sklearn import ensemble, linear_model, neural_network, svm
from sklearn.base import is_regressor

import asktell
from asktell import Choice, Float, Int

from .._common.libraries import final_step
from .._common.rows import Rows

_KERNEL_MACHINES = svm.SVC, svm.SVR, svm.NuSVC, svm.NuSVR
_MACHINES = *_KERNEL_MACHINES, svm.LinearSVC, svm.LinearSVR
_FORESTS = (
    ensemble.RandomForestClassifier,
    ensemble.RandomForestRegressor,
    ensemble.ExtraTreesClassifier,
    ensemble.ExtraTreesRegressor,
)
_HISTOGRAMS = ensemble.HistGradientBoostingClassifier, ensemble.HistGradientBoostingRegressor
_NETWORKS = neural_network.MLPClassifier, neural_network.MLPRegressor
# name: (the range, the default or the nearest value in the range, another good start)
Ranges = dict[str, tuple[Any, Any, Any]]


def built_in(estimator: Any, rows: Rows) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    prefix, model = final_step(estimator)
    declared, settings = inspect.signature(type(model)).parameters, model.get_params(deep=False)
    known = _ranges(model, rows, is_raw=model is estimator)
    if not known.keys() & settings.keys():
        _refuse(model)
    free = {
        prefix + name: row
        for name, row in known.items()
        if name in declared and repr(settings[name]) == repr(declared[name].default)
    }
    default, other = ({name: row[place] for name, row in free.items()} for place in (1, 2))
    space = {name: row[0] for name, row in free.items()}
    return space, [default] if other == default else [default, other]


def _refuse(model: Any) -> NoReturn:
    raise asktell.AskTellValueError(
        f"{type(model).__name__} has no built-in space, so give it param_distributions. There is "
        "one for XGBoost, LightGBM, HistGradientBoosting, random forests, extra trees, SVMs, "
        "logistic regression and MLPs"
    )


def _ranges(model: Any, rows: Rows, is_raw: bool) -> Ranges:
    if isinstance(model, _HISTOGRAMS):
        return {
            "max_iter": (Int(30, 1000, log=True), 100, 250),
            "learning_rate": (Float(0.008, 0.5, log=True), 0.1, 0.04),
            "max_leaf_nodes": (Int(3, 256, log=True), 31, 12),
            "min_samples_leaf": (Int(2, 128, log=True), 20, 8),
            "l2_regularization": (Float(1e-3, 100, log=True), 1e-3, 2.0),
            "max_features": (Float(0.15, 1), 1.0, 0.5),
        }
    if isinstance(model, _FORESTS):
        return _forest(model, rows)
    if isinstance(model, _MACHINES):
        return _machine(model, rows, is_raw)
    if isinstance(model, linear_model.LogisticRegression):
        is_penalized = getattr(model, "penalty", "l2") is not None
        return {
            "C": (Float(1e-4, 1e4, log=True), 1.0, 0.05)
            if is_penalized
            else (Choice([1.0]), 1.0, 1.0)
        }
    if isinstance(model, _NETWORKS):
        sizes = [(32,), (100,), (256,), (64, 64), (128, 128), (128, 128, 128)]
        by_steps = {"learning_rate_init": (Float(1e-4, 0.05, log=True), 1e-3, 5e-3)}
        return {
            "hidden_layer_sizes": (Choice(sizes), (100,), (64, 64)),
            "activation": (Choice(["relu", "tanh"]), "relu", "relu"),
            "alpha": (Float(1e-6, 10, log=True), 1e-4, 0.3),
        } | ({} if model.solver == "lbfgs" else by_steps)
    return {}


def _forest(model: Any, rows: Rows) -> Ranges:
    usual = 1.0 if is_regressor(model) else max(_columns(rows.X) ** -0.5, 0.02)
    ranges: Ranges = {
        "max_features": (Float(0.02, 1), usual, 0.5),
        "min_samples_leaf": (Int(1, 64, log=True), 1, 3),
    }
    if model.bootstrap:
        ranges["max_samples"] = Float(0.3, 1), 1.0, 1.0
    if not is_regressor(model):
        ranges["criterion"] = Choice(["gini", "entropy"]), "gini", "entropy"
    return ranges


def _machine(model: Any, rows: Rows, is_raw: bool) -> Ranges:
    """The ranges for an SVM, in the data's units. A Pipeline is taken to standardize the data."""
    unit = _spread(rows.y) if is_regressor(model) else 1.0
    kernel = getattr(model, "kernel", "linear")
    most = 100 if kernel in ("linear", "poly") else 1000  # beyond, the solver takes very long
    ranges: Ranges = {
        "C": (Float(min(1e-3 * unit, 1), max(most * unit, 1), log=True), 1.0, 10 * unit),
        "nu": (Float(0.02, 0.9), 0.5, 0.2),
    }
    if is_regressor(model):
        usual = float(np.clip(getattr(model, "epsilon", 0), 1e-3 * unit, unit))
        ranges["epsilon"] = Float(1e-3 * unit, unit, log=True), usual, 0.1 * unit
    if kernel in ("rbf", "poly", "sigmoid"):
        scale = 1 / (_columns(rows.X) * (_spread(rows.X) if is_raw else 1.0) ** 2)
        widest = 100 if kernel == "rbf" else 3
        ranges["gamma"] = Float(scale / 1000, scale * widest, log=True), scale, scale / 3
    if kernel == "poly":
        ranges |= {"degree": (Int(2, 4), 3, 2), "coef0": (Float(0, 2), 0.0, 1.0)}
    return ranges


def _columns(X: Any) -> int:
    shape = X.shape if hasattr(X, "shape") else np.shape(X[:1])
    return max(int(shape[1]), 1) if len(shape) > 1 else 1000  # texts, for a vectorizer


def _spread(values: Any) -> float:
    """The standard deviation of all entries, to a few digits; 1 if there is none."""
    try:
        if hasattr(values, "multiply") and hasattr(values, "nnz"):
            spread = np.sqrt(values.multiply(values).mean() - values.mean() ** 2)
        else:
            spread = np.asarray(values, dtype=float).std()
    except (TypeError, ValueError):  # the estimator will have the better message
        return 1.0
    return float(f"{spread:.6g}") if 0 < spread < np.inf else 1.0
