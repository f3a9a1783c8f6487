"""The comparison of Tani et al. (2021), section 4.1: five methods on Rosenbrock's function.

Each run stops below 1e-3 or at the cap. Gradient descent is sequential and often runs to
the cap, which takes about a minute, so it has its own number of runs.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor

import matplotlib.pyplot as plt
import numpy as np

import asktell

SPACE = {"x": asktell.Float(-500, 500), "y": asktell.Float(-500, 500)}
PAPER_PSO = {"preset": "paper", "population": 100}
PAPER_GA = {"preset": "paper", "population": 10_000, "elite": 25, "cull": 50}
PAPER_DESCENT = {"step": 1e-5, "difference": 1e-11, "adapt_step": False}
# name: (algorithm, options, trials asked at once, what the paper reports)
METHODS = {
    "PSO, default": (asktell.PSO, {}, 16, ""),
    "PSO": (asktell.PSO, PAPER_PSO, 100, "best; about 7,000 evaluations"),
    "GA": (asktell.GA, PAPER_GA, 9975, "second; rarely stops early"),
    "Gradient descent": (asktell.GradientDescent, PAPER_DESCENT, 1, "close in half the runs"),
    "Grid": (asktell.GridSearch, {"points": 1000}, 10_000, "behind PSO and GA"),
    "Random": (asktell.RandomSearch, {}, 10_000, "behind PSO and GA"),
}


def run(name, cap, seed):
    algorithm, options, batch, _ = METHODS[name]
    optimizer = algorithm(SPACE, budget=cap, target=1e-3, seed=seed, allow_repeats=True, **options)
    while not optimizer.stop_reason:
        ids, points = optimizer.ask_array(min(batch, cap - len(optimizer.trials)))
        x, y = points.T
        optimizer.tell_array(ids, (1 - x) ** 2 + 100 * (y - x**2) ** 2)
    return optimizer.best.score, len(optimizer.trials)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--descent-runs", type=int, default=100)
    parser.add_argument("--cap", type=int, default=10**6)
    parser.add_argument("--plot", default="rosenbrock.png")
    args = parser.parse_args()
    _, ax = plt.subplots(figsize=(7, 3.5), layout="constrained")
    print("| Method | Successes | Mean evaluations | Mean best | Deviation | The paper |")
    print("| --- | --- | --- | --- | --- | --- |")
    with ProcessPoolExecutor() as pool:
        for row, name in enumerate(METHODS):
            # Every order of the grid ends with the same best point.
            runs = {"Gradient descent": args.descent_runs, "Grid": 1}.get(name, args.runs)
            best, used = np.transpose(
                list(pool.map(run, [name] * runs, [args.cap] * runs, range(runs)))
            )
            cells = f"{(best <= 1e-3).sum()} of {runs} | {used.mean():,.0f} | {best.mean():.2g}"
            print(f"| {name} | {cells} | {best.std():.2g} | {METHODS[name][3]} |", flush=True)
            ax.scatter(best, row + np.linspace(-0.3, 0.3, runs + 2)[1:-1], s=8)
    ax.axvline(1e-3, color="grey", linestyle=":")
    ax.set(xscale="log", xlabel="best value of each run")
    ax.set_yticks(range(len(METHODS)), METHODS)
    ax.invert_yaxis()
    plt.savefig(args.plot)


if __name__ == "__main__":
    main()
