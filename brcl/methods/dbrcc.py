"""DBRCC: channel charting on the beam-response dissimilarity."""

from torch import Tensor

from brcl.descriptors import LAMBDA_G, GainStats
from brcl.losses import charting_loss
from brcl.methods.base import Batch, Method
from brcl.models import Encoder


class DBRCC(Method):
    """The charting loss on the root of the run's distance. The root of D_BR is Euclidean."""

    def __init__(self, encoder: Encoder, stats: GainStats, lambda_g: float = LAMBDA_G) -> None:
        super().__init__(encoder, stats)
        self.lambda_g = lambda_g

    def forward(self, batch: Batch) -> dict[str, Tensor]:
        distance = batch.distance(self.stats, self.lambda_g).sqrt()
        return {"loss": charting_loss(batch.gather(self.encoder(batch.observed())), distance)}
