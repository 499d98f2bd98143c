"""``fit``: from CSI and labels to a predictor and its report."""

import copy
import logging
import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor, nn
from tqdm import tqdm

from brcl._core.devices import announce_device
from brcl._core.errors import BRCLError
from brcl._core.files import atomic
from brcl._core.precision import usual_torch
from brcl._core.seeding import seeded
from brcl.data import CSIData, open_csi
from brcl.data.channel.selection import Selection
from brcl.data.readers.layout import Names
from brcl.data.sources import AnySource
from brcl.descriptors import GainStats
from brcl.models import Encoder
from brcl.models.embedding import check_fit, embed_rows
from brcl.models.encoder import new_encoder
from brcl.models.features import FORMULAS, Formula
from brcl.models.transformer import PatchTransformer
from brcl.predictors.labels import Labels, read_labels
from brcl.predictors.labels.reading import write_labels
from brcl.predictors.learning.head import fit_head
from brcl.predictors.origin import Origin
from brcl.predictors.own_encoder import default_budget, pretrain_on, sparser_domain
from brcl.predictors.predictor import (
    PREDICTOR_FILE,
    Predictor,
    WithGain,
    holds_predictor,
    load_predictor,
)
from brcl.predictors.report import PREDICTOR, Comparison, verdict
from brcl.runs.folder import SHIPPED, Run, load_encoder
from brcl.training import TrainConfig

logger = logging.getLogger(__name__)

UNTRAINED = "untrained"
_MOST_NUMBERS = 2**27  # in the features of one control
_MOST_GRAM_TX = 64


def _untrained(like: nn.Module | None, labelled: CSIData, seed: int) -> Encoder:
    model, architecture = sparser_domain(labelled), "cnn"
    if isinstance(like, Encoder):
        model, architecture = like.config, like.architecture
    stats = GainStats.fit(labelled)
    with seeded(seed, "weights"):
        return new_encoder(labelled, model, architecture, stats).eval()


def _given(encoder: Any, labelled: CSIData, seed: int) -> tuple[nn.Module, str]:
    """The encoder that was named, and a sentence on what it is."""
    if isinstance(encoder, str) and encoder in FORMULAS:
        return Formula(encoder, labelled.shape, labelled.tx_rows), f"The features are {encoder}."
    if isinstance(encoder, str) and encoder == UNTRAINED:
        return _untrained(None, labelled, seed), "The features are those of an untrained network."
    if isinstance(encoder, Run):
        encoder = encoder.folder
    name = type(encoder).__name__ if isinstance(encoder, nn.Module) else encoder
    if isinstance(encoder, nn.Module):
        module = copy.deepcopy(encoder.encoder if isinstance(encoder, Predictor) else encoder)
    elif not isinstance(encoder, str | Path):
        raise BRCLError(
            f"encoder must be a run, a control's name or a module, not {type(encoder).__name__}."
        )
    elif encoder not in SHIPPED and not Path(encoder).expanduser().exists():
        names = ", ".join([*SHIPPED, *FORMULAS, UNTRAINED])
        raise BRCLError(f"encoder={encoder} is not a run folder or a file, nor one of {names}.")
    elif encoder not in SHIPPED and holds_predictor(encoder):
        module = load_predictor(encoder).encoder
    else:
        module = load_encoder(encoder)
    if isinstance(module, Encoder):
        check_fit(module, labelled)
    caveat = (
        "" if name in SHIPPED else " If it was pretrained on these samples, the score may flatter."
    )
    return module.eval(), f"The encoder is {name}.{caveat}"


def _controls(encoder: nn.Module, labelled: CSIData, seed: int) -> Iterator[tuple[str, nn.Module]]:
    num_subcarriers, _, num_tx = shape = labelled.shape
    sizes = {
        "gain": 1,
        "raw_csi": 2 * math.prod(shape),
        "magnitudes": math.prod(shape),
        "beam_magnitudes": num_tx,
        "angle_delay": num_subcarriers * num_tx if num_subcarriers > 1 else 0,
        "gram": num_tx**2 if 1 < num_tx <= _MOST_GRAM_TX else 0,
    }
    for name, size in sizes.items():
        if size * len(labelled) > _MOST_NUMBERS:
            warnings.warn(
                f"The control {name} is left out: it is too large for this many labels.",
                stacklevel=2,
            )
        elif size:
            yield name, Formula(name, shape, labelled.tx_rows)
    untrained = _untrained(encoder, labelled, seed)
    if isinstance(untrained.backbone, PatchTransformer):
        untrained.backbone.skip_idle_layers()
    yield UNTRAINED, untrained


@usual_torch()
def fit(
    csi: AnySource,
    labels: Any,
    *,
    encoder: str | Path | Run | nn.Module | None = None,
    groups: Any = None,
    kind: str | None = None,
    out: str | Path | None = None,
    seed: int = 0,
    key: Names = None,
    layout: Names = None,
    labels_key: Names = None,
    groups_key: Names = None,
    train: TrainConfig | None = None,
    device: str = "auto",
) -> Predictor:
    """Learn to predict ``labels`` from ``csi``, and score that beside simple controls.

    Args:
        csi: any source of :func:`brcl.data.open_csi`, with its ``key`` and ``layout``.
        labels: one row for each sample, with NaN or None where there is none: an array, a list, a
            dictionary by index, a data frame, or a CSV or array file with its ``labels_key``. For
            a scenario, also ``"los"`` or ``"position"``.
        encoder: a run, a shipped name, a control's name or a module. None pretrains on ``csi``.
        groups: what no fold may split, such as the day or the track. It is given as labels are,
            with ``groups_key``; or names a column of their file; or is ``"station"`` or ``"file"``.
        kind: ``classification`` or ``regression``; by default from the type of the labels.
        out: a folder for the predictor, the report, the pictures and the pretraining run.
        seed: draws the pretraining and the folds.
        train: the budget of pretraining; by default about two minutes on two cores.
        device: for pretraining and features. The head is fitted on the CPU.
    """
    folder = None if out is None else Path(out).expanduser()
    if folder and folder.is_file():
        raise BRCLError(f"out={folder} is a file. Name a folder.")
    if (
        folder
        and isinstance(encoder, nn.Module)
        and not isinstance(encoder, Encoder | Formula | Predictor)
    ):
        raise BRCLError(
            "A predictor on your own module cannot be saved, since a file holds no code. "
            "Leave out out."
        )
    data, where = open_csi(csi, key, layout), announce_device(device)
    understood = read_labels(data, labels, labels_key, groups, groups_key, kind)
    known = Labels.of(understood)
    if folder:
        write_labels(understood, data, folder / "labels.csv")
    target, labelled = known.target, Selection(data.name, [data], known.rows)
    logger.info(
        "%s of %s, from %d labels among %d samples",
        target.kind.capitalize(),
        ", ".join(target.columns),
        len(known),
        len(data),
    )
    module: nn.Module
    if encoder is None:
        budget = replace(train or default_budget(data), accelerator=str(where))
        module, about = pretrain_on(data, known.rows, folder, budget, seed)
    else:
        module, about = _given(encoder, labelled, seed)

    def features(of: nn.Module) -> Tensor:
        return embed_rows(WithGain(of).to(where), labelled, np.arange(len(known)), where)

    own, comparison = features(module), Comparison(known, seed, curves=folder is not None)
    comparison.add(PREDICTOR, own)
    comparison.add("majority" if target.classes else "mean", None)
    for name, control in tqdm(
        list(_controls(module, labelled, seed)), "controls", leave=False, disable=None
    ):
        comparison.add(name, features(control))
    table = comparison.table()
    beaten, outcome = verdict(table, encoder if isinstance(encoder, str) else "")
    text = "\n".join([about, comparison.method(understood.attrs["grouped_by"]), outcome])
    head = fit_head(own, known.y, known.groups, bool(target.classes), seed)
    predictor = Predictor(module.cpu(), head, target, Origin.of(data, layout), table, text).eval()

    shown = f"{table.to_string(float_format='{:.4g}'.format)}\n\n{text}\n"
    logger.info("\n%s", shown)
    if folder:
        predictor.save(folder / PREDICTOR_FILE)
        for name, content in (
            ("report.csv", table.to_csv(float_format="%.6g")),
            ("report.txt", shown),
        ):
            with atomic(folder / name) as scratch:
                scratch.write_text(content, encoding="utf-8", newline="")
        comparison.draw(folder)
    if beaten:
        warnings.warn(outcome, stacklevel=2)
    return predictor
