"""The LMMSE filter of a power spectrum over delay and angle: from pilots to the whole channel.

The channel of each rx antenna and polarisation is taken as Gaussian, with the covariance
``C = sum_dg p[d, g] a_dg a_dg^H``. Here ``a_dg`` is the response of a path with delay d and
direction g, whose entries have magnitude 1. With S selecting the pilots, the estimate is
``C S^H (S C S^H + noise I)^-1 y``.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from brcl._core.csi import Shape, unit_norm
from brcl._core.errors import BRCLError
from brcl._core.panel import Panel
from brcl.beamforming import dft_codebook

_DELAY_OVERSAMPLING = 4
_LEAST_NOISE = 1e-4  # keeps float32 systems solvable, and stands for what lies off the grid
_KEPT_POWER, _MOST_DELAYS, _MOST_UNKNOWNS = 0.999, 128, 4096
_LATER, _LENT = 12, 0.05
_MOST_ENTRIES = 2**21  # of the matrices of one batch


@dataclass(frozen=True)
class Sounding:
    """Which entries of a channel are measured, and how well.

    Attributes:
        shape, panel: of the whole channel.
        subcarriers, antennas: the indices of the pilots.
        snr: the mean power of a measured entry over that of its noise, not in dB.
    """

    shape: Shape
    panel: Panel
    subcarriers: list[int]
    antennas: list[int]
    snr: float

    @property
    def noise(self) -> float:
        """The variance of the noise, for pilots that are scaled to a mean power of 1."""
        return max(1 / (1 + self.snr), _LEAST_NOISE)

    def elements(self, polarisation: int) -> list[int]:
        """The measured elements of one polarisation."""
        count = self.panel.num_beams
        return [antenna % count for antenna in self.antennas if antenna // count == polarisation]


def require_solvable(unknowns: int, sounding: Sounding) -> None:
    """Refuse a linear system that is too large."""
    if unknowns > _MOST_UNKNOWNS:
        raise BRCLError(
            f"{sounding.shape} has too many pilots for an LMMSE filter. Use fewer, as in "
            "observe=pilots observe.antennas=16, or a part of the band, with data.select."
        )


def angle_grid(panel: Panel) -> tuple[int, int]:
    """The directions of a spectrum, as rows and columns."""
    if panel.rows == 1:
        return 1, 4 * panel.columns
    return 2 * panel.rows, 2 * panel.columns


def _responses(count: int, grid: int) -> Tensor:
    """``(count, grid)``: ``exp(-2j pi k g / grid)``."""
    return math.sqrt(count) * dft_codebook(count, grid // count)


def _profile(responses: Tensor, vectors: Tensor) -> Tensor:
    """The power on each column of ``responses`` that makes the rows of ``vectors`` most likely.

    A plain DFT would smear each path over its side lobes.
    """
    a, covariance = (x.to("cpu", torch.complex128) for x in (responses, vectors.T @ vectors.conj()))
    covariance = covariance / covariance.diagonal().mean()
    power = torch.full([a.shape[1]], 1 / a.shape[1], dtype=torch.float64)
    for _ in range(50):
        whitened = torch.linalg.solve((a * power) @ a.mH + 1e-3 * torch.eye(len(a)), a)
        found = (whitened.conj() * (covariance @ whitened)).sum(0).real
        power = power * (found / (a.conj() * whitened).sum(0).real).clamp_min(0).sqrt()
    return (power / power.sum()).to(vectors.real)


class SpectrumFilter(nn.Module):
    """Maps pilots of unit power and a spectrum ``(N, delays, directions)`` to the whole CSI.

    Args:
        sounding: the pilots.
        csi: some clean training samples. They choose the delays, and give the mean spectrum.

    Attributes:
        prior: ``(delays, directions)``, the mean spectrum. With the noise, it sums to 1.
        batch_size: how many samples to filter at once.
    """

    prior: Tensor
    tones: Tensor  # (subcarriers, delays)
    steering: Tensor  # (elements, directions)
    basis: Tensor  # (pilot subcarriers, rank)

    def __init__(self, sounding: Sounding, csi: Tensor) -> None:
        super().__init__()
        self.sounding, panel, unit = sounding, sounding.panel, unit_norm(csi, 1)[0]
        count, (rows, columns) = sounding.shape.num_subcarriers, angle_grid(panel)
        tones = _responses(count, _DELAY_OVERSAMPLING * count if count > 1 else 1).to(csi.device)
        steering = torch.kron(_responses(panel.rows, rows), _responses(panel.columns, columns))
        steering = steering.conj().to(csi.device)
        by_delay = _profile(tones, unit.movedim(1, 3).flatten(0, 2))
        # Paths of another city may come later, so each delay lends some power to the next ones.
        later = [by_delay.roll(step) for step in range(1, _LATER + 1)]
        by_delay = (1 - _LENT) * by_delay + _LENT * torch.stack(later).mean(0)
        by_angle = _profile(steering, unit.reshape(-1, panel.num_beams))
        power, order = by_delay.sort(descending=True)
        delays = order[: min(int((power.cumsum(0) < _KEPT_POWER).sum()) + 1, _MOST_DELAYS)]
        by_angle = by_angle + 0.1 / len(by_angle)  # no direction is ruled out
        mean = by_delay[delays, None] * by_angle
        self.register_buffer("prior", mean / mean.sum() * (1 - sounding.noise))
        self.register_buffer("tones", tones[:, delays])
        self.register_buffer("steering", steering.resolve_conj())
        # Few delays span few dimensions of many pilots. The others hold only noise.
        basis, values, _ = torch.linalg.svd(self.tones[sounding.subcarriers], full_matrices=False)
        self.register_buffer("basis", basis[:, values > 1e-3 * values[0]])
        measured = min(panel.num_beams, len(sounding.antennas))
        unknowns, pairs = self.basis.shape[1] * measured, len(delays) * measured * panel.num_beams
        self.batch_size = max(1, _MOST_ENTRIES // max(unknowns**2, pairs, 8 * mean.numel()))
        require_solvable(unknowns, sounding)

    def _by_delay(self, spectrum: Tensor, elements: list[int]) -> Tensor:
        """The covariance of ``elements`` with all others, ``(N, delays, measured, elements)``.

        It depends only on the step between two elements, and is the spectrum's inverse DFT there.
        """
        panel, (rows, columns) = self.sounding.panel, angle_grid(self.sounding.panel)
        by_step = torch.fft.ifft2(spectrum.unflatten(2, (rows, columns)), norm="forward")
        every = torch.arange(panel.num_beams, device=spectrum.device)
        row, column = every // panel.columns, every % panel.columns
        down = (row - row[elements, None]) % rows
        across = (column - column[elements, None]) % columns
        step = down * columns + across
        chosen = by_step.flatten(0, 1).flatten(1).index_select(1, step.flatten())
        return chosen.view(*spectrum.shape[:2], *step.shape)

    def systems(self, observed: Tensor, spectrum: Tensor) -> list["_System"]:
        """The system of each polarisation. Two with the same pilots count as more rx antennas."""
        sounding = self.sounding
        tones = self.basis.mH @ self.tones[sounding.subcarriers]
        pilots = torch.einsum("fk,nfrt->nrkt", self.basis.conj(), observed)
        parts = pilots.chunk(sounding.panel.polarisations, 3)
        if sounding.elements(0) == sounding.elements(1):
            parts = (torch.cat(parts, 1),)
        systems = []
        for i, y in enumerate(parts):
            elements = sounding.elements(i)
            by_delay = self._by_delay(spectrum, elements)
            root = _root(tones, by_delay.detach()[..., elements].mT, sounding.noise)
            steering = self.steering[elements]
            systems.append(_System(tones, steering, elements, y[..., elements], by_delay, root))
        return systems

    def forward(self, observed: Tensor, spectrum: Tensor) -> Tensor:
        estimates: list[Tensor] = []
        for system in self.systems(observed, spectrum):
            paths = system.delayed(system.solve(system.y)) @ system.by_delay
            if paths.requires_grad:
                paths.register_hook(system.whole_gradient)
            estimate = (self.tones @ paths.flatten(2)).unflatten(2, paths.shape[2:])
            estimates += estimate.split(observed.shape[2], 2)
        return torch.cat(estimates, 3)


def _pairs(responses: Tensor) -> Tensor:
    """``(entries * entries, columns)``: the outer product of each column with itself."""
    return (responses[:, None] * responses.conj()).flatten(0, 1)


def _root(tones: Tensor, by_delay: Tensor, noise: float) -> Tensor:
    """The Cholesky factor of the pilots' covariance, from that of their elements at each delay."""
    count, k, e = len(by_delay), len(tones), by_delay.shape[2]
    covariance = _pairs(tones) @ by_delay.flatten(2)
    covariance = covariance.view(count, k, k, e, e).transpose(2, 3).reshape(count, k * e, k * e)
    covariance.diagonal(dim1=1, dim2=2).add_(noise)
    return torch.linalg.cholesky_ex(covariance)[0]


@dataclass(frozen=True)
class _System:
    """The pilots ``y`` ``(N, rx, rank, elements)`` of one polarisation, and their covariance."""

    tones: Tensor
    steering: Tensor
    elements: list[int]
    y: Tensor
    by_delay: Tensor
    root: Tensor

    def solve(self, right: Tensor) -> Tensor:
        """The inverse of the covariance, times something of the shape of ``y``."""
        return torch.cholesky_solve(right.flatten(2).mT, self.root).mT.reshape(right.shape)

    def delayed(self, x: Tensor) -> Tensor:
        """``x``, of the shape of ``y``, matched to each delay: ``(N, delays, rx, elements)``."""
        return torch.einsum("kd,nrke->ndre", self.tones.conj(), x).contiguous()

    def whole_gradient(self, of_paths: Tensor) -> Tensor:
        """The gradient of the paths, corrected for the solution's own dependence on the spectrum.

        A change of the paths changes the pilots that they explain, and the filter takes that back.
        """
        at_pilots = torch.einsum("kd,ndre->nrke", self.tones, of_paths @ self.by_delay.mH)
        elements = torch.tensor(self.elements, device=of_paths.device)
        return of_paths.index_add(3, elements, -self.delayed(self.solve(at_pilots)))

    def found(self) -> Tensor:
        """``|a_dg^H solve(y)|^2`` for each delay and direction, as a mean over the rx antennas."""
        cells = self.delayed(self.solve(self.y)) @ self.steering.conj()
        return (cells.real.square() + cells.imag.square()).mean(2)

    def expected(self) -> Tensor:
        """``a_dg^H (covariance)^-1 a_dg``: what :meth:`found` is on average."""
        count, k, e = len(self.root), len(self.tones), len(self.steering)
        inverse = torch.cholesky_inverse(self.root).reshape(count, k, e, k, e).transpose(2, 3)
        by_delay = _pairs(self.tones).mH @ inverse.reshape(count, k * k, e * e)
        return (by_delay @ _pairs(self.steering).conj()).real
