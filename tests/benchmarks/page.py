"""The marked tables of docs/benchmarks.md, and the README's, which is made from them."""

import re

from ..support import ROOT

PAGE, README = ROOT / "docs" / "benchmarks.md", ROOT / "README.md"


def _split(text, name):
    return re.split(rf"(?s)<!-- {name} -->(.*?)<!-- end -->", text)


def marked(path, name):
    return _split(path.read_text(), name)[1].strip()


def write(path, name, content):
    before, _, after = _split(path.read_text(), name)
    path.write_text(f"{before}<!-- {name} -->\n\n{content}\n\n<!-- end -->{after}")


def _figure(name, row, column, corner=""):
    """A cell, without its error. `corner` picks one of several tables by its first heading."""
    text = next(t for t in marked(PAGE, name).split("\n\n") if t.startswith(f"| {corner}"))
    header, *rows = [line[2:-2].split(" | ") for line in text.splitlines()]
    cells = next(each for each in rows if " | ".join(each).startswith(row))
    return re.split(" ±| \\(", cells[header.index(column)])[0]


def headlines():
    def regret(unit, entrant):
        return _figure("published", entrant, "At 100%", f"YAHPO Gym by {unit}")

    def by(unit, *peers):
        theirs = ", ".join(f"{label} {regret(unit, entrant)}" for label, entrant in peers)
        return f"Final regret on YAHPO Gym, by {unit}", regret(unit, "asktell.Auto"), theirs

    def svm(entrant):
        return _figure("svm", entrant, "At 30 distinct points")

    def lightgbm(search):
        return _figure("flaml", f"LightGBM | {search}", "Of the default's")

    def proposal(column):
        return _figure("proposals", "300 |", column)

    tpe = ("TPE", "optuna.TPESampler")
    rows = [
        ("Measured; lower is better", "asktell", "Peers"),
        ("---",) * 3,
        by("trials", ("Optuna's GP", "optuna.GPSampler"), tpe),
        by(
            "steps",
            *((f"TPE with {p}", f"optuna.TPESampler + {p}") for p in ("Median", "Hyperband")),
        ),
        by("seconds", ("FLAML's CFO", "flaml.CFO"), ("BlendSearch", "flaml.BlendSearch"), tpe),
        (
            "Regret on 50 SVM tables, when nobody spends a trial on a repeat",
            svm("asktell.Auto"),
            f"Optuna's GP {svm('optuna.GP')}, TPE {svm('optuna.TPE')}, "
            f"random search {svm('optuna.Random')}",
        ),
        (
            "LightGBM's loss on ten tables, as a share of its default's",
            f"{lightgbm('`time_budget=10`')} in 10 s, {lightgbm('`time_budget=2.5`')} in 2.5 s",
            f"FLAML {lightgbm('FLAML')} in 10 s",
        ),
        (
            "One Gaussian-process proposal, both with 300 results in the model",
            f"{proposal('BayesOpt, ms')} ms",
            f"Optuna's GP {proposal('GPSampler, ms')} ms",
        ),
        (
            "One ask and tell of a particle swarm",
            f"{_figure('overhead', 'PSO', 'Scalar')} µs",
            f"Nevergrad {_figure('overhead', 'PSO', 'Nevergrad')} µs",
        ),
    ]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)
