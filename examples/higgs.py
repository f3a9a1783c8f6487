"""XGBoost on the ATLAS Higgs challenge, tuned for d-AMS (Tani et al. 2021, section 4.2).

Get atlas-higgs-challenge-2014-v2.csv.gz from CERN Open Data: https://opendata.cern.ch/record/328
"""

import argparse

import numpy as np
import pandas as pd
from sklearn.model_selection import train_test_split
from xgboost import XGBClassifier

import asktell
from asktell_sklearn import ams_score, d_ams

TOTALS = (691.9886, 410999.847)  # the signal and background weight of the full sample
PAPER_DEFAULT = {"n_estimators": 10, "learning_rate": 0.3, "max_depth": 6}
SPACE = {
    "n_estimators": asktell.Int(1, 500),
    "learning_rate": asktell.Float(np.exp(-5), 1, log=True),
    "max_depth": asktell.Int(1, 10),
    "gamma": asktell.Float(0, 5),
    "min_child_weight": asktell.Float(0, 500),
    "subsample": asktell.Float(0.8, 1),
    "colsample_bytree": asktell.Float(0.3, 1),
}


def features(events):
    return events.filter(regex="^(DER|PRI)_").to_numpy()  # the weights would give the label away


def fit(params, events):
    # Within a class, the physical weights; between the classes, a balance.
    weights = events.Weight / events.groupby("Label").Weight.transform("sum") * len(events) / 2
    model = XGBClassifier(missing=-999.0, max_bin=64, **params)
    return model.fit(features(events), events.Label == "s", sample_weight=weights)


def ams(model, events):
    scores = model.predict_proba(features(events))[:, 1]
    return ams_score(events.Label, scores, sample_weight=events.Weight, totals=TOTALS)


def split(events, share, seed):
    return train_test_split(events, test_size=share, stratify=events.Label, random_state=seed)


def compare(events, trials, kappa, seed):
    known, held_out = split(events, 0.4, seed)
    halves = split(known, 0.5, seed)

    def objective(params):
        # AMS rests on a few heavy events, so each half takes a turn as the test sample.
        pairs = [(fit(params, train), train, test) for train, test in (halves, halves[::-1])]
        test, train = np.mean([(ams(m, test), ams(m, train)) for m, train, test in pairs], axis=0)
        return d_ams(test, train, kappa=kappa)

    found = {"the paper's default": PAPER_DEFAULT, "XGBoost's default": {}}
    for algorithm in (asktell.PSO, asktell.GA, asktell.BayesOpt):
        optimizer = algorithm(SPACE, direction="maximize", budget=trials, seed=seed)
        found[algorithm.__name__] = asktell.optimize(objective, optimizer).best.params
    return {name: ams(fit(params, known), held_out) for name, params in found.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("csv", help="the ATLAS file; see above for where to get it")
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--splits", type=int, default=5)
    parser.add_argument("--kappa", type=float, default=1.5, help="the overfitting penalty")
    args = parser.parse_args()
    try:
        events = pd.read_csv(args.csv)
    except (OSError, ValueError) as error:
        parser.error(f"cannot read {args.csv}: {error}\n{__doc__}")
    if missing := {"Label", "Weight"} - set(events):
        parser.error(f"{args.csv} has no column {missing.pop()}\n{__doc__}")
    results = pd.DataFrame(
        [compare(events, args.trials, args.kappa, seed) for seed in range(args.splits)]
    )
    gains = 100 * (results.div(results["the paper's default"], axis=0) - 1)
    summary = {"held-out AMS": results.mean(), "deviation": results.std(), "gain, %": gains.mean()}
    print(pd.DataFrame(summary | {"its standard error": gains.sem()}).round(2))
    print("The paper gains 12 to 13%, with 550,000 events and 7,000 trials.")


if __name__ == "__main__":
    main()
