"""The task ``labels``: whatever labels the user has for the samples of one source."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from brcl._core.errors import BRCLError, warn
from brcl.data import CSIData, Splits, open_csi
from brcl.data.base import Device
from brcl.data.channel.selection import Selection
from brcl.labels import read_labels
from brcl.labels.align import GROUP
from brcl.tasks.base import Examples
from brcl.tasks.sample_task import SampleTask


def _table_of(splits: Splits, *how: Any) -> pd.DataFrame:
    """What ``fit`` would learn from, with the rows of the source's store as its index."""
    config = splits.config
    if len(config.train) > 1 or config.test_sources:
        raise BRCLError(
            "labels belong to the samples of one source, some of which are held out for the test. "
            "Name that source alone, as in data.train=[h.mat] data.test=[]."
        )
    store = splits.train_stores[0]
    if store.data.whole.system or config.train[0].is_drawn:
        return read_labels(store.data, *how)
    data = open_csi(config.completed(config.train[0]), system=config.system)
    table = read_labels(data, *how)
    if len(data) > len(store.data):  # the store has left out the samples that are unusable
        table.index = pd.Index(np.searchsorted(store.source_rows(), table.index))
    return table


def _sides(groups: pd.Series, train: np.ndarray, test: np.ndarray) -> list[np.ndarray]:
    """Which samples train and which test. A group tests whole if its first sample is held out."""
    first = groups.index.to_series().groupby(groups.to_numpy()).transform("min").to_numpy()
    tests = np.isin(first, test)
    if tests.all() or not tests.any():  # with few groups, the one that is most held out tests
        shares = groups.index.isin(test)
        chosen = pd.Series(shares).groupby(groups.to_numpy()).mean().idxmax()
        tests = groups.to_numpy() == chosen
    return [~tests & groups.index.isin(train), tests]


@dataclass(eq=False)
class FileLabels(SampleTask):
    """Labels as ``fit`` reads them. Samples with none are left out, and no group is split.

    Attributes:
        rows: the labelled samples of the source, for the training and for the test.
        values: their labels. An angle is its cosine and its sine.
        metric: ``angle_error``, in degrees, for angles.
    """

    name: ClassVar[str] = "labels"

    rows: list[np.ndarray]
    values: list[Tensor]
    metric: str | None = None

    @classmethod
    def of(cls, splits: Splits, validates: bool, *how: Any) -> "FileLabels":
        """Read the labels of ``splits``. ``how`` are the arguments of ``read_labels``."""
        table = _table_of(splits, *how)
        labels, kind = table.drop(columns=GROUP), table.attrs["kind"]
        if kind == "classification":
            values = torch.tensor(labels.iloc[:, 0].cat.codes.to_numpy(np.int64))
        else:
            values = torch.tensor(labels.to_numpy(np.float32))
        if kind == "angle":
            values = torch.stack([values.deg2rad().cos(), values.deg2rad().sin()], 2)
        trains, tests = _sides(table[GROUP], splits.train.rows, splits.test[0].rows)
        if validates:  # the groups of the test stay out altogether
            table, values = table[~tests], values[torch.from_numpy(~tests)]
            trains, tests = _sides(table[GROUP], splits.train.rows, splits.validation.rows)
        rows = [table.index.to_numpy()[side] for side in (trains, tests)]
        if not len(rows[0]):
            raise BRCLError("Too few groups are labelled to hold one out. Label more of them.")
        if seen := np.isin(rows[1], splits.train.rows).mean():
            warn(
                f"A group of labels is never split, so {seen:.0%} of the samples that test them "
                "are among those for pretraining, which has seen them without their labels."
            )
        sides = [values[torch.from_numpy(side)] for side in (trains, tests)]
        return cls(rows, sides, "angle_error" if kind == "angle" else None)

    def baselines(self, noisy: bool) -> tuple[str, ...]:
        return *self.rules, "profiles", "angle_delay"

    def _examples(self, data: CSIData, device: Device, training: Examples | None) -> Examples:
        assert isinstance(data, Selection)
        side = int(training is not None)
        samples = Selection(data.name, data.parts, self.rows[side])
        return self._labelled(samples, self.values[side], training)

    def measure(self, prediction: Tensor, label: Tensor) -> Tensor | float:
        if self.metric is None:
            return super().measure(prediction, label)
        turn = torch.view_as_complex(prediction) * torch.view_as_complex(label).conj()
        return turn.angle().abs().rad2deg()
