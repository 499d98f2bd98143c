"""Writing the representations of a whole source to a ``.npy`` file."""

from pathlib import Path

import numpy as np
import pandas as pd
import torch
from tqdm import tqdm

from brcl._core.csi import usable
from brcl._core.files import atomic, require_disk
from brcl._core.sheets import as_text
from brcl.data.channel.base import CSIData, Device
from brcl.data.channel.paths import PathData
from brcl.data.readers.file_data import FileData
from brcl.data.stores.store import warn_unusable
from brcl.models import Encoder
from brcl.models.embedding import batch_size_of, check_fit, frozen


def write_representations(encoder: Encoder, data: CSIData, out: Path, device: Device) -> None:
    """Stream ``(len(data), dim)`` float32 to ``out``. An unusable sample gets a row of NaN."""
    check_fit(encoder, data)
    require_disk(out.parent, 4 * len(data) * encoder.dim, f"The representations of {data.name}")
    header = {"descr": "<f4", "fortran_order": False, "shape": (len(data), encoder.dim)}
    masks = []
    with (
        atomic(out) as scratch,
        scratch.open("wb") as file,
        frozen(encoder.to(device)),
        tqdm(desc=data.name, total=len(data), disable=None) as progress,
    ):
        np.lib.format.write_array_header_1_0(file, header)
        for csi in data.batches(batch_size_of(encoder, data, device), device):
            finite, live = usable(csi)
            u = encoder(csi).masked_fill(~(finite & live)[:, None], torch.nan)
            file.write(u.cpu().numpy().astype("<f4", copy=False).tobytes())
            masks.append(torch.stack([finite, live]).cpu().numpy())
            progress.update(len(csi))
    broken, zero = (np.flatnonzero(~mask).tolist() for mask in np.concatenate(masks, 1))
    warn_unusable(data.name, broken, zero, "their rows are NaN")


def write_origins(data: CSIData, source_rows: np.ndarray | None, out: Path) -> Path | None:
    """Where samples were dropped or joined, say beside ``out`` what each row stands for."""
    path = out.with_suffix(".rows.csv")
    if isinstance(data, PathData):
        origins = pd.DataFrame({name: data.links[name] for name in ("station", "user")})
    elif isinstance(data, FileData) and len(data.names) > 1:
        origins = pd.DataFrame({"file": map(as_text, data.sample_files())})
    elif source_rows is not None:
        origins = pd.DataFrame({"source_row": source_rows})
    else:
        path.unlink(missing_ok=True)  # one from an earlier source would now be wrong
        return None
    with atomic(path) as scratch:
        origins.to_csv(scratch, index_label="row")
    return path
