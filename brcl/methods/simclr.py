"""SimCLR: instance discrimination between two views."""

from torch import Tensor

from brcl.descriptors import GainStats
from brcl.losses import TAU_Z, instance_loss
from brcl.methods.base import Batch, Method, jittered
from brcl.models import Encoder, projection_head


class SimCLR(Method):
    """``L_inst`` alone, which is BRCL at ``alpha = 0``.

    ``gain_jitter`` puts each view's gain off by that many standard deviations.
    """

    def __init__(
        self, encoder: Encoder, stats: GainStats, tau_z: float = TAU_Z, gain_jitter: float = 0.0
    ) -> None:
        super().__init__(encoder, stats)
        self.head, self.tau_z = projection_head(encoder.dim), tau_z
        self.gain_jitter = gain_jitter

    def forward(self, batch: Batch) -> dict[str, Tensor]:
        image, gain = self.encoder.transform(batch.views(2))
        gain = jittered(gain, self.gain_jitter, batch.generator)
        z = self.head(self.encoder.backbone(image, gain))
        z1, z2 = map(batch.gather, z.chunk(2))
        return {"loss": instance_loss(z1, z2, self.tau_z)}
