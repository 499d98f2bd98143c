"""A source as a receiver has it: in part, with noise, or denoised."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from brcl._core.csi import Shape, split_power
from brcl._core.devices import upload
from brcl._core.panel import Panel
from brcl._core.seeding import stream
from brcl.augment import add_noise
from brcl.beamforming import denoise
from brcl.data.base import CSIData, Device

Observe = Callable[[Tensor, torch.Generator], Tensor]
Generators = torch.Generator | list[torch.Generator]  # of a batch, or of each sample on the CPU

_MOST_KEPT = 2**25  # entries of a source, which take 256 MiB


def with_noise(csi: Tensor, snr_db: float, generator: Generators) -> Tensor:
    """``add_noise`` at one SNR. With a list, each sample gets what it would get on its own."""
    if not isinstance(generator, list):
        return add_noise(csi, (snr_db, snr_db), generator)
    noise = torch.empty(*csi.shape, 2)
    for sample, own in zip(noise, generator, strict=True):
        torch.rand(1, generator=own)  # add_noise draws an SNR first
        sample.normal_(generator=own)
    return _plus_noise(csi, torch.view_as_complex(noise) / math.sqrt(2), snr_db)


def _plus_noise(csi: Tensor, unit_noise: Tensor, snr_db: float) -> Tensor:
    log_ratio = math.log(math.prod(csi.shape[1:])) + snr_db * math.log(10) / 10
    std = ((split_power(csi, 1)[2] - log_ratio) / 2).exp()
    return csi + std[:, None, None, None] * upload(unit_noise, csi.device)


class Observed(CSIData):
    """What ``observe(csi, generator)`` makes of each sample of ``data``, in the given ``shape``.

    A sample's generator follows from ``key`` and its row. So it is observed alike in every batch,
    and by every encoder and control. ``observe`` gets one sample at a time on the CPU, or if its
    attribute ``batched`` is true a whole batch on the device, with a list of generators.
    """

    def __init__(self, data: CSIData, observe: Any, shape: Shape, *key: int | str) -> None:
        self.name, self.shape, self.clean = data.name, shape, data
        self.panel = data.panel if shape.num_tx == data.shape.num_tx else Panel.of(shape.num_tx)
        self._observe, self._key = observe, key
        self._kept: dict[int, Tensor] = {}

    def __len__(self) -> int:
        return len(self.clean)

    def _observed(self, rows: list[int], device: Device) -> Tensor:
        generators = [stream(*self._key, row) for row in rows]
        if self._observe.batched:
            return self._observe(self.clean.fetch(np.array(rows), device), generators)
        pairs = zip(self.clean.fetch(np.array(rows)).split(1), generators, strict=True)
        return torch.cat([self._observe(csi, own).clone() for csi, own in pairs]).to(device)

    def fetch(self, rows: np.ndarray, device: Device = "cpu") -> Tensor:
        if not len(rows):
            return torch.empty(0, *self.shape, dtype=torch.complex64, device=device)
        on_gpu = self._observe.batched and torch.device(device).type != "cpu"
        if on_gpu or len(self) * math.prod(self.shape) > _MOST_KEPT:
            return self._observed(rows.tolist(), device)
        if new := [row for row in rows.tolist() if row not in self._kept]:
            self._kept.update(zip(new, self._observed(new, "cpu"), strict=True))
        return torch.stack([self._kept[row] for row in rows.tolist()]).to(device)


class Noisy(CSIData):
    """``data`` with white noise, ``snr_db`` below the mean entry, drawn as in :class:`Observed`."""

    def __init__(self, data: CSIData, snr_db: float, *key: int | str) -> None:
        self.name, self.shape, self.panel = data.name, data.shape, data.panel
        self.clean, self.snr_db, self._key = data, snr_db, key

    def __len__(self) -> int:
        return len(self.clean)

    def fetch(self, rows: np.ndarray, device: Device = "cpu") -> Tensor:
        noise = torch.empty(len(rows), *self.shape, dtype=torch.complex64)
        for row, sample in zip(rows.tolist(), noise, strict=True):
            sample.normal_(generator=stream(*self._key, row))
        return _plus_noise(self.clean.fetch(rows, device), noise, self.snr_db)


class Denoised(CSIData):
    """``data`` after :func:`brcl.beamforming.denoise`, which drops each sample's gain."""

    def __init__(self, data: CSIData, threshold: float, late: float) -> None:
        self.name, self.shape, self.panel = data.name, data.shape, data.panel
        self._data, self._threshold, self._late = data, threshold, late

    def __len__(self) -> int:
        return len(self._data)

    def fetch(self, rows: np.ndarray, device: Device = "cpu") -> Tensor:
        return denoise(self._data.fetch(rows, device), self._threshold, self._late, self.panel)
