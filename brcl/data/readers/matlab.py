"""``.mat`` files of any version."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import h5py
import scipy.io

from brcl._core.errors import lacks_memory
from brcl.data.readers.hdf5 import read_hdf5
from brcl.data.readers.matlab_values import add_value, matio, undecoded
from brcl.data.readers.stored import Contents, on_the_way, require_memory

_USUAL = {"double", "single", "int8", "int16", "int32", "int64", "struct"}


def _load(path: Path, names: list[str] | None) -> dict[str, Any]:
    """Those variables, or all. What ``mat-io`` fails on goes to scipy, which skips objects."""
    with matio() as library:
        try:
            return library.load_from_mat(path, variable_names=names and [*names])
        except Exception as error:
            if lacks_memory(error):
                raise
        if names is None or len(names) == 1:
            return scipy.io.loadmat(path, variable_names=names)
    return {name: value for each in names for name, value in _load(path, [each]).items()}


def _variables(path: Path) -> dict[str, tuple[tuple[int, ...], str]] | None:
    """The shape and class of each variable, or None if they cannot be listed."""
    try:
        with matio() as library:
            return dict(library.whosmat(path))
    except Exception:  # loading tells a damaged file from an odd one
        return None


def _read_whole(path: Path, wanted: Sequence[str]) -> Contents:
    contents = Contents()
    if (listed := _variables(path)) is None:
        loaded = _load(path, [*{key.partition("/")[0] for key in wanted}] or None)
        kinds = dict.fromkeys(loaded, "double")
    else:
        kinds = {n: kind for n, (_, kind) in listed.items() if on_the_way(n, wanted)}
        sizes = (math.prod(map(int, listed[n][0])) for n in kinds if kinds[n] != "sparse")
        require_memory(path, 8 * sum(sizes))
        loaded = _load(path, [*kinds]) if kinds else {}
    for name, kind in kinds.items():
        if name not in loaded:
            contents.unreadable[name] = undecoded(kind)
        elif not name.startswith("__"):
            add_value(contents, loaded[name], name, wanted, kind.split()[-1] not in _USUAL)
    return contents


def read_matlab(path: Path, wanted: Sequence[str]) -> Contents:
    """Version 7.3 is streamed. Of an earlier one, the wanted variables are loaded whole."""
    contents = read_hdf5(path, wanted) if h5py.is_hdf5(path) else _read_whole(path, wanted)
    contents.matlab = True
    return contents
