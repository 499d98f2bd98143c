"""A source as a receiver has it: in part, with noise, or denoised."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from brcl._core.csi import Shape, split_power
from brcl._core.panel import Panel
from brcl._core.seeding import stream
from brcl.beamforming import denoise
from brcl.data.base import CSIData, Device

Observe = Callable[[Tensor, torch.Generator], Tensor]

_MOST_KEPT = 2**25  # entries of a source, which take 256 MiB


class Observed(CSIData):
    """What ``observe(csi, generator)`` makes of each sample of ``data``, in the given ``shape``.

    A sample's generator follows from ``key`` and its row. So it is observed alike in every batch,
    and by every encoder and control.
    """

    def __init__(self, data: CSIData, observe: Observe, shape: Shape, *key: int | str) -> None:
        self.name, self.shape, self.clean = data.name, shape, data
        self.panel = data.panel if shape.num_tx == data.shape.num_tx else Panel.of(shape.num_tx)
        self._observe, self._key = observe, key
        self._kept: dict[int, Tensor] = {}

    def __len__(self) -> int:
        return len(self.clean)

    def fetch(self, rows: np.ndarray, device: Device = "cpu") -> Tensor:
        found = self._kept if len(self) * math.prod(self.shape) <= _MOST_KEPT else {}
        if new := [row for row in rows.tolist() if row not in found]:
            for row, csi in zip(new, self.clean.fetch(np.array(new)).split(1), strict=True):
                found[row] = self._observe(csi, stream(*self._key, row)).clone()
        samples = [found[row] for row in rows.tolist()]
        return torch.cat([torch.empty(0, *self.shape, dtype=torch.complex64), *samples]).to(device)


class Noisy(Observed):
    """The simplest observation: white complex Gaussian noise, ``snr_db`` below the mean entry."""

    def __init__(self, data: CSIData, snr_db: float, *key: int | str) -> None:
        super().__init__(data, _unit_noise, data.shape, *key)
        self.snr_db = snr_db

    def fetch(self, rows: np.ndarray, device: Device = "cpu") -> Tensor:
        """Only the draw is made sample by sample, which is much faster for whole channels."""
        noise = torch.empty(len(rows), *self.shape, dtype=torch.complex64)
        for row, sample in zip(rows.tolist(), noise, strict=True):
            self._observe(sample, stream(*self._key, row))
        csi = self.clean.fetch(rows, device)
        log_ratio = math.log(math.prod(self.shape)) + self.snr_db * math.log(10) / 10
        std = ((split_power(csi, 1)[2] - log_ratio) / 2).exp()
        return csi + std[:, None, None, None] * noise.to(device)


def _unit_noise(out: Tensor, generator: torch.Generator) -> Tensor:
    return out.normal_(generator=generator)


class Denoised(CSIData):
    """``data`` after :func:`brcl.beamforming.denoise`, which drops each sample's gain."""

    def __init__(self, data: CSIData, threshold: float, late: float) -> None:
        self.name, self.shape, self.panel = data.name, data.shape, data.panel
        self._data, self._threshold, self._late = data, threshold, late

    def __len__(self) -> int:
        return len(self._data)

    def fetch(self, rows: np.ndarray, device: Device = "cpu") -> Tensor:
        return denoise(self._data.fetch(rows, device), self._threshold, self._late, self.panel)
