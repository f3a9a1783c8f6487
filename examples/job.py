"""The job that the three xgboost_*.py examples share: XGBoost on the diabetes data."""

from sklearn.datasets import load_diabetes
from sklearn.metrics import root_mean_squared_error
from sklearn.model_selection import cross_val_score, train_test_split
from xgboost import XGBRegressor

X, X_test, y, y_test = train_test_split(*load_diabetes(return_X_y=True), random_state=0)


def cross_validated_error(params):
    model = XGBRegressor(n_jobs=1, **params)
    return -cross_val_score(model, X, y, cv=3, scoring="neg_root_mean_squared_error").mean()


def show(best_params):
    """Compare with the defaults, on rows that the search never saw."""
    print("best parameters:", best_params)
    for name, params in (("default", {}), ("tuned", best_params)):
        predictions = XGBRegressor(n_jobs=1, **params).fit(X, y).predict(X_test)
        print(f"{name} test RMSE: {root_mean_squared_error(y_test, predictions):.2f}")
