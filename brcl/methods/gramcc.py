"""GramCC: channel charting on the l2 distance of Gram matrices."""

from torch import Tensor

from brcl._core.errors import BRCLError
from brcl.descriptors import GainStats, gram_distance, shape_distance
from brcl.losses import charting_loss
from brcl.methods.base import Batch, Method
from brcl.models import Encoder


class GramCC(Method):
    """The charting loss on Gram matrices: trace-normalised, or raw over the data's mean power."""

    def __init__(self, encoder: Encoder, stats: GainStats, normalize: bool = True) -> None:
        super().__init__(encoder, stats)
        if encoder.any_shape and not normalize:
            raise BRCLError(
                "GramCC on raw matrices needs a network for one shape, which sees the gain. With "
                "model=any_array, set method.normalize=true."
            )
        self.normalize = normalize

    def forward(self, batch: Batch) -> dict[str, Tensor]:
        csi = batch.gather(batch.csi)
        distance = shape_distance(csi).sqrt() if self.normalize else gram_distance(csi, self.stats)
        return {"loss": charting_loss(batch.gather(self.encoder(batch.observed())), distance)}
