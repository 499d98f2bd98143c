"""``brcl export``."""

import logging

from brcl._core.devices import announce_device
from brcl._core.errors import BRCLError
from brcl._core.settings import Count, Text, settings
from brcl.cli.options import Modules
from brcl.predictors import export_model, load_predictor
from brcl.predictors.storage import holds_predictor
from brcl.runs.folder import SHIPPED, load_encoder


@settings
class Options:
    """The keys of ``brcl export``.

    Attributes:
        run: the folder or file of a predictor or an encoder, or a shipped name.
        out: a file that ends in ``.onnx`` or ``.pt2``.
        shape: ``[subcarriers,rx,tx]`` that an any-array encoder is exported for.
        trust: the modules whose code the run may import, such as ``mine``. A run needs it if its
            backbone or its observation is not built in.
    """

    run: Text | None = None
    out: Text | None = None
    shape: tuple[Count, Count, Count] | None = None
    trust: Modules = ()


def execute(options: Options) -> None:
    """Export a model, and say what goes in and what comes out."""
    if options.run is None or options.out is None:
        raise BRCLError("Name the model and the file, such as run=runs/where out=where.onnx.")
    predicts = options.run not in SHIPPED and holds_predictor(options.run)
    model = (load_predictor if predicts else load_encoder)(options.run, options.trust)
    announce_device("cpu")
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)  # it lists what else is not installed
    metadata = export_model(model, options.out, options.shape)
    print(f"Wrote {options.out}. Its input csi is float32, with real and imaginary parts last.")
    print(*(f"  {name}: {value}" for name, value in metadata.items()), sep="\n")
