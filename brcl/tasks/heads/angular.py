"""Heads for representations that are ordered by angle. They treat every angle alike.

An encoder declares that order with an attribute ``num_angles``. Its output then unflattens to
``(N, num_angles, channels)``, and angle a lies where ``torch.fft.fft(csi, num_angles)`` has bin a.
"""

from numbers import Integral

import torch
from torch import Tensor, nn

from brcl._core.errors import BRCLError
from brcl.beamforming import dft_codebook, gain_ratios
from brcl.data.base import CSIData

_TAPS = 5


def is_by_angle(encoder: nn.Module) -> bool:
    """Whether its output is ordered by the angles of a line or of a panel."""
    return any(getattr(encoder, name, None) for name in ("num_angles", "angle_grid"))


def declared_angles(encoder: nn.Module, key: str) -> tuple[int, int]:
    """The rows and columns of its angles, or an error that says why the head ``key`` needs them."""
    angles = getattr(encoder, "num_angles", None)
    if angles is None and (grid := getattr(encoder, "angle_grid", None)):
        return grid[:2]
    if angles is None:
        raise BRCLError(
            f"{key}=angular applies one filter at every angle, but the outputs of this encoder "
            f"are not ordered by angle. Leave {key} out, or take an any-array encoder such as "
            "bundled/any_array. If your own module's outputs are so ordered, give it the "
            "attribute num_angles."
        )
    if not isinstance(angles, Integral) or angles < 2:
        raise BRCLError(f"An encoder's num_angles must be an integer from 2 up; got {angles!r}.")
    return 1, int(angles)


def require_line(data: CSIData, key: str) -> None:
    """Refuse a panel, whose beams lie on no one circle of angles."""
    if not data.panel.is_line:
        raise BRCLError(
            f"{key}=angular needs the beams of a linear array, but {data.name} has "
            f"{data.panel}. Leave {key} out."
        )


def _reading(angles: int, beams: int, shift: int = 0) -> Tensor:
    """``(angles, beams)``: cubic interpolation around the circle, ``shift`` angles past a beam."""
    at = torch.arange(beams).double() * angles / beams + shift
    nodes = at.floor() + torch.arange(-1, 3)[:, None]
    d = (nodes - at).abs()
    weights = torch.where(d < 1, (1.5 * d - 2.5) * d * d + 1, ((2.5 - 0.5 * d) * d - 4) * d + 2)
    return weights.new_zeros(angles, beams).scatter_add_(0, nodes.long() % angles, weights).float()


class AngularFilter(nn.Module):
    """One circular filter of five taps, read at each beam's angle: ``(..., dim)`` to beams."""

    reading: Tensor

    def __init__(self, dim: int, angles: int, beams: int) -> None:
        super().__init__()
        shifts = range(-(_TAPS // 2), _TAPS // 2 + 1)
        self.register_buffer("reading", torch.stack([_reading(angles, beams, s) for s in shifts]))
        self.weight = nn.Parameter(torch.zeros(_TAPS, dim // angles))

    def forward(self, u: Tensor) -> Tensor:
        return u @ torch.einsum("tab,tc->acb", self.reading, self.weight).flatten(0, 1)


class SpectrumByAngle(nn.Module):
    """A small circular CNN from ``(N, dim)`` to ``(N, delays, directions)``. It starts at 0.

    Args:
        dim: length of a representation.
        grid: the rows and columns of its angles.
        directions: those of the spectrum, between which its output is interpolated.
        delays: outputs at each angle.
    """

    rows: Tensor
    columns: Tensor

    def __init__(
        self, dim: int, grid: tuple[int, int], directions: tuple[int, int], delays: int
    ) -> None:
        super().__init__()
        self.grid, width = grid, 32
        self.register_buffer("rows", _reading(grid[0], directions[0]))
        self.register_buffer("columns", _reading(grid[1], directions[1]))
        taps = [
            min(count - 1 + count % 2, most) for count, most in zip(grid, (3, _TAPS), strict=True)
        ]
        channels = dim // (grid[0] * grid[1])
        self.taps = nn.Conv2d(channels, width, taps, padding="same", padding_mode="circular")  # type: ignore[arg-type]
        self.output = nn.Linear(width, delays, bias=False)
        self.bias = nn.Parameter(torch.zeros(delays, 1))
        nn.init.zeros_(self.output.weight)

    def forward(self, u: Tensor) -> Tensor:
        x = self.taps(u.unflatten(1, (*self.grid, -1)).movedim(3, 1))
        x = (self.rows.T @ x @ self.columns).flatten(2).mT  # (N, directions, width)
        return self.output(nn.functional.gelu(x)).mT + self.bias


class _Block(nn.Module):
    """A residual convolution of ``(N, angles, width)`` around the circle, with three taps."""

    def __init__(self, width: int, dilation: int) -> None:
        super().__init__()
        self.taps, self.dilation = nn.Linear(3 * width, width), dilation

    def forward(self, x: Tensor) -> Tensor:
        y = x.relu()
        return x + self.taps(torch.cat([y.roll(self.dilation, 1), y, y.roll(-self.dilation, 1)], 2))


class AngularSequenceHead(nn.Module):
    """A circular CNN from ``(examples, history, dim)`` to ``(examples, horizons, beams)``.

    It reads the last snapshot, and how each earlier one differs from it.
    """

    reading: Tensor

    def __init__(
        self, dim: int, angles: int, history: int, horizons: int, beams: int, width: int = 32
    ) -> None:
        super().__init__()
        self.register_buffer("reading", _reading(angles, beams))
        dilations = [max(1, round(angles * step / 128)) for step in (1, 2, 4, 8, 16, 1)]
        self.layers = nn.Sequential(
            nn.Linear(history * dim // angles, width),
            *(_Block(width, dilation) for dilation in dilations),
            nn.ReLU(),
            nn.Linear(width, horizons, bias=False),
        )

    def forward(self, u: Tensor) -> Tensor:
        u = u.unflatten(2, (len(self.reading), -1))
        x = torch.cat([u[:, -1:], u[:, -1:] - u[:, :-1]], 1).transpose(1, 2).flatten(2)
        return self.layers(x).mT @ self.reading


class BeamSpectrum(nn.Module):
    """The control ``beam_powers`` under an angular head: four angles for each antenna."""

    codebook: Tensor

    def __init__(self, num_tx: int) -> None:
        super().__init__()
        self.num_angles = 4 * num_tx
        self.register_buffer("codebook", dft_codebook(num_tx, 4))

    def forward(self, csi: Tensor) -> Tensor:
        return gain_ratios(csi, self.codebook)
