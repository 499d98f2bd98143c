"""The beam gains of a whole source."""

import math

from torch import Tensor

from brcl._core.progress import progress
from brcl.beamforming import dft_codebook, gain_ratios
from brcl.data.base import CSIData, Device, batch_size_for, gathered


def all_gain_ratios(data: CSIData, oversampling: int, device: Device) -> Tensor:
    """Each beam's gain over the best beam's for all of ``data``, ``(samples, beams)``."""
    codebook = dft_codebook(data.panel, oversampling).to(device)
    count = math.ceil(len(data) / batch_size_for(data.shape))
    batches = progress(data.batches(device=device), f"beams of {data.name}", count)
    return gathered((gain_ratios(csi, codebook).cpu() for csi in batches), len(data))
