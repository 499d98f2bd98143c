"""The encoder of a fit, and the controls that it is scored beside.

It is the one that was named, or is pretrained on the user's CSI by a recipe that the data decides.
"""

import copy
import logging
import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from torch import nn

from brcl._core.errors import BRCLError, warn
from brcl._core.files import fingerprint
from brcl._core.seeding import seeded
from brcl._core.settings import to_dict
from brcl.augment import Augment
from brcl.charting.distance import NothingToChart, is_compact
from brcl.data import CSIData
from brcl.data.preparing import prepare_source
from brcl.data.splits import as_config, pin_sources
from brcl.descriptors import GainStats
from brcl.models import Encoder, ModelConfig
from brcl.models.embedding import check_fit
from brcl.models.encoder import new_encoder
from brcl.models.features import FORMULAS, Formula
from brcl.parts import Trust
from brcl.predictors.predictor import Predictor, holds_predictor, load_predictor
from brcl.runs.checkpoint import CHECKPOINT
from brcl.runs.folder import SHIPPED, Run, load_encoder
from brcl.training import TrainConfig
from brcl.training.pretraining import pretrain

logger = logging.getLogger(__name__)

ENOUGH_UNLABELLED = 256
_STEPS, _FEWEST_STEPS, _BATCH = 500, 50, 128

UNTRAINED = "untrained"
_MOST_NUMBERS = 2**27  # in the features of one control
_MOST_GRAM_TX = 64


def sparser_domain(data: CSIData) -> ModelConfig:
    """The domain in which a sample's power lies in fewer places."""
    return ModelConfig("beam" if is_compact(data) else "antenna")


def default_budget(data: CSIData) -> TrainConfig:
    """About two minutes on two cores: large samples get fewer steps."""
    steps = max(_FEWEST_STEPS, round(_STEPS / (1 + math.prod(data.shape) / 2**14)))
    return TrainConfig(steps, _BATCH, log_every=20, validate_every=steps)


def halved(encoder: Encoder) -> Encoder:
    """With its weights rounded to half precision, which halves their room in a predictor's file."""
    for weight in encoder.parameters():
        weight.data = weight.data.half().float()
    return encoder


def pretrain_on(
    data: CSIData,
    labelled: np.ndarray,
    out: Path | None,
    train: TrainConfig,
    seed: int,
    values: bool = False,
) -> tuple[Encoder, str]:
    """An encoder for ``data``, and a sentence on what it saw. The same call resumes.

    Where the labels are ``values``, such as positions, it learns the distance ``chart``, if the
    samples have a chart. Otherwise it learns the paper's distance.
    """
    if data.shape.num_tx < data.shape.num_rx:
        warn(
            f"{data.name} has {data.shape}. Pretraining learns from the tx axis, so in the layout "
            "call the large array tx, whichever way the signal went."
        )
    # Every sample but one trains: the labels, not a split, will score the result.
    config = pin_sources(
        replace(as_config(data), test=(), validation_fraction=0, test_fraction=1e-12)
    )
    store = prepare_source(config.train[0], config)
    kept = store.data
    if len(kept) < len(data):
        labelled = np.flatnonzero(np.isin(store.source_rows(), labelled))
    others = len(kept) - len(labelled)
    leave_out = labelled if others >= ENOUGH_UNLABELLED else labelled[:0]
    train = replace(train, batch_size=max(2, min(train.batch_size, len(kept) - len(leave_out) - 1)))
    model = sparser_domain(kept)
    recipe = (
        store.key(1),
        leave_out.tolist(),
        train.steps,
        train.batch_size,
        train.learning_rate,
        train.weight_decay,
        train.warmup,
        seed,
    )
    source = to_dict(config.train[0]) | {"path": None}
    if not source.get("select"):  # an unset key must not change the name, or no stored run resumes
        source.pop("select", None)
    panel = [] if data.panel.is_line else data.panel.record().values()
    name = fingerprint(*recipe, source, *panel)[:8]
    parent = out or config.store_root
    pretrain_into = partial(
        pretrain,
        settings={"gain_warmup": 0.0},  # labels such as places follow the gain
        data=config,
        model=model,
        train=train,
        seed=seed,
        leave_out=leave_out,
        progress=True,
        check=False,
    )
    run = None
    if values:
        with suppress(NothingToChart):
            run = pretrain_into(parent / f"pretraining-chart-{name}", distance="chart")
    if run is None:  # with one rx antenna, its unitary is a random phase
        run = pretrain_into(parent / f"pretraining-{name}", augment=Augment(rx_unitary=True))
    if not out:
        (run.folder / CHECKPOINT).unlink(missing_ok=True)
    if len(leave_out):
        seen = "It never saw the labelled ones."
    elif others:
        seen = (
            f"Only {others} have no label, so pretraining saw the labelled ones too, "
            "without their labels."
        )
    else:
        seen = "All have a label, which pretraining did not see."
    count, distance = run.manifest["num_train"], run.config.get("distance", "beam_response")
    about = f"BRCL was pretrained on {count:,} samples, in the {model.domain} domain"
    return halved(run.encoder()), f"{about}, with distance={distance}. {seen}"


def _untrained(like: nn.Module | None, labelled: CSIData, seed: int) -> Encoder:
    model, architecture = sparser_domain(labelled), "cnn"
    if isinstance(like, Encoder):
        model, architecture = like.config, like.architecture
    stats = GainStats.fit(labelled)
    with seeded(seed, "weights"):
        return halved(new_encoder(labelled, model, architecture, stats).eval())


def _drop_observation(encoder: Encoder, labelled: CSIData, name: object) -> None:
    """A predictor applies no observation, so its samples must be what the receiver measured."""
    if encoder.observation is None:
        return
    if not labelled.shape == encoder.shape != encoder.observation.full_shape:
        raise BRCLError(
            f"The encoder {name} reads an observation of the CSI, of {encoder.shape}, which a "
            "predictor does not apply. In Python, fit on encoder.observed(data), and pass the "
            "encoder after setting its observation to None. Or name an encoder of the whole CSI."
        )
    encoder.observation = None


def given_encoder(
    encoder: Any, labelled: CSIData, seed: int, gain: bool, trust: Trust = None
) -> tuple[nn.Module, str]:
    """The encoder that was named, and a sentence on what it is."""
    if isinstance(encoder, str) and encoder in FORMULAS:
        return Formula(encoder, labelled.shape, labelled.panel), f"The features are {encoder}."
    if isinstance(encoder, str) and encoder == UNTRAINED:
        return _untrained(None, labelled, seed), "The features are those of an untrained network."
    if isinstance(encoder, Run):
        encoder, trust = encoder.folder, [encoder.trust, trust]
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
        module = load_predictor(encoder, trust).encoder
    else:
        module = load_encoder(encoder, trust)
    if module is None:
        raise BRCLError(f"{name} was fitted with features=formulas, so it holds no encoder.")
    if isinstance(module, Encoder):
        _drop_observation(module, labelled, name)
        if not gain and module.sees_gain:
            module.transform.gain_scale.zero_()  # every sample then has the mean gain
        check_fit(module, labelled)
    caveat = (
        "" if name in SHIPPED else " If it was pretrained on these samples, the score may flatter."
    )
    return module.eval(), f"The encoder is {name}.{caveat}"


def controls_for(
    encoder: nn.Module | None, labelled: CSIData, seed: int, gain: bool
) -> dict[str, Encoder | Formula]:
    """The handcrafted features that suit these samples, and the encoder's network untrained."""
    num_subcarriers, _, num_tx = shape = labelled.shape
    sizes = {
        "gain": int(gain),
        "raw_csi": 2 * math.prod(shape),
        "magnitudes": math.prod(shape),
        "beam_magnitudes": num_tx,
        "angle_delay": num_subcarriers * num_tx if num_subcarriers > 1 else 0,
        "gram": num_tx**2 if 1 < num_tx <= _MOST_GRAM_TX else 0,
    }
    controls: dict[str, Encoder | Formula] = {}
    for name, size in sizes.items():
        if size * len(labelled) > _MOST_NUMBERS:
            warn(f"The control {name} is left out: it is too large for this many labels.")
        elif size:
            controls[name] = Formula(name, shape, labelled.panel)
    return controls | {UNTRAINED: _untrained(encoder, labelled, seed)}
