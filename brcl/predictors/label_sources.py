"""Finding labels, or groups, wherever they are, with one row for each sample."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from torch import Tensor

from brcl._core.errors import BRCLError, reading
from brcl.data import CSIData
from brcl.data.channel.paths import PathData
from brcl.data.readers.array_files import READERS, list_arrays
from brcl.data.readers.file_data import FileData
from brcl.data.readers.file_sets import is_glob
from brcl.data.readers.layout import Names, split_names
from brcl.data.readers.stored import pickle_error
from brcl.data.readers.torch_files import as_numpy
from brcl.data.sources import array_files, is_store
from brcl.data.stores.store import open_store
from brcl.predictors.label_sheets import LabelSheet

_IN_SCENARIOS: dict[str, tuple[slice | int, list[str]]] = {
    "position": (slice(0, 3), ["x", "y", "z"]),
    "los": (3, ["los"]),
}


class Columns(NamedTuple):
    """``values`` is ``(samples,)`` or ``(samples, columns)``. ``names`` may be empty."""

    values: np.ndarray
    names: list[str]


def is_sheet(source: Any) -> bool:
    """Whether ``source`` names a file that is no array file."""
    path = Path(source).expanduser() if isinstance(source, str | Path) else None
    return bool(path and path.is_file() and path.suffix.lower() not in READERS)


def _aligned(values: np.ndarray, count: int, what: str) -> np.ndarray:
    """Samples first. They may be last, or spread over leading axes, where only that fits."""
    shape, values = values.shape, np.atleast_1d(values.squeeze())
    if values.ndim == 2 and len(values) != count and values.shape[1] == count:
        values = values.T
    for axes in range(1, values.ndim + 1):
        if math.prod(values.shape[:axes]) == count and values.ndim - axes <= 1:
            return values.reshape(count, *values.shape[axes:])
    raise BRCLError(
        f"The {what} have the shape {shape}, but there are {count:,} samples. Give one row for "
        "each sample, with NaN or None for an unlabelled one."
    )


def _in_file(path: Path, keys: list[str], count: int | None, what: str) -> list[list[np.ndarray]]:
    """For each key, its array or the arrays of its cells."""
    keys = [] if path.suffix.lower() == ".npy" else [key.lstrip("/") for key in keys]
    contents = list_arrays(path, keys)
    if {*keys} & {*contents.pickled}:
        raise pickle_error(path)
    found = [key for key, own in contents.arrays.items() if not own[0].is_complex]
    fitting = [k for k in found if count in (*contents.arrays[k][0].shape, len(contents.arrays[k]))]
    chosen = keys or fitting or found
    if not {*chosen} <= {*found} or (not keys and len(chosen) != 1):
        raise BRCLError(
            f"{path} holds {'; '.join(contents.lines()[:40])}. Set {what}_key to the real array "
            f"or the text that holds the {what}."
        )
    with reading(path):
        return [[array.read() for array in contents.arrays[key]] for key in chosen]


def _joined(pieces: list[np.ndarray], count: int, what: str) -> np.ndarray:
    """The arrays of cells or files: one for each sample, or one for each chunk of samples."""
    if len(pieces) == 1:
        return pieces[0]
    if len(pieces) == count:
        size = max(piece.size for piece in pieces)
        if all(piece.size in (0, size) for piece in pieces):
            return np.stack([p.ravel() if p.size else np.full(size, None) for p in pieces])
    pieces = [np.atleast_1d(piece.squeeze()) for piece in pieces]
    for axis in (0, -1):
        if (
            sum(piece.shape[axis] for piece in pieces) == count
            and len({p.size // p.shape[axis] for p in pieces}) == 1
        ):
            return np.concatenate(pieces, axis)
    raise BRCLError(
        f"The {what} come in {len(pieces):,} arrays, the first of shape {pieces[0].shape}, which "
        f"do not add up to the {count:,} samples."
    )


def _in_files(path: Path, key: Names, count: int, what: str) -> Columns:
    files = array_files(str(path.absolute())) if path.exists() or is_glob(path) else None
    if files is None:
        known = "los or position" if what == "labels" else "station, file, a column of the labels"
        raise BRCLError(
            f"{what}={path} is not a file (looked for {path.absolute()}). Name a CSV or array "
            f"file, or {known}."
        )
    _, root, names = files
    keys = split_names(key)
    each = [_in_file(root / name, keys, count if len(names) == 1 else None, what) for name in names]
    by_key = [[piece for file in pieces for piece in file] for pieces in zip(*each, strict=True)]
    columns = [_aligned(_joined(pieces, count, what), count, what) for pieces in by_key]
    return Columns(columns[0] if len(columns) == 1 else np.column_stack(columns), keys)


def _in_data(word: str, data: CSIData) -> Columns | None:
    if word == "station":
        return Columns(data.stations, [word])
    if word == "file" and isinstance(data, FileData):
        return Columns(np.array(data.sample_files()), [word])
    if word not in _IN_SCENARIOS:
        return None
    part, names = _IN_SCENARIOS[word]
    values = (
        data.labels[:, part] if isinstance(data, PathData) and data.labels is not None else None
    )
    if values is None or np.isnan(values).all():
        raise BRCLError(
            f"{data.name} does not hold labels={word}. DeepMIMO scenarios and bundled/site do; in "
            "place of a store that release 0.1 prepared, name its scenario. For an array of that "
            f"name, set labels=FILE labels_key={word}."
        )
    if word == "los":
        return Columns(np.where(np.isnan(values), None, values == 1), names)  # type: ignore[call-overload]
    return Columns(np.array(values), names)


def _in_memory(source: Any, key: Names, count: int, what: str) -> Columns:
    names: list[str] = []
    if isinstance(source, pd.DataFrame):
        if missing := [name for name in split_names(key) if name not in source]:
            raise BRCLError(f"The {what} have no column {missing[0]!r}, only {list(source)}.")
        source = source[split_names(key) or list(source)]
        names = list(map(str, source))
    if isinstance(source, Mapping):
        if wrong := [
            i for i in source if not isinstance(i, int | np.integer) or not 0 <= i < count
        ]:
            raise BRCLError(
                f"The index {wrong[0]!r} of the {what} does not exist: there are {count:,} "
                "samples, counted from 0."
            )
        source = [source.get(i) for i in range(count)]
    if isinstance(source, list | tuple):  # numpy would turn NaN beside text into "nan"
        rows = [
            np.asarray(as_numpy(row) if isinstance(row, Tensor) else row, object) for row in source
        ]
        shapes = {row.shape for row in rows if row.ndim or not pd.isna(row.item())}
        if len(shapes) > 1:
            raise BRCLError(
                f"The rows of the {what} differ in shape: {sorted(shapes)}. Make them alike."
            )
        source = np.empty((len(rows), *next(iter(shapes), ())), object)
        for i, row in enumerate(rows):
            source[i] = row if row.ndim else row.item()
    values = as_numpy(source) if isinstance(source, Tensor) else np.asanyarray(source)
    if isinstance(values, np.ma.MaskedArray):
        values = np.where(np.ma.getmaskarray(values), None, values.data)  # type: ignore[call-overload]
    return Columns(_aligned(values, count, what), names)


def _read(
    source: Any,
    key: Names,
    data: CSIData,
    count: int,
    what: str,
    as_words: bool | None,
    skip: Sequence[str],
) -> Columns:
    if not isinstance(source, str | Path):
        return _in_memory(source, key, count, what)
    path = Path(source).expanduser()
    if not path.is_file() and (found := _in_data(str(source).lower(), data)):
        return found
    if not is_sheet(path):
        return _in_files(path, key, count, what)
    names = split_names(key)
    files = data.sample_files() if isinstance(data, FileData) and len(data.names) > 1 else None
    sheet = LabelSheet(path, count, [*names, *skip], files)
    chosen = [j for j in sheet.columns(names) if names or not skip or j not in sheet.columns(skip)]
    if not chosen:
        raise BRCLError(f"{path} has no column with {what}. Fill one in.")
    values = np.column_stack([sheet.values(j, as_words) for j in chosen])
    return Columns(
        _aligned(values, count, what), [sheet.header[j] for j in chosen if sheet.header[j]]
    )


def read_columns(
    source: Any,
    key: Names,
    data: CSIData,
    what: str,
    as_words: bool | None = None,
    skip: Sequence[str] = (),
) -> Columns:
    """The ``what`` (labels or groups) of the samples of ``data``.

    Args:
        source: an array, list, dictionary or data frame; a file, folder or glob; or a word.
        key: the arrays or columns to take.
        data: the samples. For a prepared store, rows count as in the file that it came from.
        what: for messages.
        as_words: whether a CSV column may mix text and numbers; None decides by the majority.
        skip: CSV columns that serve another purpose.
    """
    location = data.origin.args[0].path if data.origin else ""
    if location and data.system is None and is_store(location):
        store = open_store(Path(location))
        total = len(data) + sum(store.manifest["dropped"].values())
        if total > len(data):
            with suppress(BRCLError):  # else they are those of the samples that were kept
                found = _read(source, key, data, total, what, as_words, skip)
                if len(found.values) == total:
                    return found._replace(values=found.values[store.source_rows()])
    return _read(source, key, data, len(data), what, as_words, skip)
