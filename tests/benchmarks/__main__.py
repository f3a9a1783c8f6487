"""Runs benchmarks, and writes each table between its markers in docs/benchmarks.md."""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MPLBACKEND="Agg")

import argparse
import inspect
from pathlib import Path

from . import (
    ablation,
    adapters,
    answers,
    bbob,
    budgets,
    jobs,
    models,
    overhead,
    page,
    published,
    quality,
    sources,
    spaces,
    steps,
    studies,
    tables,
)
from .common import versions

BENCHMARKS = {
    "versions": versions,
    "published": published.published,
    "functions": quality.functions,
    "svm": tables.svm,
    "nmt": tables.nmt,
    "constrained": quality.constrained,
    "noise": quality.noise,
    "luck": answers.luck,
    "thresholds": answers.thresholds,
    "ablation": ablation.ablation,
    "careless": spaces.careless,
    "requirements": spaces.requirements,
    "related": spaces.related,
    "widening": spaces.widening,
    "bbob": bbob.strongest,
    "bbob-populations": bbob.populations,
    "rosenbrock": bbob.rosenbrock,
    "paper-rosenbrock": sources.paper_rosenbrock,
    "paper-higgs": sources.paper_higgs,
    "post": sources.post,
    "cap": bbob.cap,
    "stopping": steps.stopping,
    "costs": steps.costs,
    "reports": steps.reports,
    "predictions": studies.predictions,
    "pools": studies.pools,
    "adapters": quality.adapters,
    "eight-workers": adapters.eight_workers,
    "ask-cost": adapters.ask_cost,
    "dependent-ranges": adapters.dependent_ranges,
    "number-lists": adapters.number_lists,
    "flaml": budgets.beside_flaml,
    "setups": budgets.generated_setups,
    "binning": budgets.binning,
    "large-data": budgets.large_data,
    "racing": budgets.racing,
    "selection": models.selection,
    "boosters": models.boosters,
    "fold-stderr": models.fold_stderr,
    "workers": studies.workers,
    "overhead": overhead.populations,
    "million": overhead.million,
    "proposals": overhead.proposals,
    "front-proposals": overhead.front_proposals,
    "optuna-cost": overhead.optuna_cost,
    "sharing": jobs.sharing,
    "process-steps": jobs.process_steps,
    "command-line": jobs.command_line,
    "enkf-cost": overhead.enkf_cost,
    "pictures": sources.pictures,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(BENCHMARKS)}; by default all")
    parser.add_argument(
        "--data",
        type=lambda text: Path(text).resolve(),
        help="the folder of public data that docs/benchmarks.md lists",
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
            page.write(page.PAGE, name, result)
    page.write(page.README, "headlines", page.headlines())


if __name__ == "__main__":
    main()
