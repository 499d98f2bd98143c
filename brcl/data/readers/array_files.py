"""The arrays inside ``.npy``, ``.npz``, ``.mat``, ``.h5`` and ``.pt`` files. No file runs code."""

import math
import pickle
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import psutil
import scipy.io
import torch

from brcl._core.errors import BRCLError, reading
from brcl._core.files import format_bytes

SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".pt", ".pth")
_RECORDS = ({"real", "imag"}, {"r", "i"}, {"re", "im"})
_MATLAB_NUMBERS = {"double", "single", "int8", "int16", "int32", "int64"}


@dataclass(frozen=True)
class StoredArray:
    """An array that has been seen but not yet read.

    Attributes:
        shape: as the program that wrote it shows it.
        is_complex: whether its entries are complex.
        open: returns something that is indexed like a numpy array.
        reversed_axes: whether that has its axes in reverse, as MATLAB v7.3 stores them.
    """

    shape: tuple[int, ...]
    is_complex: bool
    open: Callable[[], Any]
    reversed_axes: bool = False


def as_numbers(block: np.ndarray) -> np.ndarray:
    """``block``, with a record of real and imaginary parts turned into complex numbers."""
    if block.dtype.names is None:
        return block
    imaginary, real = sorted(block.dtype.names)
    return block[real] + 1j * block[imaginary]


def _is_complex(dtype: np.dtype) -> bool:
    return dtype.kind == "c" or set(dtype.names or ()) in _RECORDS


def _is_number(dtype: np.dtype) -> bool:
    return dtype.kind in "fiu" or _is_complex(dtype)


def _require_memory(path: Path, num_bytes: int) -> None:
    if num_bytes > psutil.virtual_memory().total:
        raise BRCLError(
            f"{path} unpacks to {format_bytes(num_bytes)}, more than this machine's memory, and "
            "its format cannot be streamed. Save it as .npy, .h5 or .mat v7.3."
        )


def _header(file: Any, path: Path) -> tuple[tuple[int, ...], np.dtype]:
    formats = np.lib.format
    first = formats.read_magic(file) == (1, 0)
    shape, _, dtype = (formats.read_array_header_1_0 if first else formats.read_array_header_2_0)(
        file
    )
    if dtype.hasobject:
        raise BRCLError(
            f"{path} holds pickled Python objects, which could run code, so it is refused. "
            "Save plain numeric arrays."
        )
    return shape, dtype


def load_npz_member(path: Path, key: str) -> np.ndarray:
    """One array of an ``.npz`` file."""
    with zipfile.ZipFile(path) as archive, archive.open(f"{key}.npy") as file:
        shape, dtype = _header(file, path)
        _require_memory(path, math.prod(shape) * dtype.itemsize)
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)


def _npy(path: Path) -> dict[str, StoredArray]:
    with path.open("rb") as file:
        shape, dtype = _header(file, path)
    array = StoredArray(shape, _is_complex(dtype), partial(np.load, path, mmap_mode="r"))
    return {path.stem: array} if _is_number(dtype) else {}


def _npz(path: Path) -> dict[str, StoredArray]:
    arrays = {}
    with zipfile.ZipFile(path) as archive:
        for key in (name[:-4] for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(f"{key}.npy") as file:
                shape, dtype = _header(file, path)
            if _is_number(dtype):
                load = partial(load_npz_member, path, key)
                arrays[key] = StoredArray(shape, _is_complex(dtype), load)
    return arrays


def _hdf5(path: Path) -> dict[str, StoredArray]:
    with path.open("rb") as file:
        matlab = file.read(6) == b"MATLAB"
    arrays = {}

    def open_dataset(key: str) -> h5py.Dataset:
        return h5py.File(path, "r")[key]

    def visit(key: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and _is_number(item.dtype) and key[0] != "#":
            flip = matlab or "MATLAB_class" in item.attrs
            shape = tuple(item.shape or ())[:: -1 if flip else 1]
            load = partial(open_dataset, key)
            arrays[key] = StoredArray(shape, _is_complex(item.dtype), load, flip)

    with h5py.File(path, "r") as file:
        file.visititems(visit)
    return arrays


def _flatten(item: Any, key: str) -> dict[str, StoredArray]:
    """The numeric arrays in nested dictionaries and MATLAB structs, under ``a/b`` keys."""
    if isinstance(item, torch.Tensor):
        item = item.detach().resolve_conj().resolve_neg()
        narrow = {torch.bfloat16: torch.float32, torch.complex32: torch.complex64}
        item = item.to(narrow.get(item.dtype, item.dtype)).numpy()
    if isinstance(item, np.ndarray):
        if _is_number(item.dtype):
            return {key: StoredArray(item.shape, _is_complex(item.dtype), lambda: item)}
        if item.dtype.names and item.size == 1:
            return _flatten({name: item[name].item() for name in item.dtype.names}, key)
    arrays: dict[str, StoredArray] = {}
    if isinstance(item, dict):
        for name, value in item.items():
            arrays |= _flatten(value, f"{key}/{name}" if key else str(name))
    return arrays


def _mat(path: Path) -> dict[str, StoredArray]:
    if h5py.is_hdf5(path):
        return _hdf5(path)
    wanted = [v for v in scipy.io.whosmat(path) if v[2] in _MATLAB_NUMBERS | {"struct"}]
    _require_memory(path, sum(8 * math.prod(shape) for _, shape, _ in wanted))
    return _flatten(scipy.io.loadmat(path, variable_names=[name for name, *_ in wanted]), "")


def _torch(path: Path) -> dict[str, StoredArray]:
    try:
        content = torch.load(path, "cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    except pickle.UnpicklingError:
        raise BRCLError(
            f"{path} holds something other than tensors, which could run code, so it is refused. "
            "Save a tensor, or a dictionary of tensors."
        ) from None
    return _flatten(content, "" if isinstance(content, dict) else path.stem)


def list_arrays(path: Path) -> dict[str, StoredArray]:
    """The numeric arrays of a file, by key."""
    readers = dict(zip(SUFFIXES, (_npy, _npz, _mat, _hdf5, _hdf5, _torch, _torch), strict=True))
    suffix = path.suffix.lower()
    if suffix == ".zip":
        raise BRCLError(f"{path} is a zip archive. Unzip it, and name the folder that comes out.")
    if suffix not in readers:
        raise BRCLError(
            f"{path} is not an array file ({', '.join(SUFFIXES)}). For a DeepMIMO scenario or a "
            "prepared store, name its folder."
        )
    with reading(path):
        return readers[suffix](path)
