"""BRCL: two views, with soft targets from the beam-response dissimilarity."""

from torch import Tensor, nn

from brcl._core.errors import BRCLError
from brcl.descriptors import LAMBDA_G, GainStats
from brcl.losses import (
    ALPHA,
    GAIN_WARMUP,
    TAU_P,
    TAU_Z,
    BRCLLoss,
    K,
    gain_share,
    scale_free_charting_loss,
)
from brcl.methods.base import Batch, Method
from brcl.models import Encoder, projection_head


class BRCL(Method):
    """``L_BRCL = (1 - alpha) L_inst + alpha L_rel`` (the paper's section III-D).

    The settings are those of :class:`brcl.losses.BRCLLoss`. A network whose output is ordered by
    angle gets no projection head, which would mix the angles that it keeps apart, unless it has
    the attribute ``needs_projection``.

    ``beta_chart`` is not the paper's. It adds that many times a charting loss, which asks the
    representations to keep all distances of the batch, and not only who is whose neighbour.

    Nor is ``gain_warmup``, the share of the steps after which the gain counts fully: see
    :func:`brcl.losses.gain_share`. At 0, the loss is the paper's from the first step.
    """

    def __init__(
        self,
        encoder: Encoder,
        stats: GainStats,
        alpha: float = ALPHA,
        lambda_g: float = LAMBDA_G,
        k: int = K,
        tau_p: float = TAU_P,
        tau_z: float = TAU_Z,
        beta_chart: float = 0.0,
        gain_warmup: float = GAIN_WARMUP,
    ) -> None:
        super().__init__(encoder, stats)
        projected = getattr(encoder.backbone, "needs_projection", not encoder.num_angles)
        self.head = projection_head(encoder.dim) if projected else nn.Identity()
        self.loss = BRCLLoss(stats, alpha, lambda_g, k, tau_p, tau_z)
        if not beta_chart >= 0:
            raise BRCLError(f"beta_chart must be 0 or more; got {beta_chart}.")
        gain_share(0.0, gain_warmup)  # a wrong value is refused before the run starts
        self.beta_chart, self.gain_warmup = beta_chart, gain_warmup

    def forward(self, batch: Batch) -> dict[str, Tensor]:
        u = self.encoder(batch.views(2))  # (2 n, dim)
        z1, z2 = map(batch.gather, self.head(u).chunk(2))  # each (N, 512), over all processes
        distance = batch.distance(self.stats, self.loss.lambda_g)
        terms = self.loss.terms(z1, z2, distance)
        if self.beta_chart:
            first, second = (
                scale_free_charting_loss(batch.gather(v), distance) for v in u.chunk(2)
            )
            terms["charting"] = (first + second) / 2
            terms["loss"] = terms["loss"] + self.beta_chart * terms["charting"]
        return terms
