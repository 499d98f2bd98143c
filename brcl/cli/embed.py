"""``brcl embed``."""

from pathlib import Path
from typing import Any

import pandas as pd
import torch

from brcl._core.csi import usable
from brcl._core.devices import announce_device
from brcl._core.errors import BRCLError
from brcl._core.locks import lock_for
from brcl._core.settings import Text, settings
from brcl.beamforming import dft_codebook, gain_ratios
from brcl.cli.options import DEMO, Modules
from brcl.cli.source import SourceOptions, refuse_overwriting, remembering
from brcl.data import CSIData, open_csi
from brcl.data.base import gathered
from brcl.runs.folder import open_run
from brcl.runs.representations import origins_of, write_representations, write_rows
from brcl.tasks.line_of_sight import LineOfSight
from brcl.tasks.sample_task import source_labels


@settings
class Options(SourceOptions):
    """The keys of the command.

    Attributes:
        run: the folder of a pretraining run, or a shipped encoder: ``bundled`` or
            ``bundled/any_array``.
        out: the ``.npy`` file to write, with a row for each sample. None is
            ``NAME_embeddings.npy``.
        device: where to compute: ``auto``, ``cpu``, ``cuda`` or ``cuda:1``.
        trust: the modules whose code the run may import, such as ``mine``. A run needs it if its
            backbone or its observation is not built in.
    """

    run: Text = DEMO
    out: Text | None = None
    device: str = "auto"
    trust: Modules = ()


def _labels(data: CSIData, device: torch.device) -> dict[str, Any]:
    """Each sample's position and line of sight, if the source has them, and its best DFT beam."""
    labels = source_labels(data)
    if data.system:  # its paths show what its flags leave out
        labels[:, 3] = LineOfSight().labels_of(data, device).numpy()
    columns = dict(zip("xyz", labels.T, strict=False))
    columns["line_of_sight"] = pd.array(labels[:, 3], "Int8")
    if data.shape.num_tx > 1:
        codebook = dft_codebook(data.panel).to(device)
        beams = (
            gain_ratios(csi, codebook).argmax(1).where(torch.logical_and(*usable(csi)), torch.nan)
            for csi in data.batches(device=device)
        )
        columns["best_beam"] = pd.array(gathered(beams, len(data)).numpy(), "Int32")
    return {name: values for name, values in columns.items() if pd.notna(values).any()}


def execute(options: Options) -> None:
    """Embed one source. Path data is synthesised in the system that the run used."""
    source, run = options.located("embed"), open_run(options.run, options.trust)
    encoder, device, known = run.encoder(), announce_device(options.device), run.recorded_data
    source = remembering(source, [known.completed(s) for s in (*known.train, *known.test_sources)])
    data = open_csi(source, system=options.own_system or known.system)
    out = Path(options.out or f"{data.name}_embeddings.npy").expanduser()
    if out.suffix != ".npy" or out.is_dir():
        raise BRCLError(f"out={out} must name a .npy file, such as out=embeddings.npy.")
    refuse_overwriting(out, source)
    with lock_for(out):
        write_representations(encoder, data, out, device)
        is_whole = not encoder.observation or data.shape == encoder.observation.full_shape
        columns = origins_of(data, source) | (_labels(data, device) if is_whole else {})
        rows = write_rows(columns, out)
    print(f"Wrote {len(data):,} representations of length {encoder.dim} to {out}")
    if rows:
        print(f"{rows} has the {', '.join(columns)} of each row")
