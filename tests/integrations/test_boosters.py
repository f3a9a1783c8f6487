"""The callbacks for XGBoost and LightGBM."""

import pickle

import lightgbm
import pytest
import xgboost
from sklearn.base import clone
from sklearn.datasets import load_diabetes

import asktell
import asktell_lightgbm
import asktell_xgboost

X, y = load_diabetes(return_X_y=True)
TRAIN, VALID, ROUNDS = (X[:300], y[:300]), (X[300:], y[300:]), 30
QUIET = {"verbose": -1, "num_threads": 1}


# Each trains, and returns the library's own record of the losses on the validation rows.
def xgboost_train(params, callback):
    train, log = xgboost.DMatrix(*TRAIN), {}
    evals = [(train, "train"), (xgboost.DMatrix(*VALID), "valid")]
    options = {"evals_result": log, "verbose_eval": False, "callbacks": [callback]}
    xgboost.train(params | {"nthread": 1}, train, ROUNDS, evals=evals, **options)
    return log["valid"]["rmse"]


def xgboost_fit(params, callback):
    model = xgboost.XGBRegressor(**params, n_estimators=ROUNDS, n_jobs=1, callbacks=[callback])
    return model.fit(*TRAIN, eval_set=[VALID], verbose=False).evals_result()["validation_0"]["rmse"]


def lightgbm_train(params, callback):
    train, log = lightgbm.Dataset(*TRAIN), {}
    sets, callbacks = (
        [train.create_valid(*VALID), train],
        [lightgbm.record_evaluation(log), callback],
    )
    lightgbm.train(params | QUIET, train, ROUNDS, valid_sets=sets, callbacks=callbacks)
    return log["valid_0"]["l2"]


def lightgbm_fit(params, callback):
    model = lightgbm.LGBMRegressor(**params, **QUIET, n_estimators=ROUNDS)
    return model.fit(*TRAIN, eval_set=[VALID], callbacks=[callback]).evals_result_["valid_0"]["l2"]


def lightgbm_cv(params, callback):
    options = {"nfold": 2, "stratified": False, "callbacks": [callback]}
    return lightgbm.cv(params | QUIET, lightgbm.Dataset(X, y), ROUNDS, **options)["valid l2-mean"]


def callback_for(train, *args, **options):
    module = asktell_xgboost if "xgboost" in train.__name__ else asktell_lightgbm
    return module.AskTellCallback(*args, **options)


def search():
    space = {"learning_rate": asktell.Float(1e-3, 1, log=True)}
    return asktell.RandomSearch(space, max_steps=ROUNDS, seed=0)


@pytest.mark.filterwarnings("ignore:.*eval_set")
@pytest.mark.parametrize(
    "train", [xgboost_train, xgboost_fit, lightgbm_train, lightgbm_fit, lightgbm_cv]
)
def test_rounds_are_reported_and_stopped(train):
    optimizer = search()
    for _ in range(8):
        trial = optimizer.ask()
        losses = train(trial.params, callback := callback_for(train, optimizer, trial))
        optimizer.tell(trial, callback.score, pruned=callback.stopped)
        told = optimizer.trials[trial.id]
        assert list(told.reports.values()) == pytest.approx(losses) and told.score == losses[-1]
        assert (told.state == "pruned") == (len(losses) < ROUNDS)
    assert {trial.state for trial in optimizer.trials} == {"complete", "pruned"}


@pytest.mark.parametrize("train", [xgboost_train, lightgbm_train])
def test_under_optimize_a_crash_changes_nothing(train, tmp_path):
    def run(path, crashes_at=None):
        def objective(params):
            callback = callback_for(train, optimizer, asktell.current_trial())
            train(params, callback)
            if asktell.current_trial().id == crashes_at:
                raise MemoryError
            return asktell.Result(callback.score, pruned=callback.stopped)

        optimizer = search()
        asktell.optimize(objective, optimizer, 8, checkpoint=tmp_path / path)
        return [(trial.state, trial.score, trial.reports) for trial in optimizer.trials]

    whole = run("whole.json")
    assert {state for state, *_ in whole} == {"complete", "pruned"}
    for trial_id in (0, [state for state, *_ in whole].index("pruned")):
        with pytest.raises(MemoryError):
            run(f"{trial_id}.json", crashes_at=trial_id)
        assert run(f"{trial_id}.json") == whole


@pytest.mark.parametrize("train", [xgboost_train, lightgbm_train])
def test_a_copy_of_the_optimizer_that_lacks_the_trial_is_named(train):
    with pytest.raises(ValueError, match=r"no trial 3\. A worker process"):
        callback_for(train, search(), 3)


@pytest.mark.filterwarnings("error:.*calls for an optimizer")
@pytest.mark.parametrize("library", ["xgboost", "lightgbm"])
def test_minimizing_a_gain_is_warned_of(library):
    def train(metric, direction):
        optimizer, labels = asktell.RandomSearch(search().space, direction=direction), y > 140
        if library == "xgboost":
            callbacks = [asktell_xgboost.AskTellCallback(optimizer, optimizer.ask())]
            rows, params = xgboost.DMatrix(X, labels), {"eval_metric": metric}
            xgboost.train(params, rows, 2, evals=[(rows, "all")], callbacks=callbacks)
        else:
            callbacks = [asktell_lightgbm.AskTellCallback(optimizer, optimizer.ask())]
            rows, params = lightgbm.Dataset(X, labels), {"metric": metric} | QUIET
            lightgbm.train(params, rows, 2, valid_sets=[rows], callbacks=callbacks)

    train("auc", "maximize")
    train("mape", "minimize")
    with pytest.warns(UserWarning, match="'auc' calls for an optimizer with direction='maximize'"):
        train("auc", "minimize")


@pytest.mark.parametrize("train", [xgboost_train, lightgbm_train])
@pytest.mark.parametrize("choice", [{"metric": "mape"}, {"data": "test"}])
def test_an_unknown_name_lists_the_known_ones(train, choice):
    optimizer = search()
    with pytest.raises(ValueError, match=r"there is no .* only \['"):
        train({}, callback_for(train, optimizer, optimizer.ask(), **choice))


def test_xgboost_cv_with_a_chosen_metric():
    optimizer = search()
    callback = asktell_xgboost.AskTellCallback(optimizer, optimizer.ask(), metric="mae")
    table = xgboost.cv({}, xgboost.DMatrix(X, y), 5, metrics=["mae", "rmse"], callbacks=[callback])
    assert list(optimizer.pending[0].reports.values()) == table["test-mae-mean"].tolist()


def test_xgboost_cv_can_be_stopped():
    optimizer = search()
    optimizer.add({"learning_rate": 1}, 1.0, reports={1: 2.0, 2: 1.5, ROUNDS: 1.0})
    optimizer.add({"learning_rate": 0.9}, 1.2, reports={1: 2.2, 2: 1.7, ROUNDS: 1.2})
    callback = asktell_xgboost.AskTellCallback(optimizer, optimizer.ask())
    table = xgboost.cv({}, xgboost.DMatrix(X, y), ROUNDS, callbacks=[callback])
    assert callback.stopped and len(table) == len(optimizer.pending[0].reports) < ROUNDS


def test_an_xgboost_estimator_can_be_cloned_and_pickled():
    optimizer = search()
    callback = asktell_xgboost.AskTellCallback(optimizer, optimizer.ask())
    model = clone(xgboost.XGBRegressor(n_estimators=3, callbacks=[callback]))
    losses = model.fit(*TRAIN, eval_set=[VALID], verbose=False).evals_result()["validation_0"]
    assert callback.score == losses["rmse"][-1] and b"asktell" not in pickle.dumps(model)


@pytest.mark.parametrize("train", [xgboost_train, lightgbm_train])
def test_an_interrupted_trial_trains_again_from_the_start(train):
    optimizer = search()
    optimizer.report(trial := optimizer.ask(), 1e9, step=8)
    losses = train(trial.params, callback_for(train, optimizer, trial))
    assert optimizer.pending[0].reports == {8: 1e9} | dict(list(enumerate(losses, 1))[8:])


def test_training_without_evaluation_is_refused():
    optimizer = search()
    trial = optimizer.ask()
    with pytest.raises(ValueError, match="nothing to report"):
        callbacks = [asktell_xgboost.AskTellCallback(optimizer, trial)]
        xgboost.train({}, xgboost.DMatrix(X, y), callbacks=callbacks)
    with pytest.raises(ValueError, match="nothing to report"):
        callbacks = [asktell_lightgbm.AskTellCallback(optimizer, trial)]
        lightgbm.train(QUIET, lightgbm.Dataset(X, y), callbacks=callbacks)
