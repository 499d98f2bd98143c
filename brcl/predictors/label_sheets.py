"""Labels in a CSV file: a row for each sample, or rows that name samples by index or by file."""

import math
import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path, PurePosixPath

import numpy as np

from brcl._core.errors import BRCLError
from brcl._core.sheets import decimal_mark, is_missing, read_sheet, to_number

_INDEX = {"index", "idx", "id", "row", "sample", "sampleindex", "sampleid"}
_FILE = {"file", "filename", "path", "filepath"}
_MOST_TITLE_ROWS = 20

Row = tuple[int, list[str]]  # its line, and its cells


def _word(cell: str) -> str:
    return re.sub(r"[\s_-]", "", cell.casefold())


def _is_text(cell: str) -> bool:
    return (
        not is_missing(cell)
        and math.isnan(to_number(cell, ",", math.nan))
        and math.isnan(to_number(cell, ".", math.nan))
    )


def _header_at(rows: list[Row], named: Sequence[str], count: int) -> int:
    """The position of the header among ``rows``; -1 if the data begins at once."""
    filled = [i for i, (_, cells) in enumerate(rows) if any(cells)]
    top = filled[:_MOST_TITLE_ROWS]
    for i in top:
        words = {*map(_word, rows[i][1])}
        if (
            words >= {*map(_word, named)}
            if named
            else words & (_INDEX | _FILE) and len(words - {""}) > 1
        ):
            return i
    # Else it is the last row of words above a column of numbers.
    last = [rows[i][1] for i in filled[len(filled) // 2 :]]
    numeric = [
        j
        for j in range(len(last[0]))
        if any(r[j] for r in last)
        and 2 * sum(_is_text(r[j]) for r in last) < sum(bool(r[j]) for r in last)
    ]
    if numeric:
        data = next(
            (i for i in top if any(rows[i][1][j] and not _is_text(rows[i][1][j]) for j in numeric)),
            top[-1] + 1,
        )
        above = [i for i in top if i < data and any(_is_text(cell) for cell in rows[i][1])]
        return max(
            (i for i in above if any(_is_text(rows[i][1][j]) for j in numeric)),
            default=max(above, default=-1),
        )
    # In a table of words, classes recur and headers do not.
    seen, header = Counter(tuple(rows[i][1]) for i in filled), -1
    for i in top:
        if seen[tuple(rows[i][1])] > 1 or (
            header >= 0 and count in (len(rows) - header - 1, sum(k > header for k in filled))
        ):
            break
        header = i
    return header


class LabelSheet:
    """The columns of a file, aligned with ``count`` samples.

    Args:
        path: the file.
        count: of the samples.
        named: columns that the header must have.
        files: the file of each sample, for a source of several files.
    """

    def __init__(
        self, path: Path, count: int, named: Sequence[str], files: Sequence[str] | None
    ) -> None:
        sheet = read_sheet(path)
        if not any(map(any, sheet.rows)):
            raise BRCLError(f"{path} is empty. Save the labels in it, with a row for each sample.")
        width = max(map(len, sheet.rows))
        rows = [
            (line, cells + [""] * (width - len(cells)))
            for line, cells in zip(sheet.lines, sheet.rows, strict=True)
        ]
        top = _header_at(rows, named, count)
        self.path, self.count, self.guessed = path, count, sheet.guessed
        self.header = rows[top][1] if top >= 0 else [""] * width
        body = [row for row in rows[top + 1 :] if top < 0 or row[1] != self.header]
        used = [j for j in range(width) if any(cells[j] for _, cells in body)]
        self.mark = decimal_mark((cell for _, cells in body for cell in cells), sheet.separator)

        def locators(words: set[str]) -> list[int]:
            own = [j for j in used if _word(self.header[j]) in words - {*map(_word, named)}]
            return own if len(used) > 1 else []

        by_file, by_index = locators(_FILE), locators(_INDEX)
        if top >= 0 and used[:1] == [0] and len(used) > 1 and not self.header[0]:
            by_index.append(0)  # as pandas writes its index
        self.free = [j for j in used if j not in (*by_file, *by_index)]
        filled = [row for row in body if any(row[1])]
        if by_file and (files or not by_index):
            self.rows = self._place(filled, by_file[0], self._by_file(files))
        elif by_index:
            self.rows = self._place(filled, by_index[0], self._by_index)
        else:
            blank = {line for line, cells in zip(sheet.lines, sheet.rows, strict=True) if not cells}
            self.rows = dict(enumerate(self._in_order(body, filled, blank)))

    def _in_order(self, body: list[Row], filled: list[Row], blank: set[int]) -> list[Row]:
        """An empty row is an unlabelled sample or a stray line: the count decides."""
        trimmed = [row for row in body if filled and row[0] <= filled[-1][0]]
        for rows in (filled, body, [row for row in body if row[0] not in blank], trimmed):
            if len(rows) == self.count:
                return rows
        empty = f" and {len(body) - len(filled):,} empty ones" if len(body) > len(filled) else ""
        raise BRCLError(
            f"{self.path} has {len(filled):,} rows of labels{empty}, but there are {self.count:,} "
            "samples. Give a header and a row for each sample, or add a column named index "
            "(counted from 0) or file that says which sample a row is for."
        )

    def _by_index(self, line: int, cell: str) -> list[int]:
        index = to_number(cell, self.mark, math.nan)
        if not (index.is_integer() and 0 <= index < self.count):
            raise BRCLError(
                f"{self.path}, line {line}: the index {cell!r} does not exist. The {self.count:,} "
                f"samples are counted from 0 to {self.count - 1}."
            )
        return [int(index)]

    def _by_file(self, files: Sequence[str] | None) -> Callable[[int, str], list[int]]:
        if not files:
            raise BRCLError(
                f"{self.path} names files, but the source is not a folder or a glob. Use a "
                "column named index."
            )
        known: dict[str, dict[str, list[int]]] = defaultdict(dict)
        for sample, name in enumerate(files):
            path = PurePosixPath(name.casefold())
            for spelling in {str(path), str(path.with_suffix("")), path.name, path.stem}:
                known[spelling].setdefault(name, []).append(sample)

        def find(line: int, cell: str) -> list[int]:
            parts = cell.casefold().replace("\\", "/").split("/")
            found = next(
                (known[t] for i in range(len(parts)) if (t := "/".join(parts[i:])) in known), {}
            )
            if len(found) != 1:
                fault = (
                    f"could be any of {', '.join(list(found)[:3])}" if found else "does not exist"
                )
                raise BRCLError(
                    f"{self.path}, line {line}: the file {cell!r} {fault} in the source. Its files "
                    f"are named like {files[0]}."
                )
            return next(iter(found.values()))

        return find

    def _place(
        self, rows: list[Row], column: int, find: Callable[[int, str], list[int]]
    ) -> dict[int, Row]:
        placed: dict[int, Row] = {}
        for line, cells in rows:
            for sample in find(line, cells[column]):
                first, own = placed.setdefault(sample, (line, cells))
                if any(own[j] != cells[j] for j in self.free):
                    raise BRCLError(
                        f"{self.path} gives sample {sample} different labels, on lines {first} and "
                        f"{line}. Keep one."
                    )
        return placed

    def columns(self, names: Sequence[str]) -> list[int]:
        """The columns called ``names``; with no names, all but those that name the sample."""
        words = [*map(_word, self.header)]
        if missing := [name for name in names if _word(name) not in words]:
            found = ", ".join(filter(None, self.header)) or "no header"
            raise BRCLError(
                f"{self.path} has no column {missing[0]!r}. It has {found}. Name one of those."
            )
        if not names and not self.free:
            raise BRCLError(f"{self.path} has no column with labels. Fill one in.")
        return [words.index(_word(name)) for name in names] or self.free

    def values(self, column: int, as_words: bool | None) -> np.ndarray:
        """A column with one entry for each sample: int, float, text, or None where it is empty.

        Unless ``as_words`` says so, a column of mostly numbers is one of numbers.
        """
        cells = {i: row for i, row in self.rows.items() if not is_missing(row[1][column])}
        text = [row for row in cells.values() if _is_text(row[1][column])]
        values = np.full(self.count, None, object)
        if text and (as_words is False or (as_words is None and 2 * len(text) <= len(cells))):
            raise BRCLError(
                f"{self.path}, line {text[0][0]}: the column {self.header[column] or column + 1} "
                f"should hold numbers, but has the text {text[0][1][column]!r}. Correct it, empty "
                "it for an unlabelled sample, or set kind=classification."
            )
        words = bool(text) or bool(
            as_words and any(re.match(r"0\d", r[1][column]) for r in cells.values())
        )
        for i, (_, row) in cells.items():
            cell = row[column]
            whole = re.fullmatch(r"[+-]?\d{1,18}", cell)
            values[i] = (
                re.sub(r"^'(?=[=+@-])", "", cell)
                if words
                else int(cell)
                if whole
                else to_number(cell, self.mark)
            )
        if self.guessed and (
            odd := next((r[column] for _, r in text if not r[column].isascii()), "")
        ):
            warnings.warn(
                f"{self.path} is not UTF-8, so it was read as Windows-1252, which "
                f"gives {odd!r}. If "
                "that is wrong, save it as CSV UTF-8.",
                stacklevel=2,
            )
        return values
