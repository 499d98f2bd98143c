"""``brcl fit``."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from brcl._core.errors import BRCLError
from brcl._core.settings import Count, Natural, Positive, Text, settings
from brcl.cli.options import defaults_of, folder_from, parse
from brcl.cli.source import SourceOptions
from brcl.data import open_csi
from brcl.data.config import Names
from brcl.predictors import fit
from brcl.predictors.labels import Kind
from brcl.predictors.own_encoder import default_budget
from brcl.runs.folder import MANIFEST, open_run


@settings
class Budget:
    """Of pretraining. None follows from the data."""

    steps: Count | None = None
    batch_size: Count | None = None
    learning_rate: Positive | None = None


@settings
class Options(SourceOptions):
    """The keys of the command, as in :func:`brcl.fit`. ``run`` is another name for ``encoder``."""

    labels: Text | None = None
    labels_key: Names = None
    groups: Text | None = None
    groups_key: Names = None
    kind: Kind | None = None
    encoder: Text | None = None
    run: Text | None = None
    out: Text | None = None
    seed: Natural = 0
    train: Budget = Budget()
    device: str = "auto"


DEFAULTS = defaults_of(Options)


def execute(config: dict[str, Any]) -> None:
    """Fit a predictor, print its report and save it. ``out`` is ``runs/NAME-fit`` by default."""
    options = parse(Options, config)
    source = options.located("learn from")
    if options.labels is None and options.labels_key is None:
        raise BRCLError(
            "Name the labels, such as labels=labels.csv, labels=h.mat labels_key=location, or for "
            "a scenario labels=los or labels=position."
        )
    if options.run and options.encoder:
        raise BRCLError("run and encoder mean the same. Give one of them.")
    encoder, system = options.encoder or options.run, options.own_system
    if encoder and not system and Path(encoder, MANIFEST).expanduser().is_file():
        system = open_run(encoder).recorded_data.system  # as in embed
    data = open_csi(source, system=system)
    out = folder_from(options.out or f"runs/{data.name}-fit")
    budget = {key: value for key, value in vars(options.train).items() if value is not None}
    fit(
        data,
        options.labels or source.path,
        encoder=encoder,
        groups=options.groups,
        kind=options.kind,
        out=out,
        seed=options.seed,
        labels_key=options.labels_key,
        groups_key=options.groups_key,
        train=replace(default_budget(data), **budget),
        device=options.device,
    )
    print(
        f"The predictor, its report and its pictures are in {out}. Use it with predict or "
        f"export run={out}"
    )
