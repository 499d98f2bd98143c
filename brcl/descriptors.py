"""Gram profiles, gain statistics and the beam-response dissimilarity D_BR."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from brcl._core.csi import as_real, check_csi, split_power, unit_norm
from brcl._core.errors import BRCLError, list_indices
from brcl._core.precision import full_precision, in_full_precision
from brcl._core.products import linear

__all__ = [
    "Descriptors",
    "GainStats",
    "beam_response_distance",
    "describe",
    "descriptor_distance",
    "gram_distance",
    "gram_profile",
    "shape_distance",
]

LAMBDA_G = 0.5
_LOG_FLOOR = math.log(1e-15)  # a zero-power subcarrier counts as 150 dB below the mean power
# A log gain with a smaller spread, 0.1 dB, counts as constant. Unit-norm precoders that are stored
# as int8 vary by a fifth of that through rounding alone, and channels by decibels.
MIN_GAIN_STD = 0.023
_MAX_BLOCK = 2**25  # most elements in one intermediate matrix
_CPU_BLOCK = 2**20  # elements that stay in a CPU's cache
_DEVICE_BLOCK = 2**27  # 512 MiB


@in_full_precision
def gram_profile(csi: Tensor, normalize: bool = False) -> Tensor:
    """The transmit-side Gram matrices ``R[f] = H[f]^H H[f]``.

    Args:
        csi: ``(N, subcarriers, rx, tx)``, complex.
        normalize: divide each matrix by its trace. A zero matrix stays zero.

    Returns:
        ``(N, subcarriers, tx, tx)``, complex.
    """
    check_csi(csi)
    if normalize:
        csi, _ = unit_norm(csi, 2)
    return csi.mH @ csi


def _csi_of(batch: Any) -> Tensor:
    parts = list(batch.values()) if isinstance(batch, dict) else batch
    if isinstance(parts, list | tuple) and parts:
        batch = next((p for p in parts if isinstance(p, Tensor) and p.is_complex()), parts[0])
    check_csi(batch)
    return batch


class GainStats(nn.Module):
    """Mean and standard deviation of ``g[f] = log tr R[f]`` over a data set.

    Attributes:
        mean: ``(subcarriers,)``, the paper's mu_g.
        std: ``(subcarriers,)``, the paper's sigma_g.
        log_mean_power: scalar, the logarithm of the mean of ``tr R[f]``: the data's own scale.
    """

    mean: Tensor
    std: Tensor
    log_mean_power: Tensor

    def __init__(self, mean: Tensor, std: Tensor, log_mean_power: Tensor) -> None:
        super().__init__()
        self.register_buffer("mean", mean)
        self.register_buffer("std", std)
        self.register_buffer("log_mean_power", log_mean_power)

    @classmethod
    @torch.no_grad()
    def fit(cls, csi: Any) -> "GainStats":
        """Take the statistics in one pass. Samples that are all zero are no users, and are skipped.

        Args:
            csi: a CSI tensor or array, a ``CSIData``, or an iterable of batches. Of a batch that
                is a tuple or a dictionary, as from a loader with labels, the complex part is used.
        """
        if hasattr(csi, "batches"):
            csi = csi.batches()
        elif hasattr(csi, "shape"):
            csi = torch.as_tensor(csi).split(1024)
        return cls.from_log_gains(split_power(_csi_of(batch), 2)[2] for batch in csi)

    @classmethod
    def from_log_gains(cls, batches: Iterable[Tensor]) -> "GainStats":
        """:meth:`fit` from batches of ``log tr R[f]``, each ``(N, subcarriers)``."""
        # Rows: the count, sum and sum of squares of the finite log gains at each subcarrier.
        moments: Tensor | None = None
        log_total = torch.tensor(-math.inf, dtype=torch.float64)
        seen = users = 0
        broken: list[int] = []
        for log_gain in batches:
            dtype, device = log_gain.dtype, log_gain.device
            log_gain = log_gain.cpu().double()
            unusable = (log_gain.isnan() | log_gain.isposinf()).any(1)
            broken += (unusable.nonzero()[:, 0] + seen).tolist()
            if moments is not None and moments.shape[1] != log_gain.shape[1]:
                raise BRCLError(
                    f"A batch has {log_gain.shape[1]} subcarriers and earlier ones "
                    f"{moments.shape[1]}. Fit one GainStats for each subcarrier grid."
                )
            live = log_gain.isfinite()
            g = torch.where(live, log_gain, 0)
            sums = torch.stack([live.sum(0), g.sum(0), g.square().sum(0)])
            moments = sums if moments is None else moments + sums
            log_total = torch.logaddexp(log_total, log_gain.flatten().logsumexp(0))
            seen, users = seen + len(log_gain), users + int(live.any(1).sum())
        if broken:
            raise BRCLError(
                f"Samples {list_indices(broken)} hold NaN or infinity. "
                "Remove them before taking gain statistics."
            )
        if moments is None or not log_total.isfinite():
            raise BRCLError("Gain statistics need at least one CSI sample that is not all zero.")

        count, total, squares = moments
        log_mean_power = log_total - math.log(users * len(count))
        floor, silent = log_mean_power + _LOG_FLOOR, users - count
        mean = (total + silent * floor) / users
        variance = (squares + silent * floor**2) / users - mean**2
        std = variance.clamp_min(0).sqrt()
        return cls(*(value.to(device, dtype) for value in (mean, std, log_mean_power)))

    @property
    def varies(self) -> Tensor:
        """For each subcarrier, whether its gain varies by more than rounding."""
        return self.std >= MIN_GAIN_STD

    def standardize(self, log_gain: Tensor) -> Tensor:
        """``(g - mu_g) / sigma_g`` for ``(N, subcarriers)`` log gains; 0 where g is constant."""
        if log_gain.shape[-1] != len(self.mean):
            raise BRCLError(
                f"The CSI has {log_gain.shape[-1]} subcarriers, but the gain statistics were "
                f"fitted on {len(self.mean)}. Call GainStats.fit on data of this shape."
            )
        mean, std = self.mean.to(log_gain), self.std.to(log_gain)
        floor = self.log_mean_power.to(log_gain) + _LOG_FLOOR
        log_gain = torch.where(log_gain.isneginf(), floor, log_gain)
        return ((log_gain - mean) / std.clamp_min(MIN_GAIN_STD)).masked_fill(std < MIN_GAIN_STD, 0)


class Descriptors(NamedTuple):
    """All that D_BR needs of a batch, in a form that can be stored.

    Attributes:
        shape: ``(N, terms * tx * tx)``, real. Squared distances between rows are D_shape.
        log_gain: ``(N, subcarriers)``, ``log tr R[f]``.
    """

    shape: Tensor
    log_gain: Tensor


def _real_gram(csi: Tensor) -> Tensor:
    """``Re R + Im R``, which keeps the inner products of Hermitian R at half the size."""
    columns = csi.mT.contiguous()
    return as_real(columns).flatten(-2) @ as_real(columns * (1 - 1j)).flatten(-2).mT


def _inner_by_gram(csi: Tensor, other: Tensor, block: int) -> Tensor:
    """``sum_f tr(R_i[f] R_j[f])`` from the Gram matrices, ``block`` of their entries at a time."""
    inner = csi.real.new_zeros(len(csi), len(other))
    subcarriers = max(1, block // max(1, max(inner.shape) * csi.shape[3] ** 2))
    for ours, theirs in zip(csi.split(subcarriers, 1), other.split(subcarriers, 1), strict=True):
        rows = _real_gram(ours).flatten(1)
        columns = rows if other is csi else _real_gram(theirs).flatten(1)
        inner += linear(rows, columns)
    return inner


def _inner_by_cross(csi: Tensor, other: Tensor, block: int) -> Tensor:
    """The same sum as ``sum_f |H_i[f] H_j[f]^H|^2``, which never forms a tx-by-tx matrix."""
    n, m, num_rx = len(csi), len(other), csi.shape[2]
    inner = csi.real.new_zeros(n, m)
    per_sample = max(1, 2 * m * num_rx**2)
    step = max(1, min(n, _MAX_BLOCK // per_sample))
    subcarriers = max(1, block // (step * per_sample))
    for ours, theirs in zip(csi.split(subcarriers, 1), other.split(subcarriers, 1), strict=True):
        rows = ours.transpose(0, 1).flatten(1, 2)  # (subcarriers, n rx, tx)
        columns = rows if other is csi else theirs.transpose(0, 1).flatten(1, 2)
        for some, sums in zip(rows.split(step * num_rx, 1), inner.split(step), strict=True):
            power = torch.view_as_real(some @ columns.mH).square_().sum(0)
            sums += power.view(len(sums), num_rx, m, 2 * num_rx).sum(1).sum(2)
    return inner


def _squared_distances(inner: Tensor) -> Tensor:
    """Squared distances from inner products: symmetric, never negative, zero on the diagonal."""
    norms = inner.diagonal()
    return ((norms[:, None] + norms) - (inner + inner.T)).clamp_min(0)


def _gram_norms(csi: Tensor) -> Tensor:
    """``mean_f |R[f]|_F^2``, from the smaller of ``H H^H`` and ``H^H H``, whose norms agree."""
    gram = csi @ csi.mH if csi.shape[2] <= csi.shape[3] else csi.mH @ csi
    return as_real(gram).square().flatten(1).sum(1) / csi.shape[1]


def _mean_gram_distance(csi: Tensor, other: Tensor) -> Tensor:
    """``mean_f |R_i[f] - R_j[f]|_F^2`` from each sample of ``csi`` to each of ``other``."""
    n, (_, num_subcarriers, num_rx, num_tx) = max(len(csi), len(other)), csi.shape
    if csi.is_cpu:  # the fewest operations on numbers, in blocks that stay in the cache
        block, cross = _CPU_BLOCK, num_tx > 4 * num_rx**2 or n * num_tx**2 > _MAX_BLOCK
    else:  # the fewest launches: the smaller intermediate, in blocks as large as memory allows
        block, cross = _DEVICE_BLOCK, 2 * n * num_rx**2 < num_tx**2
    with full_precision(csi.device):
        inner = (_inner_by_cross if cross else _inner_by_gram)(csi, other, block) / num_subcarriers
        if other is csi:
            return _squared_distances(inner)
        return (_gram_norms(csi)[:, None] + _gram_norms(other) - 2 * inner).clamp_min(0)


def _gain_term(log_gain: Tensor, other: Tensor, stats: GainStats, lambda_g: float) -> Tensor:
    """``lambda_g D_gain`` from each row of ``log_gain`` to each of ``other``."""
    if not 0 <= lambda_g < math.inf:
        raise BRCLError(f"lambda_g must be 0 or more; got {lambda_g}.")
    gain = stats.standardize(log_gain)
    offset, count = gain.mean(0), gain.shape[1]
    gain = gain - offset  # a common offset would only cost digits
    with full_precision(gain.device):
        if other is log_gain:
            return lambda_g * _squared_distances(gain @ gain.T / count)
        return lambda_g * torch.cdist(gain, stats.standardize(other) - offset).square() / count


def _split_both(csi: Tensor, other: Tensor | None) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The unit-norm channels and log gains of ``csi``, then those of ``other``."""
    check_csi(csi)
    unit, log_gain = unit_norm(csi, 2)
    if other is None or other is csi:
        return unit, log_gain, unit, log_gain
    check_csi(other)
    if other.shape[1:] != csi.shape[1:]:
        raise BRCLError(
            f"The samples of csi are {tuple(csi.shape[1:])} and those of other "
            f"{tuple(other.shape[1:])}. A distance compares samples of one shape."
        )
    return unit, log_gain, *unit_norm(other.to(unit.dtype), 2)


@torch.no_grad()
def shape_distance(csi: Tensor, other: Tensor | None = None) -> Tensor:
    """How differently two channels answer beams, whatever their gain (the paper's section III-B).

    ``D_shape(i, j) = mean_f |R_i[f] / tr R_i[f] - R_j[f] / tr R_j[f]|_F^2``, from 0 to 2.

    Args:
        csi: ``(N, subcarriers, rx, tx)``, complex, in any unit.
        other: ``(M, subcarriers, rx, tx)``, such as a queue. By default ``csi`` itself.

    Returns:
        ``(N, M)``.
    """
    unit, _, other_unit, _ = _split_both(csi, other)
    return _mean_gram_distance(unit, other_unit)


@torch.no_grad()
def gram_distance(csi: Tensor, stats: GainStats) -> Tensor:
    """``sqrt(mean_f |R_i[f] - R_j[f]|_F^2)`` over the data set's mean of ``tr R``, ``(N, N)``.

    Args:
        csi: ``(N, subcarriers, rx, tx)``, complex, in the unit that ``stats`` was fitted in.
        stats: gain statistics of the data set.
    """
    check_csi(csi)
    unit, log_gain = unit_norm(csi, 2)
    amplitude = ((log_gain - stats.log_mean_power.to(log_gain)) / 2).exp()
    scaled = unit * amplitude[..., None, None]
    return _mean_gram_distance(scaled, scaled).sqrt()


@torch.no_grad()
def beam_response_distance(
    csi: Tensor, stats: GainStats, lambda_g: float = LAMBDA_G, other: Tensor | None = None
) -> Tensor:
    """``D_BR = D_shape + lambda_g * D_gain`` between samples (the paper's section III-B).

    ``D_gain`` is the mean over subcarriers of the squared difference of standardised log gains.
    The result is exact, is computed outside autocast and carries no gradient.

    Args:
        csi: ``(N, subcarriers, rx, tx)``, complex, in the unit that ``stats`` was fitted in.
        stats: gain statistics of the pretraining data.
        lambda_g: weight of the gain term.
        other: ``(M, subcarriers, rx, tx)``, such as a queue. By default ``csi`` itself.

    Returns:
        ``(N, M)``, float32 (float64 for complex128 CSI).
    """
    unit, log_gain, other_unit, other_log_gain = _split_both(csi, other)
    gain_term = _gain_term(log_gain, other_log_gain, stats, lambda_g)
    return gain_term + _mean_gram_distance(unit, other_unit)


@torch.no_grad()
def describe(csi: Tensor, terms: int | None = None) -> Descriptors:
    """The descriptors of a batch: exact, or only the first ``terms`` DCT terms over frequency.

    The DCT is orthonormal, so dropping terms can only lower D_shape. The gain stays exact.

    Args:
        csi: ``(N, subcarriers, rx, tx)``, complex, in any unit.
        terms: from 1 to the number of subcarriers. None keeps each subcarrier as it is.
    """
    check_csi(csi)
    count = csi.shape[1]
    if terms is not None and not 1 <= terms <= count:
        raise BRCLError(f"Cannot keep {terms} DCT terms of {count} subcarriers; use 1 to {count}.")
    unit, log_gain = unit_norm(csi, 2)
    with full_precision(csi.device):
        shape = _real_gram(unit).flatten(2)
        if terms is not None:
            f = torch.arange(count, dtype=shape.dtype, device=shape.device)
            basis = torch.cos(math.pi * f[:terms, None] * (f + 0.5) / count)
            shape = nn.functional.normalize(basis, dim=1) @ shape
    return Descriptors(shape.flatten(1) / math.sqrt(count), log_gain)


@torch.no_grad()
def descriptor_distance(
    descriptors: Descriptors, stats: GainStats, lambda_g: float = LAMBDA_G
) -> Tensor:
    """D_BR, ``(N, N)``, from descriptors in place of CSI.

    Args:
        descriptors: of N samples, from :func:`describe`.
        stats: gain statistics of the pretraining data.
        lambda_g: weight of the gain term.
    """
    shape, log_gain = descriptors
    with full_precision(shape.device):
        gain_term = _gain_term(log_gain, log_gain, stats, lambda_g)
        return gain_term + _squared_distances(linear(shape, shape))
