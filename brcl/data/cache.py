"""The opt-in descriptor cache: ``cache.json``, ``shape.bin`` and ``log_gain.bin`` for a store.

It holds raw log gains, so one cache serves every seed, split and ``lambda_g``.
"""

import logging
from pathlib import Path

import numpy as np
import torch
from tqdm import tqdm

from brcl.data.base import CSIData, Device, batch_size_for
from brcl.data.config import DataConfig
from brcl.data.sources import fingerprint
from brcl.data.splits import Splits
from brcl.data.store import Store, map_file
from brcl.descriptors import (
    Descriptors,
    GainStats,
    beam_response_distance,
    describe,
    descriptor_distance,
)
from brcl.errors import BRCLError
from brcl.files import atomic, format_bytes, lock_for, read_versioned_json, require_disk, write_json
from brcl.losses import K
from brcl.seeding import stream
from brcl.settings import to_dict

logger = logging.getLogger(__name__)

FORMAT_VERSION = 1


def neighbour_agreement(exact: torch.Tensor, other: torch.Tensor, k: int = K) -> float:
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


def _write(folder: Path, data: CSIData, terms: int | None) -> None:
    num_subcarriers, _, num_tx = data.shape
    size = batch_size_for([num_subcarriers, num_tx, num_tx])
    with atomic(folder) as scratch:
        scratch.mkdir()
        with (
            (scratch / "shape.bin").open("wb") as shape_file,
            (scratch / "log_gain.bin").open("wb") as gain_file,
            tqdm(desc=data.name, total=len(data), leave=False, disable=None) as progress,
        ):
            for csi in data.batches(size):
                for file, values in zip((shape_file, gain_file), describe(csi, terms), strict=True):
                    file.write(values.numpy().astype("<f4", copy=False).tobytes())
                progress.update(len(csi))
        agreement = _agreement(data, terms) if terms and len(data) > 1 else None
        facts = {"format_version": FORMAT_VERSION, "terms": terms, "top16_agreement": agreement}
        write_json(scratch / "cache.json", facts)


class DescriptorCache:
    """Descriptors of the training samples, written for each store that has none yet."""

    def __init__(self, splits: Splits, config: DataConfig) -> None:
        self._train = splits.train
        self._count, _, num_tx = splits.train.shape
        self._terms = config.cache_terms if config.cache == "compressed" else None
        if self._terms is not None and self._terms > self._count:
            raise BRCLError(
                f"data.cache_terms={self._terms} is more than the {self._count} subcarriers. "
                "Lower it, or use data.cache=exact."
            )
        self._width = (self._terms or self._count) * num_tx**2
        folders = [self._folder(store, config.store_root) for store in splits.train_stores]
        sources = list(zip(folders, splits.train.parts, strict=True))

        missing = [(folder, data) for folder, data in sources if not folder.exists()]
        if missing:
            size = 4 * (self._width + self._count) * sum(len(data) for _, data in missing)
            logger.info("Writing a %s descriptor cache of %s", config.cache, format_bytes(size))
            require_disk(config.store_root, size, f"The {config.cache} descriptor cache")
        for folder, data in missing:
            with lock_for(folder):
                if not folder.exists():
                    _write(folder, data, self._terms)

        self._shapes, self._gains = [], []
        for folder, data in sources:
            facts = read_versioned_json(folder / "cache.json", FORMAT_VERSION)
            if (agreement := facts.get("top16_agreement")) is not None:
                logger.info(
                    "%s: the cache keeps %.2f%% of top-16 neighbours", data.name, 100 * agreement
                )
            self._shapes.append(map_file(folder / "shape.bin", "<f4", [len(data), self._width]))
            self._gains.append(map_file(folder / "log_gain.bin", "<f4", [len(data), self._count]))

    def _folder(self, store: Store, root: Path) -> Path:
        system = store.data.system and to_dict(store.data.system)
        facts = store.manifest["digest"], len(store.data), store.data.shape, system, self._terms
        return root / f"descriptors-{fingerprint(FORMAT_VERSION, *facts)}"

    def fetch(self, rows: np.ndarray, device: Device = "cpu") -> Descriptors:
        """The descriptors of the training samples at ``rows``."""
        shape = self._train.collect(rows, [self._width], lambda i, own: self._shapes[i][own])
        gain = self._train.collect(rows, [self._count], lambda i, own: self._gains[i][own])
        return Descriptors(torch.from_numpy(shape).to(device), torch.from_numpy(gain).to(device))
