"""A source as a receiver would estimate it."""

import math

import numpy as np
import torch
from torch import Tensor

from brcl._core.csi import split_power
from brcl._core.seeding import stream
from brcl.beamforming import denoise
from brcl.data.base import CSIData, Device


class Noisy(CSIData):
    """``data`` plus white complex Gaussian noise, ``snr_db`` below each sample's mean entry.

    A sample's noise follows from ``key`` and its row, so it is the same in every batch.
    """

    def __init__(self, data: CSIData, snr_db: float, *key: int | str) -> None:
        self.name, self.shape, self.tx_rows = data.name, data.shape, data.tx_rows
        self.clean, self.snr_db, self._key = data, snr_db, key

    def __len__(self) -> int:
        return len(self.clean)

    def fetch(self, rows: np.ndarray, device: Device = "cpu") -> Tensor:
        noise = torch.empty(len(rows), *self.shape, dtype=torch.complex64)
        for row, own in zip(rows.tolist(), noise, strict=True):
            own.normal_(generator=stream(*self._key, row))
        csi = self.clean.fetch(rows, device)
        log_ratio = math.log(math.prod(self.shape)) + self.snr_db * math.log(10) / 10
        std = ((split_power(csi, 1)[2] - log_ratio) / 2).exp()
        return csi + std[:, None, None, None] * noise.to(device)


class Denoised(CSIData):
    """``data`` after :func:`brcl.beamforming.denoise`, which drops each sample's gain."""

    def __init__(self, data: CSIData, threshold: float, late: float) -> None:
        self.name, self.shape, self.tx_rows = data.name, data.shape, data.tx_rows
        self._data, self._threshold, self._late = data, threshold, late

    def __len__(self) -> int:
        return len(self._data)

    def fetch(self, rows: np.ndarray, device: Device = "cpu") -> Tensor:
        return denoise(self._data.fetch(rows, device), self._threshold, self._late, self.tx_rows)
