"""Sources that are given together, but in different units."""

import math
from collections.abc import Sequence

import numpy as np

from brcl._core.csi import split_power
from brcl.data.base import CSIData, batch_size_for
from brcl.data.findings.subset import FEWEST, NOW_AND_THEN, Finding

_SAMPLES = 256  # of each source
_GAP_DB, _FLAT_DB, _VARIED_DB = 20, 0.1, 6


def _levels_db(data: CSIData) -> np.ndarray:
    """The mean power of an entry, for some samples from all over ``data``."""
    count = min(len(data), _SAMPLES, max(4 * FEWEST, batch_size_for(data.shape)))
    csi = data.fetch(np.linspace(0, len(data) - 1, count).astype(np.int64))
    return (split_power(csi, 1)[2].numpy() - math.log(math.prod(data.shape))) * 10 / math.log(10)


def mixed_units(sources: Sequence[CSIData]) -> list[Finding]:
    """A finding if the levels fall into two groups, or if only some sources are normalised."""
    levels = [_levels_db(source) for source in sources]
    ordered = np.sort(np.concatenate(levels))
    few = max(FEWEST, int(NOW_AND_THEN * min(map(len, levels))))
    inner = ordered[few - 1 : len(ordered) - few + 1]  # a few outliers are no group
    spreads = {i: np.ptp(each) for i, each in enumerate(levels) if len(each) >= FEWEST}
    flat = [sources[i].name for i, spread in spreads.items() if spread < _FLAT_DB]
    varied = [sources[i].name for i, spread in spreads.items() if spread > _VARIED_DB]
    if flat and varied:
        seen = f"All samples of {flat[0]} have one level, while those of {varied[0]} keep their own"
    elif (gap := np.diff(inner).max(initial=0)) > _GAP_DB:
        border = inner[np.diff(inner).argmax()]
        strong = sources[int(np.argmax([np.mean(each > border) for each in levels]))]
        seen = f"Samples of {strong.name} lie {gap:.0f} dB or more above the other training samples"
    else:
        return []
    text = (
        f"{seen}, as when one file was normalised and another was not. The gain then tells the "
        "files apart, and no sample finds a neighbour in the other. Save all in one unit, or "
        "normalise all of them."
    )
    return [Finding("units", text, spoils=True)]
