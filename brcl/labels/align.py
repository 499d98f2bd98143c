"""Step 2, align: which columns of a table hold labels, and one row of them for each sample."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from brcl._core.errors import BRCLError
from brcl.labels.locate import SOURCE_ROW, Samples, locate
from brcl.labels.table import (
    FILE_WORDS,
    INDEX_WORDS,
    LOOSE_WORDS,
    Column,
    Table,
    is_empty,
    word,
)

GROUP = "group"


class Aligned(NamedTuple):
    """A table whose rows have found their samples.

    Attributes:
        samples: those that have a row, in rising order.
        rows: the row of each.
        labels, groups: the columns, with a value for each of ``samples``.
    """

    table: Table
    samples: np.ndarray
    rows: np.ndarray
    labels: list[Column]
    groups: list[Column]


def _named(table: Table, names: Sequence[str], key: str) -> list[int]:
    if missing := [name for name in names if not table.find(name)]:
        raise BRCLError(
            f"There is no column {missing[0]!r} in {table.origin}. It has {table.listing()}. Set "
            f"{key} to some of those."
        )
    return [*dict.fromkeys(i for name in names for i in table.find(name))]


def _reserved(table: Table, samples: Samples, labels: list[int]) -> dict[str, int]:
    """The columns whose header has a meaning of its own, such as ``index``, by that word.

    A column that was named as a label is nothing else, and neither is the only one. Nor is
    ``index_``, which is what a fit calls a label named ``index``.
    """
    words = {*INDEX_WORDS, *LOOSE_WORDS, *FILE_WORDS, GROUP}
    if samples.source_rows is not None:
        words.add(SOURCE_ROW)
    found: dict[str, int] = {}
    for i, column in enumerate(table.columns):
        free = (
            i not in labels and len(table.columns) > 1 and column.name not in ("index_", "group_")
        )
        if free and word(column.name) in words:
            found.setdefault(word(column.name), i)
    return found


def _roles(
    table: Table, samples: Samples, keys: Sequence[str], group_keys: Sequence[str], what: str
) -> tuple[list[Column], list[Column], dict[str, Column]]:
    """The columns that hold labels, that hold groups, and that locate a row."""
    groups = _named(table, group_keys, "groups_key")
    labels = []
    if any(column.name for column in table.columns if not column.aside):
        labels = _named(table, [key for key in keys if key != table.prefix], f"{what}_key")
    reserved = _reserved(table, samples, labels)
    unused = [i for i, column in enumerate(table.columns) if not column.aside and i not in groups]
    labels = labels or [i for i in unused if i not in reserved.values()]
    # With no other column left, one that an index makes needless is the label, or else the group.
    spare = [GROUP]
    if "index" in reserved and GROUP in reserved and what == "labels":
        spare = [*LOOSE_WORDS, *FILE_WORDS, GROUP]
    for header in spare:
        if not labels and reserved.get(header) in unused:
            labels = [reserved.pop(header)]
    if not labels:
        raise BRCLError(f"There is no column with {what} in {table.origin}. Fill one in.")
    locators = {
        header: table.columns[i]
        for header, i in reserved.items()
        if i not in groups or header in FILE_WORDS
    }
    if not groups and GROUP in reserved:
        groups = [reserved[GROUP]]
    return [table.columns[i] for i in labels], [table.columns[i] for i in groups], locators


def _filled_rows(table: Table, labels: list[Column]) -> np.ndarray:
    """The rows that have any part of a label."""
    if not len(table):
        return np.arange(0)
    empty = [is_empty(column.values).reshape(len(table), -1).all(1) for column in labels]
    return np.flatnonzero(~np.all(empty, 0))


def _one_row_each(
    table: Table, rows: np.ndarray, found: np.ndarray, used: list[Column]
) -> tuple[np.ndarray, np.ndarray]:
    """The samples in order, and their rows. Several rows for one sample must agree."""
    samples, first, inverse = np.unique(found, return_index=True, return_inverse=True)
    for again in np.flatnonzero(first[inverse] != np.arange(len(found))):
        earlier, later = rows[first[inverse[again]]], rows[again]
        if any(str(column.values[earlier]) != str(column.values[later]) for column in used):
            raise BRCLError(
                f"In {table.origin}, sample {found[again]} has different labels, on "
                f"{table.place(earlier)} and {table.place(later)}. Keep one."
            )
    return samples, rows[first]


def align(
    table: Table,
    samples: Samples,
    keys: Sequence[str],
    group_keys: Sequence[str],
    what: str = "labels",
) -> Aligned:
    """Decide what each column of ``table`` is, and which sample each row is for.

    Args:
        table: as it was read.
        samples: of the source.
        keys: the columns that hold ``what``. By default, all that serve no other purpose do.
        group_keys: the columns that hold groups. By default one that is called ``group`` does.
        what: ``labels`` or ``groups``, for messages.
    """
    labels, groups, locators = _roles(table, samples, keys, group_keys, what)
    if any(column.values.ndim > 2 for column in labels):
        raise BRCLError(
            f"There are {what} of the shape {labels[0].values.shape} in {table.origin}, "
            f"but there are {samples.count:,} samples. Give one row for each sample."
        )
    rows, found = locate(table, locators, _filled_rows(table, labels), samples)
    found, rows = _one_row_each(table, rows, found, labels + groups)

    def at_rows(columns: list[Column]) -> list[Column]:
        return [column._replace(values=column.values[rows]) for column in columns]

    return Aligned(table, found, rows, at_rows(labels), at_rows(groups))
