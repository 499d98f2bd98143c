"""Step 2, align: which sample each row of a table is for, and which columns hold labels."""

import logging
import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np
import pandas as pd

from brcl._core.errors import BRCLError
from brcl.data import CSIData
from brcl.data.readers.file_data import FileData
from brcl.data.sources import is_store
from brcl.data.stores.store import open_store
from brcl.predictors.labels.table import (
    FILE_WORDS,
    INDEX_WORDS,
    LOOSE_WORDS,
    Column,
    Table,
    is_empty,
    word,
)

logger = logging.getLogger(__name__)

GROUP = "group"


@dataclass(frozen=True)
class Samples:
    """What the rows of a table may refer to.

    Attributes:
        count: of the samples.
        total: the same, but for a store that dropped some: the rows of the file that it came from.
        source_rows: for such a store, the row of each sample in that file.
        files, folder: the file of each sample where there are several, and their folder's name.
    """

    count: int
    total: int
    source_rows: np.ndarray | None = None
    files: list[str] | None = None
    folder: str = ""

    @classmethod
    def of(cls, data: CSIData) -> "Samples":
        """Those of ``data``."""
        count, whole = len(data), data.whole
        location = data.origin.args[0].path if data.origin else ""
        if location and whole.system is None and is_store(location):
            store = open_store(Path(location))
            if dropped := sum(store.manifest["dropped"].values()):
                return cls(count, count + dropped, store.source_rows())
        if isinstance(whole, FileData) and len(whole.names) > 1:
            return cls(count, count, None, whole.sample_files(), whole.root.name)
        return cls(count, count)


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


def _numbers(values: np.ndarray) -> np.ndarray:
    """Floats, with NaN in place of what is no whole number."""
    if values.dtype.kind not in "OUiuf" or values.ndim > 1:
        return np.full(len(values), np.nan)
    numbers = np.asarray(pd.to_numeric(values.astype(object), errors="coerce"), np.float64)
    return np.where(numbers == numbers.round(), numbers, np.nan)


def _could_be_samples(numbers: np.ndarray, total: int) -> bool:
    return bool(((numbers >= 0) & (numbers < total)).all()) and len({*numbers}) == len(numbers)


def _by_index(table: Table, column: Column, rows: np.ndarray, total: int) -> np.ndarray:
    numbers = _numbers(column.values)[rows]
    if (wrong := np.flatnonzero(~((numbers >= 0) & (numbers < total)))).size:
        row, from_one = rows[wrong[0]], numbers[wrong[0]] == total and np.nanmin(numbers) > 0
        raise BRCLError(
            f"In {table.origin}, {table.place(row)}: the index {str(column.values[row])!r} does "
            f"not exist. The {total:,} samples are counted from 0 to {total - 1}."
            + " If yours count from 1, subtract 1."
            * bool(from_one)
        )
    if table.matlab and numbers.min(initial=1) > 0:
        warnings.warn(
            f"The column {column.name} of {table.origin} is read as counted from 0. If it counts "
            "from 1, as MATLAB does, subtract 1.",
            stacklevel=2,
        )
    return numbers.astype(np.int64)


def _by_file(
    table: Table, column: Column, rows: np.ndarray, files: Sequence[str], folder: str
) -> list[list[int]]:
    """The samples of each row's file, whose name may lack its suffix and its outer folders."""
    known: dict[str, dict[str, list[int]]] = defaultdict(dict)
    for sample, name in enumerate(files):
        stem = PurePosixPath(name).stem.casefold()
        for spelling in {PurePosixPath(name).name.casefold(), stem, stem.lstrip("0") or "0"}:
            known[spelling].setdefault(name, []).append(sample)

    def folders(path: str) -> list[str]:
        return [part for part in path.casefold().split("/")[-2::-1] if part not in ("", ".", "..")]

    found = []
    for row in rows:
        cell = str(column.values[row]).strip()
        typed = cell.replace("\\", "/")
        given, matches = folders(typed), {}
        for name, own in known.get(typed.rpartition("/")[2].casefold(), {}).items():
            # A file may have moved with its folder, so only the folders within the source and the
            # source's own must agree. An exact name beats one that lacks a folder.
            inner = folders(f"{folder}/{name}")
            if given[: len(inner)] == inner[: len(given)]:
                matches[name] = own
        exact = {name: own for name, own in matches.items() if folders(name) == given}
        if len(matches := exact or matches) != 1:
            fault = f"could be any of {', '.join([*matches][:3])}" if matches else "does not exist"
            raise BRCLError(
                f"In {table.origin}, {table.place(row)}: the file {cell!r} {fault} in the source. "
                f"Its files are named like {files[0]}, in the folder {folder}. Correct that "
                "row or delete it."
            )
        found.append(next(iter(matches.values())))
    return found


def _by_numbers_if_they_fit(
    table: Table, name: str, values: np.ndarray, rows: np.ndarray, total: int
) -> np.ndarray | None:
    """Samples from what may be their numbers: row names, or a column such as ``id``.

    None says that the rows go by their order.
    """
    numbers, in_order = _numbers(values)[rows], len(table) == total
    what = f"The column {name}" if name else "The index"
    if in_order and (np.array_equal(numbers, rows) or np.array_equal(numbers, rows + 1)):
        return None
    if not _could_be_samples(numbers, total):
        fault = f"{what} of {table.origin} cannot number the {total:,} samples from 0"
        if not in_order:
            raise BRCLError(
                f"{fault}, and its {len(rows):,} rows are not one for each sample. Add a column "
                "named index that says which sample a row is for."
            )
        warnings.warn(
            f"{fault}, so its rows are taken in their order. If that is not the order of the "
            "samples, add a column named index.",
            stacklevel=2,
        )
        return None
    if name or np.array_equal(numbers, np.arange(len(numbers))):
        warnings.warn(
            f"{what} of {table.origin} is taken to number the samples from 0, so it labels "
            f"{len(numbers):,} of {total:,}. If it does, put it in a column named index. If not, "
            "add that column.",
            stacklevel=2,
        )
    else:
        logger.info("The index of %s says which sample each row is for.", table.origin)
    return numbers.astype(np.int64)


def _locate(
    table: Table, locators: dict[str, Column], filled: np.ndarray, samples: Samples
) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a row and its sample. ``index`` decides, then ``file``, then what is left."""
    index, file, loose = (
        next((locators[w] for w in words if w in locators), None)
        for words in (("sourcerow", *INDEX_WORDS), FILE_WORDS, LOOSE_WORDS)
    )
    named = index or loose
    given = table.row_names if named is None else named.values
    # A table counts as the file of a store did, unless it has a row for each sample that was kept.
    as_kept = len(table) == samples.count and "sourcerow" not in locators
    as_kept &= given is None or not (_numbers(given) >= samples.count).any()
    total = samples.count if as_kept else samples.total

    in_files = (
        _by_file(table, file, filled, samples.files, samples.folder)
        if file and samples.files
        else None
    )
    rows, found = filled, None
    if index:
        found = _by_index(table, index, rows, total)
        for row, sample, own in zip(rows, found, in_files or (), strict=False):
            if not own[0] <= sample <= own[-1]:
                raise BRCLError(
                    f"In {table.origin}, {table.place(row)}: sample {sample} does not lie in the "
                    "file of that row. The index counts through all the files, from 0. Keep only "
                    "one of those two columns."
                )
    elif in_files is not None:
        rows = rows.repeat([len(own) for own in in_files])
        found = np.array([sample for own in in_files for sample in own], np.int64)
    elif file and given is None:
        raise BRCLError(
            f"The rows of {table.origin} name files, but the source is not a folder or a glob. "
            "Use a column named index."
        )
    elif given is not None:
        found = _by_numbers_if_they_fit(table, named.name if named else "", given, rows, total)
    if found is None and len(table) != total:
        shape, empty = table.columns[0].values.shape, len(table) - len(filled)
        has = (
            f"rows of the shape {shape}"
            if len(shape) > 1
            else f"{len(filled):,} rows of labels" + f" and {empty:,} empty ones" * bool(empty)
        )
        raise BRCLError(
            f"In {table.origin} there are {has}, but there are {samples.count:,} samples. Give a "
            "row for each sample, which is empty, NaN or None where it has no label. Or add a "
            "column named index (counted from 0) or file that says which sample a row is for."
        )
    found = rows if found is None else found
    if total == samples.count or samples.source_rows is None:
        return rows, found
    kept = np.isin(found, samples.source_rows)
    return rows[kept], np.searchsorted(samples.source_rows, found[kept])


def _named(table: Table, names: Sequence[str], key: str) -> list[int]:
    if missing := [name for name in names if not table.find(name)]:
        raise BRCLError(
            f"There is no column {missing[0]!r} in {table.origin}. It has {table.listing()}. Set "
            f"{key} to some of those."
        )
    return [*dict.fromkeys(i for name in names for i in table.find(name))]


def _one_row_each(
    table: Table, rows: np.ndarray, found: np.ndarray, used: list[Column]
) -> tuple[np.ndarray, np.ndarray]:
    """The samples in order, and their rows. Several rows for one sample must agree."""
    samples, first, inverse = np.unique(found, return_index=True, return_inverse=True)
    for again in np.flatnonzero(first[inverse] != np.arange(len(found))):
        pair = [rows[first[inverse[again]]], rows[again]]
        if any(str(c.values[pair[0]]) != str(c.values[pair[1]]) for c in used):
            raise BRCLError(
                f"In {table.origin}, sample {found[again]} has different labels, on "
                f"{table.place(pair[0])} and {table.place(pair[1])}. Keep one."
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
    keys, columns = [key for key in keys if key != table.prefix], table.columns
    groups = _named(table, group_keys, "groups_key")
    nameless = not any(column.name for column in columns if not column.aside)
    labels = [] if nameless else _named(table, keys, f"{what}_key")
    # A column that was named as a label is nothing else, and neither is the only one.
    words = {word(c.name): i for i, c in reversed([*enumerate(columns)]) if i not in labels}
    if len(columns) == 1:
        words = {}
    if samples.source_rows is None:
        words.pop("sourcerow", None)
    reserved = (*INDEX_WORDS, *LOOSE_WORDS, *FILE_WORDS, "sourcerow", GROUP)
    special = {w: i for w, i in words.items() if w in reserved}
    unused = [i for i, c in enumerate(columns) if not c.aside and i not in groups]
    labels = labels or [i for i in unused if i not in special.values()]
    if not labels and special.get(GROUP) in unused:
        labels = [special.pop(GROUP)]
    if not labels:
        raise BRCLError(f"There is no column with {what} in {table.origin}. Fill one in.")
    if any(columns[i].values.ndim > 2 for i in labels):
        raise BRCLError(
            f"There are {what} of the shape {columns[labels[0]].values.shape} in {table.origin}, "
            f"but there are {samples.count:,} samples. Give one row for each sample."
        )
    locators = {w: columns[i] for w, i in special.items() if i not in groups or w in FILE_WORDS}
    groups = groups or ([special[GROUP]] if GROUP in special else [])

    empty = [is_empty(columns[i].values).reshape(len(table), -1).all(1) for i in labels if table]
    filled = np.flatnonzero(~np.all(empty, 0)) if empty else np.arange(0)
    used = [columns[i] for i in (*labels, *groups)]
    found, rows = _one_row_each(table, *_locate(table, locators, filled, samples), used)
    taken = [column._replace(values=column.values[rows]) for column in used]
    return Aligned(table, found, rows, taken[: len(labels)], taken[len(labels) :])
