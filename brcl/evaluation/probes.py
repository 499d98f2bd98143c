"""An encoder with a head on it: frozen, fine-tuned, or trained from the labels alone."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor, nn

from brcl._core.errors import BRCLError
from brcl._core.progress import progress
from brcl._core.released import head_of
from brcl._core.seeding import seeded, stream
from brcl._core.threads import side_by_side
from brcl.data.base import CSIData
from brcl.evaluation.config import JointTraining
from brcl.models.embedding import embed_rows, frozen, represent
from brcl.tasks.base import Examples, Task
from brcl.tasks.heads.angular import declared_angles
from brcl.tasks.heads.descent import descend

LARGE = 2**17  # samples, from which on memory counts for more than time
_AT_ONCE = 2**15


class Representations:
    """The representations of one encoder. Each is computed once, when it is first needed.

    ``read`` turns clean samples into what the encoder is given. By default it changes nothing.
    """

    def __init__(
        self,
        encoder: nn.Module,
        device: torch.device,
        read: Callable[[CSIData], CSIData] = lambda data: data,
    ) -> None:
        self.encoder, self.device, self.read = encoder, device, read
        self._u: dict[CSIData, Tensor] = {}
        self._done: dict[CSIData, np.ndarray] = {}  # which rows of _u are filled

    def of(self, examples: Examples) -> Tensor:
        """``(len(examples.inputs), dim)``, filled at least in the rows of the members."""
        data, rows = examples.inputs, np.unique(examples.members.numpy())
        if data in self._u:
            rows = rows[~self._done[data][rows]]
        for start in progress(range(0, len(rows), _AT_ONCE), f"embedding {data.name}"):
            some = rows[start : start + _AT_ONCE]
            new = embed_rows(self.encoder, self.read(data), some, self.device)
            if data not in self._u:
                self._u[data] = torch.empty(len(data), new.shape[1])
                self._done[data] = np.zeros(len(data), bool)
            self._u[data][torch.from_numpy(some)] = new
            self._done[data][some] = True
        return self._u[data]

    def taken(self, examples: Examples, rows: Tensor) -> Tensor:
        """Those of ``rows``, free to be changed. Of a large set, all are handed over uncopied."""
        u = self.of(examples)
        return self._u.pop(examples.inputs) if len(rows) == len(u) > LARGE else u[rows]


class Standardize(nn.Module):
    """Zero mean and unit variance for each feature of ``u``; 0 where a feature is constant.

    Of features that are ordered by ``angles``, each channel is treated alike at every angle.
    """

    mean: Tensor
    scale: Tensor

    def __init__(self, u: Tensor, angles: int = 1) -> None:
        super().__init__()
        channels = u.reshape(len(u) * angles, -1)
        std, mean = (each.repeat(angles) for each in torch.std_mean(channels, 0, correction=0))
        self.register_buffer("mean", mean)
        self.register_buffer("scale", torch.where(std > 1e-6 * mean.abs(), 1 / std, 0))

    def forward(self, u: Tensor) -> Tensor:
        return (u - self.mean).mul_(self.scale)


class _ChannelNorm(nn.BatchNorm1d):
    """Batch normalisation that, like :class:`Standardize`, treats every angle alike."""

    def forward(self, u: Tensor) -> Tensor:
        return super().forward(u.reshape(-1, self.num_features)).view_as(u)


@dataclass(frozen=True)
class Probe:
    """``head(standardize(encoder(csi)))``."""

    task: Task
    features: Representations
    standardize: nn.Module
    head: nn.Module

    def predict(self, examples: Examples) -> Tensor:
        """The head's output for each example, on the CPU."""
        u, device = self.features.of(examples), self.features.device
        with frozen(self.head):
            outputs = []
            for batch in examples.batches(1024):
                inputs = self.standardize(u[batch.members].to(device))
                outputs.append(self.task.output(self.head, inputs, batch).cpu())
            return torch.cat(outputs)


def angles_for(task: Task, encoder: nn.Module) -> tuple[int, int]:
    """The rows and columns of angles that the task's head sees: one cell unless it is angular."""
    return declared_angles(encoder, f"{task.name}.head") if task.angular else (1, 1)


def _new_head(
    task: Task, dim: int, grid: tuple[int, int], labelled: Examples, seed: int
) -> nn.Module:
    if dim % (angles := math.prod(grid)):
        raise BRCLError(
            f"The encoder declares num_angles={angles}, which does not divide its {dim} outputs. "
            "They must unflatten to (num_angles, channels)."
        )
    with seeded(seed, task.name, "head"):
        if task.angular:
            return task.grid_head(dim, grid, labelled)
        return head_of(task, dim, labelled)


def _start_probe(
    task: Task, features: Representations, labelled: Examples, seed: int
) -> tuple[Probe, Callable[[], None]]:
    """A probe with an untrained head, and the job that fits it."""
    rows, members = labelled.members.unique(return_inverse=True)
    u, angles = features.taken(labelled, rows), angles_for(task, features.encoder)
    head = _new_head(task, u.shape[1], angles, labelled, seed).to(features.device)
    standardize = Standardize(u, math.prod(angles))
    u.sub_(standardize.mean).mul_(standardize.scale)

    def fit() -> None:
        generator = stream(seed, task.name, "order")
        task.fit(head, u, replace(labelled, members=members), generator)
        standardize.to(features.device)

    return Probe(task, features, standardize, head), fit


def probe(task: Task, features: Representations, labelled: Examples, seed: int) -> Probe:
    """Fit a head on a frozen encoder. It sees the labelled examples and nothing else."""
    fitted, fit = _start_probe(task, features, labelled, seed)
    fit()
    return fitted


def probe_all(
    features: Representations, cases: Sequence[tuple[Task, Examples]], seed: int
) -> list[Probe]:
    """:func:`probe` for each case. Small heads are fitted side by side."""
    probes, jobs = [], []
    for task, labelled in progress(cases, "preparing heads"):
        fitted, fit = _start_probe(task, features, labelled, seed)
        probes.append(fitted)
        if task.shares_a_core(fitted.head, labelled):
            jobs.append((labelled.members.numel(), fit))
        else:
            with seeded(seed, task.name, "layers"):
                fit()
    longest_first = [fit for _, fit in sorted(jobs, key=lambda job: -job[0])]
    side_by_side(longest_first, features.device, "fitting heads")
    return probes


def _train_jointly(
    task: Task, start: Probe, labelled: Examples, rate: float, joint: JointTraining, seed: int
) -> Probe:
    encoder, device = start.features.encoder, start.features.device
    inputs = start.features.read(labelled.inputs)

    def loss_of(index: Tensor) -> Tensor:
        batch = labelled.take(index)
        u = represent(encoder, inputs.fetch(batch.members.flatten().numpy(), device))
        labels = task.batch_labels(batch, device)
        u = start.standardize(u).unflatten(0, batch.members.shape)
        return task.loss(start.head, u, labels)

    size = max(2, round(joint.batch_size / labelled.members.shape[1]))
    rates = [(encoder, rate), (start.head, joint.learning_rate)]
    with seeded(seed, task.name, "layers"):
        generator = stream(seed, task.name, "joint order")
        descend(loss_of, rates, len(labelled), size, joint.max_steps, generator)
    return start


def finetune(
    task: Task, features: Representations, labelled: Examples, joint: JointTraining, seed: int
) -> Probe:
    """Fit the head first, then both. A copy is trained, and its batch statistics stay fixed."""
    encoder = copy.deepcopy(features.encoder).eval().requires_grad_()
    if not list(encoder.parameters()):
        raise BRCLError("This encoder has no parameters to fine-tune. Set finetune=false.")
    for module in encoder.modules():
        if isinstance(module, nn.RNNBase):
            module.train()  # cuDNN has no backward pass for one in eval mode
    start = probe(task, features, labelled, seed)
    start = replace(start, features=Representations(encoder, features.device, features.read))
    return _train_jointly(task, start, labelled, joint.finetune_learning_rate, joint, seed)


def supervise(
    task: Task, features: Representations, labelled: Examples, joint: JointTraining, seed: int
) -> Probe:
    """Train a copy of an untrained encoder and a head together, from the start."""
    dim = features.of(labelled.take(torch.arange(1))).shape[1]
    angles = angles_for(task, features.encoder)
    norm = _ChannelNorm(dim // math.prod(angles), affine=False)
    encoder = nn.Sequential(copy.deepcopy(features.encoder), norm)
    encoder.to(features.device).train(labelled.members.numel() > 1)  # one sample has no variance
    head = _new_head(task, dim, angles, labelled, seed).to(features.device)
    start = Probe(
        task, Representations(encoder, features.device, features.read), nn.Identity(), head
    )
    return _train_jointly(task, start, labelled, joint.learning_rate, joint, seed)
