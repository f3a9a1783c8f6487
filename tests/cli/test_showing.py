"""`show` and `report`."""

import csv
import io
import re
import sys
from html.parser import HTMLParser
from pathlib import Path

import pytest

import asktell

NAME = "<script>alert(1)</script>\x1b[2J$x$"
TEXTS = ["=SUM(A1)", " @cmd", "-2+3", '"><img src=x onerror=alert(1)>', "a\r\nb\u202e", "日本"]
SPACE = {
    "x": asktell.Float(-1, 0),
    NAME: asktell.Choice(TEXTS),
    "n": asktell.Int(1, 12, when={NAME: TEXTS[:3]}),
}


@pytest.fixture
def search(cli):
    optimizer = asktell.RandomSearch(SPACE, seed=0)
    asktell.optimize(lambda p: p["x"] * 100, optimizer, 60)
    optimizer.fail(optimizer.ask())
    optimizer.tell(optimizer.ask(), float("inf"))
    optimizer.save("run.json")
    return optimizer


def test_show_has_the_best_the_advice_and_a_table(cli, search):
    shown = cli("show", "--top", 60).out
    assert "60 complete, 2 failed" in shown and f"x = {search.best.params['x']}" in shown
    assert search.advice() and shown.count("Advice: ") == len(search.advice())
    ids = [int(each) for each in re.findall(r"^(\d+) +complete", shown, re.MULTILINE)]
    assert ids == sorted(range(60), key=lambda i: search.trials[i].score)
    assert shown.replace("\n", "").isprintable() and r"a\r\nb\u202e" in shown


def test_the_csv_has_no_formula_and_is_read_back(cli, search):
    assert cli("show", "--csv", "trials.csv").code == 0
    assert Path("trials.csv").read_bytes().decode() == cli("show", "--csv").out
    rows = list(csv.DictReader(io.StringIO(cli("show", "--csv").out, newline="")))
    expected = {"'=SUM(A1)", "' @cmd", "'-2+3", *TEXTS[3:]}
    assert {row[f"param_{NAME}"] for row in rows} == expected
    assert [float(row["param_x"]) for row in rows] == [t.params["x"] for t in search.trials]
    assert [row["param_n"] for row in rows] == [str(t.params.get("n", "")) for t in search.trials]
    again = asktell.RandomSearch(SPACE).add_table("trials.csv")
    assert [(t.params, t.score) for t in again[:60]] == [
        (t.params, t.score) for t in search.trials[:60]
    ]


def test_the_json_is_strict(cli, search):
    shown = cli("show", "--json")
    assert [each["params"] for each in shown.json["trials"]] == [t.params for t in search.trials]
    assert shown.json["best"]["id"] == search.best.id and "Infinity" not in shown.out


def test_no_export_replaces_the_checkpoint(cli, search):
    assert cli("show", "--json", "run.json").code == cli("report", "-o", "./run.json").code == 1
    search.save("other.json")
    assert "--state other.json?" in cli("show", "--json", "other.json").err
    assert asktell.load("run.json").trials == asktell.load("other.json").trials == search.trials


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.texts.append(data)


def test_the_page_holds_its_plots_and_keeps_text_as_text(cli, search):
    assert cli("report").code == 0
    page = Page(Path("report.html").read_text("utf-8"))
    names = [tag for tag, _ in page.tags]
    assert (names.count("script"), names.count("tr"), names.count("img")) == (3, 63, 0)
    assert TEXTS[3] in page.texts and not any({"href", "src"} & {*each} for _, each in page.tags)
    assert f"{search.best.params['x']:.6g}" in page.texts


@pytest.mark.parametrize("trials", [0, 1, 8])
@pytest.mark.parametrize("direction", ["maximize", ["maximize"], ["minimize", "maximize"]])
def test_searches_that_have_little_to_show(cli, trials, direction):
    optimizer = asktell.RandomSearch(SPACE, direction=direction, seed=0)
    count = len(direction) if isinstance(direction, list) else 1
    asktell.optimize(lambda p: [1.0] * count, optimizer, trials).save("run.json")
    commands = (["show"], ["show", "--csv"], ["show", "--json"], ["report"])
    assert [cli(*words).code for words in commands] == [0] * 4


def test_without_plotly_the_page_says_so(cli, search, monkeypatch):
    monkeypatch.setitem(sys.modules, "plotly.offline", None)
    assert "asktell[plot]" in cli("report").err and "<table>" in Path("report.html").read_text()
