"""The rows of a table, as results in a space."""

import itertools
import math
import re
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ..errors import AskTellTypeError, AskTellValueError, NoSharedParameterError
from ..space.codes import level_count
from ..space.parameters import Int
from ..space.terms import Term, terms_of
from ..support import checks
from ..support.arrays import Array
from ..trials.ledger import Ledger
from .cells import BLANK, UNKNOWN, reader_for
from .files import read_table
from .layout import Layout, count_known, score_names
from .states import states_of
from .table import ResultTable, is_file, table_of
from .text import NumberReader, folded, is_blank, marks_in, truth_of

# The last word of a column's name, if it labels runs and does not set them up.
_SEED_OR_FOLDER = re.compile(
    r"(.*[\W_])?(seed|random_state|(out|output|log|save|run)_?(dir|folder|path))"
)
_LABEL = re.compile(r"(.*[\W_])?(id|run|trial|job|port|date|timestamp)")
_PATH_OR_CODE = re.compile(
    r"[\w.:~-]*[/\\][^()\[\]{}]*|[\w.-]*[^\W\d][_-]\d+|(?=.*[a-df])[0-9a-f-]{8,}"
)
_FEWEST_LABELS = 3  # with fewer rows, a different text in each may be chance


class Row(NamedTuple):
    place: str
    codes: Array  # each is a `Reading.code`, so it may be NaN or out of range
    outside: str | None  # why the row lies outside the space, or None if it is inside
    scores: list[float]
    extras: dict[str, Any]  # the cost, constraints and so on, as `judge` takes them


def load_table(source: Any, ledger: Ledger, score: Any) -> ResultTable:
    if hasattr(source, "trials_dataframe"):
        raise AskTellTypeError(
            "only AskTellSampler takes an Optuna study; give study.trials_dataframe()"
        )
    if not is_file(source):
        return table_of(source)
    terms, scores = terms_of(ledger.space, ledger.space.meanings), score_names(score)
    values = (value for each in terms.values() for term in each for value in term.values or ())
    words = [*terms, *scores, *(value for value in values if isinstance(value, str))]
    known = partial(count_known, names=set(map(folded, terms)), scores=list(map(folded, scores)))
    return read_table(source, words, known)


class ResultReader:
    """Reads the rows of a table as results in the ledger's space.

    The table of a related problem need not have every parameter, and has only one score.
    """

    def __init__(
        self, table: ResultTable, ledger: Ledger, score: Any, decimal: str | None, is_related: bool
    ) -> None:
        if decimal is not None:
            checks.one_of("decimal", decimal, (".", ","))
        self._table, self._ledger, self._is_related = table, ledger, is_related
        terms = terms_of(ledger.space, ledger.space.meanings)
        self._layout = layout = Layout(table, terms)
        self._check_parameters(terms)
        self._scores = layout.scores(score_names(score), None if is_related else len(ledger.signs))
        self.known_sign = layout.known_sign(self._scores)
        self._extras = {} if is_related else self._extra_columns()
        self._notes: list[str] = []
        self._without_parameters: list[str] = []  # the places of such rows, once all are read
        self.score_headers = [table.headers[index] for index in self._scores]
        self._states, self._dropped = states_of(table, layout, self._notes), layout.extra("dropped")
        self._constraints = layout.constraints()
        numeric = [*self._scores, *self._constraints, *itertools.chain(*self._extras.values())]
        marks = {index: marks_in(table.columns[index]) for index in numeric}
        for name, index in layout.parameters.items():
            is_text = any(isinstance(v, str | tuple | list) for v in terms[name][0].values or ())
            marks[index] = set() if is_text else marks_in(table.columns[index])
        whole = {
            index
            for name, index in layout.parameters.items()
            if isinstance(terms[name][0].parameter, Int)
            and terms[name][0].values is None
            and not is_related
        }
        everywhere = set[str]().union(*marks.values())
        self._numbers = {
            index: NumberReader(own, everywhere, decimal, table.assumes_point, index in whole)
            for index, own in marks.items()
        }
        # By the space's column: the table's column, and what reads it.
        self._readers = {
            term.column: (index, reader_for(term, self._numbers[index], is_related))
            for name, index in layout.parameters.items()
            for term in terms[name]
        }
        varying = [] if is_related else list(filter(self._varies, layout.foreign_parameters()))
        if labels := [table.headers[index] for index in varying if self._is_label(index)]:
            self._notes.append(f"These vary, and are taken to make no difference: {labels!r:.200}.")
        self._varying = next(itertools.filterfalse(self._is_label, varying), None)

    def _check_parameters(self, terms: dict[str, list[Term]]) -> None:
        table, found = self._table, self._layout.parameters
        searched = [name for name in terms if level_count(terms[name][0].parameter) > 1]
        missing = [name for name in searched if name not in found]
        # A conditional parameter needs no column, since it may be inactive in every row.
        needed = [name for name in missing if not terms[name][0].parameter.when]
        if missing == searched if self._is_related else needed:
            which = "any of the parameters" if self._is_related else "the parameters"
            raise (NoSharedParameterError if self._is_related else AskTellValueError)(
                f"{table.name} has no column for {which} {needed or missing!r:.200}; "
                f"it has {table.headers!r:.400}"
            )

    def _extra_columns(self) -> dict[str, list[int]]:
        layout = self._layout
        found = {name: [layout.extra(name)] for name in ("stderr", "cost")}
        columns = {name: [i for i in each if i is not None] for name, each in found.items()}
        columns["stderr"] = layout.numbered("stderr") or columns["stderr"]
        # In another tool's table, these names may mean something else.
        if layout.prefix not in ("param_", ""):
            return {}
        return {name: each for name, each in columns.items() if each and each != self._scores}

    def _varies(self, index: int) -> bool:
        # A parameter that is a halving search's resource, such as its trees, does not count.
        resources = self._layout.extra("n_resources")
        if resources is not None and self._texts(index) == self._texts(resources):
            return False
        return len(set(self._texts(index))) > 1

    def _texts(self, index: int) -> list[str]:
        """The column's texts in the rows that have parameters, which a sweep's parent run lacks."""
        cells = itertools.compress(self._table.columns[index], self._have_parameters)
        return ["" if is_blank(cell) else str(cell) for cell in cells]

    @cached_property
    def _have_parameters(self) -> list[bool]:
        columns = [self._table.columns[index] for index in self._layout.parameters.values()]
        rows = range(len(self._table.places))
        return [not columns or not all(is_blank(each[row]) for each in columns) for row in rows]

    def _is_label(self, index: int) -> bool:
        name, texts = folded(self._table.headers[index]), self._texts(index)
        if _SEED_OR_FOLDER.fullmatch(name):
            return True
        are_paths = len(texts) >= _FEWEST_LABELS and all(map(_PATH_OR_CODE.fullmatch, texts))
        # A path to a model or a data set changes the result, so it is no label.
        are_paths &= not re.search("model|arch|data|backbone|pretrained", name)
        return len(set(texts)) == len(texts) and (are_paths or bool(_LABEL.fullmatch(name)))

    def __iter__(self) -> Iterator[Row]:
        """The rows that have a result."""
        for row, place in enumerate(self._table.places):
            try:
                if found := self._row(row, place):
                    yield found
            except ValueError as error:
                raise AskTellValueError(f"{self._table.name}, {place}: {error}") from None

    def _read(self, reader: Callable[[Any], Any], index: int, row: int) -> Any:
        try:
            return reader(self._table.columns[index][row])
        except (TypeError, ValueError) as error:
            raise ValueError(f"in column {self._table.headers[index]!r}, {error}") from None

    def remarks(self) -> list[str]:
        """Sentences on what had to be assumed or left out, once all rows have been read."""
        if not (places := self._without_parameters):
            return self._notes
        skipped = f"{len(places)} rows with a score but no parameters are skipped, as {places[0]}."
        return [*self._notes, skipped]

    def ignored_headers(self) -> list[str]:
        """The headers of columns that vary but are not read, if no prefix marks the parameters."""
        read = {*self._scores, *self._constraints, *itertools.chain(*self._extras.values())}
        unread = (index for index in self._layout.unmarked() if index not in read)
        return [self._table.headers[index] for index in filter(self._varies, unread)]

    def _number(self, index: int, row: int) -> float:
        number: float = self._read(self._numbers[index].read, index, row)
        return number

    def _score(self, index: int, row: int) -> float:
        """A word such as "error" among numbers is a failure."""
        column, could_read = self._table.columns[index], self._numbers[index].could_read
        is_word = isinstance(column[row], str) and not re.search(r"\d", column[row])
        if is_word and not could_read(column[row]) and any(map(could_read, column)):
            return math.nan
        return self._number(index, row)

    def _row(self, row: int, place: str) -> Row | None:
        used = [*self._scores, *self._layout.parameters.values()]
        if all(is_blank(self._table.columns[index][row]) for index in used):
            return None
        if (state := self._states[row]) == "unfinished":
            return None
        scores = [math.nan if state == "failed" else self._score(i, row) for i in self._scores]
        if state == "pruned" and any(map(math.isnan, scores)):
            return None
        codes, outside, missing = self._codes(row)
        if missing and not self._have_parameters[row] and not math.isnan(scores[0]):
            self._without_parameters.append(place)  # such as the parent run of a sweep
            return None
        if missing and not self._is_related:
            # The trial ended before all of its parameters were set.
            if state != "complete" or math.isnan(scores[0]):
                return None
            outside = outside or f"{missing} has no value"
        was_dropped = self._dropped is not None and self._read(truth_of, self._dropped, row)
        extras = self._told_extras(row) | {"pruned": state == "pruned" or bool(was_dropped)}
        return Row(place, codes, outside, scores, extras)

    def _told_extras(self, row: int) -> dict[str, Any]:
        extras = {
            name: [self._number(index, row) for index in indices]
            for name, indices in self._extras.items()
        }
        extras["constraints"] = [
            value
            for index in self._constraints
            for value in self._read(partial(_listed, self._numbers[index]), index, row)
        ]
        told = {name: values for name, values in extras.items() if not np.isnan(values).all()}
        if "constraints" in told:
            told["constraints"] = [0.0 if math.isnan(v) else v for v in told["constraints"]]
        return {k: v[0] if len(v) == 1 and k != "constraints" else v for k, v in told.items()}

    def _codes(self, row: int) -> tuple[Array, str | None, str | None]:
        """The row's codes, why they lie outside the space, and the first parameter they lack."""
        encoding, table = self._ledger.encoding, self._table
        codes, inactive = np.full(len(encoding.names), np.nan), set[int]()
        outside = missing = None
        for column in encoding.conditions.order:
            index, reader = self._readers.get(column, (0, None))
            if any(
                parent in inactive or (parent in self._readers and codes[parent] not in accepted)
                for parent, accepted in encoding.conditions.rules[column].items()
            ):
                inactive.add(column)  # whatever its cell holds had no effect
                continue
            reading = BLANK if reader is None else self._read(reader, index, row)
            codes[column] = reading.code
            if reading is BLANK and level_count(encoding.parameters[column]) == 1:
                codes[column] = encoding.lowest_codes[column]
            elif reading is BLANK:
                missing = missing or encoding.names[column]
            elif not reading.is_inside:
                what = "is not an option" if reading is UNKNOWN else "is not in its range"
                cell = table.columns[index][row]
                outside = outside or f"{encoding.names[column]} = {cell!r:.80} {what}"
        return codes, outside or self._other_obstacle(codes), missing

    def _other_obstacle(self, codes: Array) -> str | None:
        if self._varying is not None:
            return f"{self._table.headers[self._varying]} varies, but is not in the space"
        region = None if self._is_related else self._ledger.region
        broken = region and region.broken_by(codes)
        return f"it breaks the requirement {broken!r:.200}" if broken else None


def _listed(numbers: NumberReader, cell: Any) -> list[float]:
    """Optuna may hold all of a trial's constraints in one cell."""
    if isinstance(cell, str) and re.fullmatch(r"\[.*\]|\(.*,.*\)", cell.strip()):
        items = re.sub(r"np\.\w+|[()\[\]]", "", cell).split(",")
        return [float(item) for item in items if item.strip()]
    return list(map(numbers.read, cell if isinstance(cell, list | tuple | np.ndarray) else [cell]))
