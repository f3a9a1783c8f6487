"""What early stopping promises, over generated curves, in the core, Optuna and Ray."""

import itertools
import math
import random
from dataclasses import dataclass, replace
from types import SimpleNamespace

import optuna
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from ray import tune

import asktell
from asktell_optuna import AskTellPruner, AskTellSampler
from asktell_ray import AskTellScheduler, AskTellSearcher

TRIALS = 16
# The loss of a point `x`, at the share `t` of its training.
SHAPES = {
    "falling": lambda x, t: x + 0.1 / t,
    "by decades": lambda x, t: 10 ** (-8 * t * (1 - x)),
    "flat": lambda x, t: x,
    "ties": lambda x, t: round(x + 0.1 / t, 0),
    "overfitting": lambda x, t: x + 0.1 / t + 3 * (1 - x) * t * t,
    "slow starters": lambda x, t: x + 3 * math.exp(-t * 30**x),
    "schedule": lambda x, t: x + (1 - x) * (1 + math.cos(math.pi * t)),
    "noisy": lambda x, t: x + 0.1 / t + random.Random(t).gauss(0, 0.2) * math.sin(99 * x),
}
IN_ORDER = ["falling", "by decades", "flat"]  # a lower `x` is better at every step
ODD = {"spike": lambda loss: loss + 50, "blip": lambda loss: loss + 0.2, "NaN": lambda _: math.nan}


@dataclass(frozen=True)
class Scenario:
    shape: str
    epochs: tuple[int, int]  # the least and the most
    is_declared: bool
    first_step: int
    spacing: int
    scale: float  # below 0 to maximize
    offset: float
    workers: int
    seed: int
    budget: int | None = None

    def step(self, epoch):
        return self.first_step + self.spacing * (epoch - 1)

    @property
    def max_steps(self):
        if not self.is_declared:
            return None
        # A loop that counts from 0 gives its number of steps, and so stops one short of it.
        before = self.first_step and self.first_step - self.spacing
        if self.epochs[0] == self.epochs[1]:
            return before + self.spacing * self.epochs[0]
        return f"{before} + {self.spacing} * epochs"

    def losses(self, params):
        count = params["epochs"]
        return [SHAPES[self.shape](params["x"], epoch / count) for epoch in range(1, count + 1)]


def scenarios(shapes=tuple(SHAPES), epochs=((3, 3), (10, 10), (40, 40), (2, 12), (8, 40))):
    counts = st.sampled_from([(1, 1), (0, 1), (0, 50), (100, 100), (10_100, 100), (7, 3)])
    return counts.flatmap(
        lambda count: st.builds(
            Scenario,
            shape=st.sampled_from(shapes),
            epochs=st.sampled_from(epochs),
            is_declared=st.booleans(),
            first_step=st.just(count[0]),
            spacing=st.just(count[1]),
            scale=st.sampled_from([1, -1, 1e-6, -1e6]),
            offset=st.sampled_from([0, -3, 100]),
            workers=st.sampled_from([1, 2, 6]),
            seed=st.integers(0, 999),
        )
    )


class Core:
    def __init__(self, scenario):
        self.scenario = scenario
        self.optimizer = asktell.RandomSearch(
            {"x": asktell.Float(0, 1), "epochs": asktell.Int(*scenario.epochs)},
            direction="minimize" if scenario.scale > 0 else "maximize",
            max_steps=scenario.max_steps,
            budget=scenario.budget,
            seed=scenario.seed,
        )

    def ask(self):
        trial = self.optimizer.ask()
        return trial, trial.params

    def advises_stop(self, trial, score, step, is_last):
        self.optimizer.report(trial, score, step=step)
        return self.optimizer.should_stop(trial)

    def tell(self, trial, score, step, is_stopped):
        self.optimizer.tell(trial, score, pruned=is_stopped)

    def states(self):
        return [trial.state for trial in self.optimizer.trials]


class Optuna:
    def __init__(self, scenario):
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        self.scenario = scenario
        ours = AskTellSampler("randomsearch", budget=scenario.budget, seed=scenario.seed)
        self.study = optuna.create_study(
            direction="minimize" if scenario.scale > 0 else "maximize",
            sampler=ours if scenario.budget else optuna.samplers.RandomSampler(scenario.seed),
            pruner=AskTellPruner(max_steps=scenario.max_steps),
        )

    def ask(self):
        trial = self.study.ask()
        trial.suggest_float("x", 0, 1)
        trial.suggest_int("epochs", *self.scenario.epochs)
        return trial, trial.params

    def advises_stop(self, trial, score, step, is_last):
        trial.report(score, step)
        return trial.should_prune()

    def tell(self, trial, score, step, is_stopped):
        outcome = {"state": optuna.trial.TrialState.PRUNED} if is_stopped else {"values": score}
        self.study.tell(trial, **outcome)

    def states(self):
        return [trial.state.name.lower() for trial in self.study.trials]


class Ray:
    """It makes the calls that Tune makes, whose steps always count 1, 2, 3."""

    def __init__(self, scenario):
        self.scenario = scenario = replace(scenario, first_step=1, spacing=1)
        least, most = scenario.epochs
        self.searcher = AskTellSearcher(
            "randomsearch", max_steps=scenario.max_steps, seed=scenario.seed
        )
        self.searcher.set_search_properties(
            "loss",
            "min" if scenario.scale > 0 else "max",
            {"x": tune.uniform(0, 1), "epochs": tune.randint(least, most + 1)},
            num_samples=scenario.budget or -1,
        )
        self.scheduler, self.names = AskTellScheduler(self.searcher), map(str, itertools.count())

    def ask(self):
        return (name := next(self.names)), self.searcher.suggest(name)

    def advises_stop(self, name, score, step, is_last):
        result = {"loss": score, "training_iteration": step, "time_total_s": step}
        controller, trial = (
            SimpleNamespace(search_alg=self.searcher),
            SimpleNamespace(trial_id=name),
        )
        if self.scheduler.on_trial_result(controller, trial, result) == "CONTINUE":
            return self.searcher.on_trial_result(name, result)
        # It also ends a trial at its declared length, and `states` shows that this is no stop.
        return not (is_last and self.scenario.is_declared)

    def tell(self, name, score, step, is_stopped):
        # Only a function that has returned ends with the very same result once more.
        result = {"loss": score, "training_iteration": step, "time_total_s": step + is_stopped}
        self.searcher.on_trial_complete(name, result | {"done": True})

    def states(self):
        return [trial.state for trial in self.searcher._optimizer.trials]


each_host = pytest.mark.parametrize("host", [Core, Optuna, Ray], ids=lambda host: host.__name__)
few = settings(max_examples=25)


@dataclass
class Training:
    trial: object
    params: dict
    losses: list
    epoch: int = 0
    is_stopped: bool = False
    best_before: float = math.inf  # of the trials that were complete when it ended


def search(host, edit=lambda number, losses: losses, stops_anyway=lambda training: False):
    """The workers take turns at random. `edit` may change the curve of a trial."""
    scenario, trainings, running, best = host.scenario, [], [], math.inf
    turns = random.Random(scenario.seed)
    while running or len(trainings) < TRIALS:
        while len(running) < scenario.workers and len(trainings) < TRIALS:
            trial, params = host.ask()
            trainings.append(Training(trial, params, edit(len(trainings), scenario.losses(params))))
            running.append(trainings[-1])
        one = turns.choice(running)
        one.epoch += 1
        loss, is_last = one.losses[one.epoch - 1], one.epoch == len(one.losses)
        report = one.trial, scenario.scale * (loss + scenario.offset), scenario.step(one.epoch)
        one.is_stopped = host.advises_stop(*report, is_last) or stops_anyway(one)
        if one.is_stopped or is_last:
            host.tell(*report, one.is_stopped)
            running.remove(one)
            one.best_before, best = best, best if one.is_stopped else min(best, loss)
    return trainings


def with_odd_report(losses, kind, place):
    """The last report is the score, so it is left alone."""
    row = int(place * (len(losses) - 1))
    return [*losses[:row], ODD[kind](losses[row]), *losses[row + 1 :]]


oddities = st.tuples(st.sampled_from(list(ODD)), st.floats(0, 0.6))


@each_host
@few
@given(scenarios(), oddities)
def test_no_trial_is_stopped_at_its_last_step_or_while_it_beats_the_best(host, scenario, oddity):
    def edit(number, losses):
        return losses if number % 3 else with_odd_report(losses, *oddity)

    trainings = search(host := host(scenario), edit)
    stopped = [each for each in trainings if each.is_stopped]
    assert all(each.epoch < len(each.losses) for each in stopped)
    beaten = [each for each in stopped if each.best_before < math.inf]
    assert all(each.losses[each.epoch - 1] >= each.best_before for each in beaten)
    assert host.states() == ["pruned" if each.is_stopped else "complete" for each in trainings]
    assert len(stopped) < TRIALS


@each_host
@few
@given(
    scenarios(epochs=((4, 4), (10, 10), (40, 40))),
    oddities | st.integers(1, 3),
    st.integers(0, TRIALS - 1),
)
def test_a_leader_survives_one_odd_report_or_a_start_without_numbers(host, scenario, oddity, place):
    count = scenario.epochs[0]
    others = [scenario.losses({"x": x / 200, "epochs": count}) for x in range(201)]
    leading = [min(losses) - 0.02 for losses in zip(*others, strict=True)]
    if isinstance(oddity, int):
        blank = min(oddity, count // 2 - 1)
        leading[:blank] = [math.nan] * blank
    else:
        leading = with_odd_report(leading, *oddity)
    trainings = search(host(scenario), lambda number, own: leading if number == place else own)
    assert not trainings[place].is_stopped


@each_host
@few
@given(scenarios(IN_ORDER, ((10, 10), (40, 40))), oddities, st.integers(0, 3), st.booleans())
def test_one_odd_report_does_not_cost_the_best_point(host, scenario, oddity, place, is_dip):
    def edit(number, losses):
        if number != place:
            return losses
        return [losses[0], -50, *losses[2:]] if is_dip else with_odd_report(losses, *oddity)

    trainings = search(host(scenario), edit)
    assert not min(trainings, key=lambda each: each.params["x"]).is_stopped


@each_host
@few
@given(scenarios(IN_ORDER, ((3, 3), (10, 10), (40, 40), (8, 40))))
def test_poor_trials_are_stopped_however_the_steps_are_counted(host, scenario):
    trainings = search(host(replace(scenario, workers=1)))
    assert any(each.is_stopped for each in trainings)


@each_host
@few
@given(scenarios(["falling"], ((10, 10), (40, 40))), st.integers(6, 8))
def test_a_search_with_a_budget_finishes_a_leader_that_was_stopped(host, scenario, place):
    def edit(number, losses):
        leading.extend([loss - 1 for loss in losses] if number == place else [])
        return leading if number == place else losses

    leading, host = [], host(replace(scenario, budget=TRIALS, workers=min(scenario.workers, 2)))
    trainings = search(host, edit, lambda each: each.losses is leading and each.epoch == 3)
    again = [each for each in trainings[place + 1 :] if each.params == trainings[place].params]
    # Its second run has the plain curve, so only the promise keeps it from being stopped.
    assert [each.is_stopped for each in again] == [False]
