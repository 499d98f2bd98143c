"""ContraWiMAE: MAE, with a contrastive term between a clean and a noisy view."""

from typing import Any

from torch import Tensor

from brcl._core.errors import BRCLError
from brcl.augment import add_noise
from brcl.descriptors import GainStats
from brcl.losses import TAU_Z, nt_xent_loss
from brcl.methods.base import Batch
from brcl.methods.mae import MAE
from brcl.models import Encoder, projection_head


class ContraWiMAE(MAE):
    """``(1 - w) L_MAE + w NT-Xent``, with w the ``contrastive_weight``. Each view has its mask.

    Every token reads the gain, which alone would find the other view. So the noisy view's gain is
    off by ``gain_jitter`` standard deviations.
    """

    def __init__(
        self,
        encoder: Encoder,
        stats: GainStats,
        contrastive_weight: float = 0.1,
        tau_z: float = TAU_Z,
        snr_db: tuple[float, float] = (5.0, 40.0),
        gain_jitter: float = 1.0,
        **mae: Any,
    ) -> None:
        super().__init__(encoder, stats, **mae)
        if not 0 <= contrastive_weight <= 1:
            raise BRCLError(f"contrastive_weight must be from 0 to 1; got {contrastive_weight}.")
        self.head = projection_head(encoder.dim)
        self.contrastive_weight, self.tau_z, self.snr_db = contrastive_weight, tau_z, snr_db
        self.gain_jitter = gain_jitter

    def forward(self, batch: Batch) -> dict[str, Tensor]:
        reconstruction, clean = self.reconstruct(batch)
        noisy_csi = batch.observed(add_noise(batch.csi, self.snr_db, batch.generator))
        noisy = self.encode_masked(noisy_csi, batch.generator, self.gain_jitter)[0]
        z1, z2 = (batch.gather(self.head(tokens.mean(1))) for tokens in (clean, noisy))
        contrastive = nt_xent_loss(z1, z2, self.tau_z)
        weight = self.contrastive_weight
        loss = (1 - weight) * reconstruction + weight * contrastive
        return {"loss": loss, "reconstruction": reconstruction, "contrastive": contrastive}
