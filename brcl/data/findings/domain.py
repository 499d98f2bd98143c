"""Whether a DFT has been taken over the antennas or the subcarriers.

A path reaches all antennas and subcarriers about equally, but lies in few angles and delays. So a
sample's power is peaked along an axis of angles or delays, and flat once the DFT is undone.
"""

import numpy as np

from brcl.data.domains import STANDS_FOR
from brcl.data.findings.subset import FEWEST, Finding

_SHORTEST_AXIS = 4
_CONTRAST = 2  # how much more peaked the power must be than after a DFT
_NEARLY_ALL, _MOSTLY, _EVEN = 0.9, 0.7, 1.4


def _profiles(csi: np.ndarray, axis: int) -> np.ndarray:
    """Each sample's shares of its power along ``axis``, ``(N, length)``."""
    others = tuple(other for other in (1, 2, 3) if other != axis)
    power = np.square(np.abs(csi)).sum(others)
    return power / power.sum(1, keepdims=True)


def _peakedness(profiles: np.ndarray) -> float:
    """1 if the usual sample is flat, and n if one of n entries has all its power."""
    in_use = np.count_nonzero(profiles.any(0))
    return float(np.median(in_use * np.square(profiles).sum(1)))


def _is_transformed(csi: np.ndarray, axis: int, outweighed: bool) -> bool:
    profiles, length = _profiles(csi, axis), csi.shape[axis]
    undone = _profiles(np.fft.fft(csi, axis=axis), axis)
    if length < _SHORTEST_AXIS or _peakedness(profiles) < _CONTRAST * _peakedness(undone):
        return False
    # One strong radio chain, or tones that a chip has filled, make peaks too.
    peak_moves = np.bincount(profiles.argmax(1)).max() < _NEARLY_ALL * len(csi)
    if axis == 3:  # beams that were measured one by one do not give equal antennas back
        return bool(peak_moves) and _peakedness(undone.mean(0, keepdims=True)) < _EVEN
    early = profiles[:, : max(2, length // 4)].sum(1).mean() > _MOSTLY
    return bool(not outweighed or (peak_moves and early))


def wrong_domain(csi: np.ndarray, outweighed: bool) -> list[Finding]:
    """A finding if ``csi`` looks stored by angle or by delay.

    ``outweighed`` says whether some entries were found to outweigh the rest in all samples.
    """
    csi = csi[np.isfinite(csi).all((1, 2, 3))].astype(np.complex128)
    if len(csi) < FEWEST or not csi.imag.any():
        return []
    names = ["angle"] if _is_transformed(csi, 3, outweighed) else []
    if _is_transformed(csi, 1, outweighed and not names):
        names.append("delay")
    if not names:
        return []
    renamed = ", and ".join(f"{name} in place of {STANDS_FOR[name]}" for name in names)
    text = (
        f"It looks stored by {' and '.join(names)}: a sample's power lies in few entries, as it "
        "does after a DFT. Beams and distances would then be wrong. If it is, write "
        f"{renamed} in the layout, which undoes the DFT. Use those names for no other axis."
    )
    return [Finding("domain", text, spoils=True)]
