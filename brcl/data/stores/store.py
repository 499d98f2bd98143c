"""Prepared stores: a folder with ``store.json`` and flat little-endian files to memory-map.

Path data has ``paths.bin``, ``links.bin`` and, where the scenario has labels, ``labels.bin``.
Array data has ``csi.bin`` and ``rows.bin``, the row of the source that each sample came from.
Links that a channel model drew are array data with ``labels.bin``.

Version 2 marks the stores that a reader of version 1 would get wrong: those of a dual-polarised
panel, and those with drops.
"""

import hashlib
import json
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from brcl._core.csi import Shape, unit_norm, usable
from brcl._core.errors import BRCLError, list_indices, reading, warn
from brcl._core.files import (
    atomic,
    check_version,
    fingerprint,
    format_bytes,
    require_disk,
    write_json,
)
from brcl._core.panel import Panel
from brcl._core.progress import progress
from brcl._core.settings import to_dict
from brcl.data.base import CSIData
from brcl.data.channel.paths import (
    LINK,
    NUM_STORED_COLUMNS,
    PADDING_S,
    Dropped,
    PathData,
    Rays,
    Scenario,
    clean_blocks,
)
from brcl.data.channel.synthesis import AMPLITUDE, DELAY_S, PHASE
from brcl.data.findings import find_faults
from brcl.data.readers.arrays import ArrayData
from brcl.data.readers.file_data import FileData
from brcl.data.select import numbers_of, selected
from brcl.data.system import System

FORMAT_VERSION, PANEL_VERSION = 1, 2
MANIFEST = "store.json"

_MOST_READ_BYTES = 2**22
_OPEN: WeakValueDictionary[tuple, np.ndarray] = WeakValueDictionary()


def map_file(path: Path, dtype: Any, shape: Sequence[int]) -> np.ndarray:
    """A flat file as a read-only array, after checking that all of it is there.

    A map holds its file open, and a process may open few. So a small file is read whole, and all
    who ask for one file share its array.
    """
    expected = math.prod(shape) * np.dtype(dtype).itemsize
    found = path.stat().st_size if path.is_file() else 0
    if found != expected:
        raise BRCLError(
            f"{path} has {found:,} bytes in place of {expected:,}. Delete {path.parent} and "
            "prepare the data again."
        )
    key = stamp(path.resolve()), np.dtype(dtype), tuple(shape)
    if (array := _OPEN.get(key)) is None:
        if found <= _MOST_READ_BYTES:
            array = np.frombuffer(path.read_bytes(), dtype).reshape(shape)
        else:
            array = np.asarray(np.memmap(path, dtype, "r", shape=tuple(shape)))
        _OPEN[key] = array
    return array


def stamp(path: Path) -> tuple[str, int, int, int]:
    """What changes with a file. The change time catches an edit that keeps the other two."""
    stat = path.stat()
    return str(path), stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns


def _write_paths(folder: Path, scenario: Scenario, system: System) -> dict[str, Any]:
    dropped, digest, identity = Dropped(), hashlib.sha256(), hashlib.sha256()
    num_links, num_paths, labelled = 0, 0, False
    weakest, strongest = math.inf, -math.inf

    def identified(rays: Rays) -> Rays:  # before cleaning, whose result depends on the system
        present = np.isfinite(rays.values[..., 0])
        identity.update(rays.values[..., DELAY_S][present].astype("<f4").tobytes())
        return rays

    scenario = replace(scenario, rays=map(identified, scenario.rays))
    with (
        (folder / "paths.bin").open("wb") as paths_file,
        (folder / "links.bin").open("wb") as links_file,
        (folder / "labels.bin").open("wb") as labels_file,
        progress(title=scenario.name, unit=" links") as bar,
    ):
        for table, links, labels in clean_blocks(scenario, system, dropped):
            require_disk(
                folder, table.nbytes + links.nbytes + labels.nbytes, f"The store of {scenario.name}"
            )
            paths_file.write(table.tobytes())
            links_file.write(links.tobytes())
            labels_file.write(labels.tobytes())
            labelled = labelled or not np.isnan(labels).all()
            digest.update(table.tobytes())
            starts = np.cumsum(links["num_paths"]) - links["num_paths"]
            power = np.add.reduceat(table[:, AMPLITUDE].astype(np.float64) ** 2, starts)
            gain_db = 10 * np.log10(power.clip(1e-300))
            weakest, strongest = min(weakest, gain_db.min()), max(strongest, gain_db.max())
            num_links, num_paths = num_links + len(links), num_paths + len(table)
            bar.update(len(links))
    if not labelled:
        (folder / "labels.bin").unlink()
    return {
        "kind": "paths",
        "labels": labelled,
        "num_links": num_links,
        "num_paths": num_paths,
        "dropped": asdict(dropped),
        "gain_range_db": [float(weakest), float(strongest)],
        "carrier_hz": scenario.carrier_hz,
        "system": to_dict(system),
        "digest": digest.hexdigest(),
        "identity": identity.hexdigest(),
    }


def warn_unusable(name: str, broken: list[int], zero: list[int], fate: str) -> None:
    """Name the samples that are not finite and those that are all zero."""
    for rows, fault in ((broken, "hold NaN or infinity"), (zero, "are all zero")):
        if rows:
            warn(f"{name}: samples {list_indices(rows)} {fault}; {fate}.")


def _write_array(folder: Path, data: CSIData) -> dict[str, Any]:
    entries = math.prod(data.shape)
    require_disk(folder, len(data) * (8 * entries + 8), f"The store of {data.name}")
    digest, seen = hashlib.sha256(), 0
    broken: list[int] = []
    zero: list[int] = []
    weakest, strongest = math.inf, -math.inf
    with (
        (folder / "csi.bin").open("wb") as csi_file,
        (folder / "rows.bin").open("wb") as rows_file,
        progress(title=data.name, total=len(data)) as bar,
    ):
        for csi in data.batches():
            finite, live = (mask.numpy() for mask in usable(csi))
            rows = np.arange(seen, seen + len(csi), dtype="<i8")
            broken += rows[~finite].tolist()
            zero += rows[~live].tolist()
            seen += len(csi)
            bar.update(len(csi))
            if not (keep := finite & live).any():
                continue
            block = csi[keep].numpy().astype("<c8", copy=False).tobytes()
            csi_file.write(block)
            digest.update(block)
            rows_file.write(rows[keep].tobytes())
            gain_db = (unit_norm(csi[keep], 1)[1] - math.log(entries)) * (10 / math.log(10))
            weakest = min(weakest, gain_db.min().item())
            strongest = max(strongest, gain_db.max().item())
    if len(broken) + len(zero) == seen:
        missing = [finding.text for finding in find_faults(data) if finding.kind == "missing"]
        remedy = missing[0] if missing else "Check the key, and the program that wrote it."
        raise BRCLError(
            f"{data.name} has no usable sample: {len(broken):,} hold NaN or infinity and "
            f"{len(zero):,} are all zero. {remedy}"
        )
    warn_unusable(data.name, broken, zero, "they are left out")
    record: dict[str, Any] = {}
    if data.select:
        record |= {"select": data.select, "source_shape": data.source_shape}
    if data.source_panel:
        record["source_panel"] = asdict(data.source_panel)
    if data.panel.polarisations > 1:
        record["format_version"] = PANEL_VERSION
    if isinstance(data.whole, FileData) and data.whole.linked:
        record["linked"] = [stamp(path) for path in sorted(data.whole.linked)]
    return record | {
        "kind": "array",
        "num_links": seen - len(broken) - len(zero),
        "dropped": {"empty_links": len(zero), "broken_links": len(broken)},
        "gain_range_db": [weakest, strongest],
        "shape": list(data.shape),
        **data.panel.record(),
        "digest": digest.hexdigest(),
        "identity": digest.hexdigest(),
    }


def write_store(folder: Path, content: Scenario | CSIData, system: System) -> None:
    """Write a scenario or array data as a store, atomically, a block at a time."""
    with atomic(folder) as scratch:
        scratch.mkdir()
        if isinstance(content, Scenario):
            record = _write_paths(scratch, content, system)
        else:
            record = _write_array(scratch, content)
        manifest = {"format_version": FORMAT_VERSION, "name": content.name, **record}
        write_json(scratch / MANIFEST, manifest)


@dataclass(frozen=True)
class Store:
    """An open store.

    Attributes:
        folder: where it is.
        manifest: its ``store.json``. ``digest`` hashes the content; ``identity`` hashes only what
            no file format or system changes, and so recognises one city under two names.
        data: its samples.
    """

    folder: Path
    manifest: dict[str, Any]
    data: CSIData

    def key(self, version: int, *settings: object) -> str:
        """Names what is derived from these samples, wherever the store lies."""
        whole = self.data.whole
        system = whole.system and to_dict(whole.system)
        identity = self.manifest["digest"], len(self.data), self.data.shape, system
        return fingerprint(version, *identity, *settings)

    def selecting(self, select: str | None) -> "Store":
        """This store, seen through ``select``. The digest then stands for what is seen."""
        if (data := selected(self.data, select)) is self.data:
            return self
        digest = fingerprint(self.manifest["digest"], numbers_of(data))
        return Store(self.folder, self.manifest | {"digest": digest}, data)

    def data_hashes(self) -> list[str]:
        """A hash of the whole data, then one for each base station.

        Two stores that share a hash hold the same samples, or samples of the same base station.
        """
        whole = self.data.whole
        stations = whole.station_hashes() if isinstance(whole, PathData) else []
        if draw := self.manifest.get("draw"):  # one seed places the same users under any panel
            stations = [fingerprint(draw["model"], draw["seed"])]
        return [self.manifest["identity"], *stations]

    def holds_padding(self) -> bool:
        """Whether it is a store of release 0.1 that took a scenario's padding for paths."""
        if "labels" in self.manifest or not isinstance(self.data, PathData):
            return False
        table = self.data.table
        blocks = (table[start : start + 2**16] for start in range(0, len(table), 2**16))
        return any(
            (b[:, DELAY_S] < PADDING_S).any() or not b[b[:, AMPLITUDE] == 1, PHASE:].any(1).all()
            for b in blocks
        )

    def source_rows(self) -> np.ndarray:
        """For array data: the row of the source that each sample came from."""
        return map_file(self.folder / "rows.bin", "<i8", [len(self.data)])

    def summary(self) -> str:
        """One line: links kept and dropped, paths, gain range and size on disk."""
        manifest = self.manifest
        dropped = sum(n for kind, n in manifest["dropped"].items() if kind.endswith("links"))
        paths = f"{manifest['num_paths']:,} paths, " if "num_paths" in manifest else ""
        size = sum(path.stat().st_size for path in self.folder.glob("*.bin"))
        low, high = manifest["gain_range_db"]
        return (
            f"{manifest['name']}: {manifest['num_links']:,} links kept, {dropped:,} dropped, "
            f"{paths}gain {low:.0f} to {high:.0f} dB, {format_bytes(size)} in {self.folder}"
        )


class _StoredArray(ArrayData):
    """The samples of a store of arrays, as its ``manifest`` describes them."""

    def __init__(self, folder: Path, manifest: dict[str, Any]) -> None:
        count, shape = manifest["num_links"], Shape(*manifest["shape"])
        csi = map_file(folder / "csi.bin", "<c8", [count, *shape])
        panel = Panel.recorded(shape.num_tx, manifest)
        super().__init__(manifest["name"], count, shape, csi.__getitem__, panel)
        self._users_per_drop = manifest.get("users_per_drop")
        if manifest.get("labels"):
            self.labels = map_file(folder / "labels.bin", "<f4", [count, 4])
        if "select" in manifest:
            self.select, self.source_shape = manifest["select"], Shape(*manifest["source_shape"])
        if "source_panel" in manifest:
            self.source_panel = Panel(**manifest["source_panel"])

    @property
    def drops(self) -> np.ndarray | None:
        return np.arange(len(self)) // self._users_per_drop if self._users_per_drop else None

    @property
    def stations(self) -> np.ndarray:
        return super().stations if self.drops is None else self.drops


def open_store(folder: Path, system: System | None = None) -> Store:
    """Open a store. Path data is synthesised in ``system``, by default the one it was made for."""
    with reading(folder / MANIFEST, f"Delete {folder} and prepare the data again."):
        manifest = json.loads((folder / MANIFEST).read_text(encoding="utf-8"))
        if manifest.get("format_version") != FORMAT_VERSION:
            check_version(manifest.get("format_version"), PANEL_VERSION, folder / MANIFEST)
        name, count = manifest["name"], manifest["num_links"]
        if manifest["kind"] == "array":
            return Store(folder, manifest, _StoredArray(folder, manifest))
        stored = System(**manifest["system"])
        table = map_file(folder / "paths.bin", "<f4", [manifest["num_paths"], NUM_STORED_COLUMNS])
        links = map_file(folder / "links.bin", LINK, [count])
        system = system or stored
        cut = {"max_paths": stored.max_paths, "subcarrier_spacing_hz": stored.subcarrier_spacing_hz}
        if replace(system, **cut) != system:  # type: ignore[arg-type]
            raise BRCLError(
                f"{folder} was prepared with {cut}, which decided the paths that it holds. Use "
                "those settings, or prepare the scenario again."
            )
        labels = (
            map_file(folder / "labels.bin", "<f4", [count, 4]) if manifest.get("labels") else None
        )
        data = PathData(name, table, links, manifest["carrier_hz"], system, labels)
        return Store(folder, manifest, data)
