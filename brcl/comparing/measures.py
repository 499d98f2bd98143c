"""What a comparison shows of an encoder beside its scores: its cost, and its map."""

import statistics
import time

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils.flop_counter import FlopCounterMode

from brcl._core.seeding import stream
from brcl.data import CSIData
from brcl.data.base import Device
from brcl.data.channel.beams import all_gain_ratios
from brcl.models.embedding import embed_rows, frozen

COSTS = {"parameters": "Parameters", "flops": "FLOPs", "time_ms": "Time (ms)"}
_CALLS = 21
_NEIGHBOURS, _STEPS = 15, 250


def cost_of(encoder: nn.Module, csi: Tensor) -> dict[str, float]:
    """The ``COSTS`` of the one sample in ``csi``. Torch counts only products and convolutions."""
    seconds = []
    with frozen(encoder.to(csi.device)):
        for _ in range(_CALLS):
            start = time.perf_counter()
            encoder(csi).cpu()  # which waits for the device
            seconds.append(time.perf_counter() - start)
        # Without these two, attention runs in fused kernels that are not counted.
        with torch.enable_grad(), sdpa_kernel(SDPBackend.MATH), FlopCounterMode(display=False) as n:
            encoder(csi.clone().requires_grad_())
    parameters = sum(weights.numel() for weights in encoder.parameters())
    values = parameters, n.get_total_flops(), 1000 * statistics.median(seconds)
    return dict(zip(COSTS, values, strict=True))


def _tsne(u: Tensor) -> Tensor:
    """t-SNE ``(N, 2)``, with equal affinities to each sample's nearest neighbours."""
    distances = torch.cdist(u, u).fill_diagonal_(torch.inf)
    nearest = distances.topk(min(_NEIGHBOURS, len(u) - 1), largest=False).indices
    p = torch.zeros_like(distances).scatter_(1, nearest, 1.0)
    p = (p + p.T) / (2 * p.sum())
    y, speed = 1e-3 * torch.randn(len(u), 2, generator=stream("map")), torch.zeros(len(u), 2)
    for step in range(_STEPS):
        kernel = (1 / (1 + torch.cdist(y, y).square())).fill_diagonal_(0)
        exaggeration = 4 if step < _STEPS // 4 else 1
        pull = (exaggeration * p - kernel / kernel.sum()) * kernel
        speed = 0.8 * speed - len(u) * (pull.sum(1, keepdim=True) * y - pull @ y)
        y = y + speed
    return y


def map_of(encoder: nn.Module, inputs: CSIData, whole: CSIData, device: Device) -> pd.DataFrame:
    """The representations of ``inputs`` in two dimensions, and the best beams of ``whole``."""
    x, y = _tsne(embed_rows(encoder.to(device), inputs, np.arange(len(inputs)), device)).numpy().T
    beams = all_gain_ratios(whole, 1, device).argmax(1).numpy()
    return pd.DataFrame({"x": x, "y": y, "beam": beams})
