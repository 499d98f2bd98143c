"""Joining the batches of all processes, so that losses see the global batch."""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from brcl._core.errors import BRCLError


def _lengths(local: Tensor) -> list[int]:
    """The number of rows in each process. Their rows must be equally long."""
    local_size = torch.tensor([len(local), local.shape[1:].numel()], device=local.device)
    sizes = [torch.empty_like(local_size) for _ in range(dist.get_world_size())]
    dist.all_gather(sizes, local_size)
    lengths, widths = torch.stack(sizes).T.tolist()
    if len(set(widths)) > 1:
        raise BRCLError(
            f"gather_batch joins tensors on their first axis, but a row has {widths} entries in "
            "the different processes. Give every process samples of one shape."
        )
    return lengths


class _Gather(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, local: Tensor, lengths: list[int]) -> Tensor:
        ctx.lengths = lengths
        if missing := max(lengths) - len(local):
            local = torch.cat([local, local.new_zeros(missing, *local.shape[1:])])
        parts = [torch.empty_like(local) for _ in lengths]
        dist.all_gather(parts, local)
        return torch.cat([part[:length] for part, length in zip(parts, lengths, strict=True)])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        # Every process holds the same global loss. Summing their gradients here cancels the mean
        # that DDP takes afterwards.
        gradient = gradient.clone(memory_format=torch.contiguous_format)
        dist.all_reduce(gradient)
        return gradient.split(ctx.lengths)[dist.get_rank()], None


def gather_batch(local: Tensor, same_shape: bool = False) -> Tensor:
    """Concatenate ``local`` of all processes in rank order, carrying gradients back to each.

    Args:
        local: ``(n, ...)``. The processes may differ in n, as in a loader's last batch.
        same_shape: promises that they do not. Asking them makes the host wait for the device.

    Returns:
        ``(N, ...)``, with N the sum of all n. With one process, that is ``local`` itself.
    """
    if not (dist.is_available() and dist.is_initialized()) or dist.get_world_size() == 1:
        return local
    if local.is_complex():
        parts = torch.view_as_real(local.resolve_conj())
        return torch.view_as_complex(gather_batch(parts, same_shape))
    lengths = [len(local)] * dist.get_world_size() if same_shape else _lengths(local)
    return _Gather.apply(local.contiguous(), lengths)
