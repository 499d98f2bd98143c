"""The ``.tfrecords`` files of the channel sounder DICHASUS, with a record for each sample.

A record is its length (8 bytes), that length's checksum (4), a message and its checksum (4). The
message is TensorFlow's ``Example``, a protocol buffer that holds tensors.
"""

import struct
from array import array
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np

from brcl._core.errors import BRCLError, refuse_lfs_pointer
from brcl.data.readers.stored import Contents, StoredArray

_HEADER = struct.Struct("<QI")
_FIXED_BYTES = {1: 8, 5: 4}  # by wire type
_TYPES = {1: "<f4", 2: "<f8", 3: "<i4", 4: "u1", 5: "<i2", 6: "i1", 8: "<c8", 9: "<i8", 18: "<c16"}

_CSI, _LAYOUT = "csi", "sample,tx,subcarrier"
_POSITIONS = ("pos-tachy", "pos-lidar")  # the more precise first


def _checksum(data: bytes) -> int:
    crc = google_crc32c.value(data)
    return ((crc >> 15 | crc << 17) + 0xA282EAD8) % 2**32


def _varint(data: memoryview, at: int) -> tuple[int, int]:
    value = 0
    for i, byte in enumerate(data[at : at + 10]):
        value |= (byte & 127) << 7 * i
        if byte < 128:
            return value, at + i + 1
    raise ValueError("a number has no end")


def _fields(message: memoryview, number: int) -> Iterator[memoryview]:
    """The bytes of each field ``number`` of a protocol buffer."""
    at = 0
    while at < len(message):
        tag, at = _varint(message, at)
        if (wire := tag & 7) == 0:
            size = _varint(message, at)[1] - at
        elif wire == 2:
            size, at = _varint(message, at)
        elif wire in _FIXED_BYTES:
            size = _FIXED_BYTES[wire]
        else:
            raise ValueError("a field has no known type")
        if not tag >> 3 or at + size > len(message):
            raise ValueError("a field has no number, or runs past the end")
        if tag >> 3 == number:
            yield message[at : at + size]
        at += size


def _field(message: memoryview, number: int) -> memoryview:
    return next(_fields(message, number), message[:0])


def _integers(message: memoryview, number: int) -> Iterator[int]:
    for packed in _fields(message, number):
        at = 0
        while at < len(packed):
            value, at = _varint(packed, at)
            yield value


def _tensor(message: memoryview) -> np.ndarray | None:
    """What ``tf.io.serialize_tensor`` wrote, or None if these bytes are something else."""
    try:
        shape = [next(_integers(axis, 1), 0) for axis in _fields(_field(message, 2), 2)]
        dtype = _TYPES[next(_integers(message, 1), 0)]
        return np.frombuffer(_field(message, 4), dtype).reshape(shape)
    except (KeyError, ValueError):
        return None


def _values(feature: memoryview) -> np.ndarray | None:
    if texts := _field(feature, 1):
        return _tensor(_field(texts, 1))
    if floats := _field(feature, 2):
        return np.frombuffer(b"".join(_fields(floats, 1)), "<f4").squeeze()
    integers = [*_integers(_field(feature, 3), 1)]
    return np.array(integers, np.uint64).view(np.int64).squeeze() if integers else None


class Records:
    """The records of a file. Only where each begins is kept in memory."""

    def __init__(self, path: Path) -> None:
        self.path, self._starts, size = path, array("q", [0]), path.stat().st_size
        with path.open("rb", buffering=0) as file:
            while (start := self._starts[-1]) < size or not start:
                file.seek(start)
                header = file.read(_HEADER.size)
                length, checksum = _HEADER.unpack(header.ljust(_HEADER.size))
                if len(header) == _HEADER.size and checksum != _checksum(header[:8]):
                    if start:
                        raise self.damaged(len(self), "has a damaged header")
                    refuse_lfs_pointer(path)
                    raise BRCLError(
                        f"{path} does not begin with a TensorFlow record. If it is compressed, "
                        "unpack it with gunzip. Otherwise download it again."
                    )
                if (end := start + _HEADER.size + length + 4) > size:
                    raise self.damaged(len(self), "is cut off")
                self._starts.append(end)

    def __len__(self) -> int:
        return len(self._starts) - 1

    def damaged(self, number: int, fault: str) -> BRCLError:
        """The refusal of one record."""
        return BRCLError(
            f"In {self.path}, record {number:,} (at byte {self._starts[number]:,}) {fault}. Copy "
            "or download the file again."
        )

    def features(self, numbers: range) -> Iterator[dict[str, np.ndarray]]:
        """The numeric features of each of those records, whose checksums are verified."""
        with self.path.open("rb") as file:
            for number in numbers:
                file.seek(start := self._starts[number] + _HEADER.size)
                record = file.read(self._starts[number + 1] - start - 4)
                if file.read(4) != _checksum(record).to_bytes(4, "little"):
                    raise self.damaged(number, "does not match its checksum")
                try:
                    entries = _fields(_field(memoryview(record), 1), 1)
                    found = {str(_field(e, 1), "utf-8"): _values(_field(e, 2)) for e in entries}
                except ValueError as error:
                    raise self.damaged(number, f"is no tf.train.Example: {error}") from None
                yield {name: values for name, values in found.items() if values is not None}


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
