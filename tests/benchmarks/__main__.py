"""Runs benchmarks, and writes each table between its markers in docs/benchmarks/."""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MPLBACKEND="Agg")

import argparse
import inspect
from pathlib import Path

from . import (
    ablation,
    answers,
    bbob,
    budgets,
    jobs,
    overhead,
    page,
    pictures,
    published,
    spaces,
    studies,
    tables,
)
from .common import versions

BENCHMARKS = {
    "versions": versions,
    "held-out": published.held_out,
    "development": published.development,
    "nmt": tables.nmt,
    "bbob": bbob.many_trials,
    "luck": answers.luck,
    "thresholds": answers.thresholds,
    "careless": spaces.careless,
    "related": spaces.related,
    "widening": spaces.widening,
    "pools": studies.pools,
    "ablation": ablation.ablation,
    "flaml": budgets.beside_flaml,
    "binning": budgets.binning,
    "racing": budgets.racing,
    "overhead": overhead.populations,
    "proposals": overhead.proposals,
    "optuna-cost": overhead.optuna_cost,
    "sharing": jobs.sharing,
    "process-steps": jobs.process_steps,
    "command-line": jobs.command_line,
    "pictures": pictures.pictures,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(BENCHMARKS)}; by default all")
    parser.add_argument(
        "--data",
        type=lambda text: Path(text).resolve(),
        help="the folder of public data that docs/benchmarks/tuning.md lists",
    )
    args = parser.parse_args()
    if unknown := set(args.names) - BENCHMARKS.keys():
        parser.error(f"there is no benchmark {unknown.pop()!r}")
    for name in args.names or BENCHMARKS:
        needs_data = "data" in inspect.signature(BENCHMARKS[name]).parameters
        if needs_data and not args.data:
            print(f"{name}: skipped, since it needs --data\n")
            continue
        result = BENCHMARKS[name](*[args.data] * needs_data)
        if result is not None:
            print(f"{name}\n{result}\n", flush=True)
            page.write(page.home_of(name), name, result)
    page.write(page.OVERVIEW, "situations", page.situations())
    page.write(page.README, "headlines", page.headlines())


if __name__ == "__main__":
    main()
