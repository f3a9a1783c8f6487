"""Any order of calls: a plain model agrees, and a twin that is saved and loaded never differs."""

import json
import math

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

import asktell

from ..support import ALGORITHMS, MIXED, each

SCORES = st.floats(-10, 10) | st.sampled_from([math.nan, math.inf, 0.0, 1e200])
PICK = st.integers(0, 100)


class Machine(RuleBasedStateMachine):
    def __init__(self, algorithm):
        super().__init__()
        self.pair = [algorithm(MIXED, budget=20, seed=3) for _ in range(2)]
        self.outside = asktell.RandomSearch(MIXED, seed=4)
        self.states, self.scores = [], {}

    def open_id(self, pick):
        pending = [i for i, state in enumerate(self.states) if state == "pending"]
        return pending[pick % len(pending)]

    def note(self, trial_id, score):
        self.states[trial_id] = "complete" if math.isfinite(score) else "failed"
        if math.isfinite(score):
            self.scores[trial_id] = score

    @rule(n=st.integers(0, 6))
    def ask(self, n):
        first, second = (optimizer.ask(n) for optimizer in self.pair)
        assert first == second
        for trial in first:
            asktell.RandomSearch(MIXED).add(trial.params, 0)  # refuses a point outside the space
        self.states += ["pending"] * n

    @precondition(lambda self: "pending" in self.states)
    @rule(picks=st.lists(st.tuples(PICK, SCORES), min_size=1, max_size=8))
    def tell(self, picks):
        for pick, score in picks[: self.states.count("pending")]:
            trial_id = self.open_id(pick)
            for optimizer in self.pair:
                optimizer.tell(trial_id, score)
            self.note(trial_id, score)

    @precondition(lambda self: "pending" in self.states)
    @rule(pick=PICK, how=st.sampled_from([("fail", "failed"), ("cancel", "cancelled")]))
    def drop(self, pick, how):
        trial_id = self.open_id(pick)
        for optimizer in self.pair:
            getattr(optimizer, how[0])(trial_id)
        self.states[trial_id] = how[1]

    @rule(score=SCORES)
    def add(self, score):
        params = self.outside.ask().params
        for optimizer in self.pair:
            optimizer.add(params, score)
        self.states.append("")
        self.note(len(self.states) - 1, score)

    @rule(depth=st.integers(1, 12))
    def enqueue(self, depth):
        for optimizer in self.pair:
            optimizer.enqueue({"depth": depth})

    @rule()
    def save_and_load(self):
        text = json.dumps(self.pair[1].state_dict(), allow_nan=False)
        self.pair[1] = asktell.from_state(json.loads(text))

    @invariant()
    def agrees_with_the_model(self):
        for optimizer in self.pair:
            assert [trial.state for trial in optimizer.trials] == self.states
            assert len(optimizer.pending) == self.states.count("pending")
            best = optimizer.best
            assert (best and best.score) == min(self.scores.values(), default=None)


@each(ALGORITHMS)
def test_any_order_of_calls(algorithm):
    quick = settings(max_examples=12, stateful_step_count=35)
    run_state_machine_as_test(lambda: Machine(algorithm), settings=quick)
