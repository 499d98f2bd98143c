"""What a comparison shows of an encoder beside its scores: its cost, and its map."""

import statistics
import time

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils.flop_counter import FlopCounterMode

from brcl.data import CSIData
from brcl.data.base import Device
from brcl.data.channel.beams import all_gain_ratios
from brcl.models.embedding import embed_rows, frozen

COSTS = {"parameters": "Parameters", "flops": "FLOPs", "time_ms": "Time (ms)"}
_CALLS = 21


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


def map_of(encoder: nn.Module, inputs: CSIData, whole: CSIData, device: Device) -> pd.DataFrame:
    """The first two principal components of the representations, and each sample's best beam."""
    u = embed_rows(encoder.to(device), inputs, np.arange(len(inputs)), device).double().numpy()
    left, values, _ = np.linalg.svd(u - u.mean(0), full_matrices=False)
    x, y, *_ = np.pad(left * values, [(0, 0), (0, 1)]).T  # a vector may have a single number
    beams = all_gain_ratios(whole, 1, device).argmax(1).numpy()
    return pd.DataFrame({"x": x, "y": y, "beam": beams}).round(4)
