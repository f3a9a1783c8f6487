"""Spaces, objectives and helpers that many tests share."""

import contextlib
import importlib
import math
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from packaging.version import Version

import asktell
from asktell import Choice, Float, Int
from asktell.algorithms import REGISTRY

ROOT = Path(__file__).parents[1]
ALGORITHMS = [asktell.get_algorithm(name) for name in REGISTRY]
LEARNERS = [a for a in ALGORITHMS if a not in (asktell.RandomSearch, asktell.GridSearch)]
MODEL_BASED = (asktell.BayesOpt, asktell.Auto)
POPULATIONS = [a for a in ALGORITHMS if hasattr(a, "compactness")]
MULTI = [a for a in ALGORITHMS if a._strategy_class.several_objectives]


def each(algorithms):
    return pytest.mark.parametrize("algorithm", algorithms, ids=lambda a: a.__name__)


MIXED = {
    "rate": Float(1e-4, 1, log=True),
    "depth": Int(1, 12),
    "kind": Choice(["a", "b", "c"]),
    "drop": Float(0, 1, when={"kind": ["b", "c"]}),
    "share": Float(0, 1, step=0.05),
    "fixed": 7,
}


def mixed_loss(p):
    branch = 0.6 if p["kind"] == "a" else (p["drop"] - 0.8) ** 2 + 0.3 * (p["kind"] == "c")
    return (math.log10(p["rate"]) + 3) ** 2 / 4 + (p["depth"] - 9) ** 2 / 30 + p["share"] + branch


def box(dim, low=0.0, high=1.0):
    return {f"x{i}": Float(low, high) for i in range(dim)}


def sphere(p):
    return sum((value - 0.27) ** 2 for value in p.values())


def drive(optimizer, objective, trials, in_flight=1):
    """Run trials with some always pending; returns the params asked, in order."""
    asked = []
    for _ in range(trials):
        asked.append(optimizer.ask().params)
        while len(pending := optimizer.pending) >= in_flight:
            optimizer.tell(pending[0], objective(pending[0].params))
    return asked


def python(code, *args, **options):
    """Run code in a new process, and return what it printed."""
    command = [sys.executable, "-c", code, *map(str, args)]
    done = subprocess.run(
        command,
        cwd=options.pop("cwd", ROOT),
        capture_output=True,
        text=True,
        timeout=400,
        **options,
    )
    assert done.returncode == 0, done.stderr[-4000:]
    return done.stdout


def start(code, *args, **options):
    """Begin to run code in a new process, whose output can be read."""
    command = [sys.executable, "-c", code, *map(str, args)]
    return subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True, **options)


def has_ended(pid, patience=20):
    deadline = time.monotonic() + patience
    with contextlib.suppress(psutil.NoSuchProcess):
        while psutil.Process(pid).status() != psutil.STATUS_ZOMBIE:
            if time.monotonic() > deadline:
                return False
            time.sleep(0.02)
    return True


def chromium_command(folder, *flags):
    """A browser without a window or the network."""
    quiet = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync"
    quiet += " --disable-background-networking --disable-component-update"
    quiet += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    return ["chromium", *quiet.split(), f"--user-data-dir={folder / 'profile'}", *flags]


class Scripted:
    """Stands in for a generator and gives set values, so an update can be worked by hand."""

    def __init__(self, **draws):
        self._draws = {name: list(values) for name, values in draws.items()}

    def __getattr__(self, name):
        def draw(*args, size=None):
            shape = size if size is not None else args[-1] if args else ()
            return np.broadcast_to(self._draws[name].pop(0), shape).copy()

        return draw


def is_older(package, than):
    """Whether the installed release of a package comes before `than`, such as "1.7"."""
    return Version(importlib.import_module(package).__version__) < Version(than)
