"""Line of sight: a head tells whether a link has a direct path."""

import math
from collections.abc import Iterator, Sequence
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from brcl._core.errors import BRCLError
from brcl.data.base import CSIData, Device
from brcl.data.channel.synthesis import (
    AMPLITUDE,
    AOA_AZIMUTH,
    AOA_ZENITH,
    AOD_AZIMUTH,
    AOD_ZENITH,
    DELAY_S,
    direction,
)
from brcl.tasks.base import Labels, Score
from brcl.tasks.sample_task import SampleTask, source_labels

_TOLERANCE = math.radians(0.03)  # the bundled cities store angles in hundredths of a degree
_CHUNK = 2**14


def has_direct_path(paths: Tensor) -> Tensor:
    """Whether the earliest path of each link arrives from exactly opposite to its departure.

    A direct path does. So does one that passes through a wall, or between two parallel walls.

    Args:
        paths: ``(links, paths, 8)``, as ``CSIData.paths`` gives them.

    Returns:
        ``(links,)``, boolean.
    """
    delays = paths[..., DELAY_S].masked_fill(paths[..., AMPLITUDE] == 0, math.inf)
    first = paths[torch.arange(len(paths)), delays.argmin(1)].double()
    departure = direction(first[:, AOD_ZENITH], first[:, AOD_AZIMUTH])
    arrival = direction(first[:, AOA_ZENITH], first[:, AOA_AZIMUTH])
    return torch.linalg.vector_norm(departure + arrival, dim=1) < _TOLERANCE


class LineOfSight(SampleTask):
    """Whether a link is in line of sight, scored by ``accuracy`` and by ``f1`` of that class.

    The label is the source's own flag. Where it has none, :func:`has_direct_path` gives it.
    """

    name: ClassVar[str] = "line_of_sight"

    def check(self, train: CSIData, test_sets: Sequence[CSIData]) -> None:
        for data in (train, *test_sets):
            if data.system is None and np.isnan(source_labels(data)[:, 3]).any():
                raise BRCLError(
                    f"The task line_of_sight needs flags or ray-traced paths, and {data.name} has "
                    "neither. For flags in a file of your own, use brcl fit with encoder=RUN."
                )

    def baselines(self, noisy: bool) -> tuple[str, ...]:
        return *self.rules, "profiles", "angle_delay"

    def labels_of(self, data: CSIData, device: Device) -> Tensor:
        flags = source_labels(data)[:, 3]
        unknown = np.flatnonzero(np.isnan(flags))
        for start in range(0, len(unknown), _CHUNK):
            rows = unknown[start : start + _CHUNK]
            flags[rows] = has_direct_path(torch.from_numpy(data.paths(rows))).numpy()
        return torch.from_numpy(flags == 1)

    def scores(self, output: Tensor, labels: Labels) -> Iterator[Score]:
        yield from super().scores(output, labels)
        truth = labels["label"] == 1
        right = output[:, 0].argmax(1) == labels["class"]
        hits, mistakes = int((right & truth).sum()), int((~right).sum())
        yield Score(None, "f1", 2 * hits / (2 * hits + mistakes) if hits + mistakes else 1.0)
