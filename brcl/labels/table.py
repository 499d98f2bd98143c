"""The plain table that every form of labels becomes. It knows nothing of samples or groups."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

# Headers that say which sample a row is for. The loose ones may mean something else.
INDEX_WORDS = ("index", "sampleindex", "idx")
LOOSE_WORDS = ("id", "row", "sample", "sampleid")
FILE_WORDS = ("file", "filename", "path", "filepath")


def word(name: str) -> str:
    """A header, less what people vary: ``"File name"`` is ``"filename"``."""
    return re.sub(r"[\s_-]", "", name.casefold())


def is_empty(values: np.ndarray) -> np.ndarray:
    """Where there is no value. numpy turns NaN beside text into ``"nan"``."""
    empty = pd.isna(values)
    if values.dtype.kind in "OU":
        texts = np.char.strip(values[~empty].astype(str))
        empty[~empty] = np.isin(texts, ("", "nan", "<NA>"))
    return empty


class Column(NamedTuple):
    """One column, or several that came as one array.

    Attributes:
        name: its header or key. It may be empty.
        values: ``(rows,)`` or ``(rows, width)``, with NaN or None where there is none.
        aside: whether it is a label only when ``labels_key`` names it.
        categorical: whether its form declared that it holds classes.
    """

    name: str
    values: np.ndarray
    aside: bool = False
    categorical: bool = False


@dataclass(frozen=True)
class Table:
    """Columns of one length.

    Attributes:
        origin: what messages call it.
        columns: in their order.
        row_names: the index of a data frame, or the column without a header that it is saved as.
        lines: the line of a text file on which each row starts.
        prefix: the key of a MATLAB table, with which the names of its columns may begin.
        matlab: whether it comes from MATLAB, which counts from 1 and holds classes as floats.
    """

    origin: str
    columns: list[Column]
    row_names: np.ndarray | None = None
    lines: Sequence[int] | None = None
    prefix: str = ""
    matlab: bool = False

    def __len__(self) -> int:
        return len(self.columns[0].values) if self.columns else 0

    def find(self, name: str) -> list[int]:
        """The columns that ``name`` means: its own, or else ``name_0``, ``name_1`` and so on."""
        name = name.lstrip("/").removeprefix(f"{self.prefix}/")
        names = [column.name for column in self.columns]
        if name in names:
            return [names.index(name)]
        same = [i for i, header in enumerate(names) if word(header) == word(name)]
        parts = re.compile(rf"{re.escape(name)}_\d+", re.IGNORECASE)
        return same[:1] or [i for i, header in enumerate(names) if parts.fullmatch(header)]

    def place(self, row: int) -> str:
        """``"line 7"`` of a text file, or ``"row 5"`` counted from 0."""
        return f"row {row}" if self.lines is None else f"line {self.lines[row]}"

    def listing(self) -> str:
        """The names of its columns, for messages."""
        return ", ".join(filter(None, (column.name for column in self.columns))) or "no header"
