"""``brcl predict``."""

from pathlib import Path
from typing import Any

import numpy as np

from brcl._core.devices import announce_device
from brcl._core.errors import BRCLError
from brcl._core.files import atomic
from brcl._core.settings import Text, settings
from brcl._core.sheets import as_text, write_sheet
from brcl.cli.options import defaults_of, parse
from brcl.cli.source import SourceOptions, remembering
from brcl.data import Source, open_csi
from brcl.predictors import load_predictor
from brcl.runs.representations import origins_of


@settings
class Options(SourceOptions):
    """The keys of ``brcl predict``.

    Attributes:
        run: the folder that ``brcl fit`` wrote, or a predictor's file.
        out: the ``.csv`` file to write. None is ``NAME_predictions.csv``.
        assess: add the columns ``familiar``, and ``radius`` or for classes ``confidence``.
        device: where the predictor runs: ``auto``, ``cpu``, ``cuda`` or ``cuda:N``.
    """

    run: Text | None = None
    out: Text | None = None
    assess: bool = False
    device: str = "auto"


DEFAULTS = defaults_of(Options)


def _cell(value: Any) -> object:
    return (
        ""
        if value is None or value != value
        else as_text(value)
        if isinstance(value, str)
        else value
    )


def execute(config: dict[str, Any]) -> None:
    """Write a row for every sample. That of an unusable sample is empty."""
    options = parse(Options, config)
    source = options.located("predict from")
    if options.run is None:
        raise BRCLError("Name the predictor: run= the out folder of a fit, or its file.")
    if options.out and (Path(options.out).suffix.lower() != ".csv" or Path(options.out).is_dir()):
        raise BRCLError(f"out={options.out} must name a .csv file, such as out=predictions.csv.")
    predictor = load_predictor(options.run).to(announce_device(options.device))
    origin = predictor.origin
    source = remembering(source, [Source("", origin.key, origin.layout)])
    data = open_csi(source, system=options.own_system or origin.system)
    assessed = predictor.assess(data).to_dict("list") if options.assess else {}
    predictions = np.asarray(predictor(data)).reshape(len(data), -1)
    origins = origins_of(data, source)
    names = [f"{name}_" if name in assessed else name for name in predictor.target.columns]
    header = ["index", *origins, *map(as_text, names), *assessed]
    rows = zip(range(len(data)), *origins.values(), *predictions.T, *assessed.values(), strict=True)
    out = Path(options.out or f"{data.name}_predictions.csv").expanduser()
    with atomic(out) as scratch:
        write_sheet(scratch, [header, *(list(map(_cell, row)) for row in rows)])
    print(f"Wrote {len(data):,} predictions to {out}")
