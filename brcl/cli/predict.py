"""``brcl predict``."""

from pathlib import Path
from typing import Any

import numpy as np

from brcl._core.devices import announce_device
from brcl._core.errors import BRCLError
from brcl._core.files import atomic
from brcl._core.locks import lock_for
from brcl._core.settings import Text, settings
from brcl._core.sheets import as_text, write_sheet
from brcl.cli.options import Modules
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
        assess: add the columns ``familiar``, and ``radius`` or for classes ``confidence``. Those
            two assume that the labelled samples are a fair draw from the ones that you predict.
        device: where the predictor runs: ``auto``, ``cpu``, ``cuda`` or ``cuda:N``.
        trust: the modules whose code the predictor may import, such as ``mine``. It needs them if
            its encoder has a backbone that is not built in.
    """

    run: Text | None = None
    out: Text | None = None
    assess: bool = False
    device: str = "auto"
    trust: Modules = ()


def _cell(value: Any) -> object:
    if isinstance(value, str):
        return as_text(value)
    return "" if value is None or value != value else value


def _header(before: list[str], labels: list[str], after: list[str]) -> list[str]:
    """A label whose name another column has gets underscores, until all names differ."""
    header = [*before]
    for name in map(as_text, labels):
        while name in header or name in after:
            name += "_"
        header.append(name)
    return header + after


def execute(options: Options) -> None:
    """Write a row for every sample. That of an unusable sample is empty."""
    source = options.located("predict from")
    if options.run is None:
        raise BRCLError("Name the predictor: run= the out folder of a fit, or its file.")
    if options.out and (Path(options.out).suffix.lower() != ".csv" or Path(options.out).is_dir()):
        raise BRCLError(f"out={options.out} must name a .csv file, such as out=predictions.csv.")
    predictor = load_predictor(options.run, options.trust).to(announce_device(options.device))
    origin = predictor.origin
    source = remembering(source, [Source("", origin.key, origin.layout, draw=origin.draw)])
    data = open_csi(source, system=options.own_system or origin.system)
    out = Path(options.out or f"{data.name}_predictions.csv").expanduser()
    with lock_for(out), atomic(out) as scratch:
        scratch.touch()  # a path that cannot be written is refused before the work
        if options.assess:
            labels, table = predictor.predict_and_assess(data)
            assessed = table.to_dict("list")
        else:
            labels, assessed = predictor(data), {}
        predictions, origins = np.asarray(labels).reshape(len(data), -1), origins_of(data, source)
        header = _header(["index", *origins], predictor.target.columns, [*map(str, assessed)])
        columns = [range(len(data)), *origins.values(), *predictions.T, *assessed.values()]
        write_sheet(scratch, [header, *([*map(_cell, row)] for row in zip(*columns, strict=True))])
    print(f"Wrote {len(data):,} predictions to {out}")
    if options.assess:
        print(
            f"The {header[-1]} holds for familiar samples, if the labelled samples are a fair draw "
            "from them."
        )
