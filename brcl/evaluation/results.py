"""``results.csv``: one row for each measured value."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from brcl._core.errors import BRCLError
from brcl._core.files import atomic
from brcl._core.locks import lock_for
from brcl._core.sheets import as_text, decimal_mark, from_text, read_sheet, to_number, write_sheet

RESULTS = "results.csv"
FROZEN, FINE_TUNED = "frozen", "fine-tuned"
POOLED = "all"  # the test set that joins several

_TYPES = {
    "method": str,
    "variant": str,
    "protocol": str,
    "test_set": str,
    "task": str,
    "seed": "int64",
    "label_fraction": "float64",
    "setting": "Int64",
    "metric": str,
    "value": "float64",
    "snr_db": "float64",
}
COLUMNS = list(_TYPES)
_REQUIRED_COLUMNS = COLUMNS[:10]  # the first version of the header has no snr_db


class Row(NamedTuple):
    """One measured value. ``setting`` is the group size or the horizon; no ``snr_db`` is clean."""

    method: str
    variant: str
    protocol: str
    test_set: str
    task: str
    seed: int
    label_fraction: float
    setting: int | None
    metric: str
    value: float
    snr_db: float | None = None


def as_table(rows: Iterable[tuple]) -> pd.DataFrame:
    """Tuples in the order of the columns, as a table. One that ends with the value is clean."""
    return pd.DataFrame([Row(*row) for row in rows], columns=COLUMNS).astype(_TYPES)


def merge(*tables: pd.DataFrame) -> pd.DataFrame:
    """All rows. Where two measure the same thing, the later one stays."""
    joined = pd.concat([as_table([]), *tables], ignore_index=True)
    return joined.drop_duplicates(
        [c for c in COLUMNS if c != "value"], keep="last", ignore_index=True
    )


@dataclass
class _Line:
    """A row of the file.

    Attributes:
        cells: those under our columns.
        notes: those under the columns that a user has added.
        measured: what the cells say. None for a row of the user's own, such as a remark.
    """

    cells: list[str]
    notes: list[str]
    measured: Row | None = None


@dataclass
class _File:
    """``results.csv`` with all that a user has added to it.

    Attributes:
        above: rows before the header, such as a title.
        added: the names of further columns.
        lines: the rows below the header.
    """

    above: list[list[str]] = field(default_factory=list)
    added: list[str] = field(default_factory=list)
    lines: list[_Line] = field(default_factory=list)


def _value(cell: str, kind: object, mark: str) -> Any:
    """A cell as its column's type. ``mark`` is the file's decimal mark."""
    if kind is str:
        return from_text(cell)
    number = to_number(cell, mark)
    if number is None or math.isnan(number):
        return None
    return number if kind == "float64" else int(number)


def _header_of(rows: list[list[str]], path: Path) -> tuple[int, list[str]]:
    """The position of the header, and its names as we spell them."""
    for position, row in enumerate(rows[:100]):
        names = [re.sub(r"[ -]", "_", cell.lower()) for cell in row]
        if set(names) >= set(_REQUIRED_COLUMNS):
            return position, names
    found = ", ".join(next(filter(any, rows), ["none"]))
    raise BRCLError(
        f"{path} has the columns {found} in place of {', '.join(COLUMNS)}. "
        "Move it away, or choose another out."
    )


def _read(path: Path) -> _File:
    if not path.exists():
        return _File()
    sheet = read_sheet(path)
    top, names = _header_of(sheet.rows, path)
    # Each row is padded to one cell more than the longest, and a missing column reads that cell.
    width = max(map(len, sheet.rows[top:]))
    header, *body = (row + [""] * (width + 1 - len(row)) for row in sheet.rows[top:])
    ours = {name: names.index(name) if name in names else width for name in COLUMNS}
    used = [i for i in range(width) if any(row[i] for row in (header, *body))]
    added = [i for i in used if i not in ours.values()]
    numbers = (row[ours[name]] for row in body for name in COLUMNS[COLUMNS.index("seed") + 1 :])
    mark = decimal_mark(numbers, sheet.separator)

    file = _File([row for row in sheet.rows[:top] if any(row)], [header[i] for i in added])
    for number, row in zip(sheet.lines[top + 1 :], body, strict=True):
        cells = {name: row[i] for name, i in ours.items()}
        line = _Line(list(cells.values()), [row[i] for i in added])
        if cells["task"] and cells["metric"] and cells["seed"] and row != header:
            try:
                line.measured = Row(*(_value(cells[k], kind, mark) for k, kind in _TYPES.items()))
            except ValueError as error:
                raise BRCLError(
                    f"{path}, line {number}: {error}. Correct it, or choose another out."
                ) from None
        if any(row):
            file.lines.append(line)
    return file


def read_results(folder: str | Path) -> pd.DataFrame:
    """The results in a folder; an empty table if it has none."""
    lines = _read(Path(folder).expanduser() / RESULTS).lines
    return as_table(line.measured for line in lines if line.measured)


def _text(value: object) -> str:
    """A value as it is written. Old rows keep up to 15 digits."""
    if pd.isna(value):
        return ""
    if isinstance(value, str):
        return as_text(value)
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def _what_is_measured(cells: list[str]) -> tuple[str, ...]:
    return tuple(cell for name, cell in zip(COLUMNS, cells, strict=True) if name != "value")


def _joined(notes: list[list[str]], count: int) -> list[str]:
    """The notes of several rows that one new row replaces, column by column."""
    columns = ([row[i] for row in notes if row[i]] for i in range(count))
    return ["; ".join(dict.fromkeys(column)) for column in columns]


def save_results(folder: Path, table: pd.DataFrame) -> None:
    """Merge ``table`` into the folder's results. Notes stay with the rows that they were on."""
    table = table.assign(value=[float(f"{number:.6g}") for number in table["value"]])
    new_rows = [list(map(_text, row)) for row in table[COLUMNS].itertuples(index=False)]
    replaced_notes: dict[tuple, list[list[str]]] = {_what_is_measured(row): [] for row in new_rows}
    with lock_for(folder / RESULTS):
        file = _read(folder / RESULTS)
        rows = [*file.above, COLUMNS + file.added]
        for line in file.lines:
            cells = list(map(_text, line.measured)) if line.measured else line.cells
            if _what_is_measured(cells) in replaced_notes:
                replaced_notes[_what_is_measured(cells)].append(line.notes)
            else:
                rows.append(cells + line.notes)
        for cells in new_rows:
            rows.append(cells + _joined(replaced_notes[_what_is_measured(cells)], len(file.added)))
        with atomic(folder / RESULTS) as scratch:
            write_sheet(scratch, rows)


def summary(table: pd.DataFrame) -> str:
    """For each task, test set and SNR: the methods by label fraction, over all settings."""
    blocks = []
    levels = table["snr_db"].map(lambda snr: "" if pd.isna(snr) else f" at {snr:g} dB")
    for (task, test_set, level), rows in table.groupby(["task", "test_set", levels], sort=False):
        names = rows["method"].where(
            rows["protocol"] == FROZEN, rows["method"] + f" ({FINE_TUNED})"
        )
        grid = rows.assign(method=names).pivot_table(
            "value", ["metric", "method"], "label_fraction", sort=False
        )
        grid.columns = pd.Index([f"{100 * share:g}%" for share in grid.columns], name="labels")
        grid = grid.sort_index(level=0, sort_remaining=False, kind="stable")
        blocks.append(
            f"{task} in {test_set}{level}\n{grid.to_string(float_format='{:.3f}'.format)}"
        )
    return "\n\n".join(blocks)
