"""HDF5 files. Links are followed, within a file and to other files."""

from collections import deque
from collections.abc import Sequence
from pathlib import Path

import h5py
import numpy as np

from brcl.data.readers.matlab_hdf5 import MatlabFile, streamed
from brcl.data.readers.stored import Contents, held, join_key, on_the_way

# A compressed chunk often spans several batches of samples, and would be unpacked for each.
_CHUNK_CACHE = {"rdcc_nbytes": 2**27, "rdcc_nslots": 10_007}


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
