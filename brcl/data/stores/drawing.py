"""Drawing the links of a 3GPP model into a store. A draw that was stopped goes on."""

import logging
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from brcl._core.errors import BRCLError
from brcl._core.files import fingerprint, require_disk, write_json
from brcl._core.progress import progress
from brcl._core.settings import to_dict
from brcl.data.channel.tr38901 import PREFIX, Draw, borrowed_sionna, draw_drop
from brcl.data.stores.store import MANIFEST, PANEL_VERSION

logger = logging.getLogger(__name__)

_LABEL_BYTES = 16


def name_of(model: str) -> str:
    """What results and messages call the links of ``model``: ``3gpp_uma``."""
    return model.replace("/", "_")


def facts_of(model: str, draw: Draw) -> dict[str, Any]:
    """The settings that decide the links of ``model``."""
    unused = () if model.startswith(f"{PREFIX}cdl") else ("delay_spread_s", "sector_deg")
    return {"model": model} | {k: v for k, v in to_dict(draw).items() if k not in unused}


def _append(path: Path, values: np.ndarray) -> None:
    with path.open("ab") as file:
        file.write(values.tobytes())
        file.flush()
        os.fsync(file.fileno())


def _keep_whole_drops(scratch: Path, draw: Draw) -> int:
    """Cut off what a stopped draw left of its last drop. Returns the links that stay."""
    link_bytes = {"csi.bin": 8 * math.prod(draw.shape), "labels.bin": _LABEL_BYTES}
    scratch.mkdir(parents=True, exist_ok=True)
    for name in link_bytes:
        (scratch / name).touch()
    written = min((scratch / name).stat().st_size // size for name, size in link_bytes.items())
    done = written - written % draw.users_per_drop
    for name, size in link_bytes.items():
        os.truncate(scratch / name, done * size)
    return done


def _gain_range_db(path: Path, draw: Draw) -> list[float]:
    """The lowest and the highest mean power of a link's entries."""
    entries, powers = math.prod(draw.shape), []
    with path.open("rb") as file:
        while (block := np.fromfile(file, "<c8", draw.users_per_drop * entries)).size:
            power = np.square(np.abs(block), dtype=np.float64).reshape(-1, entries).mean(1)
            powers += [power.min(), power.max()]
    return [10 * math.log10(power) for power in (min(powers), max(powers))]


def _draw_missing(phy: Any, scratch: Path, model: str, draw: Draw) -> None:
    done = _keep_whole_drops(scratch, draw)
    missing_bytes = (draw.links - done) * (8 * math.prod(draw.shape) + _LABEL_BYTES + 8)
    require_disk(scratch, missing_bytes, f"The store of {draw.links:,} links of {model}")
    logger.info("Drawing %s with Sionna, from link %d of %d", model, done, draw.links)
    with progress(title=model, initial=done, total=draw.links, unit=" links") as bar:
        for start in range(done, draw.links, draw.users_per_drop):
            csi, labels = draw_drop(phy, model, draw, start // draw.users_per_drop)
            count = min(draw.users_per_drop, draw.links - start)
            _append(scratch / "csi.bin", csi[:count].astype("<c8", copy=False))
            _append(scratch / "labels.bin", labels[:count].astype("<f4", copy=False))
            bar.update(count)
            if bar.disable and 10 * start // draw.links < 10 * (start + count) // draw.links:
                logger.info("%s: %d of %d links", model, start + count, draw.links)
    np.arange(draw.links, dtype="<i8").tofile(scratch / "rows.bin")


def write_drawn_store(folder: Path, model: str, draw: Draw) -> None:
    """Draw ``model`` into a store of arrays, which appears at ``folder`` once it is whole."""
    with borrowed_sionna() as phy:
        from sionna import __version__ as version

        # One version of Sionna never goes on with the links of another.
        scratch = folder.with_name(f".partial-{folder.name}-{version}")
        # The settings stand for the content, whose last bits may differ between machines.
        digest = fingerprint(facts_of(model, draw), version)
        try:
            _draw_missing(phy, scratch, model, draw)
            manifest = {
                "format_version": PANEL_VERSION,
                "name": name_of(model),
                "kind": "array",
                "num_links": draw.links,
                "dropped": {},
                "gain_range_db": _gain_range_db(scratch / "csi.bin", draw),
                "shape": list(draw.shape),
                **draw.panel.record(),
                "labels": not model.startswith(f"{PREFIX}cdl"),
                "users_per_drop": draw.users_per_drop,
                "draw": facts_of(model, draw),
                "sionna": version,
                "digest": digest,
                "identity": digest,
            }
            write_json(scratch / MANIFEST, manifest)
            scratch.replace(folder)
        except OSError as error:
            raise BRCLError(
                f"Cannot write {folder}: {error.strerror or error}. Check the free space and the "
                "permissions, then run again: the links drawn so far are kept."
            ) from error
