"""What the networks over angle share: ``spectrum`` and ``any_array``."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

_CPU_CELLS, _DEVICE_CELLS = 2**20, 2**26


def in_pieces(parts: Tensor, cells: int) -> Sequence[Tensor]:
    """A batch in pieces whose spectra, of ``cells`` for each sample, stay in a CPU's cache."""
    if torch.compiler.is_compiling():
        return [parts]
    most = _CPU_CELLS if parts.is_cpu else _DEVICE_CELLS
    return parts.split(max(1, most // cells))


def _wrapped(x: Tensor, dim: int, reach: int) -> Tensor:
    """``x`` with ``reach`` entries of the other end of ``dim`` on each side."""
    return torch.cat([x.narrow(dim, -reach, reach), x, x.narrow(dim, 0, reach)], dim)


class CircularConvolution(nn.Module):
    """A convolution of ``(N, rows, columns, width)`` that wraps around, as DFT angles do.

    It has three taps, ``dilation`` apart, along the columns (``dim`` 2) or the rows (``dim`` 1).
    """

    def __init__(self, width: int, dilation: int, dim: int = 2) -> None:
        super().__init__()
        taps, spacing = ((1, 3), (1, dilation)) if dim == 2 else ((3, 1), (dilation, 1))
        self.taps = nn.Conv2d(width, width, taps, dilation=spacing)
        self.dilation, self.dim = dilation, dim

    def forward(self, x: Tensor) -> Tensor:
        ring = _wrapped(x, self.dim, self.dilation)
        return self.taps(ring.permute(0, 3, 1, 2)).permute(0, 2, 3, 1)
