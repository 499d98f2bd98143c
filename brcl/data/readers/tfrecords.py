"""TensorFlow's record files, and the ``Example`` and tensor messages in them.

A record is its length (8 bytes), that length's checksum (4), a message and its checksum (4).
"""

import struct
from array import array
from collections.abc import Iterator
from pathlib import Path

import google_crc32c
import numpy as np

from brcl._core.errors import BRCLError, refuse_lfs_pointer

_HEADER = struct.Struct("<QI")
_FIXED_BYTES = {1: 8, 5: 4}  # by wire type
_TYPES = {1: "<f4", 2: "<f8", 3: "<i4", 4: "u1", 5: "<i2", 6: "i1", 8: "<c8", 9: "<i8", 18: "<c16"}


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
