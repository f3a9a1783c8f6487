"""A training script that knows nothing of asktell: XGBoost on the diabetes data.

asktell run space.toml --trials 30 --jobs 2 --pattern 'rmse=(\\S+)' -- \\
    python train.py --rate {rate} --depth {depth} --min-weight {min_weight} --rows {rows}
"""

import argparse

import xgboost
from sklearn.datasets import load_diabetes

parser = argparse.ArgumentParser()
parser.add_argument("--rate", type=float, default=0.3)
parser.add_argument("--depth", type=int, default=6)
parser.add_argument("--min-weight", type=float, default=1)
parser.add_argument("--rows", type=float, default=1, help="the share that each tree sees")
arguments = parser.parse_args()

X, y = load_diabetes(return_X_y=True)
training, validation = xgboost.DMatrix(X[:300], y[:300]), xgboost.DMatrix(X[300:], y[300:])
settings = {
    "eta": arguments.rate,
    "max_depth": arguments.depth,
    "min_child_weight": arguments.min_weight,
    "subsample": arguments.rows,
    "nthread": 1,
}
model = None
for step in range(1, 21):
    model = xgboost.train(settings, training, num_boost_round=10, xgb_model=model)
    error = ((model.predict(validation) - y[300:]) ** 2).mean() ** 0.5
    print(f"{10 * step} trees: rmse={error:.4f}")
