"""What the built-in observations share: a grid of directions, and the samples that tune them."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from brcl._core.csi import usable
from brcl._core.errors import BRCLError
from brcl._core.panel import Panel
from brcl._core.seeding import stream
from brcl.beamforming import dft_codebook
from brcl.data.base import CSIData
from brcl.data.channel.selection import Selection

_TUNING_SAMPLES, _TUNING_ENTRIES = 4096, 2**25


def check_snr(snr_db: float | None) -> None:
    """Refuse an SNR that is no finite number of decibels."""
    if snr_db is not None and not (isinstance(snr_db, int | float) and -100 <= snr_db <= 200):
        raise BRCLError(f"snr_db must be from -100 to 200, or null for no noise; got {snr_db}.")


def path_directions(panel: Panel) -> Tensor:
    """The beams that point at the directions which an estimate tries, as ``dft_codebook`` gives.

    A line has four for each antenna, and a planar array two for each row and each column.
    """
    if panel.rows == 1:
        return dft_codebook(panel, 4)
    vertical, horizontal = (dft_codebook(count, 2) for count in (panel.rows, panel.columns))
    beams = torch.kron(vertical, horizontal)
    return beams if panel.polarisations == 1 else torch.stack([beams, beams])


def tuning_batches(data: CSIData, most: int = _TUNING_SAMPLES) -> Iterator[Tensor]:
    """Up to ``most`` usable samples of ``data``, drawn at random; fewer if they are large."""
    count = min(most, max(64, _TUNING_ENTRIES // math.prod(data.shape)))
    rows = torch.randperm(len(data), generator=stream("tuning samples"))[:count].numpy()
    for csi in Selection(data.name, [data], rows).batches():
        yield csi[torch.logical_and(*usable(csi))]
