"""CPU time and memory of each reader and of ``inspect``, at one size and at ten times that.

A sample has 256 subcarriers and 8 antennas, which is 16 KiB, or twice that in the doubles of the
MATLAB files. Each figure is the median of three new processes, and leaves out their imports.

Usage: python benchmarks/readers.py [SAMPLES]
"""

import multiprocessing
import struct
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import h5py
import numpy as np
from timing import peak_private_bytes, private_bytes

from brcl import BRCLError
from brcl.data import open_csi
from brcl.data.inspection import survey
from brcl.data.readers.dichasus import _checksum
from brcl.data.readers.matlab_values import matio
from brcl.data.readers.netcdf import _library

LAYOUT = "sample,tx,subcarrier"


def write_matlab(version: str, path: Path, parts: np.ndarray) -> None:
    room = np.full((len(parts), 1), "lab", np.dtypes.StringDType())
    with matio() as library:
        variables = {"H": parts.view(np.complex64)[..., 0].T, "room": room}
        library.save_to_mat(path, variables, version=version, do_compression=False)


def write_netcdf(version: str, path: Path, parts: np.ndarray) -> None:
    with _library().Dataset(path, "w", format=version) as file:
        for name, size in zip("ntkp", parts.shape, strict=True):
            file.createDimension(name, size)
        file.createVariable("H", "f4", tuple("ntkp"))[:] = parts


def write_linked(path: Path, parts: np.ndarray) -> None:
    with h5py.File(path.with_stem("target"), "w") as target, h5py.File(path, "w") as file:
        target["H"], file["H"] = parts, h5py.ExternalLink("target.h5", "H")


def write_records(path: Path, parts: np.ndarray) -> None:
    def varint(n: int) -> bytes:
        return bytes([n]) if n < 128 else bytes([n & 127 | 128]) + varint(n >> 7)

    def field(number: int, content: bytes) -> bytes:
        return varint(number << 3 | 2) + varint(len(content)) + content

    head = b"\x08\x01" + field(2, b"".join(field(2, b"\x08" + varint(n)) for n in parts.shape[1:]))
    with path.open("wb") as file:
        for sample in parts:
            feature = field(1, field(1, head + field(4, sample.tobytes())))
            message = field(1, field(1, field(1, b"csi") + field(2, feature)))
            for part in (struct.pack("<Q", len(message)), message):
                file.write(part + struct.pack("<I", _checksum(part)))


PAIRS, POLAR = {"layout": f"{LAYOUT},complex"}, f"{LAYOUT},db/phase"
FROM_MATLAB = {"layout": "subcarrier,tx,sample"}
KINDS: dict[str, tuple[str, Callable[[Path, np.ndarray], object], dict[str, str]]] = {
    "MATLAB v7 with strings": ("h.mat", partial(write_matlab, "v7"), FROM_MATLAB),
    "MATLAB v7.3 with strings": ("h.mat", partial(write_matlab, "v7.3"), FROM_MATLAB),
    "NetCDF CDF-5": ("h.nc", partial(write_netcdf, "NETCDF3_64BIT_DATA"), PAIRS),
    "NetCDF 4": ("h.nc", partial(write_netcdf, "NETCDF4"), PAIRS),
    "HDF5 behind a link": ("h.h5", write_linked, PAIRS),
    "DICHASUS": ("h.tfrecords", write_records, {}),
    "dB and phase, selected": ("h.npy", np.save, {"layout": POLAR, "select": "subcarrier=::2"}),
    "inspect": ("h.npy", np.save, PAIRS),
}


def measure(kind: str, path: Path) -> tuple[float, float]:
    """CPU seconds and megabytes to open a file and read all of it, or to be refused."""
    with matio():
        _library()
    seconds, before = [], private_bytes()

    def work() -> None:
        start = time.thread_time()
        try:
            data = open_csi(path, **KINDS[kind][2])  # type: ignore[arg-type]
            assert survey(data) if kind == "inspect" else sum(map(len, data.batches()))
        except BRCLError as error:
            if path.stem != "cut" or "is cut off" not in str(error):
                raise
        seconds.append(time.thread_time() - start)

    extra = peak_private_bytes(work) - before
    return seconds[0], extra / 1e6


def main(folder: Path, count: int) -> None:
    parts = np.random.default_rng(0).standard_normal((10 * count, 8, 256, 2), np.float32)
    print(f"{count:,} and {10 * count:,} samples; the larger hold {parts.nbytes / 1e6:.0f} MB")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["brcl.data.inspection"])
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for kind, (name, write, _) in KINDS.items():
            found = []
            for size in (count, 10 * count):
                write(path := folder / name, parts[:size])
                runs = [pool.submit(measure, kind, path).result() for _ in range(3)]
                found.append(np.median(runs, 0))
            (short, little), (long, much) = found
            print(
                f"{kind}: {short:.2f} and {long:.2f} s ({long / short:.1f} times); "
                f"{little:.0f} and {much:.0f} MB",
                flush=True,
            )
            if kind == "DICHASUS":
                with (path := path.rename(path.with_stem("cut"))).open("r+b") as file:
                    file.truncate(path.stat().st_size - 1)
                seconds = pool.submit(measure, kind, path).result()[0]
                print(f"  refused in {seconds:.2f} s with its last byte cut off")
            path.unlink()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name), int(sys.argv[1]) if sys.argv[1:] else 2000)
