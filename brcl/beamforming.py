"""Codebooks, beam gains and multi-user precoding: the physics behind every label."""

import math

import torch
from torch import Tensor

from brcl._core.csi import as_real, unit_norm
from brcl._core.errors import BRCLError
from brcl._core.panel import Panel
from brcl._core.precision import in_full_precision

_EIGH_BATCH = 2**14  # cuSOLVER fails on about twice as many matrices
_EIGH_TOLERANCE = 1e-4


def dft_codebook(num_tx: int | Panel, oversampling: int = 1, tx_rows: int = 1) -> Tensor:
    """Unit-norm DFT beams, as columns.

    Of B beams on a line of n antennas, beam b has the weights ``exp(-2j pi k b / B) / sqrt(n)``
    for k below n. It points at ``sin(zenith) sin(azimuth) = 2 b / B``, wrapped into [-1, 1). A
    planar array gets the Kronecker product of a vertical and a horizontal codebook, so beam
    ``v * B + b`` is vertical beam v and horizontal beam b.

    Args:
        num_tx: the array, such as ``data.panel``, or the number of its antennas.
        oversampling: horizontal beams for each column.
        tx_rows: the rows that a number of antennas fills. A panel has its own.

    Returns:
        ``(rows * columns, beams)``, complex64, with ``oversampling * rows * columns`` beams. A
        dual-polarised panel has the same weights once for each polarisation, on a first axis of 2.
    """
    panel = num_tx if isinstance(num_tx, Panel) else Panel.of(num_tx, tx_rows)
    if oversampling < 1:
        raise BRCLError(f"oversampling must be 1 or more; got {oversampling}.")
    if tx_rows not in (1, panel.rows):
        raise BRCLError(f"tx_rows={tx_rows} contradicts {panel}. Leave tx_rows out.")

    def line(elements: int, beams: int) -> Tensor:
        turns = torch.outer(torch.arange(elements), torch.arange(beams)).double() / beams
        return torch.exp(-2j * math.pi * turns) / math.sqrt(elements)

    vertical = line(panel.rows, panel.rows)
    horizontal = line(panel.columns, oversampling * panel.columns)
    beams = torch.kron(vertical, horizontal).to(torch.complex64)
    return beams if panel.polarisations == 1 else torch.stack([beams, beams])


@in_full_precision
def beam_responses(csi: Tensor, codebook: Tensor) -> Tensor:
    """``H[f] w_b``: what each rx antenna receives of each beam, from each polarisation.

    Args:
        csi: ``(N, subcarriers, rx, tx)``, complex.
        codebook: from :func:`dft_codebook`. ``codebook[..., chosen]`` keeps some of its beams.

    Returns:
        ``(N, subcarriers, rx, polarisations, beams)``, complex, in the unit of ``csi``.
    """
    if (antennas := math.prod(codebook.shape[:-1])) != csi.shape[-1]:
        raise BRCLError(
            f"The codebook is for {antennas} tx antennas, but the CSI has {csi.shape[-1]}. "
            "Build it with dft_codebook(data.panel)."
        )
    weights = codebook.to(csi)
    if weights.ndim == 2:
        return (csi @ weights).unsqueeze(-2)
    return torch.einsum("...pe,peb->...pb", csi.unflatten(-1, weights.shape[:2]), weights)


@in_full_precision
def beam_gains(csi: Tensor, codebook: Tensor) -> Tensor:
    """``g_b = mean_f |H[f] w_b|^2``, summed over the polarisations, ``(N, beams)``."""
    response = as_real(beam_responses(csi, codebook).flatten(2, 3))
    return response.square().sum((1, 2)).sum(-1) / csi.shape[1]


@in_full_precision
def delay_bin_gains(csi: Tensor, codebook: Tensor, oversampling: int = 4) -> Tensor:
    """Each beam's power in its own strongest delay bin, ``(N, beams)``, of unit-norm samples.

    A path lies in few bins and noise in all, so this finds beams that :func:`beam_gains` loses.
    """
    response = beam_responses(unit_norm(csi, 1)[0], codebook).flatten(2, 3)
    delays = torch.fft.ifft(response, oversampling * csi.shape[1], dim=1)
    return as_real(delays).square().sum(2).sum(-1).amax(1)


@in_full_precision
def early_cell_gains(csi: Tensor, codebook: Tensor) -> Tensor:
    """Each beam's power in its strongest early cell of delay and rx beam, ``(N, beams)``.

    The paths of a synchronised link mostly lie in the first two bins of delay, so noise in the
    others need not be searched. Both axes are twice oversampled, and samples have unit norm.
    """
    early = torch.fft.ifft(unit_norm(csi, 1)[0], 2 * csi.shape[1], dim=1)[:, :4]
    cells = torch.fft.fft(beam_responses(early, codebook), 2 * csi.shape[2], dim=2)
    return as_real(cells).square().sum(-1).sum(3).amax((1, 2))


@in_full_precision
def denoise(csi: Tensor, threshold: float, late: float = 1.0, panel: Panel | None = None) -> Tensor:
    """Samples of unit norm, less their weak cells of delay and tx angle.

    Both axes are twice oversampled. A cell of power p is scaled by ``max(0, 1 - cut / p)``. The
    median cell stands for the noise, so the SNR need not be known. The strongest cell always stays.

    Args:
        csi: ``(N, subcarriers, rx, tx)``.
        threshold: the cut, over the power of the median cell.
        late: multiplies the cut past the first two bins of delay, where a synchronised link has
            few paths.
        panel: the transmit array. None is a line.
    """
    panel = panel or Panel.of(csi.shape[3])
    # The polarisations see the same cells, as the rx antennas do.
    x = unit_norm(csi, 1)[0].unflatten(3, panel.shape).flatten(2, 3)
    axes, (subcarriers, _, rows, columns) = (1, 3, 4), x.shape[1:]
    cells = torch.fft.fftn(x, [2 * n if n > 1 else 1 for n in (subcarriers, rows, columns)], axes)
    power = (cells.real.square() + cells.imag.square()).mean(2, keepdim=True)
    half_bins = (1 - torch.arange(cells.shape[1], device=csi.device)) % cells.shape[1] - 1
    odds = (power / torch.where(half_bins > 3, late, 1.0)[:, None, None, None]).flatten(1)
    cut = torch.minimum(threshold * power.flatten(1).median(1).values, 0.7 * odds.amax(1))
    kept = (1 - cut[:, None] / odds.clamp_min(1e-30)).clamp_min(0).view_as(power)
    cleaned = torch.fft.ifftn(cells * kept, dim=axes)[:, :subcarriers, :, :rows, :columns]
    return cleaned.reshape(csi.shape)


def gain_ratios(csi: Tensor, codebook: Tensor) -> Tensor:
    """Each beam's gain over that of the best beam, where the gain is ``mean_f |H[f] w_b|^2``.

    On a dual-polarised panel, a beam's gain is the sum over both polarisations.

    Args:
        csi: ``(N, subcarriers, rx, tx)``, complex, in any unit.
        codebook: from :func:`dft_codebook`, for the array that the CSI has.

    Returns:
        ``(N, beams)``, linear ratios from 0 to 1. A sample that is all zero gets NaN.
    """
    gains = beam_gains(unit_norm(csi, 1)[0], codebook)
    return gains / gains.amax(1, keepdim=True)


def neighbour_gain_ratio(distance: Tensor, ratios: Tensor) -> Tensor:
    """What each sample gets from the best beam of its nearest other sample, ``(N,)``.

    Args:
        distance: ``(N, N)``.
        ratios: ``(N, beams)``, from :func:`gain_ratios`.
    """
    nearest = distance.clone().fill_diagonal_(math.inf).argmin(1)
    return ratios.gather(1, ratios.argmax(1)[nearest, None])[:, 0]


@in_full_precision
def transfer_regret(source: Tensor, target: Tensor, codebook: Tensor) -> Tensor:
    """What ``target`` loses by using the best beams of ``source``, ``(N, subcarriers)``.

    Responses are those of the trace-normalised Gram matrices, as in the paper's Theorem 1.
    """
    theirs, ours = (
        as_real(beam_responses(unit_norm(csi, 2)[0], codebook).flatten(2, 3)).square().sum((2, 4))
        for csi in (source, target)
    )
    return ours.amax(2) - ours.gather(2, theirs.argmax(2, keepdim=True))[..., 0]


def rate_ratio(gain_ratio: Tensor, snr_db: float) -> Tensor:
    """``log2(1 + snr g / g_best) / log2(1 + snr)``, with the SNR taken on the best beam."""
    snr = 10 ** (snr_db / 10)
    return torch.log1p(snr * gain_ratio) / math.log1p(snr)


def _eigenvectors(matrices: Tensor) -> Tensor:
    """Those of Hermitian ``(N, n, n)`` matrices of norm 1 or less, by rising eigenvalue.

    CUDA's batched solver can be wrong in silence (pytorch issue 192483). So its result is checked,
    and the CPU takes over if it fails.
    """
    values, vectors = torch.linalg.eigh(matrices)
    if matrices.is_cpu:
        return vectors
    identity = torch.eye(matrices.shape[1], device=matrices.device)
    errors = [matrices @ vectors - vectors * values[:, None], vectors.mH @ vectors - identity]
    if (torch.stack(errors).abs() < _EIGH_TOLERANCE).all():
        return vectors
    return torch.linalg.eigh(matrices.cpu()).eigenvectors.to(matrices.device)


@in_full_precision
def effective_channels(csi: Tensor) -> Tensor:
    """``c[f]^H H[f]`` at unit norm, c the dominant receive combiner; ``(N, subcarriers, tx)``."""
    unit, _ = unit_norm(csi, 2)
    chunks = (unit @ unit.mH).flatten(0, 1).split(_EIGH_BATCH)
    dominant = torch.cat([_eigenvectors(chunk)[..., -1:] for chunk in chunks])
    combiner = dominant.unflatten(0, csi.shape[:2])
    return unit_norm((combiner.mH @ unit).squeeze(2), 2)[0]


@in_full_precision
def user_correlations(channels: Tensor) -> Tensor:
    """``h_k h_l^H`` for ``(..., users, subcarriers, tx)``; ``(..., subcarriers, users, users)``."""
    stacked = channels.transpose(-2, -3)
    return stacked @ stacked.mH


def _inverse(matrices: Tensor) -> Tensor:
    """Of positive definite matrices. Cholesky's method is twice as fast as the general one."""
    root, failed = torch.linalg.cholesky_ex(matrices)
    if failed.any():  # at an extreme SNR, rounding can outweigh the regulariser
        return torch.linalg.inv(matrices)
    identity = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
    half = torch.linalg.solve_triangular(root, identity, upper=False)
    return half.mH @ half


@in_full_precision
def rzf_sum_rate(correlations: Tensor, snr_db: float) -> Tensor:
    """The sum-rate of regularised zero forcing in bit/s/Hz, averaged over subcarriers.

    For K users with stacked channels H, the precoder ``H^H (H H^H + K / snr I)^-1`` has its
    columns scaled to unit norm. Each user gets the power ``snr / K``, and the noise power is 1.

    Args:
        correlations: ``H H^H``, ``(..., subcarriers, K, K)``, from :func:`user_correlations`.
        snr_db: total transmit power over the noise power. Above 30 dB, correlate the channels
            in complex128, which keeps the rates of nearly alike users right up to 60 dB.
    """
    users = correlations.shape[-1]
    power = 10 ** (snr_db / 10) / users
    identity = torch.eye(users, device=correlations.device)
    inverse = _inverse(correlations + identity / power)
    response = correlations @ inverse  # [k, l]: what user k receives of user l's column
    column_power = (inverse.conj() * response).real.sum(-2, keepdim=True)
    received = power * (response.conj() * response).real / column_power.clamp_min(1e-30)
    signal = received.diagonal(dim1=-2, dim2=-1)
    interference = (received * (1 - identity)).sum(-1)
    return torch.log2(1 + signal / (1 + interference)).sum(-1).mean(-1)
