"""Gain statistics, from a table of log gains that is kept: ``gains.json`` and ``log_gain.bin``.

The table has a row for each sample of a store, so it serves every seed and split.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from brcl._core.csi import split_power
from brcl._core.errors import BRCLError
from brcl._core.files import atomic, read_versioned_json, require_disk, write_json
from brcl._core.locks import lock_for
from brcl.data.base import CSIData, Device, batch_size_for
from brcl.data.channel.selection import Selection
from brcl.data.stores.store import Store, map_file
from brcl.descriptors import GainStats

logger = logging.getLogger(__name__)

Place = Callable[[str], Path]  # from the name of a prepared folder to its path

FORMAT_VERSION = 1
_WORTH_A_TABLE = 0.1  # a smaller share of a store is not worth a pass over all of it


def _write(folder: Path, data: CSIData, device: Device) -> None:
    require_disk(folder, 4 * len(data) * data.shape.num_subcarriers, f"The gains of {data.name}")
    with atomic(folder) as scratch:
        scratch.mkdir()
        with (
            (scratch / "log_gain.bin").open("wb") as file,
            tqdm(desc=f"gains of {data.name}", total=len(data), leave=False, disable=None) as bar,
        ):
            for csi in data.batches(device=device):
                file.write(split_power(csi, 2)[2].cpu().numpy().astype("<f4").tobytes())
                bar.update(len(csi))
        write_json(scratch / "gains.json", {"format_version": FORMAT_VERSION})


def _table(store: Store, place: Place, device: Device) -> np.ndarray | None:
    folder, data = place(f"gains-{store.key(FORMAT_VERSION)}"), store.data
    if not folder.exists():
        try:
            with lock_for(folder):
                if not folder.exists():
                    _write(folder, data, device)
        except (BRCLError, OSError) as error:  # a full or read-only disk only costs time
            logger.info("The gains of %s are not kept for the next run: %s", data.name, error)
            return None
    read_versioned_json(folder / "gains.json", FORMAT_VERSION)
    return map_file(folder / "log_gain.bin", "<f4", [len(data), data.shape.num_subcarriers])


def _log_gains(store: Store, rows: np.ndarray, place: Place, device: Device) -> Iterator[Tensor]:
    data = store.data
    table = _table(store, place, device) if len(rows) >= _WORTH_A_TABLE * len(data) else None
    if table is None:
        for csi in Selection(data.name, [data], rows).batches(device=device):
            yield split_power(csi, 2)[2].cpu()
    else:
        size = 4 * batch_size_for(table.shape[1:])
        for start in range(0, len(rows), size):
            yield torch.from_numpy(table.take(rows[start : start + size], axis=0))


def gain_stats(data: Selection, stores: Sequence[Store], place: Place, device: Device) -> GainStats:
    """The statistics of ``data``, whose parts are those of ``stores``, on the CPU."""
    parts = data.by_part(np.arange(len(data)))
    return GainStats.from_log_gains(
        block for i, _, rows in parts for block in _log_gains(stores[i], rows, place, device)
    )
