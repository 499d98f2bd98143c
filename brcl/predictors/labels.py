"""Labels as a head needs them: which samples have one, of what kind, and in which group."""

import warnings
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from brcl._core.errors import BRCLError, list_indices
from brcl.predictors.label_sources import Columns

Kind = Literal["classification", "regression"]

MIN_LABELS = 5
_SMALL_WHOLE = 100
_ASK = "Set kind=classification or kind=regression."


@dataclass(frozen=True)
class Target:
    """What is predicted.

    Attributes:
        columns: the name of each output of a regression, or of the label.
        classes: the labels as they were given, sorted; None for a regression.
        flat: whether a label is one number, and no vector.
        single: whether the labels came as float32.
    """

    columns: list[str]
    classes: list[Any] | None = None
    flat: bool = False
    single: bool = False

    @property
    def kind(self) -> Kind:
        """``classification`` or ``regression``."""
        return "regression" if self.classes is None else "classification"


@dataclass(frozen=True)
class Labels:
    """The labelled samples.

    Attributes:
        rows: which samples they are.
        y: float64 ``(labels, outputs)``: the values, or one-hot classes.
        groups: a number for each. With no groups, each sample is its own.
    """

    target: Target
    rows: np.ndarray
    y: Tensor
    groups: np.ndarray

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, index: np.ndarray) -> "Labels":
        """Those at ``index``."""
        return replace(self, rows=self.rows[index], y=self.y[index], groups=self.groups[index])

    def check(self) -> None:
        """Refuse labels that cannot be cross-validated."""
        if len(self) < MIN_LABELS:
            raise BRCLError(
                f"{len(self)} usable samples have a label, which is too few for the folds of "
                f"cross-validation. Label at least {MIN_LABELS}."
            )
        if len(np.unique(self.groups)) < 2:
            raise BRCLError(
                "All labelled samples are in one group, which is too few for the folds, since a "
                "group is never split. Label a second group, or leave groups out."
            )
        if (self.y == self.y[0]).all():
            classes = self.target.classes
            one = (
                f"a single class, {classes[int(self.y[0].argmax())]!r}"
                if classes
                else "a single value"
            )
            raise BRCLError(
                f"The labels have {one}, so there is nothing to learn. Label other samples too."
            )


def _missing(values: np.ndarray) -> np.ndarray:
    missing = pd.isna(values)
    return missing | (values == "") if values.dtype.kind in "OU" else missing


def _plain(values: np.ndarray) -> np.ndarray:
    """Objects as the narrowest of bool, int, float and text that holds them all."""
    if values.dtype.kind != "O":
        return np.char.strip(values.astype(str)) if values.dtype.kind in "SU" else values
    for kind, dtype in ((bool | np.bool_, bool), (Integral, np.int64), (Real, np.float64)):
        if all(isinstance(value, kind) for value in values.flat):
            return values.astype(dtype)
    return values


def _kind_of(values: np.ndarray) -> Kind:
    if values.dtype.kind == "O" and values.size:
        text = [value for value in values.flat if not isinstance(value, Real)]
        if 2 * len(text) <= values.size:
            return "regression"  # which then names the text
    if values.dtype.kind in "OUb":
        return "classification"
    if values.ndim == 2 and not (np.isin(values, (0, 1)).all() and (values.sum(1) == 1).all()):
        return "regression"
    if values.dtype.kind in "iu":
        if len(distinct := np.unique(values)) > max(20, len(values) / 2):
            raise BRCLError(
                f"The labels are whole numbers, but {len(distinct)} of {len(values)} differ. {_ASK}"
            )
        return "classification"
    if (values == values.round()).all() and (abs(values) <= _SMALL_WHOLE).all():
        raise BRCLError(
            f"The labels are floats, but all are small whole numbers, as classes would be. {_ASK}"
        )
    return "regression"


def _classes(values: np.ndarray, names: list[str]) -> tuple[Target, Tensor]:
    if values.ndim == 2:
        if values.dtype.kind in "OU" or not (
            np.isin(values, (0, 1)).all() and (values.sum(1) == 1).all()
        ):
            raise BRCLError(
                f"Classes need one column, and the labels have {values.shape[1]}"
                f"{': ' + ', '.join(names) if names else ''}. Choose with labels_key."
            )
        values, names = values.argmax(1), []
    classes, index, counts = np.unique(
        values.astype(str) if values.dtype.kind == "O" else values,
        return_inverse=True,
        return_counts=True,
    )
    if len(classes) > 1 and (counts == 1).all():
        raise BRCLError(
            f"Each of the {len(classes)} classes has one label, which is too few for the folds. "
            "Label more of each, or set kind=regression."
        )
    if len(classes) > 1 and (rare := classes[counts == 1].tolist()):
        warnings.warn(
            f"The classes {rare[:10]} have one label each, which cross-validation "
            "counts as a miss.",
            stacklevel=2,
        )
    one_hot = torch.nn.functional.one_hot(torch.from_numpy(index)).double()
    return Target(names or ["label"], classes.tolist(), flat=True), one_hot


def _numbers(values: np.ndarray, names: list[str], rows: np.ndarray) -> tuple[Target, Tensor]:
    table = values.reshape(len(values), -1)
    numbers = np.array([pd.to_numeric(column, errors="coerce") for column in table.T], np.float64).T
    if (wrong := np.argwhere(~np.isfinite(numbers))).size:
        row, column = wrong[0]
        raise BRCLError(
            f"The label of sample {rows[row]} holds the text or value {str(table[row, column])!r} "
            "in place of a finite number. Correct it, make it NaN, or set kind=classification."
        )
    width = table.shape[1]
    if len(names) != width:
        stem = names[0] if len(names) == 1 else "label"
        names = [f"{stem}_{i}" for i in range(width)] if width > 1 else [stem]
    target = Target(names, flat=values.ndim == 1, single=values.dtype == np.float32)
    return target, torch.from_numpy(np.ascontiguousarray(numbers))


def as_labels(columns: Columns, kind: str | None, groups: Columns | None) -> Labels:
    """The rows that have a label. Without ``kind``, their type decides."""
    if kind not in (None, "classification", "regression"):
        raise BRCLError(f"kind={kind} is not known. {_ASK}")
    if columns.values.dtype.kind not in "OSUbiuf":
        raise BRCLError(f"Labels must be real numbers or text, not {columns.values.dtype}.")
    missing = _missing(columns.values).reshape(len(columns.values), -1)
    if partial := np.flatnonzero(missing.any(1) & ~missing.all(1)).tolist():
        warnings.warn(
            f"Samples {list_indices(partial)} lack a part of their label, and count as unlabelled.",
            stacklevel=2,
        )
    rows = np.flatnonzero(~missing.any(1))
    numbered = np.arange(len(rows))
    if len(rows) < MIN_LABELS:
        Labels(Target([]), rows, torch.empty(0), numbered).check()
    values = _plain(columns.values[rows])
    if (kind or _kind_of(values)) == "classification":
        target, y = _classes(values, columns.names)
    else:
        target, y = _numbers(values, columns.names, rows)
    if groups is not None:
        own = groups.values[rows].reshape(len(rows), -1)
        if lacking := rows[_missing(own).any(1)].tolist():
            raise BRCLError(
                f"Samples {list_indices(lacking)} have a label but no group. Give each one a group."
            )
        numbered = np.unique(own.astype(str), axis=0, return_inverse=True)[1].ravel()
    labels = Labels(target, rows, y, numbered)
    labels.check()
    return labels
