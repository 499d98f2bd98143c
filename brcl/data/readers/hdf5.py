"""HDF5 files, which NetCDF 4 and MATLAB v7.3 files are too."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from brcl.data.readers.stored import Contents, StoredArray, held, join_key, on_the_way

Decoder = Callable[[Mapping[str, Any], np.dtype], Callable[[np.ndarray], np.ndarray] | None]


def _dataset(item: h5py.Dataset, flip: bool, decoder: Decoder | None = None) -> StoredArray:
    if "MATLAB_empty" in item.attrs:  # its data is its shape
        return held(np.empty((0, 0), np.complex64))
    shape = tuple(item.shape or ())[:: -1 if flip else 1]
    decode = decoder(item.attrs, item.dtype) if decoder else None
    # A reference, since the name of a cell's entry takes a search of the whole file.
    return StoredArray(shape, item.dtype, partial(item.file.__getitem__, item.ref), flip, decode)


def _is_text(item: Any) -> bool:
    return item.attrs.get("MATLAB_class") in (b"char", "char")


def _walk_matlab(
    contents: Contents, item: Any, key: str, wanted: Sequence[str], above: tuple[Any, ...] = ()
) -> None:
    """``above`` holds the cells that lead here."""
    if isinstance(item, h5py.Group):
        for name in item:
            if name[0] != "#" and on_the_way(join_key(key, name), wanted):
                _walk_matlab(contents, item[name], join_key(key, name), wanted, above)
    elif h5py.check_ref_dtype(item.dtype):
        if item.id in above:
            raise ValueError(f"the cell {key} holds itself")
        file = item.file
        for reference in np.ravel(item[()]):  # stored in reverse, so this is MATLAB's own order
            _walk_matlab(contents, file[reference], key, wanted, (*above, item.id))
    elif _is_text(item):
        codes = () if "MATLAB_empty" in item.attrs else np.atleast_2d(item[()]).T
        rows = ["".join(map(chr, row)) for row in codes]
        contents.add(key, held(np.array(rows or [""])), bool(above))
    else:
        contents.add(key, _dataset(item, flip=True), bool(above))


def read_hdf5(path: Path, wanted: Sequence[str], decoder: Decoder | None = None) -> Contents:
    """Its datasets, under ``group/name``. The file stays open for as long as they are held."""
    with path.open("rb") as raw:
        matlab = raw.read(6) == b"MATLAB"
    file, contents = h5py.File(path, "r"), Contents()

    def visit(key: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or key[0] == "#":
            return
        if "MATLAB_class" in item.attrs:
            _walk_matlab(contents, item, key, wanted)
        elif h5py.check_string_dtype(item.dtype):
            if key in wanted:
                contents.add(key, held(np.asarray(item.asstr()[()]).astype(str)))
        elif "but not a netCDF variable" not in str(item.attrs.get("NAME")):
            contents.add(key, _dataset(item, False, decoder))

    if matlab:
        _walk_matlab(contents, file, "", wanted)
    else:
        file.visititems(visit)
    return contents
