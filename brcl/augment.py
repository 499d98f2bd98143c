"""Random views of CSI: noise, masking and receive-side rotations."""

import math
from functools import cached_property
from typing import Annotated, Any, Literal

import torch
from pydantic import Field
from torch import Tensor, nn

from brcl._core.csi import as_real, check_csi, split_power
from brcl._core.errors import BRCLError
from brcl._core.precision import in_full_precision
from brcl._core.seeding import seeded
from brcl._core.settings import Share, settings
from brcl.parts import PartList, Slot

Decibels = Annotated[float, Field(ge=-100, le=200)]
EXTRA_STEPS = Slot("augment.extra")


def _uniform(csi: Tensor, generator: torch.Generator, *shape: int) -> Tensor:
    return torch.rand(len(csi), *shape, generator=generator, device=csi.device)


def add_noise(
    csi: Tensor, snr_db: tuple[float, float], generator: torch.Generator, copies: int = 1
) -> Tensor:
    """Add complex Gaussian noise, at an SNR drawn for each sample from the range ``snr_db``.

    The result holds ``copies`` of the batch one after another, each with its own SNRs and noise.
    """
    low, high = snr_db
    log_snr = (low + (high - low) * _uniform(csi, generator, copies).T) * (math.log(10) / 10)
    parts = as_real(csi)
    log_variance = split_power(csi, 1)[2] - math.log(math.prod(parts.shape[1:])) - log_snr
    noise = torch.randn(
        copies, *parts.shape, generator=generator, dtype=parts.dtype, device=csi.device
    )
    std = (log_variance / 2).exp()[..., None, None, None, None]
    return torch.view_as_complex(noise.mul_(std).add_(parts).flatten(0, 1))


def random_mask(
    csi: Tensor, subcarrier_share: float, antenna_share: float, generator: torch.Generator
) -> Tensor:
    """Ones with random subcarriers and tx antennas zeroed, ``(N, subcarriers, 1, tx)``.

    Each is dropped with the given probability, but one of each always stays.
    """

    def keep(count: int, share: float) -> Tensor:
        draw = _uniform(csi, generator, count)
        return draw >= draw.amax(1, keepdim=True).clamp_max(share)

    subcarriers = keep(csi.shape[1], subcarrier_share)
    kept = subcarriers[:, :, None, None] & keep(csi.shape[3], antenna_share)[:, None, None, :]
    return kept.to(csi.real.dtype)


def _haar_unitaries(draw: Tensor) -> Tensor:
    """Gram-Schmidt on the rows of each matrix. On a GPU, QR would loop over the batch."""
    basis = draw[:, :0]
    for row in draw.split(1, dim=1):
        for _ in range(2):  # the second pass removes what rounding left
            row = row - row @ basis.mH @ basis
        basis = torch.cat([basis, row / torch.linalg.vector_norm(row, dim=2, keepdim=True)], 1)
    return basis


@in_full_precision
def rotate_rx(csi: Tensor, generator: torch.Generator) -> Tensor:
    """Mix each sample's rx antennas by a Haar-random unitary. ``H^H H`` does not change."""
    n, _, num_rx, _ = csi.shape
    draw = torch.randn(n, num_rx, num_rx, generator=generator, dtype=csi.dtype, device=csi.device)
    return _haar_unitaries(draw.mT).mT[:, None] @ csi


def turn_phase(csi: Tensor, generator: torch.Generator) -> Tensor:
    """Multiply each sample by a uniform random phase, as a receiver's oscillator does."""
    phase = 2 * math.pi * _uniform(csi, generator, 1, 1, 1)
    return csi * torch.complex(phase.cos(), phase.sin())


def shift_timing(csi: Tensor, share: float, generator: torch.Generator) -> Tensor:
    """Delay a ``share`` of the samples by a uniform part of the symbol. ``H^H H`` stays."""
    chosen, turns = _uniform(csi, generator, 2).T
    step = -2 * math.pi * turns * (chosen < share)
    phase = step[:, None] * torch.arange(csi.shape[1], device=csi.device)
    return csi * torch.complex(phase.cos(), phase.sin())[:, :, None, None]


@settings
class Augment:
    """How a view, which is a disturbed copy, is drawn from a sample (section III-A).

    Attributes:
        snr_db: range of the per-sample SNR of the added noise; None adds none.
        subcarrier_mask: probability that a subcarrier is zeroed.
        antenna_mask: probability that a tx antenna is zeroed.
        rx_unitary: mix the rx antennas by a random unitary, drawn for each view.
        orientation: for path data, turn both arrays about the vertical by random angles. That
            makes a new sample, so the training loop does it once, before targets and views.
        snr_of: what ``snr_db`` sets against the noise of one entry: the mean power of an
            ``entry``, or the power of the whole ``sample``, which makes large samples noisier.
        timing_shift: probability that a view gets a random timing offset.
        random_system: for path data and the any-array model, draw the numbers of antennas and
            subcarriers anew at each step.
        extra: your own further steps, such as ``[mine.PhaseNoise]``. Each is called with
            ``(csi, generator)`` after the built-in ones, and returns CSI of that shape.
        random_phase: turn each view by a random phase, the same for all of its entries.
    """

    snr_db: tuple[Decibels, Decibels] | None = (5.0, 30.0)
    subcarrier_mask: Share = 0.2
    antenna_mask: Share = 0.1
    rx_unitary: bool = False
    orientation: bool = False
    snr_of: Literal["entry", "sample"] = "entry"
    timing_shift: Annotated[float, Field(ge=0, le=1)] = 0.0
    random_system: bool = False
    extra: PartList = ()
    random_phase: bool = False

    def __post_init__(self) -> None:
        if self.snr_db and self.snr_db[0] > self.snr_db[1]:
            raise BRCLError(f"augment.snr_db must be [lowest, highest]; got {list(self.snr_db)}.")

    @cached_property
    def extra_steps(self) -> list[Any]:
        """The steps that ``extra`` names, built."""
        with seeded("augment.extra"):
            return [EXTRA_STEPS.resolve(step).build() for step in self.extra]

    def __call__(self, csi: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """One random view of each sample, in the shape of ``csi``.

        Args:
            csi: complex ``(N, subcarriers, rx, tx)`` in any unit, or one sample without the ``N``,
                as the transform of a ``Dataset`` gets it.
            generator: for every random draw, on the device of ``csi``. None is the CPU's own.
        """
        return self.views(csi, generator or torch.default_generator, 1).reshape(csi.shape)

    def views(self, csi: Tensor, generator: torch.Generator, count: int) -> Tensor:
        """``count`` independent views of the batch, one after another on the first axis.

        Args:
            csi: complex ``(N, subcarriers, rx, tx)``, in any unit. One sample may lack the ``N``.
            generator: for every random draw, on the device of ``csi``.
            count: views of each sample.

        Returns:
            ``(count * N, subcarriers, rx, tx)``.
        """
        if isinstance(csi, Tensor) and csi.ndim == 3 and csi.is_complex():
            csi = csi[None]
        check_csi(csi)
        if self.snr_db:
            gain_db = 10 * math.log10(math.prod(csi.shape[1:])) if self.snr_of == "sample" else 0
            low, high = self.snr_db
            view = add_noise(csi, (low - gain_db, high - gain_db), generator, count)
        else:
            view = csi.repeat(count, 1, 1, 1)
        if self.rx_unitary:  # white noise is as white after the rotation
            view = rotate_rx(view, generator)
        if self.random_phase:
            view = turn_phase(view, generator)
        if self.timing_shift:
            view = shift_timing(view, self.timing_shift, generator)
        mask = random_mask(view, self.subcarrier_mask, self.antenna_mask, generator)
        # One factor for each real and imaginary part keeps the product on contiguous memory.
        as_real(view).mul_(torch.stack([mask, mask], -1))
        for step in self.extra_steps if self.extra else ():
            view = _extra_step(step, view, generator)
        return view


@in_full_precision
def _extra_step(step: Any, csi: Tensor, generator: torch.Generator) -> Tensor:
    if isinstance(step, nn.Module):
        step.to(csi.device)
    view = step(csi, generator)
    if not isinstance(view, Tensor) or view.shape != csi.shape or not view.is_complex():
        found = f"{view.dtype} {tuple(view.shape)}" if isinstance(view, Tensor) else view
        raise BRCLError(
            f"Each step of augment.extra must return complex CSI {tuple(csi.shape)}, but "
            f"{getattr(step, '__name__', type(step).__name__)} returned {found}. To give the "
            "encoder another shape, use observe."
        )
    return view.to(csi.dtype)
