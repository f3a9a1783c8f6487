"""Several jobs on one checkpoint."""

import copy
import errno
import json
import os
import threading

import filelock
import numpy as np
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

import asktell
from asktell.sharing.job import Job

from ..support import ALGORITHMS, MIXED, box, each, mixed_loss, python, sphere, start
from .crowd import check_crowd

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:EnKF has targets")


@pytest.fixture
def path(tmp_path):
    asktell.RandomSearch(box(2), seed=0).save(tmp_path / "run.json")
    return tmp_path / "run.json"


@pytest.fixture
def journal_only(monkeypatch):
    """No save is ever due, as between those of a long and quick run."""
    monkeypatch.setattr("asktell.sharing.replica.FileReplica._save", lambda self: None)


def act(optimizer, action):
    pending = optimizer.pending
    trial = pending[len(pending) // 2] if pending else None
    point = {"rate": 0.01, "depth": 1 + len(optimizer.trials) % 12, "kind": "a", "share": 0.5}
    if action == "enqueue":
        optimizer.enqueue({"kind": "b"} if len(pending) % 2 else point)
    elif action == "add":
        optimizer.add(point, 3.0, reports={1: 4.0, 3: 3.0}, cost=2)
    elif action == "note":
        optimizer.metadata[len(pending)] = optimizer.metadata.pop(0, (1, 2))
    elif action == "table":
        optimizer.add_table([point | {"score": 2.0}])
    elif action == "batch":
        ids, _ = optimizer.ask_array(3)
        optimizer.tell_array(ids[1:], [1.0, np.nan])
    elif action == "ask" or trial is None:
        optimizer.ask()
    elif action == "tell":
        score = mixed_loss(trial.params)
        optimizer.tell(trial, score, stderr=0.1, predictions=[score, 0])
    elif action == "move":
        optimizer.tell(trial, 1.5, params=point, pruned=True)
    elif action == "report":
        optimizer.report(trial, 2.0)
    else:
        getattr(optimizer, action)(trial)


ACTIONS = [
    *["ask", "tell"] * 4,
    "enqueue",
    "add",
    "note",
    "table",
    "batch",
    "move",
    "report",
    "fail",
    "cancel",
]


@each(ALGORITHMS)
def test_jobs_that_take_turns_act_as_one_optimizer(algorithm, tmp_path_factory, journal_only):
    @settings(max_examples=4, phases=[Phase.generate])
    @example([(0, action) for action in ("ask", "enqueue", "tell", "enqueue", "ask", "ask")])
    @given(st.lists(st.tuples(st.integers(0, 2), st.sampled_from(ACTIONS)), min_size=40))
    def check(turns):
        path = tmp_path_factory.mktemp("turns") / "run.json"
        alone = algorithm(MIXED, seed=0, targets=[0.0, 0.0])
        asktell.optimize(mixed_loss, alone, 6).save(path)
        jobs = [Job(path) for _ in range(3)]
        for number, action in turns:
            act(alone, action)
            with jobs[number] as job:
                act(job.optimizer, action)
        for job in jobs:
            with job:
                assert job.optimizer.state_dict() == alone.state_dict()
        assert asktell.load(path).state_dict() == alone.state_dict()

    check()


def test_a_block_saves_and_frees_the_lock(path):
    with asktell.shared(path) as optimizer:
        trial = optimizer.ask()
    other = "import asktell, sys\nwith asktell.shared(sys.argv[1]) as o: print(o.ask().id)"
    assert python(other, path) == "1\n"
    with pytest.raises(KeyError), asktell.shared(path) as optimizer:
        optimizer.save(path)
        optimizer.tell(trial, 0.5)
        raise KeyError
    alone = asktell.from_state(json.loads(path.read_text()))
    assert [t.state for t in alone.trials] == ["complete", "pending"]
    with asktell.shared(path) as optimizer:  # that script ended well, so another may tell for it
        assert optimizer.ask().id == 2


def test_the_first_job_creates_the_file(tmp_path):
    path, begin = tmp_path / "run.json", asktell.DE(box(1))
    with pytest.raises(FileNotFoundError, match=r"run\.json"), asktell.shared(path):
        pass
    assert not os.listdir(tmp_path)
    for expected in range(2):
        with asktell.shared(path, start=begin) as optimizer:
            assert optimizer.ask().id == expected
    with pytest.raises(ValueError, match="DE, not GA"), asktell.shared(path, start=asktell.GA({})):
        pass


def test_a_change_after_the_block_is_named_and_not_written(path):
    with asktell.shared(path) as optimizer:
        trial = optimizer.ask()
    with pytest.warns(UserWarning, match="block has ended"):
        optimizer.tell(trial, 1.0)
    with asktell.shared(path) as optimizer:
        assert optimizer.pending == [trial]


def test_blocks_nest_and_threads_take_turns(path):
    def work():
        for _ in range(15):
            with asktell.shared(path), asktell.shared(path) as optimizer:
                trial = optimizer.ask()
            with asktell.shared(path) as optimizer:
                optimizer.tell(trial, 1.0)

    threads = [threading.Thread(target=work) for _ in range(4)]
    [thread.start() for thread in threads], [thread.join() for thread in threads]
    assert [trial.state for trial in asktell.load(path).trials] == ["complete"] * 60
    with asktell.shared(path), pytest.raises(ValueError, match="around this call"):
        asktell.optimize(sphere, asktell.load(path), 61, checkpoint=path)


@pytest.mark.parametrize("death", ["os._exit(9)", "raise MemoryError"])
def test_a_dead_jobs_trial_is_asked_again_and_fails_at_its_second_death(path, caplog, death):
    code = f"""
import asktell, os, sys
with asktell.shared(sys.argv[1]) as optimizer:
    trial = optimizer.ask()
    optimizer.report(trial, 1.0, step=1)
print(trial.id, flush=True)
{death}
"""
    assert [start(code, path).communicate()[0] for _ in range(2)] == ["0\n", "0\n"]
    with asktell.shared(path) as optimizer:
        assert optimizer.ask().id == 1 and optimizer.trials[0].state == "failed"
    assert "trial 0 failed: its job died 2 times" in caplog.text


def test_while_jobs_are_killed_from_outside_a_trial_gets_more_chances(path, caplog):
    code = "import asktell, os, sys\nwith asktell.shared(sys.argv[1]) as o: o.ask()\nos._exit(9)"
    start(code, path).communicate()
    with asktell.shared(path) as optimizer:
        optimizer.tell(optimizer.ask(), 1.0)  # so that death was not the point's fault
    for _ in range(3):
        start(code, path).communicate()
    with asktell.shared(path) as optimizer:
        assert optimizer.ask().id == 2 and "trial 1 failed: its job died 3 times" in caplog.text


def test_of_a_batch_that_keeps_dying_only_the_oldest_trial_fails(path):
    code = "import asktell, os, sys\nwith asktell.shared(sys.argv[1]) as o: o.ask(3)\nos._exit(9)"
    for _ in range(3):
        start(code, path).communicate()
    with asktell.shared(path) as optimizer:
        assert [trial.id for trial in optimizer.ask(3)] == [1, 2, 3]


def test_a_holders_death_frees_the_lock(path):
    code = """
import asktell, sys, time
with asktell.shared(sys.argv[1]) as optimizer:
    print(optimizer.ask().id, flush=True)
    time.sleep(100)
"""
    with start(code, path) as holder:
        holder.stdout.readline()
        killed = threading.Event()
        threading.Timer(0.3, lambda: (killed.set(), holder.kill())).start()
        with asktell.shared(path) as optimizer:
            assert killed.is_set() and optimizer.ask().id == 0


def test_a_run_leaves_live_jobs_their_trials_and_callbacks_may_change_the_search(path):
    def callback(optimizer, trial):
        if trial.id == 1:
            with asktell.shared(path) as other:
                other.add({"x0": 0, "x1": 0}, 7.0)
            optimizer.add({"x0": 1, "x1": 1}, 8.0)
            optimizer.metadata["seen"] = True
            optimizer.save(path)

    with asktell.shared(path) as optimizer:
        held = optimizer.ask()
    given = asktell.RandomSearch(box(2), seed=0)
    asktell.optimize(sphere, given, 2, checkpoint=path, callbacks=callback)
    with asktell.shared(path) as optimizer:
        optimizer.tell(held, 6.0)
    stored = asktell.load(path)
    assert [t.score for t in stored.trials] == [6, sphere(stored.trials[1].params), 7, 8]
    assert stored.metadata == {"seen": True}


def test_a_result_that_another_job_has_told_counts_once(path, caplog):
    def objective(params):
        with asktell.shared(path) as other:
            other.tell(other.pending[0], 5.0)
        return 1.0

    optimizer = asktell.optimize(objective, asktell.load(path), 2, checkpoint=path)
    assert [t.score for t in optimizer.trials] == [5, 5] and "ended elsewhere" in caplog.text


def fill(path, count):
    job = Job(path)
    for _ in range(count):
        with job:
            job.optimizer.tell(job.optimizer.ask(), 1.0)
    return job


def test_a_half_written_line_is_dropped_and_other_damage_is_named(path, journal_only):
    fill(path, 3)
    journal = path.with_name("run.json.journal")
    journal.write_bytes(journal.read_bytes()[:-9])
    assert len(asktell.load(path).trials) == 2
    fill(path, 2)
    assert len(asktell.load(path).trials) == 4
    journal.write_bytes(journal.read_bytes().replace(b"1.0", b"2.0", 1))
    with pytest.raises(asktell.AskTellError, match=r"run\.json\.journal is damaged"):
        asktell.load(path)


@pytest.mark.parametrize("how", ["save", "delete", "copy"])
def test_a_journal_never_outlives_its_run(path, journal_only, how):
    blank, job = asktell.load(path), fill(path, 3)
    if how == "save":
        blank.save(path)
    elif how == "delete":
        path.unlink()
        with Job(path, blank):
            pass
    else:
        path.write_text(json.dumps(asktell.DE(box(1)).state_dict()))
    with job:
        assert not job.optimizer.trials and not asktell.load(path).trials


def test_a_machine_that_rounds_differently_takes_the_point_that_ran(path, journal_only):
    with Job(path) as job:
        job.optimizer._strategy.rng.random()
        trial = job.optimizer.ask()
    stored = asktell.load(path)
    stored.tell(trial, 1.0)
    assert stored.best.params == trial.params


def test_results_are_kept_when_the_metadata_cannot_be(path):
    with pytest.raises(asktell.AskTellError, match="metadata"), asktell.shared(path) as optimizer:
        optimizer.tell(optimizer.ask(), 1.0)
        optimizer.metadata["model"] = object()
    with asktell.shared(path) as optimizer:
        assert optimizer.best.score == 1 and optimizer.metadata == {}


def test_a_long_journal_is_begun_anew(path, monkeypatch):
    monkeypatch.setattr("asktell.sharing.replica._LONG_JOURNAL", 0)
    monkeypatch.setattr("asktell.sharing.replica._PATIENCE", 0)
    follower, expected = fill(path, 1), copy.deepcopy(fill(path, 300).optimizer)
    assert path.with_name("run.json.journal").stat().st_size < 3 * path.stat().st_size
    with follower:
        assert follower.optimizer.state_dict() == expected.state_dict()


def test_without_locks_one_job_goes_on_and_sharing_is_refused(path, monkeypatch):
    def refuse(*args, **keywords):
        raise OSError(errno.ENOLCK, "no locks available")

    monkeypatch.setattr(filelock.FileLock, "acquire", refuse)
    with pytest.warns(UserWarning, match="only one job"):
        asktell.optimize(sphere, asktell.load(path), 3, checkpoint=path)
    with pytest.raises(OSError, match="cannot share"), asktell.shared(path):
        pass
    assert len(asktell.load(path).trials) == 3


@pytest.mark.parametrize("way", ["optimize", "shared"])
def test_eight_jobs_and_fifty_kills(way, tmp_path):
    python("import sys, tests.core.crowd as c; c.run_crowd(*sys.argv[1:])", tmp_path, way)
    check_crowd(tmp_path)
