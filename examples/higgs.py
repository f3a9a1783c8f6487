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
PAPER_CUT, CUTS = 0.15, np.arange(0.05, 0.31, 0.025)  # shares of the events that are selected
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


def ams(model, events, top=PAPER_CUT):
    scores = model.predict_proba(features(events))[:, 1]
    return ams_score(events.Label, scores, sample_weight=events.Weight, top=top, totals=TOTALS)


def split(events, share, seed):
    return train_test_split(events, test_size=share, stratify=events.Label, random_state=seed)


def compare(events, args, seed):
    """For each way to choose the settings: the held-out AMS at the fixed and at the best cut."""
    known, held_out = split(events, 0.4, seed)
    halves = split(known, 0.5, seed)

    def penalized(params, cuts):
        # AMS rests on a few heavy events, so each half takes a turn as the test sample.
        pairs = [(fit(params, train), train, test) for train, test in (halves, halves[::-1])]
        for top in cuts:
            both = [(ams(m, test, top), ams(m, train, top)) for m, train, test in pairs]
            yield d_ams(*np.mean(both, axis=0), kappa=args.kappa)

    evolving = {"min_compactness": args.compactness, "preset": "paper" if args.paper else None}
    searches = {
        asktell.RandomSearch: {},
        asktell.PSO: evolving,
        asktell.GA: evolving,
        asktell.BayesOpt: {},
    }
    found = {"the paper's default": PAPER_DEFAULT, "XGBoost's default": {}}
    for algorithm, options in searches.items():
        optimizer = algorithm(SPACE, direction="maximize", budget=args.trials, seed=seed, **options)
        asktell.optimize(lambda params: next(penalized(params, [PAPER_CUT])), optimizer)
        found[algorithm.__name__] = optimizer.best.params
        if optimizer.stop_reason == "compactness":
            print(f"{algorithm.__name__} had converged after {len(optimizer.trials)} trials")
    for name, params in found.items():
        model, best_cut = fit(params, known), CUTS[np.argmax(list(penalized(params, CUTS)))]
        yield name, seed, ams(model, held_out), ams(model, held_out, best_cut)


def summary(events, args):
    rows = [row for seed in range(args.splits) for row in compare(events, args, seed)]
    results = pd.DataFrame(rows, columns=["model", "split", "AMS", "recut"])
    default = results[results.model == "the paper's default"].set_index("split").AMS
    results["gain"] = 100 * (results.AMS / results.split.map(default) - 1)
    columns = {
        "held-out AMS": ("AMS", "mean"),
        "deviation": ("AMS", "std"),
        "gain, %": ("gain", "mean"),
        "its standard error": ("gain", "sem"),
        "with the best cut": ("recut", "mean"),
    }
    return results.groupby("model", sort=False).agg(**columns).round(2)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("csv", help="the ATLAS file; see above for where to get it")
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--splits", type=int, default=5)
    parser.add_argument("--kappa", type=float, default=1.5, help="the overfitting penalty")
    parser.add_argument("--paper", action="store_true", help="the paper's own PSO and GA")
    parser.add_argument("--compactness", type=float, default=0.01, help="stop PSO and GA below it")
    args = parser.parse_args()
    try:
        events = pd.read_csv(args.csv)
    except (OSError, ValueError) as error:
        parser.error(f"cannot read {args.csv}: {error}\n{__doc__}")
    if missing := {"Label", "Weight"} - set(events):
        parser.error(f"{args.csv} has no column {missing.pop()}\n{__doc__}")
    print(summary(events, args).to_string())
    print("The paper gains 12 to 13%, with 550,000 events and 7,000 trials.")


if __name__ == "__main__":
    main()
