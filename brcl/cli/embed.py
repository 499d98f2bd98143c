"""``brcl embed``."""

from pathlib import Path
from typing import Any

from brcl._core.devices import pick_device
from brcl._core.errors import BRCLError
from brcl._core.settings import Text, settings
from brcl.cli.options import defaults_of, parse
from brcl.cli.pretrain import DEMO
from brcl.data import open_csi
from brcl.data.config import Names
from brcl.data.stores.store import MANIFEST, open_store
from brcl.runs.folder import open_run
from brcl.runs.representations import write_origins, write_representations


@settings
class Options:
    """The keys of the command. ``out`` is ``NAME_embeddings.npy`` by default."""

    run: Text = DEMO
    source: Text | None = None
    key: Names = None
    layout: Names = None
    out: Text | None = None
    download: bool = False
    device: str = "auto"


DEFAULTS = defaults_of(Options)


def execute(config: dict[str, Any]) -> None:
    """Embed one source. Path data is synthesised in the system that the run used."""
    options = parse(Options, config)
    if options.source is None:
        raise BRCLError(
            "Name the CSI to embed, such as source=bundled/san_francisco or source=h.mat."
        )
    run, source = open_run(options.run), Path(options.source).expanduser()
    encoder, device, system = run.encoder(), pick_device(options.device), run.data.system
    data = open_csi(
        options.source, options.key, options.layout, system=system, download=options.download
    )
    out = Path(options.out or f"{data.name}_embeddings.npy").expanduser()
    if out.suffix != ".npy" or out.is_dir():
        raise BRCLError(f"out={out} must name a .npy file, such as out=embeddings.npy.")
    if out.exists() and source.exists() and out.samefile(source):
        raise BRCLError(f"out={out} is the source itself. Name another file.")
    write_representations(encoder, data, out, device)
    print(f"Wrote {len(data):,} representations of length {encoder.dim} to {out}")
    is_array_store = data.system is None and (source / MANIFEST).is_file()
    if origins := write_origins(
        data, open_store(source).source_rows() if is_array_store else None, out
    ):
        print(f"{origins} says which link each row belongs to")
