import math

import numpy as np
import pytest
from matplotlib import pyplot

import asktell
from asktell import Choice, Float, plot

from ..support import box, sphere

SPACE = {
    r"$\bad{$": Float(1e-3, 1, log=True),
    "_kind": Choice(["$a^^$", None, 3]),
    "x": Float(0, 1, when={"_kind": 3}),
}
RATE = r"$\bad{$"


def objective(p):
    return math.nan if p[RATE] > 0.3 else (math.log10(p[RATE]) + 2) ** 2 + p.get("x", 1)


@pytest.fixture(scope="module")
def swarm():
    return asktell.optimize(objective, asktell.PSO(SPACE, population=10, seed=0), 60)


@pytest.fixture(autouse=True)
def rendered():
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).canvas.draw()  # this is where a stray formula would raise
    pyplot.close("all")


def test_best_so_far():
    runs = [asktell.RandomSearch(box(1), direction="maximize") for _ in range(3)]
    for run, scores in zip(runs, [(1, math.nan, 5), (2, 4, 3), (3, 6)], strict=True):
        for score in scores:
            run.tell(run.ask(), score)
    ax = pyplot.subplots()[1]
    assert plot.best_so_far({"_$a^^$": runs}, ax) is ax
    assert ax.lines[0].get_ydata().tolist() == [2, 4, 5] and len(ax.collections) == 1
    assert ax.get_legend().texts[0].get_text().endswith(r"_\$a^^\$")
    assert plot.best_so_far(runs[0]).lines[0].get_ydata().tolist() == [1, 1, 5]


def test_best_so_far_against_cost():
    runs = [asktell.RandomSearch(box(1)) for _ in range(2)]
    with pytest.raises(ValueError, match="no trial was told a cost"):
        plot.best_so_far(runs, against="cost")
    for run, told in zip(runs, [[(8, 1), (4, 3)], [(6, 2), (math.nan, 1), (2, 2)]], strict=True):
        for score, cost in told:
            run.tell(run.ask(), score, cost=cost)
    line = plot.best_so_far(runs, against="cost").lines[0]
    assert line.get_xdata().tolist() == [1, 2, 3, 4, 5]
    assert line.get_ydata() == pytest.approx([math.nan, 7, 7, 5, 3], nan_ok=True)


def test_curves():
    optimizer = asktell.RandomSearch(box(1))
    with pytest.raises(ValueError, match="no trial has called report"):
        plot.curves(optimizer)
    optimizer.tell(optimizer.ask(), 1.0, reports={1: 3, 5: 1})
    optimizer.tell(optimizer.ask(), 4.0, reports={1: 4}, pruned=True)
    optimizer.tell(optimizer.ask(), math.nan, reports={1: 3, 2: 1e9, 3: math.nan})
    ax = plot.curves(optimizer)
    assert [label.get_text() for label in ax.get_legend().texts] == ["best", "failed", "pruned"]
    assert ax.lines[-1].get_xydata().tolist() == [[1, 3], [5, 1]]
    assert ax.get_ylim() == pytest.approx((0.85, 4))


def test_scores(swarm):
    rate, kind, x = plot.scores(swarm)
    assert rate.get_xscale() == "log" and x.get_xscale() == "linear"
    assert [label.get_text() for label in kind.get_xticklabels()] == [r"\$a^^\$", "None", "3"]
    failed = [t.params[RATE] for t in swarm.trials if t.state == "failed"]
    assert failed and rate.lines[0].get_xdata().tolist() == failed
    assert plot.scores(swarm, params="x").get_xlabel() == "x"
    with pytest.raises(ValueError, match="parameters"):
        plot.scores(swarm, params="y")


def test_model_plots(swarm):
    line = plot.model(swarm).lines[0]
    assert line.get_xdata()[line.get_ydata().argmin()] == pytest.approx(0.01, rel=0.3)
    assert len(plot.model(swarm, param="_kind").lines[0].get_xdata()) == 3
    assert plot.surface(swarm).collections[0].get_array().shape == (3, 50)
    assert plot.surface(swarm, params=["x", RATE]).get_yscale() == "log"
    ax = plot.importances(swarm)
    assert sum(bar.get_width() for bar in ax.patches) == pytest.approx(1)


def test_population_plots(swarm):
    assert len(plot.paths(swarm, params=[RATE, "x"]).lines) == 11
    assert (
        len(plot.trace(swarm, param="_kind").lines[0].get_xdata())
        == len(plot.trace(swarm).lines[0].get_xdata())
        > 0
    )
    plain = asktell.optimize(sphere, asktell.PSO(box(2, 0.1, 1), population=10, seed=0), 50)
    assert plot.compactness(plain).lines[0].get_ydata()[-1] == pytest.approx(plain.compactness)


def test_the_stability_plot_shows_where_the_random_swarm_settles():
    ax = plot.stability(asktell.PSO(box(2)))
    assert ax.lines[0].get_xydata().tolist() == [[3.2, 0.6], [3.2, 0.5]]
    labels = [each.get_text() for each in ax.get_legend().get_texts()]
    corners, regions = ax.collections[0].get_coordinates(), ax.collections[0].get_array()

    def region_at(acceleration, inertia):
        row, column = (
            corners[:, 0, 1].searchsorted(inertia),
            corners[0, :, 0].searchsorted(acceleration),
        )
        return labels[regions[row - 1, column - 1]]

    # At an inertia of 0.6, Poli's bound is 24 * 0.64 / 4 = 3.84.
    assert region_at(3.2, 0.6) == region_at(3.7, 0.6) == "oscillating"
    assert region_at(3.95, 0.6) == "never settles"


def test_pareto_front():
    optimizer = asktell.RandomSearch(box(1), direction=["minimize", "maximize"])
    for score, constraint in [((1, 1), 0), ((2, 3), 0), ((3, 2), 0), ((0, 9), 1)]:
        optimizer.tell(optimizer.ask(), score, constraints=[constraint])
    groups = [
        np.asarray(c.get_offsets()).tolist() for c in plot.pareto_front(optimizer).collections
    ]
    assert groups == [[[0, 9]], [[3, 2]], [[1, 1], [2, 3]]]


def with_scores(scores, direction, **options):
    run = asktell.RandomSearch(box(1), direction=direction, seed=0, **options)
    for score in scores:
        run.tell(run.ask(), score, cost=2)
    return run


def test_hypervolume():
    scores, both = [(2, -2), (1, -3), (3, -3), (1, -1)], ["minimize", "maximize"]
    (line,) = plot.hypervolume(with_scores(scores, both), reference=[4, -4]).lines
    assert line.get_ydata().tolist() == [4, 5, 5, 9]
    (line,) = plot.hypervolume(with_scores(scores, both, thresholds=[4, -4]), against="cost").lines
    assert (line.get_xdata().tolist(), line.get_ydata().tolist()) == ([2, 4, 6, 8], [4, 5, 5, 9])
    (line,) = plot.hypervolume(with_scores(scores[:2], both)).lines  # up to (2.1, -3.1)
    assert line.get_ydata() == pytest.approx([0.11, 0.21])
    for runs, message in [
        (with_scores([1], "minimize"), "needs several objectives"),
        (with_scores([], both), "no front yet"),
        ([with_scores([], both), with_scores([], both[::-1])], "the same directions"),
    ]:
        with pytest.raises(asktell.AskTellValueError, match=message):
            plot.hypervolume(runs)


def test_a_third_objective_is_the_colour():
    run = with_scores([(1, 2, 3), (2, 1, 4), (3, 3, 5)], ["minimize"] * 3)
    front = plot.pareto_front(run).collections[-1]
    assert (front.get_offsets().tolist(), front.get_array().tolist()) == ([[1, 2], [2, 1]], [3, 4])


def test_more_objectives_are_parallel_axes():
    scores = [(1, 4, 1, 7), (2, 1, 1000, 7), (3, 0, 10, 8)]
    run = with_scores(scores, ["minimize", "minimize", "maximize", "maximize"])
    heights = [path.vertices[:, 1] for path in plot.pareto_front(run).collections[0].get_paths()]
    expected = [[0, 1, 1, 1], [0.5, 0.25, 0, 1], [1, 0, 2 / 3, 0]]  # the third on a log scale
    assert np.array(heights) == pytest.approx(np.array(expected))
    assert not plot.pareto_front(with_scores([], ["minimize"] * 4)).collections[0].get_paths()
