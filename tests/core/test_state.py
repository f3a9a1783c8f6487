import errno
import json
import os
import pickle
from importlib import metadata

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import asktell
from asktell.state.codec import checksum, pack, unpack

from ..support import MIXED, drive, mixed_loss

LEAVES = st.none() | st.booleans() | st.integers() | st.floats() | st.text() | st.binary()
PLAIN = st.recursive(
    LEAVES,
    lambda inner: (
        st.lists(inner)
        | st.lists(inner).map(tuple)
        | st.dictionaries(st.sampled_from(["$tuple", "a", 1, (1, 2)]), inner)
    ),
    max_leaves=8,
)


@given(PLAIN)
def test_plain_data_round_trips_through_strict_json(value):
    assert repr(unpack(json.loads(json.dumps(pack(value), allow_nan=False)))) == repr(value)


@pytest.mark.parametrize(
    "array", [np.empty((0, 3)), np.arange(6).reshape(2, 3).T, np.ones(500_000), np.array([True])]
)
def test_arrays_round_trip(array):
    back = unpack(json.loads(json.dumps(pack(array))))
    np.testing.assert_array_equal(back, array, strict=True)
    assert back.flags.writeable


@pytest.fixture
def saved(tmp_path):
    optimizer = asktell.PSO(MIXED, seed=0)
    drive(optimizer, mixed_loss, 12, in_flight=2)
    optimizer.metadata["note"] = ("größe", 1)
    optimizer.save(tmp_path / "run.json")
    return tmp_path / "run.json"


def edited(**changes):
    return lambda text: json.dumps(json.loads(text) | changes)


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda text: "", "is empty"),
        (lambda text: text[: len(text) // 2], "not valid JSON"),
        (lambda text: "[1, 2]", "not an asktell state"),
        (lambda text: text.replace('"high":12', '"high":13'), "checksum"),
        (lambda text: text.replace('"settings"', '"setting"'), "lacks.*settings"),
        (edited(version=3), "version 3, newer.*upgrade"),
        (edited(version="1"), "damaged"),
        (edited(algorithm="os.system"), "unknown algorithm"),
    ],
)
def test_unusable_files_say_why(saved, damage, words):
    saved.write_text(damage(saved.read_text()))
    with pytest.raises(asktell.AskTellError, match=rf"run\.json.*{words}"):
        asktell.load(saved)


def test_pickles_and_missing_files_are_refused(saved):
    saved.write_bytes(pickle.dumps(asktell.load(saved)))
    with pytest.raises(ValueError, match="not valid JSON"):
        asktell.load(saved)
    with pytest.raises(FileNotFoundError, match="nowhere"):
        asktell.load(saved.with_name("nowhere"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_reformatted_file_still_loads(saved, encoding):
    state = json.loads(saved.read_text())
    saved.write_text(
        json.dumps(state, indent=2, sort_keys=True, ensure_ascii=False), encoding=encoding
    )
    assert asktell.load(saved).state_dict() == state
    assert asktell.load(saved).metadata == {"note": ("größe", 1)}


def test_a_full_disk_leaves_the_old_file_whole(saved, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    optimizer, before = asktell.load(saved), saved.read_bytes()
    optimizer.ask()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space") as caught:
        optimizer.save(saved)
    assert isinstance(caught.value, asktell.AskTellError)
    assert saved.read_bytes() == before and os.listdir(saved.parent) == ["run.json"]


def test_objects_as_options_work_in_memory_and_are_named_on_saving(saved):
    optimizer, before = asktell.GA({"reducer": asktell.Choice([min, max])}), saved.read_bytes()
    assert {t.params["reducer"] for t in pickle.loads(pickle.dumps(optimizer)).ask(2)} == {min, max}
    with pytest.raises(asktell.AskTellError, match=r"parameter 'reducer'.*names"):
        optimizer.save(saved)
    assert saved.read_bytes() == before


def test_saving_through_a_link_keeps_the_link_and_the_mode(saved):
    link = saved.with_name("link")
    link.symlink_to(saved)
    saved.chmod(0o600)
    asktell.DE(MIXED).save(link)
    assert link.is_symlink() and saved.stat().st_mode & 0o777 == 0o600
    assert isinstance(asktell.load(saved), asktell.DE)


def resealed(path, change):
    state = json.loads(path.read_text())
    del state["checksum"], state["release"]
    change(state)
    return state | {"checksum": checksum(state)}


@pytest.mark.parametrize(
    "place",
    [
        lambda state: state["space"],
        lambda state: state["space"]["parameters"][0],
        lambda state: state["settings"],
        lambda state: state["run"],
        lambda state: state["run"]["ledger"],
        lambda state: state["run"]["ledger"]["extras"],
        lambda state: state["run"]["dispatch"],
        lambda state: state["run"]["dispatch"]["pending"]["memos"],
        lambda state: state["run"]["strategy"],
    ],
)
def test_a_key_from_a_later_release_is_refused_and_not_dropped(saved, place):
    with pytest.raises(ValueError, match=r"'reports', which is newer.*upgrade"):
        asktell.from_state(resealed(saved, lambda state: place(state).update(reports=[])))


def test_a_key_that_an_earlier_release_lacked_takes_its_default(saved):
    def as_if_older(state):
        del state["settings"]["hill_climb"], state["run"]["strategy"]["climb_step"]
        del state["space"]["parameters"][1]["step"]
        del state["run"]["dispatch"]["pending"]["memos"]["errand"]

    older = asktell.from_state(resealed(saved, as_if_older))
    assert older.state_dict() == asktell.load(saved).state_dict()


def test_a_pickle_from_a_later_release_is_refused():
    rebuild, (version, *rest), _ = asktell.PSO(MIXED).__reduce__()
    with pytest.raises(ValueError, match=r"version 3, newer.*upgrade"):
        rebuild(version + 1, *rest)


def test_a_newer_state_says_what_to_upgrade_to():
    state = asktell.RandomSearch({}).state_dict()
    assert state["release"] == asktell.__version__ == metadata.version("asktell")
    with pytest.raises(ValueError, match=r"upgrade asktell to 9\.1\.0 or later"):
        asktell.from_state(state | {"version": 99, "release": "9.1.0"})
