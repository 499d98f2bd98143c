"""Ties the numbers of the docs to the tables in ``results/``.

A comment in a page calls a function of a module in this folder, and what it returns stands there:

    0.777 ± 0.016<!-- study.beam("brcl", 0.01) -->

    <!-- study.beam_table() -->

    | The table that follows a comment on its own line |

A value is a number, or a series with a value for each seed. It keeps the form that it has in the
page: its decimals, and whether it has a spread. Values may be subtracted, divided and so on. A
table is a list of rows, the header first. ``python -m tools.results_page`` rewrites the pages, and
a test fails if that would change one.
"""

import pkgutil
import re
from collections.abc import Sequence
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]

_CALL = r"<!-- (?P<call>[^\n]*?\w\.\w+\([^\n]*?) -->"
_NUMBER = re.compile(rf"(?<![\w.])(?P<mean>-?\d[\d,]*(?:\.\d+)?)(?P<spread> ± [\d.]+)?{_CALL}")
_TABLE = re.compile(rf"^{_CALL}\n\n(?:\|.*\n)*", re.MULTILINE)


@cache
def _read(name: str) -> pd.DataFrame:
    table = pd.read_csv(ROOT / "results" / name, dtype={"variant": str})
    return table.fillna({"variant": "", "snr_db": np.inf})


@cache
def by_seed(name: str, column: str = "value", **where: Any) -> pd.Series:
    """For each seed, the mean of ``column`` over the rows of ``results/NAME`` that match.

    A condition of None is left out. An empty ``variant`` is ``""``, and a clean ``snr_db`` is inf.
    """
    rows = _read(name)
    for key, value in where.items():
        if value is not None:
            rows = rows[rows[key] == value]
    if rows.empty:
        raise LookupError(f"results/{name} has no row with {where}.")
    return rows.groupby("seed")[column].mean()


@cache
def _evaluate(call: str) -> Any:
    names = [module.name for module in pkgutil.iter_modules(__path__) if module.name[0] != "_"]
    return eval(call, {name: import_module(f"{__name__}.{name}") for name in names})


def cell(value: Any, decimals: int = 3) -> str:
    """A value as a table shows it. One of several seeds has its spread."""
    if isinstance(value, pd.Series):
        spread = f" ± {value.std():.{decimals}f}" if len(value) > 1 else ""
        return f"{value.mean():.{decimals}f}{spread}"
    return f"{value:.{decimals}f}" if isinstance(value, float) else str(value)


def _table(match: re.Match[str]) -> str:
    rows: Sequence[Sequence[Any]] = _evaluate(match["call"])
    lines = [f"| {' | '.join(map(cell, row))} |".replace("|  |", "| |") for row in rows]
    lines.insert(1, "|---" * len(rows[0]) + "|")
    return "\n".join([f"<!-- {match['call']} -->", "", *lines, ""])


def _number(match: re.Match[str]) -> str:
    values, decimals = pd.Series(_evaluate(match["call"])), len(match["mean"].partition(".")[2])
    spread = f" ± {values.std():.{decimals}f}" if match["spread"] else ""
    return f"{values.mean():,.{decimals}f}{spread}<!-- {match['call']} -->"


def refreshed(page: str) -> str:
    """The text of a page, with each tied number and table as ``results/`` gives it."""
    return _NUMBER.sub(_number, _TABLE.sub(_table, page))


def untied(page: str) -> list[str]:
    """The values with a spread, and the calls, that are no part of a tied number or table."""
    rest = _NUMBER.sub("", _TABLE.sub("", page))
    return re.findall(r"[\d.]+ ± \S+", rest) + re.findall(_CALL, rest)
