"""One network for any linear array: spectra on a fixed grid of angles, and a CNN over them."""

import math

import torch
from torch import Tensor, nn

from brcl._core.csi import Shape
from brcl._core.errors import BRCLError
from brcl._core.precision import full_precision
from brcl.data import CSIData
from brcl.models.by_angle import CircularConvolution, in_pieces
from brcl.models.fourier import dft, power_of
from brcl.models.transform import FrontEnd, at_unit_power

MIN_TX, MAX_TX = 4, 128
CONTRACT = f"a half-wavelength linear array of {MIN_TX} to {MAX_TX} tx antennas"

NUM_ANGLES = 128
_SPECTRA, _SUMMARY = 6, 10
_EARLY = 4  # half-bins of delay from 0 on, in which the paths of a synchronised link mostly lie
_SHARPEST = 12.0


def _refined(spectra: Tensor) -> Tensor:
    """Twice as many angles, by trigonometric interpolation. For a beam's power that is exact."""
    count = spectra.shape[-1]
    place = torch.arange(count, dtype=spectra.dtype, device=spectra.device)
    apart = (place + 0.5 - place[:, None]) * (math.pi / count)
    between = spectra @ (torch.sin(count * apart) / (count * torch.tan(apart)))
    return torch.stack([spectra, between], -1).flatten(-2)


def _spectra(parts: Tensor) -> Tensor:
    """``(N, 6, angles)`` at unit mean power for an entry, so that noise alone would give 1.

    For a small array, every other angle says all, and only those are given.
    """
    _, num_subcarriers, num_rx, num_tx, _ = parts.shape
    angles = NUM_ANGLES // 2 if 4 * num_tx <= NUM_ANGLES else NUM_ANGLES
    x, _ = at_unit_power(parts)
    x = dft(x.float(), 1, 2 * num_subcarriers if num_subcarriers > 1 else 1, inverse=True)
    cells = power_of(dft(dft(x, 2), 3, angles))  # (N, delay, rx beam, angle)
    early = power_of(dft(dft(x[:, :_EARLY], 2, 2 * num_rx if num_rx > 1 else 1), 3, angles))
    bins = cells.mean(2)
    spectra = [
        bins.mean(1),  # the power of each beam
        (bins * bins).mean(1).clamp_min(1e-20).sqrt(),  # the same, with strong bins counting more
        bins.amax(1),
        cells.amax((1, 2)),
        bins[:, :_EARLY].amax(1),
        early.amax((1, 2)),
    ]
    return torch.stack(spectra, 1)


class AngularSpectra(FrontEnd):
    """From CSI of any shape to power by angle, with no parameters and no trace of unit or phase.

    Power is taken in each cell of delay, rx beam and tx angle, and reduced over the first two in
    six ways. The strongest cells are what survives noise.
    """

    any_shape = True

    def check_source(self, data: CSIData) -> None:
        """Refuse data whose array is outside the contract."""
        self.check_shape(data.shape)
        spacing = data.system.spacing_wavelengths if data.system else 0.5
        if not data.panel.is_line or spacing != 0.5:
            array = f"a spacing of {spacing} wavelengths" if data.panel.is_line else data.panel
            raise BRCLError(
                f"The any-array encoder takes {CONTRACT}, but {data.name} has {array}. Pretrain "
                "an encoder for this array, without model.any_array."
            )

    def check_shape(self, shape: Shape) -> None:
        """Refuse an array outside the contract."""
        if not MIN_TX <= shape.num_tx <= MAX_TX:
            raise BRCLError(
                f"The any-array encoder takes {CONTRACT}, but the CSI has {shape}. Check which "
                "axis the layout calls tx, or pretrain an encoder for this shape."
            )

    def from_parts(self, parts: Tensor) -> tuple[Tensor, Tensor]:
        """The spectra ``(N, 12, angles)``, and a summary ``(N, 10)`` of peaks and the shape."""
        shape = Shape(*parts.shape[1:4])
        self.check_shape(shape)
        with full_precision(parts.device):
            cells = 2 * shape.num_subcarriers * shape.num_rx * NUM_ANGLES
            spectra = torch.cat([_spectra(some) for some in in_pieces(parts, cells)])
            if spectra.shape[2] < NUM_ANGLES:
                spectra = _refined(spectra)
            peak = spectra.amax(2, keepdim=True).clamp_min(1e-3)
            floor = spectra.amin(2, keepdim=True)
            height = (spectra - floor) / (peak - floor + 0.01 * peak)
            sharp = torch.exp((height - 1) * _SHARPEST)
            ones = torch.ones_like(peak[:, :1, 0])
            summary = [
                peak[..., 0].log() / 3,
                floor[:, 0] / peak[:, 0],
                floor[:, 3] / peak[:, 3],
                ones * (math.log(shape.num_tx / 24) / 2),
                ones * (math.log(shape.num_subcarriers * shape.num_rx / 16) / 3),
            ]
            return torch.cat([height, sharp], 1), torch.cat(summary, 1)


class AngleNetwork(nn.Module):
    """A residual CNN over angle. The summary decides how far each spectrum is trusted."""

    input_transform = AngularSpectra
    num_angles = NUM_ANGLES

    def __init__(self, shape: Shape, dim: int, width: int = 24) -> None:
        super().__init__()
        if dim % NUM_ANGLES:
            raise BRCLError(
                f"The any-array model needs a model.dim that {NUM_ANGLES} divides; got {dim}."
            )
        self.trust = nn.Sequential(
            nn.Linear(_SUMMARY, 64), nn.ReLU(), nn.Linear(64, 2 * _SPECTRA + width)
        )
        self.stem = nn.Linear(2 * _SPECTRA, width)
        self.blocks = nn.ModuleList(
            nn.Sequential(
                nn.ReLU(),
                CircularConvolution(width, dilation),
                nn.ReLU(inplace=True),
                nn.Linear(width, width),
            )
            for dilation in (1, 3, 9)
        )
        self.output = nn.Linear(width, dim // NUM_ANGLES, bias=False)

    def forward(self, spectra: Tensor, summary: Tensor) -> Tensor:
        dtype = self.stem.weight.dtype
        trust = self.trust(summary.to(dtype))[:, None]
        gate, shift = trust[..., : 2 * _SPECTRA], trust[..., 2 * _SPECTRA :]
        x = self.stem(spectra.to(dtype).transpose(1, 2) * (2 * gate.sigmoid())) + shift
        x = x[:, None]  # a grid of one row
        for block in self.blocks:
            x = x + block(x)
        u = self.output(x[:, 0])
        return (u - u.mean(1, keepdim=True)).flatten(1)
