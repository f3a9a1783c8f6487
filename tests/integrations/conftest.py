"""A clock for the scikit-learn tests that moves only with the work done, on any machine alike."""

import math

import pytest

SECONDS_A_ROUND, SECONDS_A_ROW, SECONDS_A_SCORE = 1e-3, 5e-7, 0.02


class Clock:
    def __init__(self):
        self.time, self.slowness = 0.0, 1

    def spend(self, seconds):
        self.time += seconds * self.slowness

    def now(self):
        self.spend(1e-6)
        return self.time

    def charging(self, method, seconds):
        def charged(*args, **options):
            self.spend(seconds(*args))
            return method(*args, **options)

        return charged


@pytest.fixture
def clock(monkeypatch):
    """It also keeps all fits in this process, where their work can be counted."""
    import lightgbm
    import xgboost

    from asktell_sklearn._dropin.folds import CrossValidation

    clock = Clock()
    costs = {
        (lightgbm.Booster, "update"): lambda booster, *_: (
            SECONDS_A_ROUND + SECONDS_A_ROW * booster.train_set.num_data()
        ),
        (xgboost.Booster, "update"): lambda booster, rows, *_: (
            SECONDS_A_ROUND + SECONDS_A_ROW * rows.num_row()
        ),
        (CrossValidation, "_assess"): lambda *_: SECONDS_A_SCORE,
    }
    for (kind, name), seconds in costs.items():
        monkeypatch.setattr(kind, name, clock.charging(getattr(kind, name), seconds))
    monkeypatch.setattr("asktell_sklearn._common.clock.now", clock.now)
    monkeypatch.setattr("asktell_sklearn._budget.evaluator._WORTH_A_PROCESS", math.inf)
    return clock
