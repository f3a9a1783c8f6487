"""`add_table` on other tools' exports. Ray's and MLflow's are made where those run."""

import io
import json
import tracemalloc

import openpyxl
import optuna
import pandas as pd
import pytest
from scipy.stats import loguniform
from sklearn import datasets, ensemble, model_selection, tree
from sklearn.experimental import enable_halving_search_cv  # noqa: F401

import asktell
from asktell import Choice, Float, Int

from .test_tables import EXPECTED, HEADER, ROWS, SPACE, X, added, results


def forms_of(frame, folder):
    """The frame, and each kind of file that pandas makes of it."""
    frame.to_csv(folder / "a.csv")
    frame.to_excel(folder / "a.xlsx")
    yield from (frame, folder / "a.csv", folder / "a.xlsx")
    if frame.columns.nlevels == 1:
        options = {"orient": "records", "double_precision": 15, "date_format": "iso"}
        frame.to_json(folder / "a.jsonl", lines=True, default_handler=str, **options)
        frame.to_json(folder / "a.json", default_handler=str, **options)
        yield from (folder / "a.jsonl", folder / "a.json")


@pytest.mark.parametrize("multi_index", [False, True])
def test_optunas_exports(multi_index, tmp_path):
    optuna = pytest.importorskip("optuna")

    def objective(trial):
        x, n = trial.suggest_float("x", 0, 1), trial.suggest_int("n", 1, 9)
        trial.report(-n, 1)
        trial.set_user_attr("x", "no parameter")
        if trial.number % 3 == 1:
            raise optuna.TrialPruned if trial.number % 2 else KeyError
        return x + n

    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(0))
    study.optimize(objective, 12, catch=KeyError)
    for table in forms_of(study.trials_dataframe(multi_index=multi_index), tmp_path):
        search = asktell.RandomSearch({"x": Float(0, 1), "n": Int(1, 9)})
        assert "(8 complete, 2 stopped, 2 failed)" in search.add_table(table).summary
        assert search.best.params == pytest.approx(study.best_params)
        asktell.Auto(search.space, related=[table])


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("kind", ["Grid", "Randomized", "HalvingGrid", "HalvingRandom", "trees"])
def test_scikit_learns_searches(kind, tmp_path):
    grid, options = {"max_depth": [1, 2, 4, None], "ccp_alpha": [1e-3, 0.02, 0.1]}, {"cv": 3}
    estimator = tree.DecisionTreeClassifier(random_state=0)
    if "Random" in kind:
        grid["ccp_alpha"] = loguniform(1e-3, 0.1)
    if kind == "trees":  # the resource is a parameter, which then varies in the table
        kind, estimator = "HalvingGrid", ensemble.RandomForestClassifier(random_state=0)
        options |= {"resource": "n_estimators", "max_resources": 9}
    options |= {} if kind == "Grid" else {"random_state": 0}
    fitted = getattr(model_selection, f"{kind}SearchCV")(estimator, grid, **options)
    fitted.fit(*datasets.load_breast_cancer(return_X_y=True))
    space = {"max_depth": Choice([1, 2, 4, None]), "ccp_alpha": Float(1e-3, 0.1)}
    for table in (fitted.cv_results_, *forms_of(pd.DataFrame(fitted.cv_results_), tmp_path)):
        best = added(table, space, "maximize").best
        assert best.score == pytest.approx(fitted.best_score_)
        assert best.params == pytest.approx({name: fitted.best_params_[name] for name in space})


def test_the_three_columns_of_wandbs_api(tmp_path):
    frame = pd.DataFrame(
        {
            "summary": [{"acc": 0.9, "_wandb": {"runtime": 3}}, {"acc": float("nan")}, {}],
            "config": [{"optim": {"lr": lr}, "seed": n} for n, lr in enumerate([0.1, 0.2, 0.3])],
            "name": ["calm-1", "warm-2", "dry-3"],
        }
    )
    for table in forms_of(frame, tmp_path):
        for name in ("optim.lr", "lr"):
            with pytest.warns(UserWarning, match=r"make no difference: \['config/seed'\]"):
                search = added(table, {name: Float(0, 1)}, score="acc")
            assert results(search) == [(0.9, {name: 0.1}), (None, {name: 0.2}), (None, {name: 0.3})]


def test_only_finished_runs_are_complete_and_odd_rows_cost_only_themselves():
    text = "x,Status,score\n1,FINISHED,5\n2,KILLED,1\n3,FAILED,oops\n4,odd,1\n,FINISHED,1\n"
    text += "auto,FINISHED,1\n6,FINISHED,diverged\n2.5,FINISHED,1\n"
    search = asktell.RandomSearch({"x": Int(0, 9)})
    with pytest.warns(UserWarning, match=r"\['odd'\].*no parameters.*line 6.*x = 'auto'"):
        summary = search.add_table(io.StringIO(text)).summary
    assert results(search) == [(5, {"x": 1}), (None, {"x": 3}), (None, {"x": 6})]
    assert summary == (
        "the file, scored by 'score': 3 rows added (1 complete, 0 stopped, 2 failed), 2 outside "
        "the space, 3 skipped."
    )


@pytest.mark.parametrize(
    ("name", "cells", "is_label"),
    [
        ("seed", [1, 1, 2], True),
        ("model/random_state", [4, 5, 6], True),
        ("output_dir", ["a", "b", "c"], True),
        ("save_to", ["runs/a", "runs/b", "runs/c"], True),
        ("run", [1, 2, 3], True),
        ("dropout", [0.1, 0.2, 1e-05], False),
        ("width", [10000000, 20000000, 30000000], False),
        ("solver", ["sgd", "adam", "lion"], False),
        ("model", ["google/t5-small", "google/t5-base", "google/t5-large"], False),
    ],
)
def test_a_column_that_only_labels_the_runs_is_passed_over(name, cells, is_label):
    with pytest.warns(UserWarning, match=f"config/{name}"):
        search = added({"config/x": [1, 2, 3], f"config/{name}": cells, "score": [3, 2, 1]}, X)
    assert len(search.trials) == 3 * is_label


def test_parameters_under_two_groups_are_refused():
    with pytest.raises(ValueError, match=r"under each of \['config/a/', 'config/b/'\]"):
        added({"config/a/x": [1], "config/b/x": [2], "score": [1]}, X)


def test_a_workbook_with_a_title_and_other_sheets(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    for row in (["Results"], [], HEADER, *([*row[:-1], str(row[-1])] for row in ROWS)):
        (sheet := book["runs"] if "runs" in book else book.create_sheet("runs")).append(row)
    book.save(path := tmp_path / "a.xlsx")
    assert results(added(path, SPACE)) == EXPECTED
    book.copy_worksheet(sheet), book.save(path)
    with pytest.raises(ValueError, match="both have results"):
        added(path, SPACE)


@pytest.mark.parametrize(
    ("row", "count"),
    [
        ("1,1\n", 10**7),
        ("1,1\n", 10**6),
        ("11," * 2 * 10**7, 1),
        (json.dumps({"x": 1}) + "\n", 10**6),
    ],
    ids=["ten million rows", "a million", "one wide row", "JSON lines"],
)
def test_a_file_past_the_limits_is_refused_before_it_is_parsed(row, count):
    content = ("x,score\n" * (row[0] != "{") + row * count).encode()
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="which is the limit"):
            added(content, X)
        assert tracemalloc.get_traced_memory()[1] < 200 * 2**20
    finally:
        tracemalloc.stop()


def test_merged_cells_and_formulas(tmp_path):
    frame = pd.DataFrame({"d": [3, 3, 5, 5], "x": [1, 2, 1, 2], "score": [5, 1, 4, 3]})
    frame.set_index(["d", "x"]).to_excel(path := tmp_path / "a.xlsx")
    space = {"d": Choice([None, 3, 5]), "x": Int(1, 2)}
    assert [trial.params["d"] for trial in added(path, space).trials] == [3, 3, 5, 5]
    book = openpyxl.load_workbook(path)
    book.active["C2"] = "=1+1"
    book.save(path)
    with pytest.warns(UserWarning, match="formulas without a stored value"):
        added(path, space)


def test_the_summary_names_plain_columns_that_are_not_read():
    table = {"x": [1, 2], "batch": [8, 16], "epochs": [5, 5], "score": [1, 2]}
    assert asktell.RandomSearch(X).add_table(table).summary.endswith("no settings: ['batch'].")


def test_an_optuna_study_is_no_table():
    with pytest.raises(TypeError, match=r"give study\.trials_dataframe\(\)"):
        asktell.Auto({"x": asktell.Float(0, 1)}).add_table(optuna.create_study())
