"""The marked tables of the benchmarks' pages, and the two summaries that are made from them."""

import math
import re

from ..support import ROOT
from .common import table

OVERVIEW, README = ROOT / "docs" / "benchmarks.md", ROOT / "README.md"
PAGES = [OVERVIEW, *sorted(ROOT.glob("docs/benchmarks/*.md"))]
HELD_OUT = {
    "HPOBench by trials": "Small networks, measured (HPOBench); 60 trials",
    "YAHPO Gym by trials": "Networks and XGBoost (YAHPO Gym); 60 trials",
    "YAHPO Gym by steps": "Networks with early stopping (YAHPO Gym); the epochs of 20 trainings",
    "YAHPO Gym by seconds": "XGBoost at varying cost (YAHPO Gym); the time of 20 trainings",
}
DEVELOPMENT = {
    "FCNet by trials": "Regression networks, measured (FCNet); 60 trials",
    "NAS-Bench-201 by trials": "Architectures, measured (NAS-Bench-201); 60 trials",
    "TaskSet by trials": "Mostly useless settings, measured (TaskSet); 40 trials",
    "TaskSet by steps": "The same with early stopping; the steps of 20 trainings",
}
_PEERS = {
    "optuna.GPSampler": "Optuna's GP",
    "optuna.TPESampler": "TPE",
    "optuna.RandomSampler": "Random search",
    "optuna.TPESampler + MedianPruner": "TPE with median pruning",
    "optuna.TPESampler + HyperbandPruner": "TPE with Hyperband",
    "syne_tune.ASHACQR": "ASHA with CQR",
    "flaml.CFO": "FLAML's CFO",
    "flaml.BlendSearch": "FLAML's BlendSearch",
}


def _split(text, name):
    return re.split(rf"(?s)<!-- {name} -->(.*?)<!-- end -->", text)


def marked(path, name):
    return _split(path.read_text(), name)[1].strip()


def write(path, name, content):
    before, _, after = _split(path.read_text(), name)
    path.write_text(f"{before}<!-- {name} -->\n\n{content}\n\n<!-- end -->{after}")


def home_of(name):
    return next(path for path in PAGES if f"<!-- {name} -->" in path.read_text())


def _cells(name, corner=""):
    """A table's cells by row and column. `corner` picks one of several by its first heading."""
    text = next(t for t in marked(home_of(name), name).split("\n\n") if t.startswith(f"| {corner}"))
    header, _, *rows = [line[2:-2].split(" | ") for line in text.splitlines()]
    return {row[0]: dict(zip(header, row, strict=True)) for row in rows}


def _mean_and_error(cell):
    return tuple(map(float, cell.split(" ± ")))


def verdict(ours, theirs):
    """Lower is better, and a difference within two standard errors is a tie."""
    (our_mean, our_error), (their_mean, their_error) = map(_mean_and_error, (ours, theirs))
    if abs(our_mean - their_mean) <= 2 * math.hypot(our_error, their_error):
        return "a tie"
    return "asktell" if our_mean < their_mean else "the peer"


def _comparisons(name, situations):
    for suite, situation in situations.items():
        finals = {entrant: row["At 100%"] for entrant, row in _cells(name, suite).items()}
        peer = min(filter(_PEERS.get, finals), key=lambda each: _mean_and_error(finals[each]))
        ours, theirs = finals["asktell.Auto"], finals[peer]
        yield [situation, ours, f"{theirs}, {_PEERS[peer]}", verdict(ours, theirs)]


def situations():
    columns = ["`Auto`", "The best peer", "Winner"]
    held_out = table(["Held-out tasks", *columns], _comparisons("held-out", HELD_OUT))
    others = table(
        ["Tasks that helped to choose defaults", *columns], _comparisons("development", DEVELOPMENT)
    )
    return f"{held_out}\n\n{others}"


def headlines():
    """Only leads beyond the error, on the held-out tasks; and the overhead."""
    leads = [row[:3] for row in _comparisons("held-out", HELD_OUT) if row[3] == "asktell"]
    proposal, swarm = _cells("proposals")["300"], _cells("overhead")["PSO"]
    times = [
        [
            "One Gaussian-process proposal, with 300 results in the model",
            f"{proposal['BayesOpt, ms']} ms",
            f"{proposal['GPSampler, ms']} ms, Optuna's GP",
        ],
        [
            "One ask and tell of a particle swarm",
            f"{swarm['Scalar']} µs",
            f"{swarm['Nevergrad'].split()[0]} µs, Nevergrad",
        ],
    ]
    regrets = table(["Final regret; lower is better", "asktell", "The best peer"], leads)
    return f"{regrets}\n\n{table(['Overhead', 'asktell', 'A peer'], times)}"
