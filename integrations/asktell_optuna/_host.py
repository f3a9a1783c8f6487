"""Access to a study's storage. Every private Optuna name that the adapter uses is here."""

import contextlib
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from optuna import Study, Trial
from optuna.storages import BaseStorage
from optuna.trial import BaseTrial, FrozenTrial

import asktell

_FEW = 4  # up to this many trials are read one by one; more are cheaper in bulk


def _storage_and_id(study: Study) -> tuple[BaseStorage, int]:
    return study._storage, study._study_id  # noqa: SLF001 - Optuna's own samplers do the same


def _storage_id(trial: FrozenTrial | Trial) -> int:
    return trial._trial_id  # noqa: SLF001 - storages know a trial only by it


def unwrapped(outer: object) -> object:
    """The sampler in a `PartialFixedSampler`, or the pruner in a `PatientPruner`."""
    inner = getattr(outer, "_base_sampler", None) or getattr(outer, "_wrapped_pruner", None)
    return outer if inner is None else unwrapped(inner)


class StudyView:
    """A copy of all trials by number, kept current at a cost that does not grow with the study.

    It reads the storage, since under Hyperband the study object shows only one bracket.
    """

    def __init__(self, study: Study) -> None:
        self._storage, self._study_id = _storage_and_id(study)
        self._name = study.study_name
        self.trials: dict[int, FrozenTrial] = {}
        self.unfinished: set[int] = set()

    def shows(self, study: Study, trial: FrozenTrial) -> bool:
        same = (self._storage, self._study_id) == _storage_and_id(study)
        # A deleted study's id can be given out again; then a new trial has a number in use.
        known = self.trials.get(trial.number)
        reused = known is not None and known.state.is_finished() and not trial.state.is_finished()
        return same and self._name == study.study_name and not reused

    def refresh(self, besides: int | None = None) -> list[FrozenTrial]:
        """Read and return the trials that may have changed. Trial number `besides` is skipped."""
        ids = [_storage_id(self.trials[number]) for number in self.unfinished - {besides}]
        number = len(self.trials)
        while len(ids) <= _FEW:
            try:
                ids.append(self._trial_id(number))
            except KeyError:
                break
            number += 1
        if len(ids) <= _FEW:
            fresh = [self._storage.get_trial(trial_id) for trial_id in ids]
        else:
            every = self._storage.get_all_trials(self._study_id, deepcopy=False)
            # A cache can hold another thread's new trial before it holds those in between.
            while every[-1].number >= len(every):
                every = every[:-1]
            fresh = [every[n] for n in self.unfinished - {besides} if n < len(every)]
            fresh += every[len(self.trials) :]
        for trial in fresh:
            self._keep(trial)
        return fresh

    def _keep(self, trial: FrozenTrial) -> None:
        self.trials[trial.number] = trial
        if trial.state.is_finished():
            self.unfinished.discard(trial.number)
        else:
            self.unfinished.add(trial.number)

    def reread(self, number: int) -> FrozenTrial | None:
        """Read one trial afresh, since another process may have seen a later state of it."""
        if number in self.trials and number not in self.unfinished:
            return self.trials[number]
        try:
            return self._storage.get_trial(self._trial_id(number))
        except KeyError:  # as in a study made of some of another's trials
            return None

    def _trial_id(self, number: int) -> int:
        return self._storage.get_trial_id_from_study_id_trial_number(self._study_id, number)

    def write(self, trial: FrozenTrial, key: str, value: Any) -> None:
        self._storage.set_trial_system_attr(_storage_id(trial), key, value)


def attributes(trial: BaseTrial) -> dict[str, Any]:
    """The system attributes of any kind of trial that an objective can be given."""
    if isinstance(trial, Trial):
        return trial.storage.get_trial_system_attrs(_storage_id(trial))
    return getattr(trial, "system_attrs", {})


def write_attribute(trial: BaseTrial, key: str, value: Any) -> None:
    if isinstance(trial, Trial):
        trial.storage.set_trial_system_attr(_storage_id(trial), key, value)
    else:
        attributes(trial)[key] = value


def fixed_params(trial: FrozenTrial) -> dict[str, Any]:
    return dict(trial.system_attrs.get("fixed_params", {}))


def constraints_of(trial: FrozenTrial) -> dict[str, float]:
    """The trial's constraints by name. A value that is not a number counts as broken."""
    if hasattr(FrozenTrial, "constraints"):  # Optuna 5
        told = trial.constraints.items()
    else:
        told = enumerate(trial.system_attrs.get("constraints") or ())  # type: ignore[assignment]
    return {str(key): _as_constraint(value) for key, value in told}


def as_numbers(given: Any) -> list[float | None]:
    """The values as a flat list of floats, with None for each that is not a number."""
    with contextlib.suppress(asktell.AskTellError):  # if this fails, each is converted alone
        given = asktell.as_floats(given)
    return list(map(_as_number, np.ravel(np.asarray(given, dtype=object))))


def as_constraints(given: Any) -> list[float]:
    return list(map(_as_constraint, as_numbers(given)))


def _as_number(value: Any) -> float | None:
    try:
        number = float(asktell.as_floats(value).item())
    except (TypeError, ValueError):
        return None
    return None if math.isnan(number) else number


def _as_constraint(value: Any) -> float:
    return math.inf if (number := _as_number(value)) is None else number


def store_constraints(study: Study, trial: FrozenTrial, values: Sequence[float]) -> None:
    _storage_and_id(study)[0].set_trial_system_attr(_storage_id(trial), "constraints", list(values))
