"""The batch of each step, as a function of the seed and the step alone."""

import warnings
from functools import partial

import numpy as np
import torch

from brcl._core.errors import BRCLError
from brcl._core.seeding import stream
from brcl.augment import Augment
from brcl.data import DataConfig, Splits
from brcl.data.channel.synthesis import synthesize, turn_arrays
from brcl.methods import Batch


class Batches:
    """Shuffled epochs over the training samples. The last, short batch of each is left out."""

    def __init__(
        self,
        splits: Splits,
        data: DataConfig,
        augment: Augment,
        batch_size: int,
        seed: int,
        processes: int = 1,
    ) -> None:
        self.data, self.augment, self.seed, self.processes = splits.train, augment, seed, processes
        if batch_size % processes or min(batch_size, len(self.data)) < 2 * processes:
            raise BRCLError(
                f"train.batch_size={batch_size} is the global batch, drawn from {len(self.data):,} "
                f"samples. It must split evenly over {processes} processes, with 2 or more each."
            )
        self.size = min(batch_size, len(self.data) // processes * processes)
        if self.size < batch_size:
            warnings.warn(
                f"There are {len(self.data)} training samples, so a batch has {self.size} in "
                f"place of train.batch_size={batch_size}.",
                stacklevel=2,
            )
        self.turns = augment.orientation and self.data.system is not None
        if self.turns and data.cache != "none":
            raise BRCLError(
                "augment.orientation turns the arrays anew at each step, so cached descriptors "
                "would be wrong. Set data.cache=none or augment.orientation=false."
            )
        self.cache = None if data.cache == "none" else splits.descriptor_cache(data)
        self._epoch, self._order = -1, np.empty(0, np.int64)

    def rows(self, step: int) -> np.ndarray:
        """The training samples of the global batch at ``step``."""
        epoch, position = divmod(step, len(self.data) // self.size)
        if epoch != self._epoch:
            generator = stream(self.seed, "epoch", epoch)
            self._order = torch.randperm(len(self.data), generator=generator).numpy()
            self._epoch = epoch
        return self._order[position * self.size : (position + 1) * self.size]

    def at(self, step: int, device: torch.device, rank: int = 0) -> Batch:
        """The share of process ``rank``, on ``device``."""
        rows = np.split(self.rows(step), self.processes)[rank]
        draws_on = "cpu" if device.type == "meta" else device  # meta has no generator of its own
        generator = stream(self.seed, "step", step, rank, device=draws_on)
        if self.turns and self.data.system:
            paths = torch.from_numpy(self.data.paths(rows)).to(device)
            csi = synthesize(turn_arrays(paths, generator), self.data.system)
        else:
            csi = self.data.fetch(rows, device)
        cached = partial(self.cache.fetch, rows, device) if self.cache else None
        return Batch(csi, generator, self.augment, cached)
