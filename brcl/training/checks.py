"""Checks of a method before its first step, and of its encoder after the last."""

import tempfile
from pathlib import Path

import torch
from torch import Tensor, nn

from brcl._core.errors import BRCLError, warn
from brcl._core.seeding import seeded
from brcl.augment import Augment
from brcl.data.channel.selection import Selection
from brcl.methods import Method
from brcl.methods.distances import Distance
from brcl.models import Encoder
from brcl.models.embedding import frozen, represent
from brcl.parts import Trust
from brcl.parts.hashing import object_hash
from brcl.training.batches import Batches

_ADVICE = (
    "Name your network as model.backbone, and a mask or a quantiser as observe. The method then "
    "trains the encoder that it is given."
)


def _output(encoder: Encoder, csi: Tensor) -> Tensor:
    with frozen(encoder), seeded("check"):
        return represent(encoder, csi)


def require_reloadable(method: Method, train: Selection, trust: Trust) -> None:
    """Refuse a method whose encoder could be trained, but not saved and opened again."""
    name, encoder = type(method).__name__, getattr(method, "encoder", None)
    encoder = getattr(encoder, "_orig_mod", encoder)  # what torch.compile has wrapped
    if not isinstance(encoder, Encoder):
        raise BRCLError(
            f"The encoder of {name} is a {type(encoder).__name__}, which a run cannot save. "
            f"{_ADVICE}"
        )
    csi = encoder.observed(train.by_shape()[0], "check")[:2]
    u = _output(encoder, csi)
    if u.shape[1] != encoder.dim:
        raise BRCLError(
            f"{encoder.architecture} returns {u.shape[1]} numbers for a sample, but model.dim is "
            f"{encoder.dim}. A backbone is built with (shape, dim), and returns (N, dim)."
        )
    with tempfile.TemporaryDirectory() as folder:
        encoder.save(path := Path(folder, "encoder.safetensors"))
        try:
            reopened = _output(Encoder.load(path, trust), csi)
        except BRCLError as error:
            raise BRCLError(
                f"The encoder of {name} could not be opened again ({error.__cause__ or error}). "
                f"{_ADVICE}"
            ) from error
    if not torch.allclose(reopened, u, 1e-3, 1e-5, equal_nan=True):
        raise BRCLError(
            f"The encoder of {name} would not be the same when it is opened again: the method has "
            f"changed it, or its backbone keeps a random tensor that is no buffer. {_ADVICE}"
        )


def weights_hash(encoder: nn.Module) -> str:
    """Changes when any parameter does."""
    return object_hash(list(encoder.parameters()))


def warn_of_idle_parts(method: Method, weights_before: str, batches: Batches) -> None:
    """Warn if the steps have not changed the saved encoder, or never used a named part."""
    name = type(method).__name__
    if weights_hash(method.encoder) == weights_before:
        warn(
            f"{name} has not changed any weight of self.encoder, and that is the network which "
            f"the run saves and scores. {_ADVICE}"
        )
    named = {
        "distance": (not batches.distance.is_default, "batch.distance"),
        "augment.extra": (bool(batches.augment.extra), "batch.views"),
        "observe": (batches.observation is not None, "batch.views or batch.observed"),
    }
    for key, (is_named, call) in named.items():
        if is_named and key not in batches.used:
            warn(
                f"{name} never calls {call}, so {key} has had no effect on its training. Use a "
                "method that does, such as brcl."
            )


def warn_of_turned_arrays(distance: Distance, augment: Augment, train: Selection) -> None:
    """Warn if a distance that learns from the training samples will be asked about other ones."""
    if hasattr(distance.function, "fit") and augment.orientation and train.system is not None:
        warn(
            f"distance={distance.name} is fitted to the training samples, but augment.orientation "
            "turns their arrays into ones that it has not seen. Set augment.orientation=false."
        )
