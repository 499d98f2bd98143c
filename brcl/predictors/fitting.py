"""``fit``: from CSI and labels to a predictor and its report."""

import logging
import math
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from brcl._core.csi import as_real
from brcl._core.devices import announce_device
from brcl._core.errors import BRCLError, warn
from brcl._core.files import folder_from
from brcl._core.precision import default_torch_mode, full_precision
from brcl._core.progress import progress
from brcl.charting.feature_sets import Spectra, levelled
from brcl.charting.features import ENCODER, Blocks, Features, fit_features, joined
from brcl.charting.subset import Subset
from brcl.data import CSIData, open_csi
from brcl.data.base import batch_size_for
from brcl.data.channel.selection import Selection
from brcl.data.findings import warn_of_faults
from brcl.data.readers.arrays import ArrayData
from brcl.data.readers.layout import Names
from brcl.data.sources import AnySource
from brcl.labels import Labels, read_labels
from brcl.labels.reading import write_labels
from brcl.models import Encoder
from brcl.models.embedding import embed_rows
from brcl.models.features import Formula
from brcl.parts import Trust
from brcl.predictors.coverage import find_gap
from brcl.predictors.doubts import Outliers, contradicted_labels, doubt_scales, far_labels
from brcl.predictors.encoders import controls_for, default_budget, given_encoder, pretrain_on
from brcl.predictors.folder import staged
from brcl.predictors.learning.candidates import Candidates, Plan, Shares
from brcl.predictors.learning.familiarity import Familiarity, fit_familiarity
from brcl.predictors.learning.space import Reader, Space
from brcl.predictors.origin import Origin
from brcl.predictors.predictor import Predictor
from brcl.predictors.report import PREDICTOR, Comparison, composition, rows_of, verdict
from brcl.predictors.reread import read_once
from brcl.predictors.storage import PREDICTOR_FILE
from brcl.runs.folder import Run
from brcl.training import TrainConfig

logger = logging.getLogger(__name__)

FeatureSet = Literal["all", "formulas", "encoder"]
OutlierRule = Literal["drop", "keep"]

_MOST_HELD = 2**23  # numbers


def _check(folder: Path | None, encoder: Any, features: str | None, outliers: str) -> None:
    """Refuse settings that do not go together, before any work is done."""
    if features not in (None, *get_args(FeatureSet)):
        raise BRCLError(f"features={features} is not known. Use all, formulas or encoder.")
    if outliers not in get_args(OutlierRule):
        raise BRCLError(f"outliers={outliers} is not known. Use drop or keep.")
    if features == "formulas" and encoder is not None:
        raise BRCLError("features=formulas uses no encoder. Leave it out, or set features=all.")
    foreign = isinstance(encoder, nn.Module) and not isinstance(
        encoder, Encoder | Formula | Predictor
    )
    if folder and foreign:
        raise BRCLError(
            "A predictor on your own module cannot be saved, since a file holds no code. "
            "Leave out out."
        )


def _without_gain(data: CSIData) -> CSIData:
    def read(rows: np.ndarray) -> np.ndarray:
        return torch.view_as_complex(levelled(as_real(data.fetch(rows)))).numpy()

    return ArrayData(data.name, len(data), data.shape, read, data.panel)


def _describe_labelled(
    labelled: CSIData, subset: Subset, features: Features, familiarity: Familiarity
) -> tuple[Blocks, Tensor]:
    """The features of the labelled samples, and coordinates in which like ones are near.

    A labelled sample enters a chart as a new one would: not through itself, or its group.
    """

    def batches() -> Iterator[Blocks]:
        start, size = 0, batch_size_for(labelled.shape)
        total = math.ceil(len(labelled) / size)
        for csi in progress(labelled.batches(size), "labelled samples", total):
            spectra = Spectra(as_real(csi), labelled.panel)
            barred = subset.labelled_groups[start : start + len(csi), None] == subset.groups
            pattern, gain, _ = familiarity.describe(spectra)
            yield features(spectra, barred) | {"points": familiarity.points(pattern, gain)}
            start += len(csi)

    blocks = joined(batches(), len(labelled))
    points = blocks.pop("points")
    return blocks, points


def _embedded(module: nn.Module, labelled: CSIData, device: torch.device) -> Tensor | Reader:
    """What ``module`` makes of the samples. A large formula is cheaper to repeat than to hold."""
    read = partial(embed_rows, module.to(device), labelled, device=device)
    if isinstance(module, Formula) and read(np.arange(1)).numel() * len(labelled) > _MOST_HELD:
        return read
    return read(np.arange(len(labelled)))


def _choose(
    plan: Plan, members: list[str], space: Space, labels: Labels, points: Tensor, drop: bool
) -> tuple[Candidates, Shares, Outliers]:
    """The tuned members, the best average of ``members``, and the labels that look wrong.

    Args:
        plan: has those members.
        members: the names of those that may be chosen.
        space: the features of the labelled samples.
        labels: their labels.
        points: coordinates of their CSI, in which like samples are near.
        drop: whether wrong labels are left out.
    """
    everything = np.arange(len(labels))
    far, doubtful = far_labels(labels, points, space.order)
    candidates = Candidates(plan, space, labels, np.setdiff1d(everything, far))
    shares = candidates.choose(members)
    contradicted = contradicted_labels(candidates, shares)
    wrong = np.union1d(far, np.setdiff1d(contradicted, doubtful))
    kept = np.setdiff1d(everything, wrong)
    if not drop or len(np.unique(labels.groups[kept])) < 2:  # the folds need two groups
        drop, kept = False, everything
    if len(kept) != len(candidates.rows):
        candidates = Candidates(plan, space, labels, kept)
        shares = candidates.choose(members)
    outliers = Outliers(labels.rows[wrong].tolist(), labels.rows[doubtful].tolist(), drop)
    return candidates, shares, outliers


def _learn(
    data: CSIData,
    labels: Labels,
    encoder: nn.Module | None,
    origin: Origin,
    *,
    stacked: bool,
    gain: bool,
    drop: bool,
    curves: bool,
    seed: int,
    device: torch.device,
) -> tuple[Predictor, Comparison, list[str]]:
    """A predictor that lacks its verdict, its cross-validation, and what is amiss with the labels.

    With ``stacked`` it averages many members, and otherwise it reads the encoder alone.
    """
    logger.info("Computing the features")
    subset = Subset.of(data, seed, pd.Series(labels.groups.tolist(), labels.rows))
    features = fit_features(subset) if stacked else Features({}, {}, {})
    familiarity, labelled = fit_familiarity(subset), Selection(data.name, [data], labels.rows)
    blocks, points = _describe_labelled(labelled, subset, features, familiarity)
    controls = controls_for(encoder, labelled, seed, gain)
    plain = ({} if encoder is None else {ENCODER: encoder}) | controls
    embedded = {name: _embedded(module, labelled, device) for name, module in plain.items()}
    space, plan = Space({**blocks, **embedded}, [*plain], seed), Plan.of([*plain], features)
    rows = rows_of(plan, features, stacked)

    logger.info("Fitting the predictor")
    candidates, shares, outliers = _choose(plan, rows[PREDICTOR], space, labels, points, drop)
    kept = candidates.rows
    stored = familiarity.points(familiarity.stored, familiarity.gains)
    gap = find_gap(subset, stored, points, kept)
    doubts = [*outliers.sentences(), *doubt_scales(labels.take(kept)), *([str(gap)] if gap else [])]

    logger.info("Cross-validating")
    comparison = Comparison(rows, candidates, seed, curves)
    stack = candidates.stack(shares)
    features.controls.update(controls)
    features.keep_only(stack.blocks)
    predictor = Predictor(
        encoder,
        stack,
        labels.target,
        origin,
        comparison.table(),
        "",
        features=features,
        familiarity=familiarity,
        calibration=comparison.calibration(),
        gain=gain,
        left_out=outliers.wrong if outliers.dropped else (),
        label_next=gap.label_next if gap else (),
    )
    return predictor.cpu().eval(), comparison, doubts


@default_torch_mode()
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
    features: FeatureSet | None = None,
    gain: bool = True,
    select: Names = None,
    outliers: OutlierRule = "drop",
    trust: Trust = None,
) -> Predictor:
    """Learn to predict ``labels`` from ``csi``, and score that beside handcrafted features.

    Args:
        csi: complex ``(N, subcarriers, rx, tx)`` in any unit, or any source of
            :func:`brcl.data.open_csi`. Its unlabelled samples help too.
        labels: a label for some or all samples, in any form of
            :func:`brcl.predictors.read_labels`, such as ``(N,)`` or ``(N, d)`` with NaN for none.
            Values may have any unit, but their columns should share it. Angles are in degrees.
        encoder: a run, a shipped name, a control's name or a module. None pretrains on ``csi``.
        groups: what no fold may split, such as the day or the track; see ``read_labels``.
        kind: ``classification``, ``regression`` or ``angle``; by default from the labels' type.
        out: a folder for the predictor, the labels, the report, the pictures and the pretraining.
        seed: draws the pretraining, the stored samples and the folds.
        key: the array that holds the CSI, in a file with several.
        layout: the names of that array's axes.
        labels_key: the columns or arrays that hold the labels.
        groups_key: those that hold the groups.
        train: the budget of pretraining; by default about two minutes on two cores.
        device: for pretraining and the networks. The rest is fitted on the CPU.
        features: ``all`` averages the best of many features and an encoder, ``formulas`` does so
            without an encoder, and ``encoder`` reads the encoder alone. The default is ``all``,
            or ``encoder`` when one is named.
        gain: False hides the level of the CSI, for receivers with automatic gain control.
        select: the subcarriers and antennas to keep or to leave out.
        outliers: ``drop`` leaves out labels that are wrong beyond doubt, such as a slipped decimal
            point. ``keep`` learns from them too. Either way a warning names them.
        trust: the modules or classes that ``encoder`` may need, as for :func:`brcl.load_encoder`.

    Returns:
        The predictor, on the CPU, with its ``report`` and its ``verdict``.
    """
    folder = None if out is None else folder_from(out)
    _check(folder, encoder, features, outliers)
    features = features or ("all" if encoder is None else "encoder")
    source, where = open_csi(csi, key, layout, select=select), announce_device(device)
    table = read_labels(source, labels, labels_key, groups, groups_key, kind)
    known, origin = Labels.of(table), Origin.of(source, csi, layout)
    logger.info(
        f"{known.target.kind.capitalize()} of {', '.join(known.target.columns)}, from "
        f"{len(known):,} labels among {len(source):,} samples"
    )
    warn_of_faults(source)
    stacked = features != "encoder"

    with staged(folder) if folder else nullcontext() as stage, read_once(source) as kept_source:
        data = kept_source if gain else _without_gain(kept_source)
        module, about = None, "No encoder is used."
        if encoder is not None:
            labelled = Selection(data.name, [data], known.rows)
            module, about = given_encoder(encoder, labelled, seed, gain, trust)
        elif features != "formulas":
            budget = replace(train or default_budget(data), accelerator=str(where))
            seen, values = source if gain else data, not known.target.classes
            module, about = pretrain_on(seen, known.rows, folder, budget, seed, values)

        with torch.no_grad(), full_precision(torch.device("cpu")):
            predictor, comparison, doubts = _learn(
                data,
                known,
                module,
                origin,
                stacked=stacked,
                gain=gain,
                drop=outliers == "drop",
                curves=folder is not None,
                seed=seed,
                device=where,
            )
        report = predictor.report
        used = encoder if isinstance(encoder, str) and not stacked else ""
        beaten, outcome = verdict(report, used)
        method = comparison.method(table.attrs["grouped_by"])
        lines = [about, *composition(predictor.head, report), method, outcome, *doubts]
        predictor.verdict = "\n".join(lines)
        shown = f"{report.to_string(float_format='{:.4g}'.format)}\n\n{predictor.verdict}\n"
        logger.info("\n%s", shown)
        if folder and stage:
            predictor.save(stage / PREDICTOR_FILE)
            write_labels(table, source, folder, [labels, groups], stage)
            comparison.write(stage, shown)
    for sentence in [outcome, *doubts] if beaten else doubts:
        warn(sentence)
    return predictor
