"""Joining the batches of all processes, so that losses see the global batch."""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


class _Gather(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, local: Tensor) -> Tensor:
        parts = [torch.empty_like(local) for _ in range(dist.get_world_size())]
        dist.all_gather(parts, local)
        return torch.cat(parts)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        # Every process holds the same global loss. Summing their gradients here cancels the mean
        # that DDP takes afterwards.
        gradient = gradient.clone(memory_format=torch.contiguous_format)
        dist.all_reduce(gradient)
        return gradient.chunk(dist.get_world_size())[dist.get_rank()]


def gather_batch(local: Tensor) -> Tensor:
    """Concatenate ``local`` of all processes in rank order, carrying gradients back to each.

    Every process must pass the same shape. With one process this returns ``local``.
    """
    if not (dist.is_available() and dist.is_initialized()) or dist.get_world_size() == 1:
        return local
    if local.is_complex():
        return torch.view_as_complex(gather_batch(torch.view_as_real(local.resolve_conj())))
    return _Gather.apply(local.contiguous())
