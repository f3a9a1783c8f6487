"""Which column of a table holds what: in our layout, Optuna's, Ray's, scikit-learn's or none."""

import re
from collections.abc import Collection, Sequence
from typing import Any

from ..errors import AskTellTypeError, AskTellValueError
from .table import ResultTable
from .text import folded

# Before a parameter's name: ours and scikit-learn's, Optuna's, Ray's, MLflow's, and none.
_PREFIXES = ("param_", "params_", "config/", "config.", "params.", "")
_RESULTS = "metrics."  # MLflow puts this before a score's name
_GROUP_END = re.compile(r"[/.]")
_SCORES = ("score", "value", "mean_test_score")
_OPTUNA_SCORE = re.compile(r"values?_.+")
_CONSTRAINT = re.compile(r"constraint_[0-9]+|system_attrs_constraints(:.*)?")
_BOOKKEEPING = re.compile(
    r"|id|seed|status|number|index|state|cost|stderr|duration|datetime_.*|unnamed:.*|trial(_id)?|done|date|pid"
    r"|timestamp|training_iteration|.*_since_restore|time_.*_s|hostname|node_ip|logdir"
    r"|checkpoint_dir_name|should_checkpoint|experiment_tag"
)


def count_known(cells: list[str], names: Collection[str], scores: Sequence[str]) -> int:
    """How many of a row's cells could be headers. `names` and `scores` are folded."""
    return sum(
        key.removeprefix(_RESULTS) in (*_SCORES, *scores)
        or any(key.removeprefix(prefix) in names for prefix in _PREFIXES)
        for key in set(map(folded, cells))
    )


def score_names(score: Any) -> list[str]:
    names = [] if score is None else [score] if isinstance(score, str) else score
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise AskTellTypeError(f"score must be a column's name, or a list of them, not {score!r}")
    return list(names)


class Layout:
    """Finds the columns of a table's parameters, scores and extras, and gives their indices."""

    def __init__(self, table: ResultTable, names: Collection[str]) -> None:
        self._table, self._keys = table, list(map(folded, table.headers))
        self._by_key: dict[str, list[int]] = {}
        for index, key in enumerate(self._keys):
            self._by_key.setdefault(key, []).append(index)
        self.prefix, self._full_prefix = self._likeliest_prefix(names)
        exact = {self._full_prefix + name for name in names}
        self.parameters: dict[str, int] = {}
        for name in names:
            header = self._full_prefix + name
            found = self._find(header)
            found = (
                self._find(self._full_prefix + name.replace(".", "/")) if found is None else found
            )
            # Beside a parameter "c", the column "C" is no misspelling if "C" is one too.
            if found is not None and table.headers[found] not in exact - {header}:
                self.parameters[name] = found

    def _likeliest_prefix(self, names: Collection[str]) -> tuple[str, str]:
        """The tool's prefix, and the parameters' full prefix, such as config/model/."""
        groups = {
            (prefix, key[: end.end()]): None
            for key in self._keys
            for prefix in filter(key.startswith, _PREFIXES[:-1])
            for end in _GROUP_END.finditer(key, len(prefix))
        }
        candidates = [*((each, each) for each in _PREFIXES[:-1]), *groups, ("", "")]
        spellings = [{folded(name), folded(name.replace(".", "/"))} for name in names]
        counts = {
            pair: sum(any(pair[1] + each in self._by_key for each in name) for name in spellings)
            for pair in candidates
        }
        best = max(counts, key=counts.__getitem__)
        if best in groups and len(tied := [g[1] for g in groups if counts[g] == counts[best]]) > 1:
            raise AskTellValueError(
                f"{self._table.name} has the parameters under each of {tied!r:.200}; give them "
                "their full names in the space, or leave out the other columns"
            )
        return best

    def _find(self, header: str) -> int | None:
        found = self._by_key.get(folded(header), [])
        found = [index for index in found if self._table.headers[index] == header] or found
        if len(found) > 1:
            raise AskTellValueError(f"{self._table.name} has {len(found)} columns named {header!r}")
        return found[0] if found else None

    def extra(self, header: str) -> int | None:
        """The column with this name, unless it is a parameter's."""
        index = self._find(header)
        return None if index in self.parameters.values() else index

    def _others(self) -> list[int]:
        return [index for index in range(len(self._keys)) if index not in self.parameters.values()]

    def numbered(self, label: str) -> list[int]:
        """The columns label_0, label_1, and so on."""
        found: list[int] = []
        while (index := self.extra(f"{label}_{len(found)}")) is not None:
            found.append(index)
        return found

    def foreign_parameters(self) -> list[int]:
        """Columns that are marked as parameters, but that the space does not have.

        A column of whole dicts does not count, and nor does a key of a dict that is an option.
        """
        keys, own = self._keys, tuple(f"{self._keys[i]}/" for i in self.parameters.values())
        parents = {key.rpartition("/")[0] for key in keys}
        marked = [i for i in self._others() if self.prefix and keys[i].startswith(self.prefix)]
        return [i for i in marked if keys[i] not in parents and not keys[i].startswith(own)]

    def unmarked(self) -> list[int]:
        """The columns that may be settings or results, if no prefix marks the parameters."""
        others = [] if self.prefix else self._others()
        return [i for i in others if not _BOOKKEEPING.fullmatch(self._keys[i])]

    def constraints(self) -> list[int]:
        return [index for index in self._others() if _CONSTRAINT.fullmatch(self._keys[index])]

    def known_sign(self, scores: list[int]) -> float | None:
        """The sign that turns a score column of scikit-learn into a loss; None for any other."""
        key, keys = self._keys[scores[0]], self._keys
        if key != "mean_test_score" and not any(each.startswith("rank_test_") for each in keys):
            return None
        if key.startswith("rank_test_"):
            return 1.0
        return -1.0 if re.match("(mean|split[0-9]+)_(test|train)_", key) else None

    def scores(self, given: Sequence[str], objectives: int | None) -> list[int]:
        """Find the score columns. With `objectives` None, a lone unknown column will do."""
        table = self._table
        found = list(map(self._result, given)) or self._usual_scores(objectives)
        if len(found) == (objectives or 1) and None not in found:
            return [index for index in found if index is not None]
        if None in found:
            problem = f"has no column {given[found.index(None)]!r}"
        elif given:
            problem = f"needs {objectives or 1} score columns, one for each direction"
        else:
            problem = "has no column that is clearly the score"
        how = "score=" if objectives else "a pair, (table, 'column')"
        others = [table.headers[index] for index in self._others()]
        raise AskTellValueError(
            f"{table.name} {problem}; name it with {how}. It has {others!r:.400}"
        )

    def _result(self, name: str) -> int | None:
        index = self._find(name)
        return self._find(_RESULTS + name) if index is None else index

    def _usual_scores(self, objectives: int | None) -> list[Any]:
        if single := [index for name in _SCORES if (index := self.extra(name)) is not None]:
            return single
        if (index := self.extra(f"{_RESULTS}score")) is not None:
            return [index]
        others = self._others()
        if self.prefix == "params_":
            return [index for index in others if _OPTUNA_SCORE.fullmatch(self._keys[index])]
        if (numbered := self.numbered("score")) or objectives:
            return numbered
        foreign = self.foreign_parameters()
        return [i for i in others if i not in foreign and not _BOOKKEEPING.fullmatch(self._keys[i])]
