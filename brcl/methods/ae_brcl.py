"""AE+BRCL: BRCL with a reconstruction term."""

from typing import Any

from torch import Tensor

from brcl._core.errors import BRCLError
from brcl.descriptors import GainStats
from brcl.methods.ae import autoencoder_loss, decoder_for
from brcl.methods.base import Batch
from brcl.methods.brcl import BRCL
from brcl.models import Encoder


class AEBRCL(BRCL):
    """``L_BRCL + beta_rec L_rec`` (section III-E). A sample, not a view, is reconstructed."""

    reconstructs = True

    def __init__(
        self, encoder: Encoder, stats: GainStats, beta_rec: float = 0.5, **brcl: Any
    ) -> None:
        super().__init__(encoder, stats, **brcl)
        if not beta_rec >= 0:
            raise BRCLError(f"beta_rec must be 0 or more; got {beta_rec}.")
        self.decoder, self.beta_rec = decoder_for(encoder), beta_rec

    def forward(self, batch: Batch) -> dict[str, Tensor]:
        terms = super().forward(batch)
        terms["reconstruction"] = autoencoder_loss(self.encoder, self.decoder, batch.observed())
        terms["loss"] = terms["loss"] + self.beta_rec * terms["reconstruction"]
        return terms
