"""``brcl embed``."""

from pathlib import Path
from typing import Any

from brcl._core.devices import announce_device
from brcl._core.errors import BRCLError
from brcl._core.locks import lock_for
from brcl._core.settings import Text, settings
from brcl.cli.options import DEMO, Modules, defaults_of, parse
from brcl.cli.source import SourceOptions, refuse_overwriting, remembering
from brcl.data import open_csi
from brcl.runs.folder import open_run
from brcl.runs.representations import write_origins, write_representations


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


DEFAULTS = defaults_of(Options)


def execute(config: dict[str, Any]) -> None:
    """Embed one source. Path data is synthesised in the system that the run used."""
    options = parse(Options, config)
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
        origins = write_origins(data, source, out)
    print(f"Wrote {len(data):,} representations of length {encoder.dim} to {out}")
    if origins:
        print(f"{origins} says which link each row belongs to")
