"""SimCLR: instance discrimination between two views."""

from torch import Tensor

from brcl.descriptors import GainStats
from brcl.distributed import gather_batch
from brcl.losses import TAU_Z, instance_loss
from brcl.methods.base import Batch, Method
from brcl.models import Encoder, projection_head


class SimCLR(Method):
    """``L_inst`` alone, which is BRCL at ``alpha = 0``."""

    def __init__(self, encoder: Encoder, stats: GainStats, tau_z: float = TAU_Z) -> None:
        super().__init__(encoder, stats)
        self.head, self.tau_z = projection_head(encoder.dim), tau_z

    def forward(self, batch: Batch) -> dict[str, Tensor]:
        z = self.head(self.encoder(batch.views(2)))
        z1, z2 = map(gather_batch, z.chunk(2))
        return {"loss": instance_loss(z1, z2, self.tau_z)}
