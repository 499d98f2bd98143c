"""Writing the representations of a whole source to a ``.npy`` file."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from brcl._core.csi import usable
from brcl._core.files import atomic, require_disk
from brcl._core.progress import progress
from brcl._core.sheets import as_text
from brcl.data import Source
from brcl.data.base import CSIData, Device
from brcl.data.channel.paths import PathData
from brcl.data.readers.file_data import FileData
from brcl.data.sources import is_store
from brcl.data.stores.store import open_store, warn_unusable
from brcl.models import Encoder
from brcl.models.embedding import batch_size_of, check_fit, frozen


def write_representations(encoder: Encoder, data: CSIData, out: Path, device: Device) -> None:
    """Stream ``(len(data), dim)`` float32 to ``out``. An unusable sample gets a row of NaN.

    The encoder's observation is applied, unless ``data`` has only the observed shape already.
    """
    whole, observation = data, encoder.observation
    if observation and not data.shape == encoder.shape != observation.full_shape:
        data = encoder.observed(data, "embed")
    check_fit(encoder, data)
    require_disk(out.parent, 4 * len(data) * encoder.dim, f"The representations of {data.name}")
    header = {"descr": "<f4", "fortran_order": False, "shape": (len(data), encoder.dim)}
    masks = []
    with (
        atomic(out) as scratch,
        scratch.open("wb") as file,
        frozen(encoder.to(device)),
        progress(title=data.name, total=len(data)) as bar,
    ):
        np.lib.format.write_array_header_1_0(file, header)
        size = batch_size_of(encoder, whole, device)
        for start in range(0, len(data), size):
            rows = np.arange(start, min(start + size, len(data)))
            csi = data.fetch(rows, device)
            finite, live = usable(csi if data is whole else whole.fetch(rows, device))
            u = encoder(csi).masked_fill(~(finite & live)[:, None], torch.nan)
            file.write(u.cpu().numpy().astype("<f4", copy=False).tobytes())
            masks.append(torch.stack([finite, live]).cpu().numpy())
            bar.update(len(csi))
    broken, zero = (np.flatnonzero(~mask).tolist() for mask in np.concatenate(masks, 1))
    warn_unusable(data.name, broken, zero, "their rows are NaN")


def origins_of(data: CSIData, source: Source) -> dict[str, Any]:
    """Columns that say what each sample stands for, where samples were dropped or joined."""
    data = data.whole
    if isinstance(data, PathData):
        return {name: data.links[name] for name in ("station", "user")}
    if data.drops is not None:
        return {"station": data.stations}
    if isinstance(data, FileData) and len(data.names) > 1:
        return {"file": [as_text(name) for name in data.sample_files()]}
    if is_store(source.path):
        return {"source_row": open_store(Path(source.path)).source_rows()}
    return {}


def write_rows(columns: dict[str, Any], out: Path) -> Path | None:
    """Write what is known of each sample beside ``out``, if anything is."""
    path = out.with_suffix(".rows.csv")
    if not columns:
        path.unlink(missing_ok=True)  # one from an earlier source would now be wrong
        return None
    with atomic(path) as scratch:
        pd.DataFrame(columns).to_csv(scratch, index_label="row")
    return path
