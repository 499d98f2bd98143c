"""Axes that are stored in another form than as rising subcarriers and antennas."""

from collections.abc import Collection

import numpy as np

from brcl._core.errors import BRCLError

# The name of such an axis in a layout, and the axis that it stands for.
STANDS_FOR = {"subcarrier_fft": "subcarrier", "delay": "subcarrier", "angle": "tx"}
_CLASHES = {"subcarrier": "delay", "subcarrier_fft": "delay", "tx": "angle", "tx_column": "angle"}


def stored_forms(names: Collection[str | int]) -> tuple[str, ...]:
    """Those of a layout's ``names`` that :func:`restored` undoes. The error is a clause."""
    for other, name in _CLASHES.items():
        if name in names and other in names:
            raise BRCLError(f"it has {name} beside {other}. Keep one of these names")
    return tuple(name for name in STANDS_FOR if name in names)


def restored(csi: np.ndarray, forms: Collection[str], num_angles: int) -> np.ndarray:
    """``csi``, ``(N, subcarriers, rx, tx)``, with the ``forms`` of its axes undone.

    ``delay`` is the unitary inverse DFT over the subcarriers. ``angle`` is the unitary DFT over
    each run of ``num_angles`` antennas, which is one row of one polarisation.
    """
    with np.errstate(all="ignore"):  # a sample with NaN or infinity is reported as that
        if "subcarrier_fft" in forms:
            csi = np.fft.fftshift(csi, 1)
        if "delay" in forms:
            csi = np.fft.fft(csi, axis=1, norm="ortho")
        if "angle" in forms:
            csi = np.fft.ifft(csi.reshape(-1, num_angles), norm="ortho").reshape(csi.shape)
    return csi
