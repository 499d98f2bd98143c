"""HDF5 files, which MATLAB's v7.3 files are too. Links are followed, also to other files."""

from collections import deque
from collections.abc import Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from brcl._core.errors import lacks_memory
from brcl.data.readers.matlab_values import add_value, matio, undecoded
from brcl.data.readers.stored import EMPTY, Contents, StoredArray, held, join_key, on_the_way

# A compressed chunk often spans several batches of samples, and would be unpacked for each.
_CHUNK_CACHE = {"rdcc_nbytes": 2**27, "rdcc_nslots": 10_007}


def streamed(item: h5py.Dataset, flip: bool) -> StoredArray:
    """A dataset, whose axes are stored in reverse if ``flip``."""
    shape = tuple(item.shape or ())[:: -1 if flip else 1]
    # A reference, since the name of a cell's entry takes a search of the whole file.
    return StoredArray(shape, item.dtype, partial(item.file.__getitem__, item.ref), flip)


class MatlabFile:
    """Lists the variables of an open v7.3 file that lead to the ``wanted`` keys.

    Arrays are streamed, and ``mat-io`` decodes objects.
    """

    def __init__(self, file: h5py.File, wanted: Sequence[str]) -> None:
        self.file, self.wanted = file, wanted

    @cached_property
    def _decoder(self) -> Any:
        # load_from_mat would load the whole variable, with any large array beside the object.
        with matio() as library:
            v7 = library.v7.matreader7
            return v7.MatRead7(self.file, v7.read_subsystem(self.file, "<", False, False))

    def _add_object(self, contents: Contents, item: Any, key: str, kind: str) -> None:
        try:
            with matio():
                value = self._decoder.read_h5_data(item)
        except Exception as error:  # one odd object must not hide the rest of a workspace
            if lacks_memory(error):
                raise
            contents.unreadable[key] = undecoded(kind)
        else:
            add_value(contents, value, key, self.wanted)

    def walk(self, contents: Contents, item: Any, key: str, above: tuple[Any, ...] = ()) -> None:
        """Add ``item`` under ``key``. ``above`` holds the cells and structs that lead here."""
        attributes = {*item.attrs}
        kind = item.attrs["MATLAB_class"] if "MATLAB_class" in attributes else ""
        kind = kind.decode() if isinstance(kind, bytes) else str(kind)
        if item.id in above:
            raise ValueError(f"{key} holds itself")
        if "MATLAB_empty" in attributes:  # its data is its shape
            contents.add(key, EMPTY)
        elif "MATLAB_sparse" in attributes:
            contents.unreadable[key] = undecoded("sparse")
        elif "MATLAB_object_decode" in attributes:
            self._add_object(contents, item, key, kind)
        elif isinstance(item, h5py.Group):
            for name in item:
                if name[0] != "#" and on_the_way(inner := join_key(key, name), self.wanted):
                    self.walk(contents, item[name], inner, (*above, item.id))
        elif h5py.check_ref_dtype(item.dtype):
            references = np.ravel(item[()])  # stored in reverse, so this is MATLAB's own order
            cells = [Contents() for _ in references]
            for cell, reference in zip(cells, references, strict=True):
                self.walk(cell, self.file[reference], key, (*above, item.id))
            contents.add_cells(key, cells)
        elif kind == "char":
            rows = np.atleast_2d(item[()]).T.astype("<u2")
            text = [row.tobytes().decode("utf-16-le", "replace") for row in rows]
            contents.add(key, held(np.array(text)))
        else:
            contents.add(key, streamed(item, flip=True))


def _other_files(item: h5py.Dataset, path: Path) -> set[Path]:
    """The files besides ``path`` that hold entries of ``item``."""
    home = Path(item.file.filename)
    names = [source.file_name for source in item.virtual_sources()] if item.is_virtual else []
    names += [name for name, *_ in item.external or ()]
    places = [home, *(folder / name for name in names for folder in (home.parent, Path.cwd()))]
    return {place.resolve() for place in places if place != path and place.is_file()}


def read_hdf5(path: Path, wanted: Sequence[str]) -> Contents:
    """Its datasets, under ``group/name``. The file stays open for as long as they are held."""
    with path.open("rb") as raw:
        from_matlab = raw.read(6) == b"MATLAB"
    file, contents = h5py.File(path, "r", **_CHUNK_CACHE), Contents()
    matlab = MatlabFile(file, wanted)
    if from_matlab:
        matlab.walk(contents, file, "")
        return contents

    seen = {file.id}
    # Links come last, so that what has several names is first met under its own.
    groups: deque[tuple[h5py.Group, str, bool]] = deque([(file, "", False)])
    links: deque[tuple[h5py.Group, str, str]] = deque()

    def visit(group: h5py.Group, name: str, key: str, linked: bool) -> None:
        try:
            item = group[name]
        except (KeyError, RuntimeError):
            if isinstance(link := group.get(name, getlink=True), h5py.HardLink):
                raise
            target = getattr(link, "filename", link.path)
            contents.unreadable[key] = f"a link to {target}, which is not there. Put that back"
            return
        again = item.id in seen
        seen.add(item.id)
        if isinstance(item, h5py.Group):
            if wanted or not again:  # a wanted key has an end, even where links form a ring
                groups.append((item, key, linked or again))
        elif not isinstance(item, h5py.Dataset):
            return
        elif "MATLAB_class" in item.attrs:
            matlab.walk(contents, item, key)
        elif h5py.check_string_dtype(item.dtype):
            if key in wanted:
                contents.add(key, held(np.asarray(item.asstr("utf-8", "replace")[()]).astype(str)))
        elif "but not a netCDF variable" not in str(item.attrs.get("NAME")):
            contents.add(key, streamed(item, flip=False), linked or again)
            contents.linked |= _other_files(item, path)

    while groups or links:
        if not groups:
            visit(*links.popleft(), True)
            continue
        group, parent, linked = groups.popleft()
        for name in group:
            if (key := join_key(parent, name))[0] == "#" or not on_the_way(key, wanted):
                continue
            if isinstance(group.get(name, getlink=True), h5py.HardLink):
                visit(group, name, key, linked)
            else:
                links.append((group, name, key))
    return contents
