"""Data on which beams are easy to guess, so that a high score means nothing."""

import numpy as np
import torch

from brcl._core.errors import warn
from brcl.beamforming import dft_codebook, gain_ratios
from brcl.data.base import CSIData
from brcl.data.findings.subset import FEWEST, is_simulated, subset_of

_EASY = 0.9  # the gain ratio of one fixed beam
_NEAR_OFFSET, _MANY = 0.5, 0.03
_MOST_TX = 1024  # the codebook grows with the square of this


def _share_at_offset(csi: np.ndarray) -> float:
    """The share of samples that are little more than what all have in common.

    A channel's phase is random, so the median of an entry is near 0 unless something was added.
    """
    parts = csi.reshape(len(csi), -1).view(np.float32).astype(np.float64)
    offset = np.median(parts, axis=0)
    return float(np.mean(np.square(parts - offset).sum(1) < _NEAR_OFFSET * (offset @ offset)))


def _why_idle(data: CSIData) -> str | None:
    """What makes the beams of ``data`` say little, and the remedy. None if nothing does."""
    _, num_rx, num_tx = data.shape
    call_it_tx = "Call the large array tx in the layout, even if it was the receiver."
    if data.panel.num_beams == 1:
        return f"it has a single tx element. {call_it_tx}"
    if num_rx > num_tx and not is_simulated(data):
        return f"it has {num_rx} rx but only {num_tx} tx antennas. {call_it_tx}"
    csi = subset_of(data)
    if not csi.imag.any():
        return "it has no phases. If it was saved with them, declare both parts in the layout."
    csi = csi[np.isfinite(csi).all((1, 2, 3))]
    if len(csi) < 2 * FEWEST:
        return None
    share = 0 if is_simulated(data) or csi[0].size < FEWEST else _share_at_offset(csi)
    if share > max(_MANY, FEWEST / len(csi)):
        return (
            f"{share:.0%} of its samples are nearly one and the same array. If an offset was added "
            "or a mean was subtracted, undo that. If they are of one static link, add other links."
        )
    if num_tx <= _MOST_TX:
        ratios = gain_ratios(torch.from_numpy(csi), dft_codebook(data.panel))
        if (fixed := float(ratios.mean(0).max())) > _EASY:
            return (
                f"one fixed beam reaches {fixed:.2f} of the best gain, as on a static link, under "
                "an offset or in pure noise. Use links from many directions."
            )
    return None


def warn_of_idle_beams(data: CSIData) -> None:
    """Warn of data in which a beam can be chosen well without learning anything."""
    if reason := _why_idle(data):
        warn(
            f"The beams of {data.name} say little, so a high validation_gain_ratio or beam score "
            f"means nothing: {reason} Otherwise use distance=chart, and judge the encoder by "
            "labels of your own."
        )
