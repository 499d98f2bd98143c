"""NetCDF 3 and 4 files. Fill values become NaN, and packed numbers are scaled."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

from brcl.data.readers.hdf5 import read_hdf5
from brcl.data.readers.stored import Contents, held

_UNWRITTEN = 9.969209968386869e36  # what the library fills floats with by default
_FILLS = ("_FillValue", "missing_value")
_ATTRIBUTES = (*_FILLS, "scale_factor", "add_offset")


def _decoder(
    attributes: Mapping[str, Any], dtype: np.dtype
) -> Callable[[np.ndarray], np.ndarray] | None:
    given = {name: np.ravel(attributes[name]) for name in _ATTRIBUTES if name in attributes}
    if dtype.kind not in "fiu" or (dtype.kind != "f" and not given):
        return None
    fills = [value for name in _FILLS for value in given.get(name, ())]
    marks = np.array(fills + [_UNWRITTEN] * (dtype.kind == "f")).astype(dtype)
    scale, offset = given.get("scale_factor", [1.0])[0], given.get("add_offset", [0.0])[0]
    return lambda block: np.where(np.isin(block, marks), np.nan, block) * scale + offset


def read_netcdf(path: Path, wanted: Sequence[str]) -> Contents:
    """Its variables. Both versions are streamed."""
    if h5py.is_hdf5(path):
        return read_hdf5(path, wanted, _decoder)
    contents = Contents()
    with warnings.catch_warnings():
        # Closing warns that the arrays keep the file mapped, which is what they are for.
        warnings.filterwarnings("ignore", "Cannot close a netcdf_file")
        with scipy.io.netcdf_file(path, mmap=True) as file:
            for key, variable in file.variables.items():
                decode = _decoder(vars(variable), variable.data.dtype)
                contents.add(key, replace(held(variable.data), decode=decode))
    return contents
