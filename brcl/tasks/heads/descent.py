"""The minibatch loop that trains heads, alone or together with an encoder."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from brcl._core.errors import BRCLError, warn
from brcl._core.progress import progress
from brcl._core.schedule import rate_factor
from brcl.tasks.base import Examples, Task

HEAD_BATCH = 64
_MIN_STEPS, _MAX_EPOCHS = 100, 60


def _diverged(losses: Tensor) -> bool:
    """Whether the last tenth of the steps lost most of what the best tenth had gained."""
    if len(losses) < _MIN_STEPS:
        return False
    means = torch.stack([tenth.mean() for tenth in losses.tensor_split(10)])
    best, last = means.min(), means[-1]
    return bool(last > 1.5 * best and last > (means[0] + best) / 2)


def steps_for(count: int, batch_size: int, max_steps: int) -> int:
    """Few examples get fewer than ``max_steps``: 60 epochs, but at least 100 steps."""
    return min(max_steps, max(_MIN_STEPS, math.ceil(_MAX_EPOCHS * count / batch_size)))


def descend(
    loss_of: Callable[[Tensor], Tensor],
    rates: Sequence[tuple[nn.Module, float]],
    count: int,
    batch_size: int,
    max_steps: int,
    generator: torch.Generator,
) -> None:
    """Minimise ``loss_of(indices)`` over ``count`` examples, with AdamW and a cosine schedule.

    The number of steps follows from ``count`` alone, so no score decides when training stops.

    Args:
        loss_of: the loss of the examples at some indices.
        rates: each module to train, with its peak learning rate.
        count, batch_size: examples in all, and in a step.
        max_steps: see :func:`steps_for`.
        generator: for the order of the examples.
    """
    steps = steps_for(count, batch_size, max_steps)
    groups = [{"params": list(module.parameters())} for module, _ in rates]
    fused = all(p.is_floating_point() for group in groups for p in group["params"])
    optimizer = torch.optim.AdamW(groups, weight_decay=0.05, fused=fused)
    order = torch.empty(0, dtype=torch.long)
    losses = []
    for step in progress(range(steps), "training on the labels", delay=1):
        if len(order) < min(batch_size, count):
            order = torch.randperm(count, generator=generator)
        index, order = order[:batch_size], order[batch_size:]
        for group, (_, rate) in zip(optimizer.param_groups, rates, strict=True):
            group["lr"] = rate * rate_factor(step, steps, warmup=0.1)
        with torch.enable_grad():
            loss = loss_of(index)
            optimizer.zero_grad()
            loss.backward()
        optimizer.step()
        losses.append(loss.detach())
    if not loss.isfinite():
        raise BRCLError("Training on the labels turned NaN or infinite. Lower its learning_rate.")
    if _diverged(torch.stack(losses)):
        warn(
            f"Training on {count:,} labelled examples diverged: the loss fell and rose again, so "
            "its scores are too low. Lower the task's learning_rate, or those under joint."
        )


def train_head(
    task: Task,
    head: nn.Module,
    u: Tensor,
    labelled: Examples,
    learning_rate: float,
    max_steps: int,
    generator: torch.Generator,
) -> None:
    """Train a head alone. Only a batch of ``u`` is on the head's device at a time."""
    device = next(head.parameters()).device

    def loss_of(index: Tensor) -> Tensor:
        batch = labelled.take(index)
        labels = task.batch_labels(batch, device)
        rows = u.index_select(0, batch.members.flatten())  # several times as fast as u[members]
        return task.loss(head, rows.unflatten(0, batch.members.shape).to(device), labels)

    descend(loss_of, [(head, learning_rate)], len(labelled), HEAD_BATCH, max_steps, generator)
