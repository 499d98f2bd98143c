"""What is computed once for each sample of a store, and kept beside it.

The table of gains is ``gains.json`` and ``log_gain.bin``, and gives the gain statistics. The opt-in
descriptor cache is ``cache.json``, ``shape.bin`` and ``log_gain.bin``. Both hold raw log gains for
the whole store, so they serve every seed, split and ``lambda_g``.
"""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from brcl._core.csi import split_power
from brcl._core.errors import BRCLError
from brcl._core.files import atomic, format_bytes, read_versioned_json, require_disk, write_json
from brcl._core.locks import write_once
from brcl._core.progress import progress
from brcl._core.seeding import stream
from brcl.data.base import CSIData, Device, batch_size_for
from brcl.data.channel.selection import Selection
from brcl.data.stores.store import Store, map_file
from brcl.descriptors import (
    Descriptors,
    GainStats,
    beam_response_distance,
    describe,
    descriptor_distance,
)
from brcl.losses import K

logger = logging.getLogger(__name__)

Place = Callable[[str], Path]  # from the name of a prepared folder to its path

GAINS_VERSION, CACHE_VERSION = 1, 1
_WORTH_A_TABLE = 0.1  # a smaller share of a store is not worth a pass over all of it


def _write_tables(
    folder: Path, names: Sequence[str], batches: Iterable[Sequence[Tensor]], title: str, count: int
) -> None:
    """Fill a new folder with a float32 file for each name. A batch has the next rows of each."""
    folder.mkdir()
    with ExitStack() as stack:
        files = [stack.enter_context((folder / name).open("wb")) for name in names]
        bar = stack.enter_context(progress(title=title, total=count))
        for batch in batches:
            for file, values in zip(files, batch, strict=True):
                file.write(values.cpu().numpy().astype("<f4", copy=False).tobytes())
            bar.update(len(batch[0]))


def _write_gains(folder: Path, data: CSIData, device: Device) -> None:
    require_disk(folder, 4 * len(data) * data.shape.num_subcarriers, f"The gains of {data.name}")
    batches = ([split_power(csi, 2)[2]] for csi in data.batches(device=device))
    with atomic(folder) as scratch:
        _write_tables(scratch, ["log_gain.bin"], batches, f"gains of {data.name}", len(data))
        write_json(scratch / "gains.json", {"format_version": GAINS_VERSION})


def _gain_table(store: Store, place: Place, device: Device) -> np.ndarray | None:
    folder, data = place(f"gains-{store.key(GAINS_VERSION)}"), store.data
    try:
        write_once(folder, partial(_write_gains, folder, data, device))
    except (BRCLError, OSError) as error:  # a full or read-only disk only costs time
        logger.info("The gains of %s are not kept for the next run: %s", data.name, error)
        return None
    read_versioned_json(folder / "gains.json", GAINS_VERSION)
    return map_file(folder / "log_gain.bin", "<f4", [len(data), data.shape.num_subcarriers])


def _log_gains(store: Store, rows: np.ndarray, place: Place, device: Device) -> Iterator[Tensor]:
    data = store.data
    table = _gain_table(store, place, device) if len(rows) >= _WORTH_A_TABLE * len(data) else None
    if table is None:
        for csi in Selection(data.name, [data], rows).batches(device=device):
            yield split_power(csi, 2)[2].cpu()
    else:
        size = 4 * batch_size_for(table.shape[1:])
        for start in range(0, len(rows), size):
            yield torch.from_numpy(table.take(rows[start : start + size], axis=0))


def gain_stats(data: Selection, stores: Sequence[Store], place: Place, device: Device) -> GainStats:
    """The statistics of ``data``, whose parts are those of ``stores``, on the CPU."""
    parts = progress(data.by_part(np.arange(len(data))), "gain statistics", len(stores))
    return GainStats.from_log_gains(
        block for i, _, rows in parts for block in _log_gains(stores[i], rows, place, device)
    )


def neighbour_agreement(exact: Tensor, other: Tensor, k: int = K) -> float:
    """The share of each sample's k nearest others under ``exact`` that ``other`` keeps."""
    itself = torch.eye(len(exact), dtype=torch.bool)
    k = min(k, len(exact) - 1)
    a, b = (d.masked_fill(itself, torch.inf).topk(k, largest=False)[1] for d in (exact, other))
    return (a[:, :, None] == b[:, None, :]).any(2).float().mean().item()


def _agreement(data: CSIData, terms: int) -> float:
    rows = torch.randperm(len(data), generator=stream("cache check"))
    csi = data[rows[: min(256, max(2, batch_size_for(data.shape)))]]
    stats = GainStats.fit(csi)
    approximate = descriptor_distance(describe(csi, terms), stats)
    return neighbour_agreement(beam_response_distance(csi, stats), approximate)


def _write_descriptors(folder: Path, data: CSIData, terms: int | None) -> None:
    num_subcarriers, _, num_tx = data.shape
    size = batch_size_for([num_subcarriers, num_tx, num_tx])
    batches = (describe(csi, terms) for csi in data.batches(size))
    with atomic(folder) as scratch:
        _write_tables(scratch, ["shape.bin", "log_gain.bin"], batches, data.name, len(data))
        agreement = _agreement(data, terms) if terms and len(data) > 1 else None
        manifest = {"format_version": CACHE_VERSION, "terms": terms, "top16_agreement": agreement}
        write_json(scratch / "cache.json", manifest)


class DescriptorCache:
    """Descriptors of the training samples, written for each store that has none yet."""

    def __init__(
        self, train: Selection, stores: Sequence[Store], terms: int | None, place: Place
    ) -> None:
        self._train, self._terms = train, terms
        self._count, _, num_tx = train.shape
        if self._terms is not None and self._terms > self._count:
            raise BRCLError(
                f"data.cache_terms={self._terms} is more than the {self._count} subcarriers. "
                "Lower it, or use data.cache=exact."
            )
        self._width = (self._terms or self._count) * num_tx**2
        folders = [place(f"descriptors-{store.key(CACHE_VERSION, terms)}") for store in stores]
        sources = list(zip(folders, train.parts, strict=True))

        missing = [(folder, data) for folder, data in sources if not folder.exists()]
        if missing:
            size = 4 * (self._width + self._count) * sum(len(data) for _, data in missing)
            kind = "compressed" if terms else "exact"
            logger.info("Writing a %s descriptor cache of %s", kind, format_bytes(size))
            require_disk(missing[0][0], size, f"The {kind} descriptor cache")
        for folder, data in missing:
            write_once(folder, partial(_write_descriptors, folder, data, self._terms))

        self._shapes, self._gains = [], []
        for folder, data in sources:
            manifest = read_versioned_json(folder / "cache.json", CACHE_VERSION)
            if (agreement := manifest.get("top16_agreement")) is not None:
                logger.info(
                    "%s: the cache keeps %.2f%% of top-16 neighbours", data.name, 100 * agreement
                )
            self._shapes.append(map_file(folder / "shape.bin", "<f4", [len(data), self._width]))
            self._gains.append(map_file(folder / "log_gain.bin", "<f4", [len(data), self._count]))

    def fetch(self, rows: np.ndarray, device: Device = "cpu") -> Descriptors:
        """The descriptors of the training samples at ``rows``."""
        shape = self._train.collect(rows, [self._width], lambda i, at: self._shapes[i][at])
        gain = self._train.collect(rows, [self._count], lambda i, at: self._gains[i][at])
        return Descriptors(torch.from_numpy(shape).to(device), torch.from_numpy(gain).to(device))
