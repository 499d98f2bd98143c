"""``.npy`` and ``.npz`` files."""

import math
import zipfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from brcl.data.readers.stored import Contents, StoredArray, pickle_error, require_memory

_WORTH_MAPPING_BYTES = 2**20


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    is_first_version = npy.read_magic(file) == (1, 0)
    read = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype


def load_npz_member(path: Path, key: str) -> np.ndarray:
    """One array of an ``.npz`` file."""
    with zipfile.ZipFile(path) as archive, archive.open(f"{key}.npy") as file:
        shape, dtype = _header(file)
        if dtype.hasobject:
            raise pickle_error(path)
        require_memory(path, math.prod(shape) * dtype.itemsize)
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)


def read_npy(path: Path, wanted: Sequence[str]) -> Contents:
    """Its one array, under the file's name."""
    with path.open("rb") as file:
        shape, dtype = _header(file)
    if dtype.hasobject:
        raise pickle_error(path)
    large = math.prod(shape) * dtype.itemsize > _WORTH_MAPPING_BYTES
    load = partial(np.load, path, "r" if large else None)
    contents = Contents()
    contents.add(path.stem, StoredArray(shape, dtype, load))
    return contents


def read_npz(path: Path, wanted: Sequence[str]) -> Contents:
    """Its arrays. Of a pickled entry only the header is read."""
    contents = Contents()
    with zipfile.ZipFile(path) as archive:
        for key in (name[:-4] for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(f"{key}.npy") as file:
                shape, dtype = _header(file)
            if dtype.hasobject:
                contents.pickled.append(key)
            else:
                contents.add(key, StoredArray(shape, dtype, partial(load_npz_member, path, key)))
    return contents
