"""The CSI tensor convention: complex, ``(samples, subcarriers, rx, tx)``, in any unit."""

from typing import NamedTuple

import torch
from torch import Tensor

from brcl._core.errors import BRCLError


class Shape(NamedTuple):
    """The shape of one CSI sample."""

    num_subcarriers: int
    num_rx: int
    num_tx: int

    def __str__(self) -> str:
        return f"(subcarriers, rx, tx) = {tuple(self)}"


def check_csi(csi: Tensor) -> None:
    """Refuse anything but a complex tensor with the four CSI axes."""
    if not isinstance(csi, Tensor):
        raise BRCLError(f"CSI must be a torch tensor, not {type(csi).__name__}.")
    if csi.ndim != 4 or not csi.is_complex() or 0 in csi.shape[1:]:
        raise BRCLError(
            "CSI must be complex with the axes (samples, subcarriers, rx, tx); got "
            f"{csi.dtype} of shape {tuple(csi.shape)}. Keep absent axes at length 1."
        )


def as_real(csi: Tensor) -> Tensor:
    """A view with real and imaginary parts on a last axis, in float32 or better."""
    parts = torch.view_as_real(csi.resolve_conj())
    return parts.float() if parts.dtype == torch.float16 else parts


def split_power(csi: Tensor, start_dim: int) -> tuple[Tensor, Tensor, Tensor]:
    """:func:`unit_norm` less its last pass, for callers that rescale anyway or need only the power.

    Entries are divided by their peak before they are squared, since the square of a weak
    channel in a small unit underflows float32.

    Returns:
        ``csi`` over its peak; the factor that brings that to unit norm; and the log power. The
        last two have the shape ``csi.shape[:start_dim]``.
    """
    bounded, factor, log_power = split_parts(as_real(csi), start_dim)
    return torch.view_as_complex(bounded), factor, log_power


def split_parts(parts: Tensor, start_dim: int) -> tuple[Tensor, Tensor, Tensor]:
    """:func:`split_power` with real and imaginary parts on a last axis, as exported models need."""
    flat = parts.flatten(start_dim)
    values = flat.detach()
    if values.is_cpu:  # where two passes are faster than one norm
        peak = torch.maximum(values.amax(-1), -values.amin(-1))
    else:
        peak = torch.linalg.vector_norm(values, torch.inf, dim=-1)
    flat = flat / peak.masked_fill(peak == 0, 1)[..., None]
    norm = torch.linalg.vector_norm(flat, dim=-1)  # 0, or 1 and more
    return (
        flat.reshape(parts.shape),
        norm.clamp_min(0.5).reciprocal(),
        2 * (peak.log() + norm.log()),
    )


def unit_norm(csi: Tensor, start_dim: int) -> tuple[Tensor, Tensor]:
    """Split ``csi`` into direction and power over the axes from ``start_dim`` on, in any unit.

    Returns:
        ``csi`` at unit Frobenius norm (zero where it is zero), and the natural logarithm of the
        squared norm (``-inf`` where it is zero), of shape ``csi.shape[:start_dim]``.
    """
    bounded, factor, log_power = split_power(csi, start_dim)
    parts = torch.view_as_real(bounded)
    factor = factor.reshape(factor.shape + (1,) * (parts.ndim - factor.ndim))
    unit = parts * factor if parts.requires_grad else parts.mul_(factor)
    return torch.view_as_complex(unit), log_power


def usable(csi: Tensor) -> tuple[Tensor, Tensor]:
    """Per sample: whether every entry is finite, and whether any entry is not zero."""
    peak = as_real(csi).flatten(1).abs().amax(1)
    return peak.isfinite(), peak != 0
