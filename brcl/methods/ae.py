"""AE: a CsiNet-style autoencoder."""

import torch
from torch import Tensor

from brcl._core.errors import BRCLError
from brcl.descriptors import GainStats
from brcl.losses import reconstruction_loss
from brcl.methods.base import Batch, Method
from brcl.models import CsiNetDecoder, Encoder
from brcl.models.encoder import frozen


def decoder_for(encoder: Encoder) -> CsiNetDecoder:
    """A decoder of what the backbone reads. For ``spectrum``, which has no phase, that is power."""
    with frozen(encoder):
        image = encoder.transform(torch.ones(1, *encoder.shape, dtype=torch.complex64))[0]
    if image.ndim != 4 or image.is_complex():
        raise BRCLError(
            f"An autoencoder rebuilds a real image (N, channels, height, width), but the front end "
            f"of {encoder.architecture} gives {image.dtype} {tuple(image.shape)}. Use brcl."
        )
    return CsiNetDecoder(encoder.shape, encoder.dim, image.shape[1:])


def autoencoder_loss(encoder: Encoder, decoder: CsiNetDecoder, csi: Tensor) -> Tensor:
    """``L_rec`` on samples of unit Frobenius norm. The DFT is unitary, so the domain is free."""
    image, gain = encoder.transform(csi)  # at unit power for each entry
    estimate = decoder(encoder.backbone(image, gain))
    return reconstruction_loss(estimate, image) / (image[0].numel() / 2)


class AE(Method):
    """``L_rec`` alone."""

    reconstructs = True

    def __init__(self, encoder: Encoder, stats: GainStats) -> None:
        super().__init__(encoder, stats)
        self.decoder = decoder_for(encoder)

    def forward(self, batch: Batch) -> dict[str, Tensor]:
        return {"loss": autoencoder_loss(self.encoder, self.decoder, batch.observed())}
