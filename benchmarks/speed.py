"""The ratios of docs/performance.md, on the CPU and in the paper's system.

Usage: python benchmarks/speed.py [DEEPMIMO_V4_FOLDER...]
"""

import contextlib
import io
import multiprocessing
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
from lightning_fabric import Fabric
from timing import median_seconds, peak_private_bytes, private_bytes
from torch.utils.flop_counter import FlopCounterMode

from brcl.augment import Augment
from brcl.data import DataConfig, Splits, load_splits, open_csi
from brcl.descriptors import GainStats, beam_response_distance, gram_profile
from brcl.experiments.record import hardware
from brcl.methods import BRCL
from brcl.models import ModelConfig
from brcl.training import TrainConfig
from brcl.training.batches import Batches
from brcl.training.loop import Trainer
from brcl.training.pretraining import build_method


def make_trainer(splits: Splits, stats: GainStats, data: DataConfig) -> Trainer:
    """BRCL at its defaults, on the CPU."""
    method = build_method(BRCL, {}, splits, ModelConfig(), stats, seed=0)
    batches = Batches(splits, data, Augment(), 256, seed=0)
    return Trainer(Fabric(accelerator="cpu"), method, batches, TrainConfig())


def report(what: str, times: dict[str, float], slow: str, fast: str) -> None:
    each = ", ".join(f"{name} {1e3 * times[name]:.1f} ms" for name in (slow, fast))
    print(f"{what}: {times[slow] / times[fast]:.2f}x ({each})", flush=True)


def distance(csi: torch.Tensor, stats: GainStats) -> None:
    def flattened() -> torch.Tensor:
        gram = gram_profile(csi)
        trace = gram.diagonal(dim1=2, dim2=3).real.sum(2)
        flat = torch.view_as_real(gram).div_(trace[..., None, None, None]).flatten(1)
        gain = stats.standardize(trace.log())
        return (torch.cdist(flat, flat) ** 2 + 0.5 * torch.cdist(gain, gain) ** 2) / csi.shape[1]

    torch.testing.assert_close(beam_response_distance(csi, stats), flattened(), rtol=0, atol=1e-3)
    functions = {"cdist": flattened, "brcl": lambda: beam_response_distance(csi, stats)}
    report("D_BR at batch 256", median_seconds(functions, 11), "cdist", "brcl")


def synthesis(folder: Path, rounds: int = 21) -> None:
    import deepmimo

    params = deepmimo.ChannelParameters()
    params.bs_antenna.shape, params.ue_antenna.shape = np.array([32, 1]), np.array([4, 1])
    params.ofdm.subcarriers, params.ofdm.bandwidth = 32, 32 * 30e3
    params.ofdm.selected_subcarriers, params.num_paths = np.arange(32), 20
    ours = open_csi(folder)
    with (
        tempfile.TemporaryDirectory() as scratch,
        contextlib.chdir(scratch),  # deepmimo.load looks under the working directory
        contextlib.redirect_stdout(None),
        contextlib.redirect_stderr(io.StringIO()),  # its progress bars
    ):
        Path("deepmimo_scenarios").mkdir()
        Path("deepmimo_scenarios/city").symlink_to(folder)
        loaded = deepmimo.load("city")
        parts = [part for part in getattr(loaded, "datasets", [loaded]) if part.n_ue > 3]
        # A data set keeps its array responses, so each first call needs a copy of its own.
        copies = [[p.trim(idxs=p.get_idxs("active")) for p in parts] for _ in range(rounds + 1)]
        assert sum(part.n_ue for part in copies[0]) == len(ours)
        used = copies[0]
        times = median_seconds(
            {
                "deepmimo": lambda: [part.compute_channels(params) for part in copies.pop()],
                "deepmimo again": lambda: [part.compute_channels(params) for part in used],
                "batches": lambda: sum(map(len, ours.batches())),
                "one array": lambda: ours[:],
            },
            rounds,
            pause_s=0.2,
        )
    for pair in (("deepmimo", "batches"), ("deepmimo again", "batches"), ("deepmimo", "one array")):
        report(f"Synthesis of {len(ours):,} links of {folder.name}", times, *pair)


def step(splits: Splits, stats: GainStats) -> None:
    trainer = make_trainer(splits, stats, DataConfig())
    method, steps = trainer.method, iter(range(1000))
    assert isinstance(method, BRCL)
    inputs = method.encoder.transform(splits.train[:512])  # two views of 256 samples
    square = torch.randn(2048, 2048)

    def bare() -> None:
        method.zero_grad()
        method.head(method.encoder.backbone(*inputs)).square().mean().backward()

    times = median_seconds(
        {
            "step": lambda: trainer.step(next(steps)),
            "bare": bare,
            "matmul": lambda: square @ square,
        },
        rounds=21,
    )
    report("A BRCL step against its network alone", times, "step", "bare")
    with FlopCounterMode(display=False) as counter:
        trainer.step(0)
    reached, peak = counter.get_total_flops() / times["step"], 2 * 2048**3 / times["matmul"]
    print(f"The step reaches {reached / 1e9:.0f} of {peak / 1e9:.0f} GFLOP/s: {reached / peak:.0%}")


def distance_memory(batch: int, num_tx: int) -> None:
    csi = torch.randn(batch, 32, 4, num_tx, dtype=torch.complex64)
    stats, before = GainStats.fit(csi[:8]), private_bytes()
    extra = peak_private_bytes(lambda: beam_response_distance(csi, stats)) - before
    print(f"D_BR at batch {batch}, {num_tx} tx: {extra / 1e6:.0f} MB beyond the input", flush=True)


def main() -> None:
    print(hardware())
    splits = load_splits(DataConfig())
    stats = GainStats.fit(splits.train.batches())
    distance(splits.train[:: len(splits.train) // 256][:256], stats)
    for folder in sys.argv[1:]:
        synthesis(Path(folder).resolve())
    step(splits, stats)
    for size in ((2048, 32), (256, 256)):  # a new process has no freed memory to reuse
        process = multiprocessing.get_context("spawn").Process(target=distance_memory, args=size)
        process.start()
        process.join()


if __name__ == "__main__":
    main()
