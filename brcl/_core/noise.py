"""Standard normal numbers in bulk."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

_BLOCK = 2**18  # numbers that stay in a CPU's cache
_TO_OPEN_INTERVAL = 2**-31 * (1 - 2**-24)  # takes every int32 strictly inside (-1, 1) in float32


def normal_quantiles(bits: Tensor, out: Tensor) -> Tensor:
    """Fill ``out`` with the normal quantiles of uniform int32 ``bits``. They reach 5.4 sigma."""
    return out.copy_(bits).mul_(_TO_OPEN_INTERVAL).erfinv_().mul_(math.sqrt(2))


def standard_normal(
    shape: Sequence[int], generator: torch.Generator, dtype: torch.dtype, device: torch.device
) -> Tensor:
    """The distribution of ``torch.randn``, drawn about twice as fast in float32 on a CPU.

    There torch draws on one thread. Here ``generator`` seeds a faster source of bits, and all
    threads turn them into normal numbers. The result does not depend on the number of threads.
    """
    if device.type != "cpu" or dtype != torch.float32:
        return torch.randn(shape, generator=generator, dtype=dtype, device=device)
    source = np.random.SFC64(int(torch.randint(2**63 - 1, (), generator=generator, device=device)))
    numbers = torch.empty(math.prod(shape), dtype=dtype, device=device)
    for block in numbers.split(_BLOCK):
        bits = source.random_raw((len(block) + 1) // 2).view(np.int32)
        normal_quantiles(torch.from_numpy(bits[: len(block)]), block)
    return numbers.view(shape)
