"""``.mat`` files of any version. A key passes through structs by name, and through every cell."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
from scipy.io.matlab import MatlabFunction, MatlabObject, MatlabOpaque

from brcl.data.readers.hdf5 import read_hdf5
from brcl.data.readers.stored import Contents, held, join_key, on_the_way, require_memory

_NOT_DATA = {"function", "object", "opaque", "sparse", "unknown"}
_USUAL = {"double", "single", "int8", "int16", "int32", "int64", "struct"}


def _walk(contents: Contents, item: Any, key: str, wanted: Sequence[str], nested: bool) -> None:
    if not isinstance(item, np.ndarray) or not on_the_way(key, wanted):
        return
    if isinstance(item, MatlabFunction | MatlabObject | MatlabOpaque):
        return
    if item.dtype.names:
        for record in item.ravel(order="F"):
            for name in item.dtype.names:
                _walk(contents, record[name], join_key(key, name), wanted, nested or item.size > 1)
    elif item.dtype == object:
        for entry in item.ravel(order="F"):
            _walk(contents, entry, key, wanted, True)
    else:
        contents.add(key, held(item), nested)


def read_matlab(path: Path, wanted: Sequence[str]) -> Contents:
    """Version 7.3 is streamed. Of an earlier one, the wanted variables are loaded whole."""
    if h5py.is_hdf5(path):
        contents = read_hdf5(path, wanted)
    else:
        contents = Contents()
        found = [v for v in scipy.io.whosmat(path) if v[2] not in _NOT_DATA]
        found = [v for v in found if on_the_way(v[0], wanted) and not v[0].startswith("__")]
        require_memory(path, sum(8 * math.prod(shape) for _, shape, _ in found))
        loaded = scipy.io.loadmat(path, variable_names=[name for name, *_ in found])
        for name, _, kind in found:
            _walk(contents, loaded[name], name, wanted, kind not in _USUAL)
    contents.matlab = True
    return contents
