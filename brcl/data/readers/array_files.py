"""The table of array formats, and choosing the CSI among a file's arrays. No file runs code."""

import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path

from brcl._core.errors import BRCLError, reading, refuse_lfs_pointer, warn
from brcl.data.readers.dichasus import read_dichasus
from brcl.data.readers.hdf5 import read_hdf5
from brcl.data.readers.layout import Layout
from brcl.data.readers.matlab import read_matlab
from brcl.data.readers.netcdf import read_netcdf
from brcl.data.readers.numpy_files import read_npy, read_npz
from brcl.data.readers.stored import Contents, pickle_error
from brcl.data.readers.torch_files import read_torch

# A reader lists a file's arrays. It may leave out those that are not among the wanted keys.
READERS: dict[str, Callable[[Path, Sequence[str]], Contents]] = {
    ".npy": read_npy,
    ".npz": read_npz,
    ".mat": read_matlab,
    **dict.fromkeys((".h5", ".hdf5"), read_hdf5),
    **dict.fromkeys((".nc", ".nc4", ".cdf"), read_netcdf),
    **dict.fromkeys((".pt", ".pth"), read_torch),
    **dict.fromkeys((".tfrecords", ".tfrecord"), read_dichasus),
}

_SAVE = "and save the array with numpy.save."
# What to do with files that others parse, by a pattern of their suffix.
_FOREIGN = {
    "zip": "Unzip it, and name the folder that comes out.",
    "tar|t?gz|bz2|xz|7z|rar": "Unpack it, and name what comes out.",
    "pcap|pcapng": f"Parse a Nexmon capture with the package csiread (csiread.Nexmon), {_SAVE}",
    "dat": f"Parse an Intel 5300 or Atheros log with the package csiread, {_SAVE}",
    "csi": f"Parse a PicoScenes log with the package csiread (csiread.Picoscenes), {_SAVE}",
    "csv|txt": f"Parse an ESP32 log with the package csiread, or a table with pandas, {_SAVE}",
    "iq|bin|raw|cfile|[sf]c(16|32)|sigmf(-data|-meta)?": (
        "Read raw I/Q with numpy.fromfile or the package sigmf, estimate the channel if these are "
        f"received samples, {_SAVE}"
    ),
    "parquet|feather|arrow": f"Read the table with pandas or pyarrow, {_SAVE}",
    "pkl|pickle": f"A pickle can run code. If you trust it, load it yourself, {_SAVE}",
}


def foreign_advice(name: str) -> str:
    """What to do with a file of a well-known format that has no reader here; else nothing."""
    suffix = Path(name).suffix[1:].lower()
    return next((text for known, text in _FOREIGN.items() if re.fullmatch(known, suffix)), "")


def list_arrays(path: Path, wanted: Sequence[str] = ()) -> Contents:
    """The arrays of a file: at least those ``wanted``, or all if one of them is not there."""
    suffix = path.suffix.lower()
    if suffix not in READERS:
        refuse_lfs_pointer(path)
        remedy = foreign_advice(path.name) or (
            "Save the CSI as one. For a DeepMIMO scenario or a prepared store, name its folder."
        )
        kind = "a zip archive" if suffix == ".zip" else f"not an array file ({', '.join(READERS)})"
        raise BRCLError(f"{path} is {kind}. {remedy}")
    with reading(path):
        contents = READERS[suffix](path, wanted)
        found = all(key in contents or key in contents.unreadable for key in wanted)
        return contents if found else READERS[suffix](path, ())


def candidates(contents: Contents, layout: Layout) -> list[str]:
    """The keys that could be the CSI that ``layout`` describes."""
    real = bool(layout.pair or layout.single)
    first = {
        key: max(arrays, key=lambda a: math.prod(a.shape))
        for key, arrays in contents.arrays.items()
    }
    keys = [key for key, array in first.items() if array.is_number and math.prod(array.shape) > 1]
    fitting = [key for key in keys if real and len(first[key].shape) == layout.num_axes]
    if layout.single == ("amplitude",) and not layout.pair:  # which complex arrays have too
        keys = [key for key in fitting if first[key].is_complex] or keys
    keys = [key for key in keys if first[key].is_complex != real] or keys
    keys = [key for key in keys if key not in contents.nested] or keys
    keys = [key for key in keys if key in fitting] or keys
    vectors = [key for key in keys if max(first[key].shape) == math.prod(first[key].shape)]
    return [key for key in keys if first[key].is_complex or key not in vectors] or keys


def check_keys(path: object, contents: Contents, keys: Sequence[str], chosen: bool) -> None:
    """Refuse anything but one array of numbers, or two real ones of one shape."""
    arrays = contents.arrays
    missing = [key for key in keys if key not in arrays or not contents.first(key).is_number]
    contents.require(path, keys if chosen or len(keys) == 1 else ())
    if contents.pickled and not keys:
        raise pickle_error(path)
    if not chosen and len(keys) != 1:
        problem = "does not hold exactly one array that could be CSI"
    elif missing:
        problem = f"has no numeric array named {missing[0]!r}"
    elif len(keys) > 2 or len({tuple(a.shape for a in arrays[key]) for key in keys}) > 1:
        problem = f"cannot join {keys}: two keys must name two parts of one shape"
    elif len(keys) == 2 and any(contents.first(key).is_complex for key in keys):
        problem = f"cannot join {keys}: two keys must name two real arrays"
    else:
        return
    raise BRCLError(
        f"{path} {problem}. It holds: {contents.listing()}. Set key to one of them, or "
        'to two that hold the parts of the CSI, such as "REAL,IMAG" or "AMPLITUDE,PHASE".'
    )


def delays_of(key: str) -> list[str]:
    """Where Sionna's delays would be, if ``key`` is named as its path coefficients are."""
    folder, slash, name = key.rpartition("/")
    named = re.fullmatch(r"(paths?_)?(a|a_?(re|real|im|imag|r|i))", name, re.IGNORECASE)
    return [f"{folder}{slash}{named[1] or ''}tau"] if named else []


def warn_of_paths(path: Path, contents: Contents, key: str, num_subcarriers: int) -> None:
    """Warn if ``key`` looks like Sionna's path coefficients ``a``, with their delays beside it."""
    shape = contents.first(key).shape
    if named := delays_of(key):
        beside = named[0] in contents.arrays or path.with_stem("tau").exists()
    elif "tau" in contents.arrays and contents.first("tau").shape[1:][-1:] == (num_subcarriers,):
        beside = True
    else:  # a is (batch, rx, antennas, tx, antennas, paths, time), and tau (batch, rx, tx, paths)
        real = [arrays[0].shape for arrays in contents.arrays.values() if not arrays[0].is_complex]
        beside = len(shape) in (6, 7) and (*shape[:-5], shape[-4], shape[-2]) in real
    if beside:
        warn(
            f"{path}: {key} with its delays tau is an impulse response, whose axis holds paths, "
            "not subcarriers. Save the frequency response in its place: Sionna's "
            "cir_to_ofdm_channel(frequencies, a, tau) or paths.cfr(frequencies), which is "
            "H[f] = sum over paths of a exp(-2j pi f tau)."
        )
