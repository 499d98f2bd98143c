"""``results.csv``: one row for each measured value."""

from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from brcl._core.errors import BRCLError, reading
from brcl._core.files import atomic, lock_for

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
}
COLUMNS = list(_TYPES)


def as_table(rows: Iterable[tuple]) -> pd.DataFrame:
    """Tuples in the order of the columns, as a table."""
    return pd.DataFrame(rows, columns=COLUMNS).astype(_TYPES)


def merge(*tables: pd.DataFrame) -> pd.DataFrame:
    """All rows. Where two measure the same thing, the later one stays."""
    joined = pd.concat([as_table([]), *tables], ignore_index=True)
    return joined.drop_duplicates(COLUMNS[:-1], keep="last", ignore_index=True)


def read_results(folder: str | Path) -> pd.DataFrame:
    """The results in a folder; an empty table if it has none."""
    path = Path(folder).expanduser() / RESULTS
    if not path.exists():
        return as_table([])
    with reading(path, "Move it away, or choose another out."):
        blank = {name: [""] for name in ("label_fraction", "setting", "value")}
        table = pd.read_csv(path, dtype=_TYPES, keep_default_na=False, na_values=blank)
    if list(table.columns) != COLUMNS:
        raise BRCLError(
            f"{path} has the columns {', '.join(table.columns)} in place of {', '.join(COLUMNS)}. "
            "Move it away, or choose another out."
        )
    return table


def save_results(folder: Path, table: pd.DataFrame) -> pd.DataFrame:
    """Merge ``table`` into the folder's results, and return them all."""
    with lock_for(folder / RESULTS):
        merged = merge(read_results(folder), table)
        with atomic(folder / RESULTS) as scratch:
            merged.to_csv(scratch, index=False, float_format="%.6g")
    return merged


def summary(table: pd.DataFrame) -> str:
    """For each task and test set: the methods by label fraction, averaged over the settings."""
    blocks = []
    for (task, test_set), rows in table.groupby(["task", "test_set"], sort=False):
        names = rows["method"].where(
            rows["protocol"] == FROZEN, rows["method"] + f" ({FINE_TUNED})"
        )
        grid = rows.assign(method=names).pivot_table(
            "value", ["metric", "method"], "label_fraction", sort=False
        )
        grid.columns = pd.Index([f"{100 * share:g}%" for share in grid.columns], name="labels")
        grid = grid.sort_index(level=0, sort_remaining=False, kind="stable")
        blocks.append(f"{task} in {test_set}\n{grid.to_string(float_format='{:.3f}'.format)}")
    return "\n\n".join(blocks)
