"""The benchmarks' own machinery. They themselves are too slow for the tests."""

import importlib
import re
import sys

import numpy as np
import pytest

from .benchmarks import cache, page, problems, published_runs
from .support import ROOT, python


def test_the_summaries_have_the_figures_of_the_pages():
    assert page.marked(page.README, "headlines") == page.headlines()
    assert page.marked(page.OVERVIEW, "situations") == page.situations()


@pytest.mark.parametrize(
    ("ours", "winner"),
    [("0.19 ± 0.03", "asktell"), ("0.21 ± 0.03", "a tie"), ("0.41 ± 0.03", "the peer")],
)
def test_a_lead_needs_two_standard_errors(ours, winner):
    assert page.verdict(ours, "0.30 ± 0.04") == winner  # the difference's error is 0.05


def test_only_a_training_that_ran_to_its_end_is_an_answer():
    training = published_runs.Training(None, "network", "any", "steps", budget=2)
    training.curve = lambda params: (np.full(52, params["loss"]), np.arange(1, 53) / 52)
    next(training({"loss": 0.1}))
    list(training({"loss": 0.7}))
    assert training.best[-1] == 0.7


def test_every_table_of_the_pages_has_a_benchmark():
    text = "".join(path.read_text().split("\n## Data")[0] for path in page.PAGES)
    names = python("from tests.benchmarks.__main__ import BENCHMARKS; print(*BENCHMARKS)").split()
    markers = {*re.findall(r"<!-- ([\w-]+) -->", text)} - {"end", "situations"}
    assert markers == {*names} - {"pictures"}
    assert "\n|" not in re.sub(r"(?s)<!-- [\w-]+ -->.*?<!-- end -->", "", text)


def test_every_picture_is_shown_somewhere():
    text = "".join(path.read_text() for path in [page.README, *ROOT.glob("docs/**/*.md")])
    assert {*re.findall(r"images/(\w+\.png)", text)} == {p.name for p in ROOT.glob("docs/images/*")}


@pytest.mark.parametrize("name", problems.UNCONSTRAINED)
def test_optima_are_shifted_at_random(name):
    dim, function = problems.shifted(name, seed=3)
    place = np.random.default_rng([3, dim]).uniform(0.1, 0.9, dim)
    assert function(place) == pytest.approx(0, abs=1e-4)
    assert problems.shifted(name, seed=4)[1](place) > 0.01


TASK = """
SIZE = 3
def loss(x):
    return x ** SIZE
def run(entrant, x):
    return loss(x)
def unrelated():
    return 1
"""


@pytest.mark.parametrize(
    ("old", "new", "is_kept"),
    [("return 1", "return 22", True), ("SIZE = 3", "SIZE = 44", False), ("**", "*", False)],
)
def test_a_peers_results_last_until_their_task_changes(tmp_path, monkeypatch, old, new, is_kept):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(cache, "FOLDER", tmp_path)
    monkeypatch.setattr(cache, "_OUR_CODE", ("a_task",))

    def results(source):
        (tmp_path / "a_task.py").write_text(source)
        sys.modules.pop("a_task", None)
        importlib.invalidate_caches()
        return cache.Results(importlib.import_module("a_task").run, "peer")

    results(TASK)["peer", 2] = 8
    assert (("peer", 2) in results(TASK.replace(old, new))) == is_kept


def test_a_data_file_counts_by_its_content(tmp_path):
    for name, content in zip("abc", "112", strict=True):
        (tmp_path / name).write_text(content)
    a, b, c = (cache.describe(tmp_path / name) for name in "abc")
    assert a == b != c
