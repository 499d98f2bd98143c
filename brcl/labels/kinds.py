"""Step 3, type: whether labels are classes, values or angles.

Labels that can be used, but probably do not mean what they say, get a warning.
"""

import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from brcl._core.errors import BRCLError, list_indices, warn
from brcl.labels.align import Aligned
from brcl.labels.table import Column, is_empty
from brcl.labels.target import KINDS, Kind, require_enough

_FILLERS = (-999, -9999, -99999, -999999, 999, 9999, 99999, 999999, -32768, -32767, 32767, 65535)
_FILLER_WORDS = {"none", "null", "na", "n/a", "unknown", "unlabeled", "unlabelled", "?", "-", "-1"}
_ANGLE_NAME = re.compile(r"angle|azim|bearing|heading|yaw|theta|phi|ao[ad]|doa|deg|rad\b", re.I)

MAX_CLASSES = 4096
_SMALL_WHOLE = 100
_ASK = "Set kind=classification, kind=regression or kind=angle."


def _warn_of_filler(value: object, count: int, role: str) -> None:
    warn(
        f"{count:,} labels are {value!r}, which counts as {role}. If it means that a sample has "
        "no label, replace it with NaN, None or an empty cell."
    )


def doubt_classes(classes: list[Any], counts: np.ndarray) -> None:
    """Fillers, spellings of one word, and classes with one label."""
    spellings = defaultdict(list)
    for value, count in zip(classes, counts.tolist(), strict=True):
        if isinstance(value, str):
            spellings[re.sub(r"[\s_]+", " ", value.casefold())].append(value)
            filler = value.lower() in _FILLER_WORDS
        else:  # -1 is a class like any other beside +1 alone, or beside -2
            lone = value == -1 == classes[0] and classes != [-1, 1]
            filler = lone or (value in _FILLERS and not {value - 1, value + 1} & {*classes})
        if filler:
            _warn_of_filler(value, count, "a class")
    if alike := [variants for variants in spellings.values() if len(variants) > 1]:
        listing = "; ".join(" and ".join(map(repr, variants)) for variants in alike[:5])
        warn(
            f"The classes {listing} differ "
            "only in letter case or spaces, and stay apart. Spell each class one way."
        )
    if len(classes) > 1 and (rare := [c for c, n in zip(classes, counts, strict=True) if n == 1]):
        warn(f"The classes {rare[:10]} have one label each, which the report counts as a miss.")


def _fillers(values: np.ndarray) -> dict[float, int]:
    """The usual codes for no value that stand apart from the other values, with their counts."""
    found = {}
    _, repeats = np.unique(values, axis=0, return_counts=True)
    for code in (-1, *_FILLERS, *np.unique(values[abs(values) > 1e30]).tolist()):
        marked = (values == code).all(1) if code == -1 else (values == code).any(1)
        if not marked.any():
            continue
        rest = values[~marked] if not marked.all() else values[values != code]
        if code == -1:
            apart = rest.min(initial=0) >= 0 or marked.sum() > 3 * np.sort(repeats)[:-1].max()
        else:
            apart = np.abs(rest - code).min(initial=math.inf) > abs(code) / 4
        if apart:
            found[code] = int(marked.sum())
    return found


def _wraps(name: str, values: np.ndarray, turn: float, alone: bool) -> bool:
    """Whether ``values`` come close to both ends of a full ``turn``, as angles would."""
    low, high, slack = values.min(), values.max(), 1e-6 * turn
    if not any(start - slack <= low and high <= start + turn + slack for start in (0, -turn / 2)):
        return False
    across, within = turn - (high - low), np.diff(np.sort(values)).max()
    if _ANGLE_NAME.search(name):
        return bool(across < max(turn / 6, within))
    return alone and bool(across < turn / 12 and (turn == 360 or within > turn / 4))


def doubt_values(table: pd.DataFrame, kind: str) -> None:
    """Fillers, angles that were not declared, and angles that look like radians."""
    values = table.to_numpy(np.float64)
    for code, count in _fillers(values).items():
        _warn_of_filler(code, count, "a value")
    if kind == "angle":
        if abs(values).max() <= 2 * math.pi + 1e-6:
            warn(
                "kind=angle takes degrees, and these labels are as small as radians. If they are "
                "radians, convert them with numpy.degrees."
            )
        return
    for name, column in zip(table, values.T, strict=True):
        for turn, first in ((360, ""), (2 * math.pi, "convert them to degrees and ")):
            if _wraps(str(name), column, turn, values.shape[1] == 1):
                warn(
                    f"The values of {name} reach both ends of a circle, {column.min():.4g} and "
                    f"{column.max():.4g}. If they are angles, {first}set kind=angle, or those two "
                    "count as far apart."
                )


def narrowed(values: np.ndarray) -> np.ndarray:
    """Truth values, integers or floats if all entries are that. Text is trimmed, in one form."""
    if values.dtype.kind in "biufc":
        return values
    for kind, dtype in ((bool | np.bool_, bool), (Integral, np.int64), (Real, np.float64)):
        if all(isinstance(value, kind) for value in values.flat):
            return values.astype(dtype)
    plain = np.empty(len(values), object)
    for i, value in enumerate(values):
        text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
        is_number = isinstance(value, Real)
        plain[i] = value if is_number else unicodedata.normalize("NFC", text).strip()
    return plain


def split_columns(columns: Sequence[Column], names: Sequence[str] = ()) -> list[Column]:
    """A column for each entry of a vector. ``names`` serves those that have none, if it fits."""
    single = []
    for column in (column for column in columns if column.values.size):
        parts = column.values.reshape(len(column.values), -1).T
        for i, values in enumerate(parts):
            name = f"{column.name}_{i}" if column.name and len(parts) > 1 else column.name
            single.append(column._replace(name=name, values=values))
    if single and not any(column.name for column in single):
        if len(names) not in (0, 1, len(single)):
            warn(
                f"The labels have {len(single)} columns without names, so labels_key chooses "
                "nothing, and all are predicted. Pass only the columns that you want."
            )
        stem = names[0] if len(names) == 1 else "label"
        if len(names) != len(single):
            names = [f"{stem}_{i}" for i in range(len(single))] if len(single) > 1 else [stem]
        return [column._replace(name=name) for column, name in zip(single, names, strict=True)]
    return [c._replace(name=c.name or f"label_{i}") for i, c in enumerate(single)]


def _holds_words(values: np.ndarray) -> bool:
    """Whether most entries are text. Among numbers, a little text is a slip."""
    return values.dtype == object and 2 * sum(isinstance(v, str) for v in values) > len(values)


def _is_one_hot(columns: Sequence[Column]) -> bool:
    if len(columns) < 2 or any(column.values.dtype == object for column in columns):
        return False
    values = np.column_stack([column.values for column in columns])
    return bool(np.isin(values, (0, 1)).all() and (values.sum(1) == 1).all())


def _kind_of(columns: Sequence[Column], from_matlab: bool) -> Kind:
    words = len(columns) == 1 and _holds_words(columns[0].values)
    if words or any(c.categorical or c.values.dtype == bool for c in columns):
        return "classification"
    values = np.column_stack([column.values for column in columns])
    if values.dtype == object or (len(columns) > 1 and not _is_one_hot(columns)):
        return "regression"
    if values.dtype.kind in "iu":
        if len(distinct := np.unique(values)) > max(20, len(values) / 2):
            raise BRCLError(
                f"The labels are whole numbers, but {len(distinct)} of {len(values)} differ. {_ASK}"
            )
        return "classification"
    if not ((values == values.round()).all() and (abs(values) <= _SMALL_WHOLE).all()):
        return "regression"
    doubt = "The labels are floats, but all are small whole numbers, as classes would be"
    if not from_matlab or len(np.unique(values)) > max(20, len(values) / 2):
        raise BRCLError(f"{doubt}. {_ASK}")
    warn(f"{doubt} in MATLAB, so they are taken as classes. {_ASK}")
    return "classification"


def _must_choose(columns: Sequence[Column]) -> BRCLError:
    words = [c.name for c in columns if c.categorical or c.values.dtype.kind in "Ob"]
    numbers = [c.name for c in columns if c.name not in words]
    options = [",".join(numbers), *words[:2]] if words and numbers else (words or numbers)[:2]
    return BRCLError(
        f"The labels have the columns {', '.join(c.name for c in columns)}. A predictor learns one "
        "column of classes, or several of numbers. Choose with "
        f"{' or '.join(f'labels_key={option}' for option in options)}."
    )


def _as_classes(columns: Sequence[Column], from_matlab: bool) -> dict[str, pd.Categorical]:
    name, values = columns[0].name, columns[0].values
    if _is_one_hot(columns):
        name, values = "label", np.column_stack([c.values for c in columns]).argmax(1)
    elif len(columns) > 1:
        raise _must_choose(columns)
    if values.dtype == object:
        values = values.astype(str)
    elif from_matlab and values.dtype.kind == "f" and (values == values.round()).all():
        values = values.astype(np.int64)
    classes, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    if len(classes) > MAX_CLASSES:
        raise BRCLError(
            f"The labels have {len(classes):,} classes, past the limit of {MAX_CLASSES:,}. If they "
            "are values, such as centimetres, set kind=regression."
        )
    if len(classes) > 1 and (counts == 1).all():
        raise BRCLError(
            f"Each of the {len(classes)} classes has one label, which is too few for the folds. "
            "Label more of each, or set kind=regression."
        )
    doubt_classes(classes.tolist(), counts)
    return {name: pd.Categorical.from_codes(codes, classes.tolist())}


def _as_values(column: Column, aligned: Aligned, kept: np.ndarray, alone: bool) -> np.ndarray:
    numbers = np.asarray(pd.to_numeric(column.values, errors="coerce"))
    if (wrong := np.flatnonzero(~np.isfinite(numbers.astype(np.float64)))).size:
        value, at, table = column.values[wrong[0]], kept[wrong[0]], aligned.table
        raise BRCLError(
            f"In {table.origin}, {table.place(aligned.rows[at])}: the column {column.name} should "
            f"hold finite numbers, but sample {aligned.samples[at]} has the "
            f"{'text' if isinstance(value, str) else 'value'} {str(value)!r}. Correct it, empty "
            "it for an unlabelled sample, or "
            + ("set kind=classification." if alone else "choose other columns with labels_key.")
        )
    return numbers if numbers.dtype == np.float32 else numbers.astype(np.float64)


def typed(aligned: Aligned, names: Sequence[str], kind: str | None) -> tuple[pd.DataFrame, Kind]:
    """The samples that have a whole label, with classes as categories and values as floats."""
    if kind not in (None, *KINDS):
        raise BRCLError(f"kind={kind} is not known. {_ASK}")
    require_enough(len(aligned.samples))
    columns, matlab = split_columns(aligned.labels, names), aligned.table.matlab
    if wrong := [c.values.dtype for c in columns if c.values.dtype.kind not in "OSUbiuf"]:
        raise BRCLError(f"Labels must be real numbers or text, not {wrong[0]}.")
    columns = [column for column in columns if not is_empty(column.values).all()]
    empty = [is_empty(column.values) for column in columns]
    # A column of remarks is mostly empty, and must not pass for a part that the labels lack.
    filled = [
        c._replace(values=narrowed(c.values[~e])) for c, e in zip(columns, empty, strict=True)
    ]
    if len(filled) > 1 and any(pd.isna(pd.to_numeric(c.values, "coerce")).all() for c in filled):
        raise _must_choose(filled)
    if (partial := np.any(empty, 0)).any():
        warn(
            f"Samples {list_indices(aligned.samples[partial].tolist())} lack a part of their "
            "label, and count as unlabelled. If a column is no label, choose with labels_key."
        )
    kept = np.flatnonzero(~partial)
    require_enough(len(kept))
    columns = [column._replace(values=narrowed(column.values[kept])) for column in columns]
    decided: Kind = kind or _kind_of(columns, matlab)
    index = pd.Index(aligned.samples[kept], name="index")
    if decided == "classification":
        return pd.DataFrame(_as_classes(columns, matlab), index), decided
    if len({column.name for column in columns}) < len(columns):
        raise BRCLError(f"Two columns of {aligned.table.origin} have one name. Rename one.")
    values = {c.name: _as_values(c, aligned, kept, len(columns) == 1) for c in columns}
    table = pd.DataFrame(values, index)
    doubt_values(table, decided)
    return table, decided
