"""Arrays as a table: those under some keys of one file or of many, or anything in memory."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from brcl._core.errors import BRCLError, reading
from brcl.data.readers.array_files import list_arrays
from brcl.data.readers.stored import Contents
from brcl.data.readers.torch_files import as_numpy
from brcl.labels.table import Column, Table, is_empty

_SAVED_INDEX = re.compile(r"Unnamed: 0(\.\d+)*|level_0")  # what pandas calls one that it read back


def in_rows(values: np.ndarray, counts: Collection[int]) -> np.ndarray:
    """The array with its rows first. They may be last, or fill a grid, where only that fits."""
    values = np.atleast_1d(values.squeeze())
    if values.ndim == 2 and len(values) not in counts and values.shape[1] in counts:
        return values.T
    if values.ndim > 2 and math.prod(values.shape[:-1]) in counts:
        return values.reshape(-1, values.shape[-1])
    # An axis of 2 or 3 numbers may hold coordinates, and ten pairs are not twenty labels.
    coordinates = values.dtype.kind not in "SUb" and min(values.shape) <= 3
    return values.ravel() if values.size in counts and not coordinates else values


def _joined(pieces: list[np.ndarray], counts: Collection[int], origin: str) -> np.ndarray:
    """The arrays of cells or files: one for each row, or one for each chunk of rows."""
    if len(pieces) == 1:
        return pieces[0]
    size = max(piece.size for piece in pieces)
    if len(pieces) in counts and all(piece.size in (0, size) for piece in pieces):
        return np.stack([p.ravel() if p.size else np.full(size, None) for p in pieces])
    chunks = [piece.squeeze() for piece in pieces if piece.size]
    total = sum(chunk.size for chunk in chunks)
    for width in (total // count for count in counts if total and total % count == 0):
        for turned in (chunks, [chunk.T for chunk in chunks]):
            if all(c.shape[-1] == width if c.ndim else width == 1 for c in turned) or (
                width == 1 and all(c.ndim < 2 for c in turned)
            ):
                return np.concatenate([chunk.reshape(-1, width) for chunk in turned])
    raise BRCLError(
        f"{origin} comes in {len(pieces):,} arrays, the first of shape {pieces[0].shape}, which "
        f"do not add up to the {min(counts):,} samples. Save a label for each sample, or NaN."
    )


def _table_meant(contents: Contents, keys: Sequence[str]) -> str:
    """The MATLAB table that ``keys`` name, or whose columns they name."""
    meant = [
        table
        for table, columns in contents.tables.items()
        if all(
            key == table
            or key.startswith(f"{table}/")
            or (key not in contents.arrays and key.casefold() in map(str.casefold, columns))
            for key in keys
        )
    ]
    return meant[0] if len(meant) == 1 else ""


def _only_candidate(
    contents: Contents, beside: Sequence[str], counts: Collection[int]
) -> list[str]:
    """The one array or table that could be the labels, or nothing."""
    in_tables = {f"{table}/{name}" for table, names in contents.tables.items() for name in names}
    real = [k for k in contents.arrays if not contents.first(k).is_complex and k not in beside]
    fitting = [k for k in real if {*counts} & {*contents.first(k).shape, len(contents.arrays[k])}]
    found = [k for k in fitting if k not in in_tables] + [*contents.tables] or real
    return found if len(found) == 1 else []


def _indexed_rows(
    contents: Contents, keys: Sequence[str], counts: Collection[int], num_files: int
) -> int:
    """The length of an array ``index``, if it says which samples the rows under ``keys`` are for.

    Beside the CSI itself, or with other numbers than those of all samples, a full-length one is a
    record of where the samples came from.
    """
    if "index" not in contents.arrays or "index" in keys or num_files > 1:
        return 0
    index = contents.first("index").read().ravel()
    if not all(len(index) in contents.first(k).shape for k in keys if k in contents.arrays):
        return 0
    if len(index) not in counts:
        return len(index)
    has_csi = any(a.is_complex or len(a.shape) > 2 for a in map(contents.first, contents.arrays))
    return 0 if has_csi or {*index.tolist()} != {*range(len(index))} else len(index)


def files_table(
    files: Sequence[Path],
    keys: Sequence[str],
    beside: Sequence[str],
    counts: Collection[int],
    what: str,
) -> Table:
    """The arrays under ``keys``, or the only one that fits, and any that are named ``beside``."""
    origin = str(files[0] if len(files) == 1 else files[0].parent)
    nameless = files[0].suffix.lower() == ".npy"
    keys, beside = ([] if nameless else [k.lstrip("/") for k in given] for given in (keys, beside))
    first = list_arrays(files[0], [*keys, *beside] if keys else [])
    keys = keys or _only_candidate(first, beside, counts if len(files) == 1 else ())
    if prefix := (_table_meant(first, keys) if keys else ""):
        keys = [f"{prefix}/{name}" for name in first.tables[prefix]]
    wanted = [*dict.fromkeys([*keys, *(key for key in beside if key in first.arrays)])]
    if not prefix and (rows := _indexed_rows(first, keys, counts, len(files))):
        wanted, counts = [*dict.fromkeys([*wanted, "index"])], [rows]

    pieces: dict[str, list[np.ndarray]] = {key: [] for key in wanted}
    for path in files:
        contents = first if path == files[0] else list_arrays(path, [] if nameless else wanted)
        array_keys = [*contents.arrays] if nameless else wanted
        contents.require(path, array_keys)
        if not keys or any(
            k not in contents.arrays or contents.first(k).is_complex for k in array_keys
        ):
            raise BRCLError(
                f"{path} holds {contents.listing()}. Set {what}_key to the real array, the text "
                f"or the table that holds the {what}."
            )
        with reading(path):
            for key, name in zip(wanted, array_keys, strict=True):
                pieces[key] += [array.read() for array in contents.arrays[name]]

    columns = []
    for key, own_pieces in pieces.items():
        if prefix and key in keys:
            name, values = key[len(prefix) + 1 :], np.concatenate(own_pieces)
        else:
            name = "" if nameless else key
            values = in_rows(_joined(own_pieces, counts, f"{key} in {origin}"), counts)
        columns.append(Column(name, values, key not in keys, key in first.categorical))
    if len({len(column.values) for column in columns}) > 1:
        shapes = ", ".join(f"{column.name} {column.values.shape}" for column in columns)
        raise BRCLError(
            f"In {origin}, {shapes} differ in their rows. Give each a row for each sample."
        )
    return Table(origin, columns, prefix=prefix, matlab=first.matlab)


def _stacked(entries: Sequence[Any], origin: str) -> np.ndarray:
    """Entries of one shape, or None, as rows. Numbers keep their precision and text its type."""
    entries = [as_numpy(e) if isinstance(e, Tensor) else e for e in entries]
    rows = [np.asarray(e, object) for e in entries]
    shapes = {row.shape for row in rows if row.size and (row.ndim or not is_empty(row[None])[0])}
    if len(shapes) > 1:
        raise BRCLError(f"The rows of {origin} differ in shape: {sorted(shapes)}. Make them alike.")
    stacked = np.full((len(rows), *next(iter(shapes), ())), None, object)
    for i, row in enumerate(rows):
        if row.size:
            stacked[i] = row if row.ndim else row.item()
    single = {getattr(e, "dtype", None) for e in entries if e is not None} == {np.dtype("float32")}
    return stacked.astype(np.float32) if single else stacked


def _column(name: object, series: pd.Series, origin: str, aside: bool = False) -> Column:
    plain = isinstance(series.dtype, np.dtype) and series.dtype.kind in "biufc"
    values = series.to_numpy() if plain else _stacked(series.astype(object).tolist(), origin)
    categorical = isinstance(series.dtype, pd.CategoricalDtype)
    return Column("" if name is None else str(name), values, aside, categorical)


def _frame_table(frame: pd.DataFrame, origin: str) -> Table:
    columns = [_column(name, series, origin) for name, series in frame.items()]
    row_names = frame.index.to_numpy()
    if saved := [column for column in columns if _SAVED_INDEX.fullmatch(column.name)]:
        row_names = saved[-1].values
        columns = [column for column in columns if not _SAVED_INDEX.fullmatch(column.name)]
    if named := [i for i, name in enumerate(frame.index.names) if name is not None]:
        levels = (frame.index.get_level_values(i).to_series() for i in named)
        columns += [_column(level.name, level, origin, aside=True) for level in levels]
        row_names = np.array([f"{row}" for row in frame.index], object)  # names, and no numbers
    return Table(origin, columns, row_names)


def memory_table(source: Any, counts: Collection[int], what: str) -> Table:
    """A data frame, dictionary, list, array or tensor as a table.

    ``counts`` are the expected numbers of rows, which tell which way round an array lies.
    """
    origin = f"the {what}"
    if isinstance(source, pd.Series):
        source = source.to_frame(source.name or "")
    if isinstance(source, pd.DataFrame):
        if len(source) in counts or source.shape[1] not in counts:
            return _frame_table(source, origin)
        source = source.to_numpy()  # with a column for each sample
    if isinstance(source, Mapping):
        if all(isinstance(key, str) and np.ndim(entry) for key, entry in source.items()) and source:
            tables = {key: memory_table(entry, counts, what) for key, entry in source.items()}
            if len({len(table) for table in tables.values()}) > 1:
                raise BRCLError(f"The columns of {origin} differ in length. Make them alike.")
            columns = [part.columns[0]._replace(name=key) for key, part in tables.items()]
            return replace(next(iter(tables.values())), columns=columns)
        if wrong := [key for key in source if not isinstance(key, Integral)]:
            raise BRCLError(
                f"The index {wrong[0]!r} of {origin} does not exist. A dictionary leads from the "
                "number of a sample to its label, or from the name of a column to its values."
            )
        index = Column("index", np.array([*source]), aside=True)
        return Table(origin, [*_list_columns([*source.values()], origin), index])
    if isinstance(source, pd.Categorical):
        return Table(origin, [_column(None, pd.Series(source), origin)])
    if isinstance(source, list | tuple):
        columns = _list_columns(source, origin)
        return Table(origin, [c._replace(values=in_rows(c.values, counts)) for c in columns])
    values = as_numpy(source) if isinstance(source, Tensor) else np.asanyarray(source)
    if values.dtype.names:
        return replace(_frame_table(pd.DataFrame(values), origin), row_names=None)
    if isinstance(values, np.ma.MaskedArray):
        values = np.where(np.ma.getmaskarray(values), None, values.data)  # type: ignore[call-overload]
    return Table(origin, [Column("", in_rows(np.asarray(values), counts))])


def _list_columns(entries: Sequence[Any], origin: str) -> list[Column]:
    """Each entry is a label, or a dictionary from the names of columns to their values."""
    records = [entry for entry in entries if isinstance(entry, Mapping)]
    if not records:
        return [Column("", _stacked(entries, origin))]
    columns = []
    for name in dict.fromkeys(name for record in records for name in record):
        values = [entry.get(name) if isinstance(entry, Mapping) else None for entry in entries]
        columns.append(Column(str(name), _stacked(values, origin)))
    return columns
