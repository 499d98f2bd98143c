"""The table of labels as numbers to learn, and those numbers as labels again."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from brcl._core.errors import BRCLError

Kind = Literal["classification", "regression", "angle"]

KINDS: tuple[Kind, ...] = get_args(Kind)
MIN_LABELS = 5
MAX_ONE_HOT = 2**26  # labels times classes. One copy of them then takes 0.5 GB
TAKEN_NAMES = ("index", "group")  # a label of such a name gets an underscore in the table


def require_enough(count: int) -> None:
    """Refuse too few labels."""
    if count < MIN_LABELS:
        raise BRCLError(
            f"{count} usable samples have a label, which is too few for the folds of "
            f"cross-validation. Label at least {MIN_LABELS}."
        )


def _one_hot(codes: np.ndarray, num_classes: int) -> np.ndarray:
    if len(codes) * num_classes > MAX_ONE_HOT:
        raise BRCLError(
            f"{len(codes):,} labels of {num_classes:,} classes are past the limit of "
            f"{MAX_ONE_HOT:,} for their product, which keeps a fit within memory. Label at most "
            f"{MAX_ONE_HOT // num_classes:,} samples, or join classes. If the classes are values, "
            "such as the angle of a beam, set kind=regression."
        )
    return (codes[:, None] == np.arange(num_classes)).astype(np.float64)


@dataclass(frozen=True)
class Target:
    """What is predicted.

    Attributes:
        columns: the name of each output of a regression, or of the label.
        classes: the labels as they were given, sorted; None unless they are classes.
        flat: whether a label is one number, and no vector.
        single: whether the labels came as float32.
        least_angle: for angles, where their range begins: 0 or -180 degrees.
    """

    columns: list[str]
    classes: list[Any] | None = None
    flat: bool = False
    single: bool = False
    least_angle: float | None = None

    @property
    def kind(self) -> Kind:
        """``classification``, ``regression`` or ``angle``."""
        if self.least_angle is not None:
            return "angle"
        return "regression" if self.classes is None else "classification"

    def values(self, outputs: Tensor) -> Tensor:
        """A model's outputs in the labels' unit. Angles are learnt as a cosine and a sine."""
        if self.least_angle is None:
            return outputs
        cos, sin = outputs.float().chunk(2, 1)  # ONNX has the arc tangent in float32 only
        degrees = torch.atan2(sin, cos) * (180 / math.pi)
        degrees = torch.where(degrees < self.least_angle, degrees + 360, degrees)
        return torch.where(degrees >= self.least_angle + 360, degrees - 360, degrees).double()

    def errors(self, outputs: Tensor, y: Tensor) -> Tensor:
        """Each row's distance from the truth, around the circle for angles. A wrong class is 1."""
        if self.classes:
            return (outputs.argmax(1) != y.argmax(1)).double()
        apart = self.values(outputs) - self.values(y)
        return (apart if self.least_angle is None else (apart + 180) % 360 - 180).norm(dim=1)


@dataclass(frozen=True)
class Labels:
    """The labelled samples.

    Attributes:
        rows: which samples they are.
        y: float64 ``(labels, outputs)``: the values, one-hot classes, or cosines and sines.
        groups: a number for each. With no groups, each sample is its own.
    """

    target: Target
    rows: np.ndarray
    y: Tensor
    groups: np.ndarray

    @classmethod
    def of(cls, table: pd.DataFrame) -> "Labels":
        """The labels in a table that :func:`read_labels` gave."""
        label_columns = table.drop(columns="group")
        names = [
            name[:-1] if name[:-1] in TAKEN_NAMES and name[-1] == "_" else name
            for name in label_columns
        ]
        if table.attrs["kind"] == "classification":
            classes = label_columns.iloc[:, 0].cat
            target = Target(names, classes.categories.tolist(), flat=True)
            y = _one_hot(classes.codes.to_numpy(), len(classes.categories))
        else:
            y = label_columns.to_numpy(np.float64, copy=True)
            target = Target(
                names, None, len(names) == 1, bool((label_columns.dtypes == np.float32).all())
            )
            if table.attrs["kind"] == "angle":
                target = replace(target, least_angle=-180.0 if y.min() < 0 else 0.0)
                y = np.hstack([np.cos(np.radians(y)), np.sin(np.radians(y))])
        groups = pd.factorize(table["group"])[0]
        return cls(target, table.index.to_numpy(), torch.from_numpy(y).contiguous(), groups)

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, index: np.ndarray) -> "Labels":
        """The labels at ``index``."""
        return replace(self, rows=self.rows[index], y=self.y[index], groups=self.groups[index])
