import os
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import patch

import pytest
import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

from brcl import BRCLError
from brcl._core.seeding import stream
from brcl.augment import Augment
from brcl.data import load_splits
from brcl.descriptors import GainStats, describe
from brcl.distributed import gather_batch
from brcl.losses import soft_targets
from brcl.methods import METHODS, Batch
from brcl.methods.distances import Distance
from brcl.models import ModelConfig
from brcl.runs.folder import open_run
from brcl.training.batches import Batches
from brcl.training.pretraining import build_method
from tests.samples import ROOT, SMALL_DATA, SMALL_OVERRIDES


def measure(rows):
    """Targets, and each method's loss and gradients, on some of 12 samples."""
    splits = load_splits(SMALL_DATA)
    stats, csi = GainStats.fit(splits.train[:]), splits.train[:12][rows]

    # These two draw what one process would draw for these samples, in each view of the batch.
    def uniform(*size, rand=torch.rand, **kwargs):
        count, *rest = torch.empty(*size).shape
        return rand(count // len(csi), 12, *rest, **kwargs)[:, rows].flatten(0, 1)

    def normal(copies, _=None, *rest, randn=torch.randn, **kwargs):
        if not rest:  # one number for each sample
            return randn(12, 1, **kwargs)[rows]
        return randn(copies, 12, *rest, **kwargs)[:, rows]

    cached = Batch(csi, stream(0), Augment(), lambda: describe(csi))
    found = {"cached targets": soft_targets(cached.distance(stats, 0.5))}
    chart = Distance("chart")
    chart.fit(splits.train.drawn(100, stream(0)), None, torch.device("cpu"))
    cases = {"chart": ("brcl", {"beta_chart": 5.0}, chart)}
    cases |= {name: (kind, {}, None) for name, kind in METHODS.items()}
    for name, (kind, settings, distance) in cases.items():
        method = build_method(
            kind, settings, splits, ModelConfig(), stats, 0
        ).eval()  # no batch statistics
        model = DistributedDataParallel(method) if dist.is_initialized() else method
        batch = Batch(csi, stream(0), Augment(), distance=distance)
        batch.equal_shares = name != "chart"  # both ways to gather
        with patch("torch.rand", uniform), patch("torch.randn", normal):
            loss = model(batch)["loss"]
        loss.backward()
        gradient = torch.cat([p.grad.flatten() for p in method.parameters()])
        found |= {f"{name} loss": loss.detach(), f"{name} gradient": gradient}
    return found | {"targets": soft_targets(batch.distance(stats, 0.5))}


def one_of_two(rank, folder):
    dist.init_process_group("gloo", f"file://{folder}/meeting", rank=rank, world_size=2)
    torch.save(measure(slice(6 * rank, 6 * rank + 6)), folder / f"{rank}.pt")
    rows = torch.full((3 - rank, 2), rank + 1.0, requires_grad=True)  # a last batch that differs
    joined = gather_batch(rows)
    (joined[:, 0] * torch.arange(5)).sum().backward()
    assert joined[:, 1].tolist() == [1, 1, 1, 2, 2]
    assert rows.grad[:, 0].tolist() == [[0, 2, 4], [6, 8]][rank]  # twice, for DDP's mean
    with pytest.raises(BRCLError, match="one shape"):
        gather_batch(torch.ones(2, 3 + rank))
    dist.destroy_process_group()


def test_two_processes_equal_one_with_both_halves(tmp_path):
    alone = measure(slice(None))
    torch.multiprocessing.spawn(one_of_two, (tmp_path,), nprocs=2)
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    for key, expected in alone.items():
        if key.endswith("loss"):  # a reconstruction term is each process's own mean
            assert_close((first[key] + second[key]) / 2, expected, rtol=1e-5, atol=0)
        else:
            assert torch.equal(first[key], second[key]), key
            assert (first[key] - expected).norm() < 1e-3 * expected.norm(), key


def test_processes_share_out_the_global_batch():
    splits, cpu = load_splits(SMALL_DATA), torch.device("cpu")
    one, two = (Batches(splits, SMALL_DATA, Augment(), 12, 0, count) for count in (1, 2))
    halves = [two.at(3, cpu, rank) for rank in range(2)]
    assert_close(torch.cat([h.csi for h in halves]), one.at(3, cpu).csi, rtol=1e-4, atol=1e-12)
    assert halves[0].generator.initial_seed() != halves[1].generator.initial_seed()


def test_the_script_trains_on_two_devices(tmp_path):
    overrides = [*SMALL_OVERRIDES, "train.steps=3", "train.devices=2", "train.accelerator=cpu"]
    script = [sys.executable, ROOT / "scripts/pretrain.py", *overrides]
    out = subprocess.check_output(script, cwd=tmp_path, text=True, timeout=200)
    assert out.count("on 2 x cpu") == out.count("The encoder is in") == 1
    (folder,) = tmp_path.glob("runs/*")
    assert open_run(folder).finished


def test_two_tasks_with_the_variables_of_slurm_train_one_run(tmp_path):
    overrides = [*SMALL_OVERRIDES, "train.steps=3", "train.num_nodes=2", "train.accelerator=cpu"]
    script = [sys.executable, ROOT / "scripts/pretrain.py", *overrides, "out=run"]
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    job = {"JOB_NAME": "brcl", "NODELIST": "127.0.0.1", "NNODES": 2, "NTASKS": 2}
    job |= {"NTASKS_PER_NODE": 1, "LOCALID": 0}
    meeting = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port)}

    def task(rank):
        slurm = {
            f"SLURM_{k}": str(v)
            for k, v in (job | {"PROCID": rank, "NODEID": rank, "STEP_ID": 0}).items()
        }
        env = os.environ | slurm | meeting
        return subprocess.check_output(script, cwd=tmp_path, env=env, text=True, timeout=200)

    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(task, range(2))
    assert "on 2 x cpu" in first
    assert "The encoder is in" not in second
    assert open_run(tmp_path / "run").finished
