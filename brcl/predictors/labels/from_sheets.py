"""A text file as a table: finding its header, and its numbers."""

import math
import re
import warnings
from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from brcl._core.errors import BRCLError
from brcl._core.sheets import Sheet, decimal_mark, is_missing, read_sheet, to_number
from brcl.predictors.labels.table import FILE_WORDS, INDEX_WORDS, LOOSE_WORDS, Column, Table, word

_MOST_TITLE_ROWS = 20
_UNIT = re.compile(r"|-|[\[(]\D*[\])]|[ckm]?m|m?s|deg(rees?)?|°|rad|dbm?|[kmg]?hz|%|m/s", re.I)
_TRUTH = {"true": True, "false": False}

Row = tuple[int, list[str]]  # its line, and its cells


def _is_text(cell: str) -> bool:
    return (
        not is_missing(cell)
        and math.isnan(to_number(cell, ",", math.nan))
        and math.isnan(to_number(cell, ".", math.nan))
    )


def _header_at(rows: list[list[str]], named: Sequence[str], counts: Collection[int]) -> int:
    """The position of the header among ``rows``; -1 if the data begins at once."""
    filled = [i for i, cells in enumerate(rows) if any(cells)]
    top = filled[:_MOST_TITLE_ROWS]
    words = {i: {*map(word, rows[i])} - {""} for i in top}
    # It is the row with the most headers that were named, or that say which sample a row is for.
    asked, locating = {*map(word, named)}, {*INDEX_WORDS, *LOOSE_WORDS, *FILE_WORDS}
    known = {
        i: len(own & asked) + (len(own) > 1 and bool(own & locating)) for i, own in words.items()
    }
    if known[best := max(top, key=known.__getitem__)]:
        return best
    # Else it is the last row of words above a column of numbers.
    last = [rows[i] for i in filled[len(filled) // 2 :][:1000]]
    numeric = [
        j
        for j in range(len(last[0]))
        if 2 * sum(_is_text(r[j]) for r in last) < sum(not is_missing(r[j]) for r in last)
    ]
    if numeric:
        with_numbers = (
            i for i in top if any(rows[i][j] and not _is_text(rows[i][j]) for j in numeric)
        )
        data = next(with_numbers, top[-1] + 1)
        above = [i for i in top if i < data and any(map(_is_text, rows[i]))]
        return max(
            (i for i in above if any(_is_text(rows[i][j]) for j in numeric)),
            default=max(above, default=-1),
        )
    # In a table of words, classes recur and headers do not.
    seen, header = Counter(tuple(rows[i]) for i in filled), -1
    for i in top:
        below = {len(rows) - header - 1, sum(k > header for k in filled)}
        if seen[tuple(rows[i])] > 1 or (header >= 0 and below & {*counts}):
            break
        header = i
    return header


def _without_units(rows: list[Row]) -> list[Row]:
    """Less a row of units, such as ``m,m``, between a row of words and one with numbers."""
    for i in range(1, min(len(rows) - 1, _MOST_TITLE_ROWS)):
        above, own, below = (cells for _, cells in rows[i - 1 : i + 2])
        units = [j for j, cell in enumerate(own) if cell]
        if (
            all(map(_UNIT.fullmatch, own))
            and all(_is_text(above[j]) for j in units)
            and any(below[j] and not _is_text(below[j]) for j in units)
            and sum(map(bool, above)) > 1
        ):
            return rows[:i] + rows[i + 1 :]
    return rows


def _is_numbered_header(rows: list[Row]) -> bool:
    """Whether the first row is ``0,1`` or ``,0,1``, as pandas heads columns without names."""
    first = rows[0][1][1:] if not rows[0][1][0] else rows[0][1]
    return bool(first) and first == [str(j) for j in range(len(first))]


def _counted(body: list[Row], sheet: Sheet, counts: Collection[int]) -> list[Row]:
    """An empty row is an unlabelled sample or a stray line: the expected count decides."""
    blank = {line for line, cells in zip(sheet.lines, sheet.rows, strict=True) if not cells}
    filled = [row for row in body if any(row[1])]
    trimmed = [row for row in body if filled and row[0] <= filled[-1][0]]
    readings = (filled, body, [row for row in body if row[0] not in blank], trimmed)
    return next((rows for rows in readings if len(rows) in counts), body)


def _values(cells: list[str], mark: str, as_written: bool) -> np.ndarray:
    """Whole numbers, floats, truth values or text, and None in an empty cell."""
    given = {i: cell for i, cell in enumerate(cells) if not is_missing(cell)}
    texts = {cell for cell in {*given.values()} if _is_text(cell)}
    values = np.full(len(cells), None, object)
    truth = all(cell.lower() in _TRUTH for cell in given.values())
    words = 2 * sum(cell in texts for cell in given.values()) > len(given) or (
        as_written and any(cell in texts or re.match(r"0\d", cell) for cell in given.values())
    )
    for i, cell in given.items():
        if truth:
            values[i] = _TRUTH[cell.lower()]
        elif words or cell in texts:
            values[i] = re.sub(r"^'(?=[=+@-])", "", cell)
        else:
            whole = re.fullmatch(r"[+-]?\d{1,18}", cell.lstrip("'").replace("\u2212", "-"))
            values[i] = int(whole[0]) if whole else to_number(cell, mark)
    return values


def sheet_table(
    path: Path, named: Sequence[str], counts: Collection[int], as_written: bool
) -> Table:
    """The table in a CSV or text file.

    Args:
        path: the file.
        named: headers that the caller will ask for, by which the header row is known.
        counts: the numbers of rows that are expected, which tell stray lines from empty rows.
        as_written: whether ``007``, and a number among words, stay text.
    """
    sheet = read_sheet(path)
    if not any(map(any, sheet.rows)):
        raise BRCLError(f"{path} is empty. Save the labels in it, with a row for each sample.")
    width = max(map(len, sheet.rows))
    rows = [
        (line, cells + [""] * (width - len(cells)))
        for line, cells in zip(sheet.lines, sheet.rows, strict=True)
    ]
    rows = _without_units(rows)
    top = _header_at([cells for _, cells in rows], named, counts)
    header = rows[top][1] if top >= 0 else [""] * width
    body = [row for row in rows[top + 1 :] if top < 0 or row[1] != header]
    if top < 0 and _is_numbered_header(rows):
        indexed = not rows[0][1][0] and all(cells[0] or not any(cells) for _, cells in rows[1:])
        if indexed or (
            len(_counted(body, sheet, counts)) not in counts and len(rows) - 1 in counts
        ):
            header, body = rows[0][1], rows[1:]
    body = _counted(body, sheet, counts)

    mark = decimal_mark((cell for _, cells in body for cell in cells), sheet.separator)
    columns = [
        Column(header[j], _values([cells[j] for _, cells in body], mark, as_written))
        for j in range(width)
        if any(cells[j] for _, cells in body)
    ]
    if columns and (empty := [n for n in header if n and n not in [c.name for c in columns]]):
        warnings.warn(f"The column {empty[0]} of {path} is empty, so it is left out.", stacklevel=2)
    odd = (cell for _, cells in body for cell in cells if not cell.isascii() and _is_text(cell))
    if sheet.guessed and (example := next(odd, "")):
        warnings.warn(
            f"{path} is not UTF-8, so it was read as Windows-1252, which gives {example!r}. If "
            "that is wrong, save it as CSV UTF-8.",
            stacklevel=2,
        )
    saved_index = len(columns) > 1 and not columns[0].name and all(c.name for c in columns[1:])
    row_names = columns.pop(0).values if saved_index else None
    return Table(str(path), columns, row_names, [line for line, _ in body])
