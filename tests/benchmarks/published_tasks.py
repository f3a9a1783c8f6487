"""Tuning tasks from public collections, which docs/benchmarks/tuning.md cites.

A task is a space, and a function from params to the loss and the cost so far after each step.
"""

import json
from functools import cache, partial

import numpy as np

from asktell import Choice, Float, Int

NETWORK = {
    "batch_size": Int(16, 512, log=True),
    "learning_rate": Float(1e-4, 0.1, log=True),
    "momentum": Float(0.1, 0.99),
    "weight_decay": Float(1e-5, 0.1),
    "num_layers": Int(1, 4),
    "max_units": Int(64, 1024, log=True),
    "max_dropout": Float(0, 1),
}
_TREES = {"booster": "gbtree"}
# In the order of the model's inputs. It leaves out dart, for which it predicts impossible scores.
BOOSTER = {
    "booster": Choice(["gblinear", "gbtree"]),
    "nrounds": Int(7, 2981, log=True),
    "eta": Float(1e-3, 1, log=True, when=_TREES),
    "gamma": Float(5e-5, 7.38, log=True, when=_TREES),
    "lambda": Float(1e-3, 1096, log=True),
    "alpha": Float(1e-3, 1096, log=True),
    "subsample": Float(0.1, 1),
    "max_depth": Int(1, 15, when=_TREES),
    "min_child_weight": Float(2.72, 148, log=True, when=_TREES),
    "colsample_bytree": Float(0.01, 1, when=_TREES),
    "colsample_bylevel": Float(0.01, 1, when=_TREES),
}
# Both betas are given as their distance from 1.
ADAM = {
    "learning_rate": Float(1e-8, 10, log=True),
    "beta1": Float(1e-4, 1, log=True),
    "beta2": Float(1e-6, 1, log=True),
    "epsilon": Float(1e-10, 1e3, log=True),
    "l1": Float(1e-8, 10, log=True),
    "l2": Float(1e-8, 10, log=True),
    "linear_decay": Float(1e-7, 1e-4, log=True),
    "exponential_decay": Float(1e-6, 1e-3, log=True),
}
# In the order of their tables' keys. An ordered parameter is the index of its level.
_RELU_OR_TANH = Choice(range(2))
HPOBENCH = {
    "alpha": Int(0, 9),
    "batch_size": Int(0, 9),
    "depth": Int(0, 2),
    "learning_rate": Int(0, 9),
    "width": Int(0, 9),
}
FCNET = {
    "activation_1": _RELU_OR_TANH,
    "activation_2": _RELU_OR_TANH,
    "batch_size": Int(0, 3),
    "dropout_1": Int(0, 2),
    "dropout_2": Int(0, 2),
    "learning_rate": Int(0, 5),
    "schedule": Choice(range(2)),
    "units_1": Int(0, 5),
    "units_2": Int(0, 5),
}
CELL = {f"edge_{edge}": Choice(range(5)) for edge in range(6)}
_LEAST_SECONDS = 0.5  # the model's smaller times are noise, and some are negative


@cache
def _yahpo(folder):
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    model = onnxruntime.InferenceSession(folder / "model.onnx", options)
    return model, json.loads((folder / "encoding.json").read_text())


def _predict(folder, labels, rows):
    model, codes = _yahpo(folder)
    categories = [[codes[name][label] for name, label in labels.items()]] * len(rows)
    inputs = {"x_cat": np.array(categories, np.int32), "x_cont": np.array(rows, np.float32)}
    return model.run(None, inputs)[0].astype(float)


def network(folder, task, params, by_steps):
    """LCBench: an MLP's validation cross-entropy over 52 epochs."""
    epochs = np.arange(1, 53) if by_steps else np.array([52])
    rows = [[epoch, *(params[name] for name in NETWORK)] for epoch in epochs]
    return _predict(folder, {"OpenML_task_id": task}, rows)[:, 2], epochs / 52


def booster(folder, task, params, by_seconds):
    """rbv2_xgboost: the error rate, when trained on all rows."""
    labels = {"task_id": task, "booster": params["booster"]}
    labels["num.impute.selected.cpo"] = "impute.mean"
    dart_settings, share_of_rows, repetition = [0, 0], 1, 10
    row = [params.get(name, 0) for name in list(BOOSTER)[1:]]
    predicted = _predict(folder, labels, [[*row, *dart_settings, share_of_rows, repetition]])
    seconds = np.maximum(predicted[:, 6], _LEAST_SECONDS)
    return 1 - predicted[:, 0], seconds if by_seconds else np.ones(1)


def _place(settings):
    return [np.log(settings[name]) / np.log(p.high / p.low) for name, p in ADAM.items()]


@cache
def _taskset(folder, task):
    runs = json.loads((folder / f"FixedTextRNNClassification_imdb_{task}.json").read_text())
    settings = [run["hp"] | {b: 1 - run["hp"][b] for b in ("beta1", "beta2")} for run in runs]
    losses = np.array([run["valid"]["loss"] for run in runs], dtype=float)
    return np.array(list(map(_place, settings))), losses


def recurrent(folder, task, params, by_steps):
    """The measured validation loss of the nearest of 1,000 settings. Some diverge to NaN."""
    places, losses = _taskset(folder, task)
    steps = np.arange(1, 51) if by_steps else np.array([50])
    return losses[np.square(places - _place(params)).sum(axis=1).argmin(), steps], steps / 50


@cache
def measured_losses(collection, task):
    """The mean loss of each configuration over its training seeds, by its levels as digits."""
    import hpo_benchmarks

    source = getattr(hpo_benchmarks, collection)(task)
    ((metric, direction),) = source.directions.items()
    sign = 1 if direction == "minimize" else -1
    return {
        key: sign * sum(runs[metric]) / len(runs[metric]) for key, runs in source._dataset.items()
    }


def measured(collection, space, folder, task, params, by_steps):
    """A table of real trainings, which has every configuration of its grid."""
    key = "".join(str(params[name]) for name in space)
    return np.array([measured_losses(collection, task)[key]]), np.ones(1)


TABLES = {"HPOBench": HPOBENCH, "HPOLib": FCNET, "NASBench201": CELL}
# name: the folder, the space, the function
FAMILIES = {
    "network": ("yahpo_data/lcbench", NETWORK, network),
    "booster": ("yahpo_data/rbv2_xgboost", BOOSTER, booster),
    "recurrent": ("taskset", ADAM, recurrent),
    **{name: (None, space, partial(measured, name, space)) for name, space in TABLES.items()},
}
