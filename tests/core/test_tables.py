"""`add_table`: layouts, files as people save them, and rows that do not fit."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import asktell
from asktell import Choice, Float, Int, Space
from asktell.earlier import files

SPACE = {
    "depth": Choice([None, 4, 8]),
    "solver": Choice(["sgd", "größe", "a, b"]),
    "momentum": Float(0, 0.99, when={"solver": "sgd"}),
    "learning_rate": Float(1e-6, 0.1, log=True),
    "trees": Int(1, 5000),
    "bias": Choice([True, False]),
    "layers": Choice([(64,), (64, 32)]),
}
HEADER = ["score", *SPACE]
ROWS = [
    [1.234, None, "sgd", 0.5, 2.5e-06, 1200, True, (64,)],
    [-0.25, 4, "größe", None, 0.1, 7, False, (64, 32)],
    [1500.5, 8, "a, b", None, 0.003, 5000, True, (64, 32)],
]
EXPECTED = [
    (row[0], {k: v for k, v in zip(SPACE, row[1:], strict=True) if v is not None or k == "depth"})
    for row in ROWS
]
X = {"x": Float(0, 5000)}


def written(separator=",", change=lambda cell: cell, header=HEADER, **options):
    file = io.StringIO()
    writer = csv.writer(file, delimiter=separator, lineterminator="\n", **options)
    writer.writerows([header, *([change(cell) for cell in row] for row in ROWS)])
    return file.getvalue()


def added(table, space=SPACE, direction="minimize", **options):
    if isinstance(table, str | bytes):
        table = io.BytesIO(table.encode() if isinstance(table, str) else table)
    search = asktell.RandomSearch(space, direction=direction)
    assert search.add_table(table, **options) == search.trials
    return search


def results(search):
    return [(trial.score, trial.params) for trial in search.trials]


def german(cell):
    if isinstance(cell, bool):
        return "WAHR" if cell else "FALSCH"
    is_number = isinstance(cell, int | float)
    return f"{cell:,}".translate(str.maketrans(".,", ",.")).upper() if is_number else cell


FORMS = {
    "plain": written(),
    **{
        name: written().encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850")
    },
    "mac": written().replace("\n", "\r").encode("mac_roman"),
    "stray byte": b"\xff \n" + written().encode(),
    "windows": written().replace("\n", "\r\n"),
    "doubled returns": written().replace("\n", "\r\r\n"),
    "tabs": written("\t"),
    "bars": written("|"),
    "all quoted": written(quoting=csv.QUOTE_ALL),
    "german": written(";", german),
    "german with commas": written(",", german),
    "named separator": "sep=;\n" + written(";"),
    "thousands": written(change=lambda c: f"{c:,}" if type(c) in (int, float) else c),
    "spaced thousands": written(";", lambda c: f"{c:_}".replace("_", "\xa0") if c == 1200 else c),
    "percent": written(change=lambda c: "50%" if c == 0.5 else c),
    "capitals": written().upper(),
    "typed headers": written(header=[f" {name.replace('_', ' ').title()}" for name in HEADER]),
    "padded": written(";", lambda cell: f" {'' if cell is None else cell} "),
    "title": "Results, by score; March\n\n,,,\n" + written(),
    "empty rows and columns": written().replace("\n", ",,\n,,,\n\n"),
    "joined": written().replace("1500.5", f"{','.join(HEADER)}\n1500.5"),
    "named blanks": written(change=lambda cell: "#N/A" if cell is None else cell),
    "whole floats": written(change=lambda cell: float(cell) if type(cell) is int else cell),
    "comments": written().replace("1500.5", "# day two, new machine\n1500.5"),
    "row names": "\n".join(
        f"{row}\t{line}" if row else line for row, line in enumerate(written("\t").splitlines())
    ),
    "minus sign": written().replace("-0.25", "\u22120.25"),
    "json lists": written(change=lambda cell: list(cell) if isinstance(cell, tuple) else cell),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_file_reads_the_same_however_it_was_saved(form):
    assert results(added(FORMS[form])) == EXPECTED


def test_every_form_of_table_reads_the_same(tmp_path):
    (tmp_path / "t.csv").write_text(written(), encoding="utf-8")
    frame = pd.read_csv(tmp_path / "t.csv")
    rows = [dict(zip(HEADER, row, strict=True)) for row in ROWS]
    for table in (
        tmp_path / "t.csv",
        frame,
        frame.convert_dtypes(),
        frame.set_index("trees"),
        rows,
    ):
        assert results(added(table)) == EXPECTED


@given(st.lists(st.floats(-1e9, 1e9), min_size=1, max_size=4), st.booleans(), st.booleans())
def test_numbers_are_read_exactly_or_called_ambiguous(scores, has_comma, is_grouped):
    cells = [f"{score:,}" if is_grouped else repr(score) for score in scores]
    cells = [cell.translate(str.maketrans(".,", ",.")) if has_comma else cell for cell in cells]
    text = "x;score\n" + "".join(f"1;{cell}\n" for cell in cells)
    try:
        search = added(text, X)
    except asktell.AskTellValueError as error:
        assert "is ambiguous" in str(error)
        search = added(text, X, decimal="," if has_comma else ".")
    assert [trial.score for trial in search.trials] == scores


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x;score\n1,234;2\n", "line 2.*'1,234' is ambiguous.*decimal="),
        ('x,score\n"1,234",2\n', "line 2.*'1,234' is ambiguous"),
        ("x;score\n0.5;1.234.567\n", "line 2.*uses both marks"),
        ("x,score\n1,2\n0,5,3\n", "line 3 has more cells.*decimal comma"),
        ("x,score\n1,2\n\nabout 3,4\n", "line 4: in column 'x', 'about 3' is not a number"),
        ("x,score,note\n1,2,\n1,024,3,\n", "line 3 has more cells.*1,024"),
        ('{"x": 1, "score": 2}\n{"x": 1, "sco', "line 2, is no whole row"),
        ("x,score\n1,2\n3", "line 3.*cut short"),
        ('x,score\n1,"2\n3,4\n', "line 2.*quote"),
        ("x,score,state\n1,2,odd\n", "line 2.*'odd'.*not a state"),
        ("x,score,stderr\n1,2,0\n1,2,-1\n", "stderr of the file, line 3"),
        ("x,loss\n1,2\n", r"name it with score=. It has \['loss'\]"),
        ("x,score,value\n1,2,3\n", "no column that is clearly the score"),
        ("x,x,score\n1,2,3\n", "2 columns named 'x'"),
        ("y,score\n1,2\n", r"no column for the parameters \['x'\]"),
        ("x,mean_test_score\n1,2\n", "this optimizer minimizes"),
        ("x,score\n1,2\nx,score,time\n3,4,5\n", "line 3 has more cells"),
        ('x,note,score\n1,"a,1\n2,b,2\n3,"c",3\n', "line 2 has a quote"),
        ("x,score,time\n1,2,\n3,4\n", "line 3 has 2 of 3 cells"),
        (" \n", "is empty"),
        ("PK\x03\x04", "is a workbook that cannot"),
    ],
)
def test_a_bad_table_is_refused_with_its_place_and_nothing_is_added(text, cause):
    search = asktell.Auto(X, seed=0)
    before = search.state_dict()
    with pytest.raises(asktell.AskTellValueError, match=cause):
        search.add_table(io.StringIO(text) if text.isprintable() else io.BytesIO(text.encode()))
    assert search.state_dict() == before


def test_a_number_that_has_one_sensible_reading_gets_it():
    search = added("n;x;score\n1.200;1 234,567;0.5\n7;0,5;1,5\n", X | {"n": Int(1, 5000)})
    assert search.trials[0].params == {"x": 1234.567, "n": 1200}


def test_a_bad_row_of_a_frame_is_named_by_its_label():
    frame = pd.DataFrame({"n": [1, "2x"], "score": [1, 2]}, index=[10, 20])
    with pytest.raises(ValueError, match=r"row 20.*'2x' is not a number"):
        added(frame, {"n": Int(1, 3)})


def test_limits_and_missing_files_are_named(monkeypatch, tmp_path):
    with pytest.raises(FileNotFoundError, match="nowhere"):
        added(tmp_path / "nowhere.csv")
    with pytest.raises(ValueError, match="at most 200000 rows"):
        added({"x": np.zeros(200_001), "score": np.zeros(200_001)}, X)
    monkeypatch.setattr(files, "MAX_BYTES", 2**20)
    with pytest.raises(ValueError, match="larger than 1 MB"):
        added("x" * (2**20 + 1), X)


def test_options_that_look_alike_are_told_apart_or_refused():
    space = {"o": Choice([None, "none", "NA", "a", "A", 1, True, "2", 2])}
    cells = ["", "None", "none", "NA", "a", "A", "1", "True"]
    search = added("o,score\n" + "".join(f"{cell},0\n" for cell in cells), space)
    assert repr([t.params["o"] for t in search.trials]) == repr([None, *space["o"].options[:7]])
    with pytest.raises(ValueError, match=r"could be any of the options \['2', 2\]"):
        added("o,score\n2,0\n", space)


def test_our_own_table_keeps_states_and_extras():
    old = asktell.RandomSearch(SPACE, direction=["minimize", "maximize"], seed=0)
    first, second, third, fourth, _ = old.ask(5)
    old.tell(first, [1.0, 2.0], stderr=[0.5, 0.25], constraints=[1.0, -1.0], cost=3.0)
    old.tell(second, [3.0, 4.0], pruned=True)
    old.fail(third)
    old.cancel(fourth)
    for table in (old.to_columns(), pd.DataFrame(old.to_columns()).to_csv()):
        assert added(table, direction=old.direction).trials == old.trials[:3]


def test_optunas_table():
    optuna = pytest.importorskip("optuna")

    def objective(trial):
        kind = trial.suggest_categorical("kind", ["a", None])
        if trial.number == 1:
            raise KeyError
        x = trial.suggest_float("x", 0, 1) if kind else 0.5
        trial.report(x, 1)
        if trial.number == 2:
            raise optuna.TrialPruned
        return x

    study = optuna.create_study(sampler=optuna.samplers.GridSampler({"kind": ["a"], "x": [0.5]}))
    study.sampler = optuna.samplers.RandomSampler(0)
    study.enqueue_trial({})
    study.enqueue_trial({"kind": "a"})
    study.optimize(objective, 9, catch=KeyError)
    study.ask()
    space = {"kind": Choice(["a", None]), "x": Float(0, 1, when={"kind": "a"})}
    ended = [t for t in study.trials if t.value is not None]
    frame = study.trials_dataframe()
    for table in (frame, frame.to_csv(), study.trials_dataframe(multi_index=True)):
        search = added(table, space)
        assert results(search) == [(trial.value, trial.params) for trial in ended]
        assert [t.state for t in search.trials] == [t.state.name.lower() for t in ended]


def test_optunas_constraints_keep_a_row_from_being_best():
    for column, cells in [
        ("constraints", ["[1.0, 0.0]", "(0.0, -1.0)"]),
        ("constraints:a", [1, 0]),
    ]:
        table = {"value_loss": [1, 2], "params_x": [1, 2], f"system_attrs_{column}": cells}
        assert added(pd.DataFrame(table).to_csv(), X).best.score == 2


def test_scikit_learns_table():
    from sklearn import datasets, model_selection, svm

    grid = [{"kernel": ["linear"], "C": [1, 10]}, {"kernel": ["rbf"], "C": [1], "gamma": [0.1]}]
    fitted = model_selection.GridSearchCV(svm.SVC(), grid).fit(*datasets.load_iris(return_X_y=True))
    table = fitted.cv_results_
    space = {"kernel": Choice(["linear", "rbf"]), "C": Float(0.1, 10)}
    space["gamma"] = Float(0.01, 1, when={"kernel": "rbf"})
    expected = list(zip(table["mean_test_score"], table["params"], strict=True))
    for form in (table, pd.DataFrame(table), pd.DataFrame(table).to_csv()):
        assert results(added(form, space, "maximize")) == expected


def test_values_that_a_column_would_blur_come_from_the_dicts():
    rows = [{"params": {"n": n}, "param_n": 1.0, "score": 0} for n in (1, 1.0)]
    assert repr([t.params["n"] for t in added(rows, {"n": Choice([1, 1.0])}).trials]) == "[1, 1.0]"
    rows = [{"config": {"x": np.float32(0.1)}, "score": 1, "status": "failed"}, {"score": None}]
    (trial,) = added(rows, {"x": Float(0, 0.1)}).trials
    assert (trial.params, trial.state) == ({"x": 0.1}, "failed")


def test_rays_table():
    table = {"loss": [0.5], "x": [9], "training_iteration": [1], "config/x": [2], "config/m/n": [3]}
    search = added(table, X | {"m/n": Int(1, 4)}, score="loss")
    assert results(search) == [(0.5, {"x": 2, "m/n": 3})]


def test_rows_outside_the_space_are_never_trials():
    space = Space({"x": Float(0, 1), "o": Choice(["a", "b"])}, require="x < 0.9")
    table = {"x": [0.5, 1.5, 0.5, 0.95], "o": ["a", "a", "c", "b"], "score": [4, 3, 2, 1]}
    with pytest.warns(UserWarning, match=r"3 of the 4 results.*row 1, x = 1\.5"):
        search = added(table, space)
    assert results(search) == [(4, {"x": 0.5, "o": "a"})] and search.best.score == 4
    with pytest.warns(UserWarning, match="param_y varies"):
        assert not added({"param_x": [1, 2], "param_y": [None, 2], "score": [1, 2]}, X).trials
