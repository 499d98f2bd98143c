"""``brcl fit``."""

from dataclasses import replace
from pathlib import Path

from brcl._core.errors import BRCLError, warn
from brcl._core.files import folder_from
from brcl._core.settings import Count, Natural, Positive, Text, settings
from brcl.cli.options import Modules
from brcl.cli.source import SourceOptions
from brcl.data import open_csi
from brcl.data.config import Names
from brcl.labels import Kind
from brcl.predictors import fit
from brcl.predictors.encoders import default_budget
from brcl.predictors.fitting import FeatureSet, OutlierRule
from brcl.predictors.storage import holds_predictor
from brcl.runs.folder import MANIFEST, open_run


@settings
class Budget:
    """The budget of pretraining.

    Attributes:
        steps: optimiser steps. None is 500, or fewer for large samples.
        batch_size: samples in a step. None is 128.
        learning_rate: the optimiser's peak rate. None is 0.002.
    """

    steps: Count | None = None
    batch_size: Count | None = None
    learning_rate: Positive | None = None


@settings
class Options(SourceOptions):
    """The keys of ``brcl fit``.

    Attributes:
        labels: a CSV or array file, an array beside the CSI, or for a scenario ``position`` or
            ``los``. Samples without a label help too.
        labels_key: the columns or arrays that hold the labels, such as ``x,y``. None takes all.
        groups: what cross-validation must keep together, such as the day: a column of the labels,
            a file, ``station``, ``file`` or ``none``. None groups equal values and equal samples.
        groups_key: the columns or arrays that hold the groups.
        kind: what the labels are. Angles are in degrees. None follows from their type.
        features: what the predictor may read. ``formulas`` needs no pretraining, and is the
            quickest. None is ``all``, or ``encoder`` when one is named.
        gain: false hides the level of the CSI, for receivers with automatic gain control.
        outliers: ``drop`` leaves out labels that are wrong beyond doubt, such as a slipped decimal
            point. ``keep`` learns from them too. Either way the report names them.
        encoder: a pretraining run, ``bundled/any_array``, or a handcrafted feature such as
            ``angle_delay``. None pretrains one on the source.
        run: another name for ``encoder``.
        out: the folder for the predictor, its report and its pictures. None is ``runs/NAME-fit``.
        seed: draws the pretraining and the folds of cross-validation.
        train: the budget of pretraining.
        device: where networks run: ``auto``, ``cpu``, ``cuda`` or ``cuda:N``.
        trust: the modules whose code the encoder may import, such as ``mine``. It needs them if
            its backbone is not built in.
    """

    labels: Text | None = None
    labels_key: Names = None
    groups: Text | None = None
    groups_key: Names = None
    kind: Kind | None = None
    features: FeatureSet | None = None
    gain: bool = True
    outliers: OutlierRule = "drop"
    encoder: Text | None = None
    run: Text | None = None
    out: Text | None = None
    seed: Natural = 0
    train: Budget = Budget()
    device: str = "auto"
    trust: Modules = ()


def execute(options: Options) -> None:
    """Fit a predictor, print its report and save it. ``out`` is ``runs/NAME-fit`` by default."""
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
    if not options.out and holds_predictor(out):
        warn(f"{out} holds a predictor, which this fit will replace. To keep both, set out.")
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
        features=options.features,
        gain=options.gain,
        outliers=options.outliers,
        trust=options.trust,
    )
    print(
        f"The predictor, its report and its pictures are in {out}. Use it with predict or "
        f"export run={out}"
    )
