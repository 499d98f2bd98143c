"""A task in a few lines: predict the wideband precoder. Use tasks=[examples.precoder.Precoder]."""

import torch
from torch import Tensor

from brcl.tasks import SampleTask


class Precoder(SampleTask):
    name, metric = "precoder", "sgcs"

    def label(self, csi: Tensor) -> Tensor:
        """The strongest transmit direction over the whole band: complex, ``(N, tx)``."""
        return torch.linalg.svd(csi.flatten(1, 2), full_matrices=False).Vh[:, 0].conj()
