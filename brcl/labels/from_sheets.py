"""A text file as a table: the values in its cells, and where its header is."""

import math
import re
from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from brcl._core.errors import BRCLError, warn
from brcl._core.sheets import Sheet, as_text, decimal_mark, is_missing, read_sheet, to_number
from brcl.labels.table import FILE_WORDS, INDEX_WORDS, LOOSE_WORDS, Column, Table, word

_TRUTH = {"true": True, "false": False}
_ALSO_NAMES = {"na", "n/a", "null"}  # no value among numbers, but perhaps a class among words
_WHOLE = re.compile(r"[+-]?\d{1,18}")

_MOST_TITLE_ROWS = 20
_UNIT = re.compile(r"|-|[\[(]\D*[\])]|[ckm]?m|m?s|deg(rees?)?|°|rad|dbm?|[kmg]?hz|%|m/s", re.I)

Row = tuple[int, list[str]]  # its line, and its cells


def is_text(cell: str) -> bool:
    """Whether ``cell`` is neither a number nor a word for no value."""
    return not is_missing(cell) and all(math.isnan(to_number(cell, m, math.nan)) for m in ",.")


def _needs_mark(text: str) -> bool:
    if text.startswith("'"):
        return _needs_mark(text[1:])
    return as_text(text) != text or text.lower() in _TRUTH or (bool(text) and not is_text(text))


def marked(text: str) -> str:
    """The cell for ``text``. As in a spreadsheet, a leading ``'`` keeps ``007`` or ``=a`` text."""
    return f"'{text}" if _needs_mark(text) else text


def unmarked(cell: str) -> str:
    """The text in a cell that :func:`marked` gave."""
    return cell[1:] if cell.startswith("'") and _needs_mark(cell[1:]) else cell


def _number(cell: str, mark: str) -> int | float:
    whole = _WHOLE.fullmatch(cell.lstrip("'").replace("\u2212", "-"))
    return int(whole[0]) if whole else to_number(cell, mark)


def _are_names(numbers: dict[str, int | float], classes: bool) -> bool:
    """Whether cells say more than their numbers do, as ``007`` or the class ``1.10`` does."""
    if any(re.match(r"'[^-+]", cell) for cell in numbers):  # '-3 is only a guard against formulas
        return True
    if all(map(_WHOLE.fullmatch, numbers)):
        return any(re.match(r"0\d", cell) for cell in numbers)
    if not classes or all(float(number).is_integer() for number in numbers.values()):
        return False
    return any(cell.replace(",", ".") != str(number) for cell, number in numbers.items())


def _doubt_numbers(where: str, numbers: dict[str, int | float], rows: int) -> None:
    """Warn of ``1.250`` if it became 1250, and of ``1.10`` if it became the same as ``1.1``."""
    if not any(re.search(r"[.,]\d{3}[.,]", cell) for cell in numbers):
        for cell, number in numbers.items():
            if re.fullmatch(r"[+-]?\d{1,3}[.,]\d{3}", cell) and abs(number) >= 1000:
                warn(
                    f"In {where}, {cell} is read as {number:.0f}, since other numbers have another "
                    "decimal mark. If that is wrong, save the file with one decimal mark."
                )
                break
    twins = [c for c in numbers if re.fullmatch(r"\d+\.[1-9]\d*", c) and f"{c}0" in numbers]
    if twins and 2 * len(numbers) <= rows:
        warn(
            f"In {where}, {min(twins)} and {min(twins)}0 are read as one number. If they are "
            "classes, such as rooms, set kind=classification."
        )


def values_of(cells: list[str], sheet: Sheet, mark: str, classes: bool, where: str) -> np.ndarray:
    """Whole numbers, floats, truth values or text, and None in an empty cell.

    Args:
        cells: of one column.
        sheet: which they come from.
        mark: the decimal mark of the file. It serves where the column shows none of its own.
        classes: whether the labels are known to be classes.
        where: what messages call the column.
    """
    given = [cell for cell in cells if not is_missing(cell)]
    distinct = dict.fromkeys(given)
    mark = decimal_mark(distinct, sheet.separator, mark)
    numbers = {cell: _number(cell, mark) for cell in distinct if not is_text(cell)}
    num_texts = sum(cell not in numbers for cell in given)
    words = 2 * num_texts > len(given) or (classes and num_texts > 0)
    value_of: dict[str, object]
    if all(cell.lower() in _TRUTH for cell in distinct):
        value_of = {cell: _TRUTH[cell.lower()] for cell in distinct}
    elif words or _are_names(numbers, classes):
        value_of = {cell: unmarked(cell) for cell in distinct}
        if words and not sheet.quoted:
            value_of |= {cell: cell for cell in cells if cell.lower() in _ALSO_NAMES}
    else:
        _doubt_numbers(where, numbers, len(given))
        value_of = {cell: numbers.get(cell, unmarked(cell)) for cell in distinct}
    return np.array([value_of.get(cell) for cell in cells], object)


def _header_at(rows: list[list[str]], named: Sequence[str], counts: Collection[int]) -> int:
    """The position of the header among ``rows``; -1 if the data begins at once."""
    filled = [i for i, cells in enumerate(rows) if any(cells)]
    top = filled[:_MOST_TITLE_ROWS]
    words = {i: {*map(word, rows[i])} - {""} for i in top}
    # It is the row with the most headers that were named, or that say which sample a row is for.
    asked, locating = {*map(word, named)}, {*INDEX_WORDS, *LOOSE_WORDS, *FILE_WORDS}
    known = {}
    for i, headers in words.items():
        known[i] = len(headers & asked)
        if len(headers) > 1 and headers & locating:
            known[i] += 1
    if known[best := max(top, key=known.__getitem__)]:
        return best
    # Else it is the last row of words above a column of numbers.
    last = [rows[i] for i in filled[len(filled) // 2 :][:1000]]
    numeric = [
        j
        for j in range(len(last[0]))
        if 2 * sum(is_text(r[j]) for r in last) < sum(not is_missing(r[j]) for r in last)
    ]
    if numeric:
        with_numbers = (
            i for i in top if any(rows[i][j] and not is_text(rows[i][j]) for j in numeric)
        )
        data = next(with_numbers, top[-1] + 1)
        above = [i for i in top if i < data and any(map(is_text, rows[i]))]
        return max(
            (i for i in above if any(is_text(rows[i][j]) for j in numeric)),
            default=max(above, default=-1),
        )
    # In a table of words, classes recur and headers do not, unless the count asks for one.
    seen, header = Counter(tuple(rows[i]) for i in filled), -1

    def fits(header: int) -> bool:
        return bool({len(rows) - header - 1, sum(k > header for k in filled)} & {*counts})

    for i in top:
        if header >= 0 and fits(header):
            break
        if seen[tuple(rows[i])] > 1:
            return i if header < 0 and fits(i) and not fits(header) else header
        header = i
    return header


def _without_units(rows: list[Row]) -> list[Row]:
    """Drop a row of units, such as ``m,m``, between a row of words and one with numbers."""
    for i in range(1, min(len(rows) - 1, _MOST_TITLE_ROWS)):
        above, middle, below = (cells for _, cells in rows[i - 1 : i + 2])
        units = [j for j, cell in enumerate(middle) if cell]
        if (
            all(map(_UNIT.fullmatch, middle))
            and all(is_text(above[j]) for j in units)
            and any(below[j] and not is_text(below[j]) for j in units)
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


def _without_commented(body: list[Row], header: list[str], is_label: bool, path: Path) -> list[Row]:
    """Drop the rows that begin with ``# ``, unless the first column ``is_label``."""
    commented = [row for row in body if row[1][0].startswith("# ")]
    if commented and word(header[0]) not in FILE_WORDS:
        line, cells = commented[0]
        read_as, other = "a class", "a comment, delete it"
        if not is_label:
            read_as, other = "a comment", "a label, name its column in labels_key"
        warn(f"In {path}, {cells[0]!r} on line {line} is read as {read_as}. If it is {other}.")
    return body if is_label else [row for row in body if not row[1][0].startswith("# ")]


def sheet_table(path: Path, named: Sequence[str], counts: Collection[int], classes: bool) -> Table:
    """The table in a CSV or text file.

    Args:
        path: the file.
        named: headers that the caller will ask for, by which the header row is known.
        counts: the numbers of rows that are expected, which tell stray lines from empty rows.
        classes: whether the labels are classes, so that ``1.10`` stays text.
    """
    sheet = read_sheet(path, labels=True, classes=classes)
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
    body = rows[top + 1 :]
    if top >= 0 and any(cells == header for _, cells in body):
        if width > 1 or len(_counted(body, sheet, counts)) not in counts:
            body = [row for row in body if row[1] != header]  # files that were joined
        elif not named:
            warn(
                f"The first row of {path}, {header[0]!r}, is read as a header, though it is also a "
                "class. If it is a label, the file has one row too many."
            )
    if top < 0 and _is_numbered_header(rows):
        indexed = not rows[0][1][0] and all(cells[0] or not any(cells) for _, cells in rows[1:])
        if indexed or (
            len(_counted(body, sheet, counts)) not in counts and len(rows) - 1 in counts
        ):
            header, body = rows[0][1], rows[1:]
    if width == 1:  # one row for each sample, so the count tells
        is_label = len(_counted(body, sheet, counts)) in counts
    else:
        asked = not named or word(header[0]) in map(word, named)
        is_label = asked and word(header[0]) not in FILE_WORDS
    body = _counted(_without_commented(body, header, is_label, path), sheet, counts)

    mark = decimal_mark((cell for _, cells in body for cell in cells), sheet.separator)
    columns = []
    for j, name in enumerate(map(unmarked, header)):
        if any(cells := [row[j] for _, row in body]):
            where = f"the column {name or j + 1} of {path}"
            columns.append(Column(name, values_of(cells, sheet, mark, classes, where)))
    if sheet.separator == " " and header[0] and not all(column.name for column in columns):
        warn(
            f"{path} is read as {len(columns)} columns of numbers, though its header names fewer. "
            "If a row is one class, set kind=classification."
        )
    empty = [name for j, name in enumerate(header) if name and not any(row[j] for _, row in body)]
    if columns and empty:
        warn(f"The column {empty[0]} of {path} is empty, so it is left out.")
    odd = (cell for _, cells in body for cell in cells if not cell.isascii() and is_text(cell))
    if sheet.guessed and (example := next(odd, "")):
        warn(
            f"{path} is not UTF-8, so it was read as Windows-1252, which gives {example!r}. If "
            "that is wrong, save it as CSV UTF-8."
        )
    saved_index = len(columns) > 1 and not columns[0].name and all(c.name for c in columns[1:])
    row_names = columns.pop(0).values if saved_index else None
    return Table(str(path), columns, row_names, [line for line, _ in body])
