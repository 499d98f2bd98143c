"""Path tables: what readers produce, how it is cleaned, and the data that it becomes."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from brcl._core.errors import BRCLError, list_indices, warn
from brcl.data.base import CSIData, Device
from brcl.data.channel.synthesis import (
    AMPLITUDE,
    AOD_AZIMUTH,
    CARRIER_HZ,
    DELAY_S,
    PHASE,
    synthesize,
)
from brcl.data.system import System

NUM_STORED_COLUMNS = CARRIER_HZ  # the carrier is stored once for a scenario
PADDING_S = -1e-4  # a delay below this is no rounding error
LINK = np.dtype([("num_paths", "<i4"), ("station", "<i4"), ("user", "<i4")])


class Rays(NamedTuple):
    """Users of one base station, as a reader found them.

    Attributes:
        values: ``(users, paths, 7)``: power (dB), phase, delay (s), departure zenith and azimuth,
            arrival zenith and azimuth; angles in degrees. NaN power marks an absent path.
        station: the base station's number in its scenario.
        first_user: the number of the first of these users.
        labels: ``(users, 4)``: the position in metres, and 1 in line of sight. NaN is unknown.
    """

    values: np.ndarray
    station: int
    first_user: int = 0
    labels: np.ndarray | None = None


@dataclass(frozen=True)
class Scenario:
    """A ray-traced scenario on disk. ``rays`` reads it block by block, once.

    ``choices`` holds whatever besides the files decides the rays.
    """

    name: str
    carrier_hz: float
    files: list[Path]
    rays: Iterator[Rays]
    choices: tuple[object, ...] = ()


@dataclass
class Dropped:
    """Counts of what cleaning removed."""

    empty_links: int = 0
    late_paths: int = 0
    late_links: int = 0


def _clean(name: str, rays: Rays, system: System, dropped: Dropped) -> tuple[np.ndarray, ...]:
    power_db = rays.values[..., 0]
    symbol_s = 1 / system.subcarrier_spacing_hz
    # Besides NaN, tracers pad with a delay of -1, or with zeros throughout.
    present = ~(
        np.isnan(power_db) | np.isneginf(power_db) | (rays.values[..., DELAY_S] < PADDING_S)
    )
    zero = power_db == 0
    present[zero] &= rays.values[zero].any(1)
    broken = np.flatnonzero((present & ~np.isfinite(rays.values).all(-1)).any(1))
    if broken.size:
        raise BRCLError(
            f"{name}: users {list_indices((broken + rays.first_user).tolist())} of base station "
            f"{rays.station} have a path with a power but NaN or infinity elsewhere. The matrices "
            "do not belong together; convert or download the scenario again."
        )
    if present.shape[1] > system.max_paths:
        order = np.argsort(np.where(present, -power_db, np.inf), axis=1, kind="stable")
        np.put_along_axis(present, order[:, system.max_paths :], False, axis=1)
    late = present & (rays.values[..., DELAY_S] >= symbol_s)
    kept = present & ~late
    count = kept.sum(1)
    dropped.empty_links += int((~present.any(1)).sum())
    dropped.late_paths += int(late.sum())
    dropped.late_links += int((late.any(1) & (count == 0)).sum())

    table = rays.values[kept].astype(np.float64)
    table[:, AMPLITUDE] = 10 ** (table[:, 0] / 20)
    angles = [PHASE, *range(DELAY_S + 1, NUM_STORED_COLUMNS)]
    table[:, angles] = np.radians(table[:, angles])
    users = np.flatnonzero(count)
    links = np.empty(len(users), LINK)
    links["num_paths"], links["station"] = count[users], rays.station
    links["user"] = users + rays.first_user
    labels = np.full((len(users), 4), np.nan) if rays.labels is None else rays.labels[users]
    return table.astype("<f4"), links, labels.astype("<f4")


def clean_blocks(
    scenario: Scenario, system: System, dropped: Dropped
) -> Iterator[tuple[np.ndarray, ...]]:
    """Blocks of (path rows, links, labels), less empty links and paths later than one symbol."""
    total = 0
    for rays in scenario.rays:
        table, links, labels = _clean(scenario.name, rays, system, dropped)
        total += len(links)
        if len(links):
            yield table, links, labels
    symbol = f"one OFDM symbol ({1e6 / system.subcarrier_spacing_hz:.3g} us)"
    if total == 0:
        cause = (
            f"arrives within {symbol}. Lower subcarrier_spacing_hz" if dropped.late_paths else ""
        )
        raise BRCLError(
            f"{scenario.name}: none of its {dropped.empty_links + dropped.late_links:,} links has "
            f"a path{' that ' + cause if cause else '. Check the ray tracing, or leave it out'}."
        )
    if dropped.late_paths:
        warn(
            f"{scenario.name}: dropped {dropped.late_paths:,} paths later than {symbol}, and "
            f"{dropped.late_links:,} links left empty by that."
        )


class PathData(CSIData):
    """Links whose channels are synthesised from a table with one row for each path.

    Attributes:
        links: one record for each sample: ``num_paths``, ``station`` and ``user``.
        labels: ``(samples, 4)`` as in :class:`Rays`, or None.
    """

    system: System

    def __init__(
        self,
        name: str,
        table: np.ndarray,
        links: np.ndarray,
        carrier_hz: float,
        system: System,
        labels: np.ndarray | None = None,
    ) -> None:
        self.name, self.system, self.carrier_hz = name, system, carrier_hz
        self.shape, self.panel = system.shape, system.panel
        self.table, self.links, self.labels = table, links, labels
        self._starts = np.concatenate([[0], np.cumsum(links["num_paths"], dtype=np.int64)])

    def __len__(self) -> int:
        return len(self.links)

    @property
    def stations(self) -> np.ndarray:
        return self.links["station"].astype(np.int64)

    def station_hashes(self) -> list[str]:
        """A hash for each base station that no order, file format or system changes.

        It covers the delay and departure azimuth of the strongest path of its first links.
        """
        hashes, stations = [], self.links["station"]
        edges = [0, *(np.flatnonzero(np.diff(stations)) + 1), len(self)]
        for start, end in pairwise(edges):
            paths = self.paths(np.arange(start, min(end, start + 64)))
            strongest = paths[np.arange(len(paths)), paths[..., AMPLITUDE].argmax(1)]
            values = strongest[:, [DELAY_S, AOD_AZIMUTH]].astype("<f4")
            hashes.append(hashlib.sha256(values.tobytes()).hexdigest()[:16])
        return hashes

    def paths(self, rows: np.ndarray) -> np.ndarray:
        return gather_paths([(self, rows)], np.arange(len(rows)))

    def fetch(self, rows: np.ndarray, device: Device = "cpu") -> Tensor:
        return synthesize(torch.from_numpy(self.paths(rows)).to(device), self.system)


def gather_paths(chosen: Sequence[tuple[PathData, np.ndarray]], places: np.ndarray) -> np.ndarray:
    """The padded paths of some rows of each source. The n-th of these links goes to ``places[n]``.

    A batch may draw on dozens of cities, so as little as possible is done for each of them.
    """
    start = np.concatenate([data._starts[rows] for data, rows in chosen])[:, None]
    count = np.concatenate([data._starts[rows + 1] for data, rows in chosen])[:, None] - start
    slot, sizes = np.arange(count.max(initial=1)), [len(rows) for _, rows in chosen]
    table_rows = start + np.minimum(slot, count - 1)
    values, first = np.empty((*table_rows.shape, NUM_STORED_COLUMNS), np.float32), 0
    for data, rows in chosen:
        own = slice(first, first + len(rows))
        data.table.take(table_rows[own], axis=0, out=values[own], mode="clip")  # or it would copy
        first = own.stop
    values[..., AMPLITUDE] *= slot < count
    batch = np.empty((*table_rows.shape, NUM_STORED_COLUMNS + 1), np.float32)
    batch[places, :, :CARRIER_HZ] = values
    carriers_hz = np.repeat([data.carrier_hz for data, _ in chosen], sizes)
    batch[places, :, CARRIER_HZ] = carriers_hz[:, None]
    return batch
