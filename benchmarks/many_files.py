"""Opening and reading a folder with a file for each sample, at 10,000 and 100,000 files."""

import multiprocessing
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
from timing import peak_private_bytes, private_bytes

from brcl.data import open_csi


def measure(folder: Path, count: int) -> None:
    seconds, before = [], private_bytes()

    def work() -> None:
        start = time.perf_counter()
        data = open_csi(folder, layout="rx,tx,subcarrier")
        seconds.append(time.perf_counter() - start)
        assert sum(map(len, data.batches())) == count
        seconds.append(time.perf_counter() - start - seconds[0])

    extra = peak_private_bytes(work) - before
    print(
        f"{count:,} files: {seconds[0]:.1f} s to open and {seconds[1]:.1f} s to read, "
        f"{1e6 * sum(seconds) / count:.0f} us a file; {extra / 1e6:.0f} MB of memory; "
        f"{psutil.Process().num_fds()} handles",
        flush=True,
    )


def main(folder: Path) -> None:
    sample, written = np.ones((2, 32, 16), np.complex64), 0
    for count in (10_000, 100_000):
        for i in range(written, count):
            np.save(folder / f"shot_{i}.npy", sample)
        written = count
        process = multiprocessing.get_context("spawn").Process(target=measure, args=(folder, count))
        process.start()  # a new process has no freed memory to reuse
        process.join()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
