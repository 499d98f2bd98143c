"""The ``.tfrecords`` files of the channel sounder DICHASUS, with a record for each sample."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from brcl._core.errors import BRCLError
from brcl.data.readers.stored import Contents, StoredArray
from brcl.data.readers.tfrecords import Records

_CSI, _LAYOUT = "csi", "sample,tx,subcarrier"
_POSITIONS = ("pos-tachy", "pos-lidar")  # the more precise first


def _as_csi(parts: np.ndarray) -> np.ndarray:
    """From ``(antennas, subcarriers, 2)`` in the order of an FFT to rising frequency."""
    return np.fft.fftshift(np.asarray(parts, np.float32).view(np.complex64)[..., 0], -1)


class _Feature:
    """One feature of all records, as an array whose first axis counts them."""

    def __init__(self, records: Records, name: str, first: np.ndarray) -> None:
        self.records, self.name, self.stored_shape = records, name, first.shape
        shown = _as_csi(first) if name == _CSI else first
        self.shape, self.dtype = (len(records), *shown.shape), shown.dtype

    def __getitem__(self, box: Any) -> np.ndarray:
        rows, *within = (slice(None),) if box is ... else box
        numbers = range(len(self.records))[rows]
        block = np.empty((len(numbers), *self.shape[1:]), self.dtype)
        for i, features in enumerate(self.records.features(numbers)):
            values = features.get(self.name)
            if values is not None and values.shape == self.stored_shape:
                block[i] = _as_csi(values) if self.name == _CSI else values
            elif values is None and self.dtype.kind == "f":  # a sample with no label
                block[i] = np.nan
            else:
                fault = f"has no {self.name} of the shape {self.stored_shape}, as the first has"
                raise self.records.damaged(numbers[i], fault)
        return block[(slice(None), *within)]


def read_dichasus(path: Path, wanted: Sequence[str]) -> Contents:
    """Each feature as an array, streamed. The transmitter's place is also under ``position``."""
    records = Records(path)
    (first,) = records.features(range(1))
    if _CSI not in first or first[_CSI].shape[2:] != (2,) or first[_CSI].dtype.kind == "c":
        found = ", ".join(f"{name} {values.shape}" for name, values in sorted(first.items()))
        raise BRCLError(
            f"{path} is not a DICHASUS file, whose records hold a tensor csi of (antennas, "
            f"subcarriers, 2). Its first has {found or 'no numbers'}. Save the CSI as .npy or .h5."
        )
    contents = Contents(csi=(_CSI, _LAYOUT))
    keys = {name: name for name in sorted(first)}
    if known := [name for name in _POSITIONS if name in first]:
        keys.setdefault("position", known[0])
    for key, name in keys.items():
        feature = _Feature(records, name, first[name])
        opened = partial(_Feature, records, name, first[name])
        contents.add(key, StoredArray(feature.shape, feature.dtype, opened))
    return contents
