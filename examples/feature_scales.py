"""Learn a scale for each column: an SVM on Friedman 1, with 5 real columns and 15 of noise."""

import argparse

import matplotlib.pyplot as plt
from sklearn.datasets import make_friedman1
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVR

from asktell import Float
from asktell_sklearn import AskTellSearchCV, FeatureTuner

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--trials", type=int, default=200)
parser.add_argument("--plot", default="feature_scales.png")
args = parser.parse_args()

X, y = make_friedman1(1200, n_features=20, noise=1.0, random_state=0)
X, X_test, y, y_test = train_test_split(X, y, train_size=300, random_state=0)

space = {"C": Float(1, 300, log=True), "gamma": Float(0.001, 1, log=True)}
tuner = FeatureTuner(SVR(), space, n_iter=args.trials, cv=3, random_state=0).fit(X, y)
plain = make_pipeline(StandardScaler(), AskTellSearchCV(SVR(), space, n_iter=20, random_state=0))
print("kept:", ", ".join(tuner.get_feature_names_out()))
print(f"test R²: {tuner.score(X_test, y_test):.3f}")
print(f"with every column: {plain.fit(X, y).score(X_test, y_test):.3f}")

_, ax = plt.subplots(figsize=(7, 3), layout="constrained")
ax.bar(range(5), tuner.scales_[:5], label="real")
ax.bar(range(5, 20), tuner.scales_[5:], color="tab:red", label="noise")
ax.set(xlabel="column", ylabel="learned scale", xticks=range(20))
ax.legend()
plt.savefig(args.plot)
