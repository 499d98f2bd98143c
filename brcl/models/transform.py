"""Front ends: from raw CSI to what a network reads."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from brcl._core.csi import Shape, as_real, check_csi, split_parts
from brcl._core.errors import BRCLError, warn
from brcl._core.panel import Panel
from brcl._core.precision import full_precision
from brcl.data import CSIData
from brcl.data.base import check_panel
from brcl.descriptors import GainStats
from brcl.models.fourier import to_beams

_MAX_SIGMAS = 5.0  # keeps a gain far outside the training range from swamping the network


def at_unit_power(parts: Tensor) -> tuple[Tensor, Tensor]:
    """``(N, subcarriers, rx, tx, 2)`` at unit mean power for an entry, and the log power."""
    x, factor, log_power = split_parts(parts, 1)
    scale = math.sqrt(math.prod(parts.shape[1:4])) * factor
    return x * scale[:, None, None, None, None], log_power


class FrontEnd(nn.Module):
    """What a backbone reads of CSI. A backbone names such a class as its ``input_transform``.

    The backbone is called with the :meth:`features` of each sample and its standardised log gain,
    ``(N, 1)``. Override that method; as it stands, it hands on the complex CSI. A front end runs in
    float32, whatever the precision of the network.

    Args:
        shape: ``(subcarriers, rx, tx)`` of one sample.
        beam_domain: whether ``model.domain`` is ``beam``.
        panel: the transmit array.

    Attributes:
        gain_share: a factor on the gain, which is below 1 only in the steps of a warm-up.
    """

    any_shape = False  # one that reads every shape does not see the gain
    gain_share = 1.0
    gain_mean: Tensor
    gain_scale: Tensor
    _lacks_gain = False

    def __init__(self, shape: Shape, beam_domain: bool, panel: Panel) -> None:
        super().__init__()
        self.shape, self.beam_domain, self.panel = shape, beam_domain, panel
        if not self.any_shape:
            self.register_buffer("gain_mean", torch.zeros(()))
            self.register_buffer("gain_scale", torch.zeros(()))
            self._lacks_gain = True

    def features(self, csi: Tensor) -> Tensor:
        """What the backbone reads of complex ``(N, subcarriers, rx, tx)`` at unit mean power."""
        return csi

    def fit(self, stats: GainStats) -> None:
        """Take the gain's mean and spread from the subcarriers on which it varies."""
        varies, self._lacks_gain = stats.varies, False
        if not self.any_shape and varies.any():
            self.gain_mean.copy_(stats.mean[varies].logsumexp(0))
            self.gain_scale.copy_(1 / stats.std[varies].mean())

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        self._lacks_gain = False

    def check_source(self, data: CSIData) -> None:
        """Refuse data that the encoder was not built for."""
        self.check_shape(data.shape)
        if not self.any_shape:
            check_panel(self.panel, data, "The encoder")

    def check_shape(self, shape: Shape) -> None:
        """Refuse samples of another shape than the one that the encoder was built for."""
        if shape != self.shape and not self.any_shape:
            raise BRCLError(
                f"The encoder was built for {self.shape}, but the CSI has {shape}. "
                "Check the layout and the system, or pretrain an encoder for this shape."
            )

    def forward(self, csi: Tensor) -> tuple[Tensor, Tensor]:
        """The two arguments of the backbone, for complex ``(N, subcarriers, rx, tx)``."""
        check_csi(csi)
        if self._lacks_gain and self.training:
            self._lacks_gain = False
            warn(
                "This encoder does not know the scale of your CSI, so it is blind to the gain, "
                "which D_BR follows. Build it with Encoder.for_data(csi)."
            )
        return self.from_parts(as_real(csi))

    def from_parts(self, parts: Tensor) -> tuple[Tensor, Tensor]:
        """:meth:`forward` from real and imaginary parts, ``(N, subcarriers, rx, tx, 2)``.

        Export calls this. Override it where a format has no complex type for :meth:`features`.
        """
        self.check_shape(Shape(*parts.shape[1:4]))
        with full_precision(parts.device):
            x, log_power = at_unit_power(parts.float())
            return self.features(torch.view_as_complex(x.contiguous())), self.gain(log_power)

    def gain(self, log_power: Tensor) -> Tensor:
        """The standardised log gain ``(N, 1)``, from the log power ``(N,)`` of whole samples."""
        if self.any_shape:
            return torch.zeros_like(log_power)[:, None]
        # An all-zero sample has the log power -inf, which a zero scale must not turn into NaN.
        gain = (log_power.clamp_min(-1e4) - self.gain_mean) * self.gain_scale
        gain = gain.clamp(-_MAX_SIGMAS, _MAX_SIGMAS)
        if self.gain_share != 1:
            gain = self.gain_share * gain
        return gain[:, None].to(self.gain_mean.dtype)


def _pixels(parts: Tensor) -> Tensor:
    """``(N, subcarriers, rx, tx, 2)`` as ``(N, subcarriers, tx, 2 rx)``."""
    if torch.compiler.is_compiling():  # exported models have no complex type
        return parts.transpose(2, 3).flatten(3)
    values = torch.view_as_complex(parts.contiguous())  # which move several times as fast as parts
    return torch.view_as_real(values.transpose(2, 3).contiguous()).flatten(3)


class InputTransform(FrontEnd):
    """The default front end: an image at unit mean power, and a standardised log gain.

    The image is ``(2 rx, subcarriers, tx)``, channels-last in memory. Channel ``2 r`` is the real
    part of rx antenna r, and channel ``2 r + 1`` its imaginary part. In the beam domain a unitary
    DFT is applied over the rows and columns of each polarisation.
    """

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of an earlier release has ``tx_rows`` in place of the panel."""
        super().__setstate__({"panel": Panel.recorded(state["shape"][2], state)} | state)

    def from_parts(self, parts: Tensor) -> tuple[Tensor, Tensor]:
        self.check_shape(Shape(*parts.shape[1:4]))
        with full_precision(parts.device):
            x, factor, log_power = split_parts(parts, 1)
            if self.beam_domain:
                x = to_beams(x, self.panel)
            scale = math.sqrt(math.prod(self.shape)) * factor[:, None, None, None]
            image = (_pixels(x) * scale).permute(0, 3, 1, 2)
            return image.to(self.gain_mean.dtype), self.gain(log_power)

    def to_csi(self, image: Tensor) -> Tensor:
        """The complex CSI ``(N, subcarriers, rx, tx)`` of an image, at unit mean power."""
        csi = torch.complex(image[:, 0::2].float(), image[:, 1::2].float()).transpose(1, 2)
        if self.beam_domain:
            csi = torch.fft.ifft2(csi.unflatten(3, self.panel.shape), norm="ortho").flatten(3)
        return csi
