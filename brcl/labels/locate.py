"""Which sample each row of a table is for."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

import numpy as np
import pandas as pd

from brcl._core.errors import BRCLError, warn
from brcl.data import CSIData
from brcl.data.readers.file_data import FileData
from brcl.data.sources import is_store
from brcl.data.stores.store import open_store
from brcl.labels.table import FILE_WORDS, INDEX_WORDS, LOOSE_WORDS, Column, Table

logger = logging.getLogger(__name__)

SOURCE_ROW = "sourcerow"  # the header that counts as the file of a store did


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
        """Count the samples of ``data``, and find the rows or files that they came from."""
        count, whole = len(data), data.whole
        location = data.origin.args[0].path if data.origin else ""
        if location and whole.system is None and is_store(location):
            store = open_store(Path(location))
            if dropped := sum(store.manifest["dropped"].values()):
                return cls(count, count + dropped, store.source_rows())
        if isinstance(whole, FileData) and len(whole.names) > 1:
            return cls(count, count, None, whole.sample_files(), whole.root.name)
        return cls(count, count)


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
        row = rows[wrong[0]]
        message = (
            f"In {table.origin}, {table.place(row)}: the index {str(column.values[row])!r} does "
            f"not exist. The {total:,} samples are counted from 0 to {total - 1}."
        )
        if numbers[wrong[0]] == total and np.nanmin(numbers) > 0:
            message += " If yours count from 1, subtract 1."
        raise BRCLError(message)
    if table.matlab and numbers.min(initial=1) > 0:
        warn(
            f"The column {column.name} of {table.origin} is read as counted from 0. If it counts "
            "from 1, as MATLAB does, subtract 1."
        )
    return numbers.astype(np.int64)


def _folders(path: str) -> list[str]:
    """The folders in a file's path, from the innermost outwards."""
    outermost_first = path.casefold().split("/")[:-1]
    return [part for part in reversed(outermost_first) if part not in ("", ".", "..")]


def _matching_files(typed: str, namesakes: Sequence[str], folder: str) -> list[str]:
    """Of the source's files with the typed name, those that lie in the typed folders.

    A file may have moved with its folder, so only the folders within the source and the source's
    own must agree. An exact name beats one that lacks a folder.
    """
    given, matches = _folders(typed), []
    for name in namesakes:
        actual = _folders(f"{folder}/{name}")
        if given[: len(actual)] == actual[: len(given)]:
            matches.append(name)
    return [name for name in matches if _folders(name) == given] or matches


def _by_file(
    table: Table, column: Column, rows: np.ndarray, files: Sequence[str], folder: str
) -> list[list[int]]:
    """The samples of each row's file, whose name may lack its suffix and its outer folders."""
    samples_of: dict[str, list[int]] = defaultdict(list)
    for sample, name in enumerate(files):
        samples_of[name].append(sample)
    files_spelt: dict[str, list[str]] = defaultdict(list)
    for name in samples_of:
        path = PurePosixPath(name.casefold())
        for spelling in {path.name, path.stem, path.stem.lstrip("0") or "0"}:
            files_spelt[spelling].append(name)

    found = []
    for row in rows:
        cell = str(column.values[row]).strip()
        typed = cell.replace("\\", "/")
        spelling = typed.rpartition("/")[2].casefold()
        if spelling.isdigit() and spelling not in files_spelt:
            spelling = spelling.lstrip("0") or "0"
        matches = _matching_files(typed, files_spelt.get(spelling, []), folder)
        if len(matches) != 1:
            fault = f"could be any of {', '.join(matches[:3])}" if matches else "does not exist"
            raise BRCLError(
                f"In {table.origin}, {table.place(row)}: the file {cell!r} {fault} in the source. "
                f"Its files are named like {files[0]}, in the folder {folder}. Correct that "
                "row or delete it."
            )
        found.append(samples_of[matches[0]])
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
        warn(
            f"{fault}, so its rows are taken in their order. If that is not the order of the "
            "samples, add a column named index."
        )
        return None
    if name or np.array_equal(numbers, np.arange(len(numbers))):
        warn(
            f"{what} of {table.origin} is taken to number the samples from 0, so it labels "
            f"{len(numbers):,} of {total:,}. If it does, put it in a column named index. If not, "
            "add that column."
        )
    else:
        logger.info("The index of %s says which sample each row is for.", table.origin)
    return numbers.astype(np.int64)


def _first(locators: dict[str, Column], words: Sequence[str]) -> Column | None:
    return next((locators[word] for word in words if word in locators), None)


def _counts_as_source_file(
    table: Table, locators: dict[str, Column], numbers: np.ndarray | None, samples: Samples
) -> bool:
    """Whether the table also counts the samples that a store dropped.

    It does, unless it has a row for each sample that was kept, and no number beyond them.
    """
    if len(table) != samples.count or SOURCE_ROW in locators:
        return True
    return numbers is not None and bool((_numbers(numbers) >= samples.count).any())


def _require_same_files(
    table: Table, rows: np.ndarray, found: np.ndarray, in_files: list[list[int]]
) -> None:
    for row, sample, in_file in zip(rows, found, in_files, strict=True):
        if not in_file[0] <= sample <= in_file[-1]:
            raise BRCLError(
                f"In {table.origin}, {table.place(row)}: sample {sample} does not lie in the "
                "file of that row. The index counts through all the files, from 0. Keep only "
                "one of those two columns."
            )


def _wrong_count(table: Table, num_filled: int, num_samples: int) -> BRCLError:
    shape, num_empty = table.columns[0].values.shape, len(table) - num_filled
    has = f"{num_filled:,} rows of labels"
    if len(shape) > 1:
        has = f"rows of the shape {shape}"
    elif num_empty:
        has += f" and {num_empty:,} empty ones"
    return BRCLError(
        f"In {table.origin} there are {has}, but there are {num_samples:,} samples. Give a "
        "row for each sample, which is empty, NaN or None where it has no label. Or add a "
        "column named index (counted from 0) or file that says which sample a row is for."
    )


def locate(
    table: Table, locators: dict[str, Column], rows: np.ndarray, samples: Samples
) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a row and its sample. ``index`` decides, then ``file``, then what is left.

    Args:
        table: as it was read.
        locators: its columns that may say which sample a row is for, by the word of their header.
        rows: those that have a label.
        samples: of the source.
    """
    index = _first(locators, (SOURCE_ROW, *INDEX_WORDS))
    file = _first(locators, FILE_WORDS)
    numbering = index or _first(locators, LOOSE_WORDS)
    numbers = numbering.values if numbering else table.row_names
    total = samples.count
    if _counts_as_source_file(table, locators, numbers, samples):
        total = samples.total
    in_files = None
    if file and samples.files:
        in_files = _by_file(table, file, rows, samples.files, samples.folder)

    found = None
    if index:
        found = _by_index(table, index, rows, total)
        if in_files is not None:
            _require_same_files(table, rows, found, in_files)
    elif in_files is not None:
        rows = rows.repeat([len(in_file) for in_file in in_files])
        found = np.array([sample for in_file in in_files for sample in in_file], np.int64)
    elif numbers is not None:
        name = numbering.name if numbering else ""
        found = _by_numbers_if_they_fit(table, name, numbers, rows, total)
    elif file:
        raise BRCLError(
            f"The rows of {table.origin} name files, but the source is not a folder or a glob. "
            "Use a column named index."
        )
    if found is None:  # the rows go by their order
        if len(table) != total:
            raise _wrong_count(table, len(rows), samples.count)
        found = rows

    if total == samples.count or samples.source_rows is None:
        return rows, found
    kept = np.isin(found, samples.source_rows)
    return rows[kept], np.searchsorted(samples.source_rows, found[kept])
