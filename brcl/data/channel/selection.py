"""Chosen samples of several sources, seen as one."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from brcl.data.base import CSIData, Device
from brcl.data.channel.paths import PathData, gather_paths
from brcl.data.channel.synthesis import synthesize


def by_piece(starts: np.ndarray, rows: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """For each piece that ``rows`` meets: its number, the positions in ``rows``, its own rows."""
    owner = np.searchsorted(starts, rows, side="right") - 1
    order = np.argsort(owner, kind="stable")
    own_rows = (rows - starts[owner])[order]
    pieces, firsts = np.unique(owner[order], return_index=True)
    edges = pairwise([*firsts.tolist(), len(rows)])
    for piece, (first, stop) in zip(pieces.tolist(), edges, strict=True):
        yield piece, order[first:stop], own_rows[first:stop]


class Selection(CSIData):
    """The samples at ``rows`` of the concatenation of ``parts``.

    Parts may differ in shape, but then only what :meth:`by_shape` gives can be read.
    """

    def __init__(self, name: str, parts: Sequence[CSIData], rows: np.ndarray) -> None:
        self.name, self.parts, self.rows = name, parts, rows
        self.shape, self.panel = parts[0].shape, parts[0].panel
        self.system = parts[0].system if len({part.system for part in parts}) == 1 else None
        self._starts = np.cumsum([0, *map(len, parts)])

    def __len__(self) -> int:
        return len(self.rows)

    def drawn(self, count: int, generator: torch.Generator) -> "Selection":
        """At most ``count`` of these samples, in a random order."""
        order = torch.randperm(len(self), generator=generator)[:count].numpy()
        return Selection(self.name, self.parts, self.rows[order])

    def by_shape(self) -> list["Selection"]:
        """These samples, in groups that each have one shape. Empty groups are left out."""
        if len({part.shape for part in self.parts}) == 1:
            return [self]
        groups = []
        for shape in dict.fromkeys(part.shape for part in self.parts):
            parts, rows, start = [], [], 0
            for i, _, part_rows in self.by_part(np.arange(len(self))):
                if self.parts[i].shape == shape:
                    parts.append(self.parts[i])
                    rows.append(start + part_rows)
                    start += len(self.parts[i])
            if parts:
                groups.append(Selection(self.name, parts, np.concatenate(rows)))
        return groups

    def by_part(self, rows: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """For each part met: its number, the positions in ``rows``, and its own rows."""
        return by_piece(self._starts, self.rows[rows])

    def collect(
        self, rows: np.ndarray, shape: Sequence[int], read: Callable[[int, np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """Assemble real records of ``shape`` from ``read(part number, rows of that part)``."""
        records = np.empty((len(rows), *shape), np.float32)
        for part, where, part_rows in self.by_part(rows):
            records[where] = read(part, part_rows)
        return records

    @cached_property
    def stations(self) -> np.ndarray:
        # The part's number goes in the high bits, so that no two sources share a station.
        joined = [part.stations + (i << 32) for i, part in enumerate(self.parts)]
        return np.concatenate(joined)[self.rows]

    @property
    def drops(self) -> np.ndarray | None:
        if all(part.drops is None for part in self.parts):
            return None
        # Each sample of a source that has no drops is a drop of its own.
        by_part = [
            np.arange(len(part)) if part.drops is None else part.drops for part in self.parts
        ]
        return np.concatenate([drops + (i << 32) for i, drops in enumerate(by_part)])[self.rows]

    def paths(self, rows: np.ndarray) -> np.ndarray:
        met = [(self.parts[i], where, part_rows) for i, where, part_rows in self.by_part(rows)]
        tables = [(part, part_rows) for part, _, part_rows in met if isinstance(part, PathData)]
        if len(tables) == len(met) > 0:
            return gather_paths(tables, np.concatenate([where for _, where, _ in met]))
        blocks = [(where, part.paths(part_rows)) for part, where, part_rows in met]
        longest = max((block.shape[1] for _, block in blocks), default=1)
        batch = np.zeros((len(rows), longest, 8), np.float32)
        for where, block in blocks:
            batch[where, : block.shape[1]] = block
        return batch

    def fetch(self, rows: np.ndarray, device: Device = "cpu") -> Tensor:
        if self.system is not None:
            return synthesize(torch.from_numpy(self.paths(rows)).to(device), self.system)
        csi = torch.empty(len(rows), *self.shape, dtype=torch.complex64, device=device)
        for part, where, part_rows in self.by_part(rows):
            csi[torch.from_numpy(where).to(device)] = self.parts[part].fetch(part_rows, device)
        return csi
