"""``.pt`` files: tensors, alone or in dictionaries, tuples and lists."""

import pickle
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from brcl._core.errors import BRCLError, refuse_lfs_pointer
from brcl.data.readers.stored import Contents, held, join_key

_WIDENED = {torch.bfloat16: torch.float32, torch.complex32: torch.complex64}


def as_numpy(tensor: Tensor) -> np.ndarray:
    """The values of any dense tensor, without a copy where numpy has its type."""
    return tensor.to(_WIDENED.get(tensor.dtype, tensor.dtype)).numpy(force=True)


def _kind(item: Any) -> object:
    """What the samples or chunks in one list have in common."""
    return (item.dtype, item.shape[1:]) if isinstance(item, Tensor) else type(item)


def _walk(contents: Contents, item: Any, key: str, stem: str, nested: bool) -> None:
    if isinstance(item, Tensor):
        contents.add(key or stem, held(as_numpy(item)), nested)
    elif isinstance(item, dict):
        for name, value in item.items():
            _walk(contents, value, join_key(key, name), stem, nested)
    elif isinstance(item, list | tuple):
        joined = isinstance(item, list) and len(set(map(_kind, item))) == 1
        for i, value in enumerate(item):
            _walk(contents, value, key if joined else join_key(key, i), stem, True)


def read_torch(path: Path, wanted: Sequence[str]) -> Contents:
    """A list of like entries is one key, as cells are. Other entries are keyed by their index."""
    try:
        content = torch.load(path, "cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    except pickle.UnpicklingError:
        refuse_lfs_pointer(path)
        raise BRCLError(
            f"{path} holds something other than tensors, which could run code, so it is refused. "
            "Save a tensor, or a dictionary or tuple of tensors."
        ) from None
    contents = Contents()
    _walk(contents, content, "", path.stem, False)
    return contents
