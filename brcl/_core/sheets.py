"""CSV files as people and spreadsheets save them."""

import codecs
import csv
import io
import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

from brcl._core.errors import BRCLError, reading, refuse_lfs_pointer

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "<na>"}
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?P<group>[., '])\d{3}((?P=group)\d{3})*([.,]\d+)?")


class Sheet(NamedTuple):
    """The rows of a file as stripped text, with the line on which each starts, from 1.

    ``guessed`` says that the file is not Unicode, and was read as Western European. ``quoted`` says
    that it has all its text in quotes, as R writes it, and ``NA`` only without them.
    """

    rows: list[list[str]]
    lines: list[int]
    separator: str
    guessed: bool = False
    quoted: bool = False


def _decode(raw: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return raw.decode(encoding)
    if b"\0" in raw[:200]:  # UTF-16 with no mark
        return raw.decode(
            "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
        )
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252" if {*raw}.isdisjoint(b"\x81\x8d\x8f\x90\x9d") else "latin-1")


def _split(text: str, separator: str) -> Sheet:
    sheet, line = Sheet([], [], separator, quoted=text[:1] == '"' and '"NA"' not in text), 1
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    for row in reader:
        sheet.rows.append([cell.strip() for cell in row])
        sheet.lines.append(line)
        line = reader.line_num + 1
    return sheet


def _separator(text: str) -> str:
    """What splits the most rows alike. In a tie the comma comes last, since it may be decimal."""
    sample = re.sub(r'"[^"]*"', "0", text[: 2**16])

    def rows_alike(separator: str) -> int:
        counts = Counter(line.count(separator) for line in sample.splitlines())
        return max((rows for count, rows in counts.items() if count), default=0)

    separator = max("\t;|,", key=rows_alike)
    if 2 * rows_alike(separator) <= sum(bool(line.strip()) for line in sample.splitlines()):
        separator = ","
    # With a header of one word, commas between digits are the decimal commas of one column.
    lines = [line.strip() for line in text[: 2**16].splitlines() if line.strip()]
    one_word = (
        bool(lines) and "," not in lines[0] and math.isnan(to_number(lines[0], ".", math.nan))
    )
    if (
        separator == ","
        and one_word
        and all(re.fullmatch(r"[-+]?\d+(,\d+([eE][-+]?\d+)?)?|[^,]*", x) for x in lines[1:-1])
    ):
        return ";"
    return separator


def _without_comments(text: str, labels: bool) -> str:
    """Comments at the top lose their mark, as numpy heads a file so. Later ones are emptied.

    Among ``labels`` that begin with a word, a line with a cell for each column stays: ``# 1,7``.
    """
    lines = re.split(r"\r\n?|\n", text)
    marked = [bool(re.match(r"[#%]\s+\S|#(?!N/A)[^\W\d]", line)) for line in lines]
    if not any(marked) or 2 * sum(marked) >= sum(map(bool, lines)):
        return text
    rows = [line for line, mark in zip(lines, marked, strict=True) if line and not mark]
    separator = _separator("\n".join(rows))
    of_words = not any(re.match(r'\s*"?[-+.]?\d', row) for row in rows[len(rows) // 2 :])

    def is_row(line: str) -> bool:
        return labels and of_words and line.count(separator) == rows[-1].count(separator)

    top = next(i for i, line in enumerate(lines) if line and not marked[i])
    head = [
        line if is_row(line) and line in lines[top:] else line[1:].strip() for line in lines[:top]
    ]
    body = ["" if line.startswith("# ") and not is_row(line) else line for line in lines[top:]]
    return "\n".join(head + body)


def _spaced(text: str, classes: bool) -> bool:
    """Whether spaces part columns of numbers.

    Under a header that spaces do not part alike, ``10 250`` is 10,250, ``1 2`` may be a class, and
    ``0,1 2,0`` is parted by commas.
    """
    rows = [line.split() for line in text[: 2**16].splitlines()[:1000] if line.strip()]
    rows = rows if len(text) <= 2**16 else rows[:-1]

    def is_number(cell: str) -> bool:
        return is_missing(cell) or bool(_NUMBER.fullmatch(re.sub(r"(?<=\d),(?=\d)", ".", cell)))

    indexed = bool(rows) and rows[0][0].lower() == "index"  # then the other columns may be words
    numeric = [all(map(is_number, row[:1] if indexed else row)) for row in rows]
    if "\t" in text or True not in numeric:
        return False
    top = numeric.index(True)
    widths = {len(row) for row in rows[top:]}
    if len(widths) > 1 or widths == {1} or not all(numeric[top:]):
        return False
    if not top or len(rows[top - 1]) in widths:
        return True
    lines = [" ".join(row) for row in rows[top - 1 :]]
    if all("," in line for line in lines) or (classes and len(rows[top - 1]) == 1):
        return False
    return not all(map(_GROUPED.fullmatch, lines[1:]))


def read_sheet(path: Path, labels: bool = False, classes: bool = False) -> Sheet:
    """Read a table in any usual encoding and with any usual separator. Empty rows are kept.

    Args:
        path: the file.
        labels: whether a row may begin with ``#``, as a class may.
        classes: whether its cells are names, even if they look like several numbers.
    """
    refuse_lfs_pointer(path)
    with reading(path, "Save it as CSV."):
        raw = path.read_bytes()
        if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            raise BRCLError(f"{path} is a workbook, not a text file. Save the sheet as CSV.")
        text = _decode(raw).rstrip("\x1a")
        if declared := re.match(r'"?sep=(.)"?[^\S\r\n]*(?=[\r\n])', text):
            return _split(text[declared.end() :], declared[1])
        guessed = not text.isascii() and text.encode("cp1252", "replace") == raw
        text = _without_comments(text, labels)
        if _spaced(text, classes):
            rows = [line.split() for line in re.split(r"\r\n?|\n", text.removesuffix("\n"))]
            return Sheet(rows, [*range(1, len(rows) + 1)], " ", guessed)
        return _split(text, _separator(text))._replace(guessed=guessed)


def is_missing(cell: str) -> bool:
    """Whether ``cell`` is empty, or one of the usual words for no value."""
    return cell.lower() in _MISSING


def _plain(cell: str) -> str:
    return re.sub(r"\s", " ", cell).replace("\u2212", "-").replace("\u2019", "'").lstrip("'")


def decimal_mark(cells: Iterable[str], separator: str, default: str | None = None) -> str:
    """The decimal mark of those numbers that can be read in one way only, or else ``default``."""
    votes: Counter[str] = Counter()
    doubtful: Counter[str] = Counter()
    for cell in map(_plain, cells):
        if found := re.fullmatch(r"[+-]?[\d., ']*?([.,])\d+(e[+-]?\d+|\s?%)?", cell, re.IGNORECASE):
            thousands = re.fullmatch(r"[+-]?[1-9]\d{0,2}([.,]\d{3})+", cell)
            (doubtful if thousands else votes)[found[1]] += 1
    if votes:
        return votes.most_common(1)[0][0]
    return default or ("," if separator != "," and doubtful[","] > doubtful["."] else ".")


def to_number(cell: str, mark: str = ".", default: float | None = None) -> float:
    """The number in ``cell``, and NaN if it is missing. Text is a ValueError, or ``default``."""
    text = _plain(cell)
    if is_missing(text):
        return math.nan
    text, scale = (text[:-1].strip(), 0.01) if text.endswith("%") else (text, 1)
    if (grouped := _GROUPED.fullmatch(text)) and grouped["group"] != mark:
        text = text.replace(grouped["group"], "")
    if _NUMBER.fullmatch(text := text.replace(",", ".")):
        return scale * float(text)
    if default is None:
        raise ValueError(f"{cell!r} is not a number")
    return default


def as_text(value: object) -> str:
    """A cell that a spreadsheet shows as text, and never runs as a formula."""
    text = str(value)
    could_run = text.lstrip().startswith(("=", "+", "-", "@")) or text[:1] in ("\t", "\r")
    return f"'{text}" if could_run else text


def from_text(cell: str) -> str:
    """The text that :func:`as_text` has made this cell of."""
    return cell[1:] if cell and as_text(cell[1:]) == cell else cell


def write_sheet(path: Path, rows: Iterable[Sequence[object]]) -> None:
    """Write UTF-8 with commas. A spreadsheet needs the byte-order mark to see more than ASCII."""
    lines: list[str] = []
    # The writer quotes the characters of its own line ending, so that must hold both.
    csv.writer(SimpleNamespace(write=lines.append), lineterminator="\r\n").writerows(rows)
    text = "".join(line.removesuffix("\r\n") + "\n" for line in lines)
    path.write_text(text, "utf-8" if text.isascii() else "utf-8-sig", newline="")
