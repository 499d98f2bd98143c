"""One part of each kind, to copy and change. docs/parts.md walks through this file."""

import copy
import math

import torch
from torch import Tensor, nn

from brcl.data import CSIData
from brcl.descriptors import GainStats
from brcl.distributed import gather_batch
from brcl.losses import BRCLLoss
from brcl.methods import Batch, Method
from brcl.models import Encoder
from brcl.tasks import SampleTask


class MLP(nn.Module):
    """A backbone: the image ``(N, 2 rx, subcarriers, tx)`` and the gain ``(N, 1)`` to a vector."""

    def __init__(self, shape: tuple[int, int, int], dim: int, width: int = 256) -> None:
        super().__init__()
        inputs = 2 * math.prod(shape) + 1
        self.layers = nn.Sequential(nn.Linear(inputs, width), nn.ReLU(), nn.Linear(width, dim))

    def forward(self, image: Tensor, gain: Tensor) -> Tensor:
        return self.layers(torch.cat([image.flatten(1), gain], 1))


class PhaseNoise:
    """An augmentation: a phase error on each tx antenna, of ``std`` radians."""

    def __init__(self, std: float = 0.1) -> None:
        self.std = std

    def __call__(self, csi: Tensor, generator: torch.Generator) -> Tensor:
        phase = torch.randn(len(csi), 1, 1, csi.shape[3], generator=generator, device=csi.device)
        return csi * torch.exp(1j * self.std * phase)


class Chordal:
    """A distance: the squared chordal distance between the strongest transmit directions."""

    def __call__(self, csi: Tensor, other: Tensor) -> Tensor:
        return 1 - (self.direction(csi) @ self.direction(other).mH).abs().square()

    def direction(self, csi: Tensor) -> Tensor:
        return torch.linalg.svd(csi.flatten(1, 2), full_matrices=False).Vh[:, 0]


class FirstPorts:
    """An observation: only the first ``count`` tx antennas are sounded."""

    def __init__(self, count: int = 8) -> None:
        self.count = count

    def fit(self, data: CSIData) -> None:
        self.num_tx = data.shape.num_tx

    def __call__(self, csi: Tensor, generator: torch.Generator) -> Tensor:
        return csi[..., : self.count]

    def estimate(self, observed: Tensor) -> Tensor:
        return nn.functional.pad(observed, (0, self.num_tx - self.count))


class Rank(SampleTask):
    """A task: how many spatial layers lie within 10 dB of the strongest, on the first tone."""

    name = "rank"

    def label(self, csi: Tensor) -> Tensor:
        values = torch.linalg.svdvals(csi[:, 0])
        return (values > values[:, :1] * 10 ** (-10 / 20)).sum(1)


class Teacher(Method):
    """A method: BRCL's loss against a slowly moving teacher, with a queue of past samples."""

    def __init__(
        self,
        encoder: Encoder,
        stats: GainStats,
        momentum: float = 0.99,
        queue: int = 256,
        gain_warmup: float = 0.25,
    ) -> None:
        super().__init__(encoder, stats)
        self.momentum, self.queue = momentum, queue
        self.gain_warmup = gain_warmup  # the training loop applies it
        self.teacher = copy.deepcopy(encoder).requires_grad_(False)
        self.loss = BRCLLoss(stats)
        self.past: list[tuple[Tensor, Tensor]] = []  # the teacher's outputs, with their CSI

    def forward(self, batch: Batch) -> dict[str, Tensor | int]:
        anchors = gather_batch(self.encoder(batch.view()))
        self.past.insert(0, (gather_batch(self.teacher(batch.view())), gather_batch(batch.csi)))
        candidates = torch.cat([keys for keys, _ in self.past])  # the batch's own come first
        distance = batch.distance(self.stats, other=torch.cat([csi for _, csi in self.past]))
        return {**self.loss.terms(anchors, candidates, distance), "candidates": len(candidates)}

    def after_step(self) -> None:
        for slow, fast in zip(self.teacher.parameters(), self.encoder.parameters(), strict=True):
            slow.lerp_(fast, 1 - self.momentum)
        del self.past[self.queue // len(self.past[0][0]) :]
