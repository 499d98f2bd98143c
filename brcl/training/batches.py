"""The batch of each step, as a function of the seed and the step alone."""

from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from brcl._core.devices import pinned
from brcl._core.errors import BRCLError, warn
from brcl._core.seeding import stream
from brcl.augment import Augment
from brcl.data import DataConfig, Splits, System
from brcl.data.channel.selection import Selection
from brcl.data.channel.synthesis import synthesize, turn_arrays
from brcl.data.observations.observation import Observation
from brcl.descriptors import Descriptors
from brcl.methods import Batch
from brcl.methods.distances import Distance
from brcl.models.any_array import MAX_TX, MIN_TX

_MOST_ENTRIES = 2**13  # in a sample of a random system


def random_system(base: System, generator: torch.Generator) -> System:
    """Log-uniform sizes: 4 to 128 tx, 1 to 8 rx, 1 to 64 subcarriers, a stride of 1 to 8."""
    shares = torch.rand(4, generator=generator).tolist()

    def log_uniform(low: float, high: float, share: float) -> int:
        return max(1, round(low * (high / low) ** share))

    tx = log_uniform(MIN_TX, MAX_TX, shares[0])
    rx = log_uniform(0.6, 8, shares[1])
    count = min(log_uniform(0.6, 64, shares[2]), _MOST_ENTRIES // (tx * rx))
    stride = log_uniform(0.4, 8, shares[3])
    return replace(
        base, num_tx=tx, num_rx=rx, rx_rows=1, num_subcarriers=count, subcarrier_stride=stride
    )


class _Staged(NamedTuple):
    """A batch on the host: paths with their system, or CSI; and any cached descriptors."""

    samples: Tensor
    system: System | None
    descriptors: tuple[Tensor, ...]


class Batches:
    """Shuffled epochs over the training samples. The last, short batch of each is left out.

    Where sources differ in shape, the shapes take turns by their share of the samples. For a GPU,
    a thread gathers the next batch in pinned memory meanwhile.
    """

    def __init__(
        self,
        splits: Splits,
        data: DataConfig,
        augment: Augment,
        batch_size: int,
        seed: int,
        processes: int = 1,
        any_array: bool = False,
        distance: Distance | None = None,
        observation: Observation | None = None,
    ) -> None:
        self.distance, self.observation = distance or Distance(), observation
        self.used: set[str] = set()  # the keys of the parts that the method has used
        self.groups, self.any_array = splits.train.by_shape(), any_array
        self.augment, self.seed, self.processes = augment, seed, processes
        fewest = min(map(len, self.groups))
        if batch_size % processes or min(batch_size, fewest) < 2 * processes:
            raise BRCLError(
                f"train.batch_size={batch_size} is the global batch, drawn from {fewest:,} "
                f"samples. It must split evenly over {processes} processes, with 2 or more each."
            )
        self.sizes = [min(batch_size, len(group) // processes * processes) for group in self.groups]
        self.size = max(self.sizes)
        if min(self.sizes) < batch_size:
            kind = " of one shape" if len(self.groups) > 1 else ""
            warn(
                f"There are {fewest} training samples{kind}, "
                f"so a batch has {min(self.sizes)} in place of train.batch_size={batch_size}."
            )
        if augment.random_system and not any_array:
            raise BRCLError("augment.random_system changes the shape, so it needs model=any_array.")
        turns = augment.orientation and self.groups[0].system is not None
        if (turns or any_array) and data.cache != "none":
            cause = (
                "model.any_array has targets of its own"
                if any_array
                else "augment.orientation turns the arrays anew at each step"
            )
            raise BRCLError(
                f"{cause}, so cached descriptors would be wrong. Set data.cache=none"
                f"{'' if any_array else ' or augment.orientation=false'}."
            )
        self.cache = None if data.cache == "none" else splits.descriptor_cache(data)
        self._counts = [
            len(group) // size for group, size in zip(self.groups, self.sizes, strict=True)
        ]
        self._epoch: tuple[int, list[tuple[Selection, np.ndarray]]] = (-1, [])
        self._worker: ThreadPoolExecutor | None = None
        self._ahead: dict[tuple[int, torch.device, int], Future[_Staged]] = {}

    def _plan(self, epoch: int) -> list[tuple[Selection, np.ndarray]]:
        """The group and the rows of each batch of an epoch."""
        generator, plan = stream(self.seed, "epoch", epoch), []
        for group, size, count in zip(self.groups, self.sizes, self._counts, strict=True):
            order = torch.randperm(len(group), generator=generator).numpy()
            for i in range(count):
                progress = (i + 0.5) / count  # sorting by this spreads each shape over the epoch
                plan.append((progress, group, order[i * size : (i + 1) * size]))
        return [(group, rows) for _, group, rows in sorted(plan, key=lambda batch: batch[0])]

    def _stage(self, step: int, device: torch.device, rank: int) -> _Staged:
        epoch, position = divmod(step, sum(self._counts))
        planned_epoch, plan = self._epoch
        if planned_epoch != epoch:
            plan = self._plan(epoch)
            self._epoch = epoch, plan
        group, rows = plan[position]
        rows, system = np.split(rows, self.processes)[rank], group.system
        if system and self.augment.random_system:
            system = random_system(system, stream(self.seed, "system", step))
        samples = torch.from_numpy(group.paths(rows)) if system else group.fetch(rows)
        descriptors = self.cache.fetch(rows) if self.cache else ()
        return _Staged(
            pinned(samples, device), system, tuple(pinned(d, device) for d in descriptors)
        )

    def _staged(self, step: int, device: torch.device, rank: int) -> _Staged:
        if device.type != "cuda":
            return self._stage(step, device, rank)
        ready = self._ahead.get((step, device, rank))
        staged = ready.result() if ready else self._stage(step, device, rank)
        self._worker = self._worker or ThreadPoolExecutor(1, "brcl batches")
        following = step + 1, device, rank
        self._ahead = {following: self._worker.submit(self._stage, *following)}
        return staged

    def at(self, step: int, device: torch.device, rank: int = 0) -> Batch:
        """The share of process ``rank``, on ``device``."""
        staged = self._staged(step, device, rank)
        draws_on = "cpu" if device.type == "meta" else device  # meta has no generator of its own
        generator = stream(self.seed, "step", step, rank, device=draws_on)
        csi = staged.samples.to(device, non_blocking=True)
        if staged.system:
            paths = turn_arrays(csi, generator) if self.augment.orientation else csi
            csi = synthesize(paths, staged.system)

        def cached() -> Descriptors:
            return Descriptors(*(part.to(device, non_blocking=True) for part in staged.descriptors))

        batch = Batch(
            csi,
            generator,
            self.augment,
            cached if self.cache else None,
            sees_gain=not self.any_array,
            distance=self.distance,
            observe=self.observation,
            used=self.used,
        )
        batch.equal_shares = True
        return batch

    def close(self) -> None:
        """End the thread that gathers ahead."""
        if self._worker:
            self._worker.shutdown(cancel_futures=True)
        self._worker, self._ahead = None, {}
