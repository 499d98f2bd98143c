"""``model=spectrum``: power by delay and angle, and a small CNN that slides over the angles."""

import math
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from brcl._core.csi import Shape
from brcl._core.errors import BRCLError, warn
from brcl._core.panel import Panel
from brcl._core.precision import full_precision
from brcl.data import CSIData
from brcl.models.by_angle import CircularConvolution, in_pieces
from brcl.models.fourier import dft, power_of
from brcl.models.transform import FrontEnd, at_unit_power

_DELAY_BINS = 6


def _angles(elements: int) -> int:
    """Angles along a side of the panel: a power of 2, and at least two for each element."""
    return 2 ** math.ceil(math.log2(2 * elements)) if elements > 1 else 1


def _output_grid(rows: int, columns: int, dim: int) -> tuple[int, int, int]:
    """The finest halving of a grid of angles that ``dim`` fills with 2 channels or more."""
    while rows * columns > 1 and (dim % (rows * columns) or dim < 2 * rows * columns):
        rows, columns = (rows // 2, columns) if rows >= columns else (rows, columns // 2)
    return rows, columns, dim // (rows * columns)


def _in_windows(x: Tensor, rows: int, columns: int) -> Tensor:
    """``(N, R, C, width)`` on a coarser grid, each cell with the channels of those around it."""
    if rows == columns == 1:
        return x
    x = x.roll((rows // 2, columns // 2), (1, 2))
    return x.unflatten(2, (-1, columns)).unflatten(1, (-1, rows)).transpose(2, 3).flatten(3)


def _convolutions(rows: int, columns: int, width: int) -> list[nn.Module]:
    """Four convolutions. On a panel, every other one runs along the rows' angles."""
    if rows == 1:
        return [CircularConvolution(width, min(gap, columns)) for gap in (1, 2, 4, 1)]
    return [
        CircularConvolution(width, 1),
        CircularConvolution(width, 1, dim=1),
        CircularConvolution(width, min(2, columns)),
        CircularConvolution(width, 1, dim=1),
    ]


def _two_layers(inputs: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, 64), nn.ReLU(), nn.Linear(64, outputs))


class DelayAngleSpectra(FrontEnd):
    """The root of the power by angle, ``(N, spectra, rows, columns)``, and the gain.

    Power is summed over the rx antennas and the polarisations, so neither a common phase nor a
    unitary mixing of the rx antennas changes it. The spectra are the sum over all delay bins, the
    strongest bin at each angle, and each of the first six bins. In the antenna domain no DFT is
    taken over tx, which suits an input that is in beams already, such as a sweep's report.
    """

    def check_source(self, data: CSIData) -> None:
        super().check_source(data)
        if not self.beam_domain and data[:8].imag.any():
            warn(
                f"With model.domain=antenna, spectrum reads only the power of each tx antenna of "
                f"{data.name}, which holds no direction. Set model.domain=beam."
            )

    def from_parts(self, parts: Tensor) -> tuple[Tensor, Tensor]:
        self.check_shape(Shape(*parts.shape[1:4]))
        with full_precision(parts.device):
            pieces = [self._spectra(some) for some in in_pieces(parts, 8 * math.prod(self.shape))]
            spectra, log_power = (torch.cat(each) for each in zip(*pieces, strict=True))
            return spectra.clamp_min(1e-12).sqrt().to(self.gain_mean.dtype), self.gain(log_power)

    def _spectra(self, parts: Tensor) -> tuple[Tensor, Tensor]:
        x, log_power = at_unit_power(parts)
        x = dft(x, 1, inverse=True).unflatten(3, self.panel.shape)
        for dim, elements in ((5, self.panel.columns), (4, self.panel.rows)):
            angles = _angles(elements)
            if self.beam_domain:
                x = dft(x, dim, angles)
            else:
                nearest = (torch.arange(angles, device=x.device) * elements + angles // 2) // angles
                x = x.index_select(dim, nearest % elements)
        power = power_of(x).mean((2, 3)) / self.shape.num_subcarriers  # (N, delay, rows, columns)
        spectra = [power.sum(1, keepdim=True), power.amax(1, keepdim=True), power[:, :_DELAY_BINS]]
        return torch.cat(spectra, 1), log_power


class SpectrumNetwork(nn.Module):
    """A residual CNN over the angles of a line or a panel, which treats every angle alike.

    Each spectrum enters over its own peak, both plain and sharpened. What that division removes
    joins the gain in a summary of the whole sample, which shifts all angles alike.

    Args:
        shape: ``(subcarriers, rx, tx)`` of one sample.
        dim: length of the representation.
        panel: the transmit array.
        width: channels of the convolutions.

    Attributes:
        angle_grid: ``(rows, columns, channels)``, into which the output unflattens.
        num_angles: the columns of that grid on a line, and None on a panel.
    """

    input_transform = DelayAngleSpectra
    needs_projection = True  # without one, it learns less of users and of line of sight
    # What pretrain uses for the keys under train that the user leaves open.
    train_keys: ClassVar[dict[str, Any]] = {"steps": 150, "batch_size": 128, "learning_rate": 0.005}

    def __init__(self, shape: Shape, dim: int, panel: Panel, width: int = 32) -> None:
        super().__init__()
        if width < 1:
            raise BRCLError(f"The width of spectrum must be 1 or more; got {width}.")
        rows, columns = _angles(panel.rows), _angles(panel.columns)
        self.angle_grid = _output_grid(rows, columns, dim)
        output_rows, output_columns, channels = self.angle_grid
        self.num_angles = output_columns if panel.is_line else None
        self.window = rows // output_rows, columns // output_columns  # the angles of one output

        spectra = 2 + min(_DELAY_BINS, shape.num_subcarriers)
        summary = 2 * spectra + 1
        self.stem = nn.Linear(2 * spectra, width)
        self.first_shift = _two_layers(summary, width)
        self.blocks = nn.ModuleList(_convolutions(rows, columns, width))
        self.output = nn.Linear(math.prod(self.window) * width, channels, bias=False)
        self.last_shift = _two_layers(width + summary, channels)

    def forward(self, spectra: Tensor, gain: Tensor) -> Tensor:
        peak, level = spectra.amax((2, 3)), spectra.square().mean((2, 3)).sqrt()
        # The constants keep an empty delay bin small, and bring the logarithms near 0.
        summary = torch.cat([(peak + 0.01).log() / 2, (level + 0.003).log() / 2 + 1, gain], 1)
        height = (spectra / (peak + 0.01 * peak[:, :1])[:, :, None, None]).square()
        x = torch.cat([height, height.square().square()], 1).permute(0, 2, 3, 1)
        x = self.stem(x) + self.first_shift(summary)[:, None, None]  # (N, rows, columns, width)
        for block in self.blocks:
            x = x + block(x.relu())
        u = self.output(_in_windows(x, *self.window))
        shift = self.last_shift(torch.cat([x.relu().mean((1, 2)), summary], 1))
        return (u - u.mean((1, 2), keepdim=True) + shift[:, None, None]).flatten(1)
