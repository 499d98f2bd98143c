"""A finding, and the samples that findings rest on."""

import math
from dataclasses import dataclass

import numpy as np

from brcl.data.base import CSIData

FEWEST = 8  # fewer samples show no habit
NOW_AND_THEN = 0.05  # of the samples
_MOST_SAMPLES, _MOST_ENTRIES, _RUN = 1024, 2**21, 4


@dataclass(frozen=True)
class Finding:
    """One fault of a source.

    Attributes:
        kind: ``missing``, ``dead``, ``constant``, ``outweighing``, ``weak``, ``intermittent``,
            ``sounding``, ``domain``, ``arrangement``, ``repeats``, ``snapshots``, ``level``,
            ``phase`` or ``units``.
        text: what was seen, what it means and what to type.
        spoils: whether it would spoil pretraining or ``fit``, which then warn of it.
    """

    kind: str
    text: str
    spoils: bool = False

    def __str__(self) -> str:
        return self.text


def is_simulated(data: CSIData) -> bool:
    """Whether the library makes these samples itself, from paths or from a 3GPP model."""
    return data.whole.system is not None or data.drops is not None


def subset_of(data: CSIData) -> np.ndarray:
    """Short runs of samples from all over ``data``, less those that hold only zeros and NaN."""
    entries = math.prod(data.shape)
    count = min(_MOST_SAMPLES, max(_MOST_ENTRIES // entries, min(64, 8 * _MOST_ENTRIES // entries)))
    rows = np.arange(min(len(data), count))
    if len(data) > count >= _RUN:
        starts = np.linspace(0, len(data) - _RUN, count // _RUN).astype(np.int64)
        rows = np.add.outer(starts, np.arange(_RUN)).ravel()
    csi = data.fetch(rows).numpy()
    return csi[(np.isfinite(csi) & (csi != 0)).any((1, 2, 3))]
