"""Data frames as CSV files in which no name becomes a spreadsheet's formula."""

from collections.abc import Callable
from pathlib import Path

import pandas as pd

from brcl._core.files import write_text
from brcl._core.sheets import as_text, from_text

_NAMES = ("method", "variant")


def _with_texts(table: pd.DataFrame, change: Callable[[str], str]) -> pd.DataFrame:
    table = table.copy()
    for name in table.select_dtypes(exclude=["number", "bool"]):
        cells = [change(cell) if isinstance(cell, str) else cell for cell in table[name]]
        table[name] = pd.Series(cells, table.index, table[name].dtype)
    return table.rename(columns=change)


def as_csv(table: pd.DataFrame, digits: int = 5) -> str:
    """The text of a CSV file, with so many significant digits."""
    safe = _with_texts(table, as_text)
    return safe.to_csv(index=False, float_format=f"%.{digits}g", lineterminator="\n")


def write_table(path: Path, table: pd.DataFrame, digits: int = 5) -> None:
    """Write :func:`as_csv` atomically."""
    write_text(path, as_csv(table, digits))


def read_table(path: Path) -> pd.DataFrame:
    """What :func:`write_table` has written. A name such as ``2024`` or ``None`` stays text."""
    names = dict.fromkeys(_NAMES, str)
    table = pd.read_csv(path, dtype=names, keep_default_na=False, na_values=[""])
    return _with_texts(table.fillna(dict.fromkeys(_NAMES, "")), from_text)
