"""The table of array formats, and choosing the CSI among a file's arrays. No file runs code."""

import math
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

from brcl._core.errors import BRCLError, reading, refuse_lfs_pointer
from brcl.data.readers.hdf5 import read_hdf5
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
}


def list_arrays(path: Path, wanted: Sequence[str] = ()) -> Contents:
    """The arrays of a file: at least those ``wanted``, or all if one of them is not there."""
    suffix = path.suffix.lower()
    if suffix not in READERS:
        refuse_lfs_pointer(path)
        if suffix == ".zip":
            raise BRCLError(
                f"{path} is a zip archive. Unzip it, and name the folder that comes out."
            )
        raise BRCLError(
            f"{path} is not an array file ({', '.join(READERS)}). For a DeepMIMO scenario or a "
            "prepared store, name its folder."
        )
    with reading(path):
        contents = READERS[suffix](path, wanted)
        return contents if contents.arrays.keys() >= {*wanted} else READERS[suffix](path, ())


def candidates(contents: Contents, real: bool, axes: int | None) -> list[str]:
    """The keys that could be the CSI, given whether the layout is that of a real array."""
    first = {
        key: max(own, key=lambda a: math.prod(a.shape)) for key, own in contents.arrays.items()
    }
    keys = [key for key, array in first.items() if array.is_number and math.prod(array.shape) > 1]
    keys = [key for key in keys if first[key].is_complex != real] or keys
    keys = [key for key in keys if key not in contents.nested] or keys
    return [key for key in keys if real and len(first[key].shape) == axes] or keys


def check_keys(path: object, contents: Contents, keys: Sequence[str], chosen: bool) -> None:
    """Refuse anything but one array of numbers, or two real ones of one shape."""
    arrays = contents.arrays
    missing = [k for k in keys if k not in arrays or not any(a.is_number for a in arrays[k])]
    if {*missing} & {*contents.pickled} or (contents.pickled and not keys):
        raise pickle_error(path)
    if not chosen and len(keys) != 1:
        problem = "does not hold exactly one array that could be CSI"
    elif missing:
        problem = f"has no numeric array named {missing[0]!r}"
    elif len(keys) > 2 or len({tuple(a.shape for a in arrays[key]) for key in keys}) > 1:
        problem = f"cannot join {keys}: two keys must name two parts of one shape"
    elif len(keys) == 2 and any(arrays[key][0].is_complex for key in keys):
        problem = f"cannot join {keys}: two keys must name two real arrays"
    else:
        return
    raise BRCLError(
        f"{path} {problem}. It holds: {contents.listing()}. Set key to one of them, or "
        'to "REAL,IMAG" for two parts.'
    )


def warn_of_paths(path: Path, contents: Contents, key: str) -> None:
    """Warn if ``key`` looks like Sionna's path coefficients ``a``, with their delays beside it."""
    shape = contents.arrays[key][0].shape
    if key.rpartition("/")[2] == "a":
        beside = f"{key[:-1]}tau" in contents.arrays or path.with_stem("tau").exists()
    else:  # a is (batch, rx, antennas, tx, antennas, paths, time), and tau (batch, rx, tx, paths)
        real = [own[0].shape for own in contents.arrays.values() if not own[0].is_complex]
        beside = len(shape) in (6, 7) and (*shape[:-5], shape[-4], shape[-2]) in real
    if beside:
        warnings.warn(
            f"{path}: {key} with its delays tau is an impulse response, whose axis holds paths, "
            "not subcarriers. Save the frequency response in its place: Sionna's "
            "cir_to_ofdm_channel(frequencies, a, tau) or paths.cfr(frequencies), which is "
            "H[f] = sum over paths of a exp(-2j pi f tau).",
            stacklevel=2,
        )
