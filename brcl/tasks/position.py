"""Positioning: a head names where a user is, among the users of one base station."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from brcl._core.errors import BRCLError, warn
from brcl.data.base import CSIData, Device
from brcl.data.channel.selection import Selection
from brcl.tasks.base import Examples
from brcl.tasks.sample_task import SampleTask, source_labels

_WIDTH = 256


def _located(data: CSIData) -> np.ndarray:
    """Whether each sample has a position."""
    return np.isfinite(source_labels(data)[:, :3]).all(1)


def _busiest_station(data: CSIData) -> int:
    """The station with the most users in the whole sources, so that no seed's split decides."""
    if isinstance(data, Selection):
        data = Selection(data.name, data.parts, np.arange(sum(map(len, data.parts))))
    stations, counts = np.unique(data.stations[_located(data)], return_counts=True)
    return int(stations[counts.argmax()])


def _users_of(data: CSIData, station: int) -> CSIData:
    """The samples of that station which have a position."""
    kept = (data.stations == station) & _located(data)
    return data if kept.all() else Selection(data.name, [data], np.flatnonzero(kept))


def _sources(data: CSIData) -> list[CSIData]:
    return list(data.parts) if isinstance(data, Selection) else [data]


class Position(SampleTask):
    """The user's x, y and z, scored by ``mean_error``: the mean distance from the truth, in metres.

    What a channel says of a position holds for one base station only. So heads learn from the
    station that has the most users, and are scored on its held-out users. The head has
    one hidden layer, since a position is no linear function of a handcrafted feature.
    """

    name: ClassVar[str] = "position"

    def check(self, train: CSIData, test_sets: Sequence[CSIData]) -> None:
        if train.drops is not None:
            raise BRCLError(
                "A position is scored among the users of one station, but each drop of a 3GPP "
                "model is a station of its own, with new scatterers, and no split divides one. "
                "Leave position out, or use a ray-traced site such as bundled/site."
            )
        for data in test_sets:
            if _sources(data) != _sources(train):
                raise BRCLError(
                    f"A position cannot be scored across cities, and {data.name} is not among the "
                    "training sources. Hold out users of one site, as data.train=[bundled/site] "
                    "data.test=[] does."
                )
        if not _located(train).any():
            raise BRCLError(
                f"The task position needs the users' positions, and {train.name} has none. "
                "bundled/site and DeepMIMO's scenarios have them. For positions in a file of your "
                "own, use brcl fit with encoder=RUN."
            )
        station = _busiest_station(train)
        for data in (train, *test_sets):
            if not len(_users_of(data, station)):
                raise BRCLError(
                    f"{data.name} holds no user of the base station on which positions are learnt. "
                    "Use more samples, or choose one station with the source's stations."
                )
        if (kept := len(_users_of(train, station))) < len(train):
            source, number = divmod(station, 2**32)  # as Selection.stations joins the two
            warn(
                f"Positions are learnt and scored at one base station, number {number} of "
                f"{_sources(train)[source].name}, which has {kept:,} of the {len(train):,} "
                "training samples. To pretrain on it alone, or to choose another, give the source "
                "stations, as in data.train=[{path:CITY,stations:[1]}]."
            )

    def baselines(self, noisy: bool) -> tuple[str, ...]:
        return *self.rules, "profiles", "angle_delay", "chart_coordinates"

    def labels_of(self, data: CSIData, device: Device) -> Tensor:
        return torch.from_numpy(source_labels(data)[:, :3])

    def network(self, dim: int, outputs: int) -> nn.Module:
        return nn.Sequential(nn.Linear(dim, _WIDTH), nn.GELU(), nn.Linear(_WIDTH, outputs))

    def training_examples(
        self, data: CSIData, generator: torch.Generator, device: Device
    ) -> Examples:
        users = _users_of(data, _busiest_station(data))
        return super().training_examples(users, generator, device)

    def test_examples(
        self,
        data: CSIData,
        share: float,
        training: Examples,
        generator: torch.Generator,
        device: Device,
    ) -> Examples:
        users = _users_of(data, int(training.inputs.stations[0]))
        return super().test_examples(users, share, training, generator, device)
