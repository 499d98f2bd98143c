"""The verdict that ends a run: has the encoder learnt anything, and was there anything to learn?"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from brcl._core.csi import split_power
from brcl._core.seeding import seeded, stream
from brcl.beamforming import neighbour_gain_ratio
from brcl.data import Splits
from brcl.data.base import batch_size_for
from brcl.data.channel.beams import all_gain_ratios
from brcl.descriptors import MIN_GAIN_STD, shape_distance
from brcl.methods import Method
from brcl.models import Encoder
from brcl.models.embedding import embed_rows
from brcl.tasks.metrics import pearson
from brcl.training.monitor import validate, validation_samples

_MOST_SAMPLES = 256
_FEWEST_SAMPLES, _FEWEST_STEPS = 100, 50  # fewer prove nothing about the data, or the encoder
# docs/evidence.md gives the runs that these limits tell apart.
_STUCK_GAIN, _STUCK_SHAPE, _STUCK_HEADROOM = 0.6, 0.33, 0.6
_COLLAPSED_COSINE = 0.95
_SURE_GUESS, _LEAST_HEADROOM = 0.9, 0.2


@dataclass(frozen=True)
class Verdict:
    """What a finished run has learnt, judged without labels. None is what cannot be measured.

    Attributes:
        trained, untrained: the ``validation_gain_ratio`` of the encoder, and of its network before
            any training.
        guessing: the gain ratio, on the same samples, of the one beam that serves the training
            samples best.
        follows_shape, follows_gain: the correlation of the distances between representations with
            those between the channels' shapes, and between their log gains, on training samples.
        warnings: what is wrong with the run or its data, each with its remedy.
    """

    trained: float | None
    untrained: float | None
    guessing: float | None
    follows_shape: float | None
    follows_gain: float | None
    warnings: list[str]

    def __str__(self) -> str:
        def shown(value: float | None) -> str:
            return "unknown" if value is None else f"{value:.2f}"

        score = (
            f"The validation gain ratio is {shown(self.trained)}. The untrained network has "
            f"{shown(self.untrained)}, and guessing {shown(self.guessing)}."
        )
        if self.trained is None:
            score = "There is no validation gain ratio. For one, raise data.validation_fraction."
        return (
            f"{score}\nThe representations follow the channels' shapes with a correlation of "
            f"{shown(self.follows_shape)}, and their gains with {shown(self.follows_gain)}."
        )


def validation_score(encoder: Encoder, splits: Splits, device: torch.device) -> float | None:
    """The ``validation_gain_ratio``, or None without validation samples."""
    with seeded("verdict"):
        return validate(encoder, splits, device).get("validation_gain_ratio")


def _correlation(first: Tensor, second: Tensor) -> float | None:
    """Pearson's correlation of two distances ``(N, N)`` over all pairs. None if one is constant."""
    i, j = torch.triu_indices(len(first), len(first), offset=1)
    value = pearson(first[i, j], second[i, j]) if len(i) >= 3 else math.nan
    return value if math.isfinite(value) else None


def _nothing_to_learn(guessing: float, best: float) -> list[str]:
    """A warning if guessing is nearly perfect, or the best possible neighbours hardly beat it."""
    if guessing > _SURE_GUESS:
        cause = "The samples may all be one link, or the axis that is called tx may be another"
    elif best - guessing < _LEAST_HEADROOM * (1 - guessing):
        cause = "The channels have no directions in common, as with noise or independent fading"
    else:
        return []
    return [
        f"This data leaves little to learn about beams: one fixed beam keeps {guessing:.2f} of the "
        f"best beam's gain, and the beam of the most similar sample {best:.2f}. So a high beam "
        f"score says nothing about an encoder. {cause}. Check the data with brcl inspect, train "
        "on users in many places, or judge the encoder by labels of your own."
    ]


def _stuck(keys: set[str], follows_shape: float | None, follows_gain: float | None) -> list[str]:
    """A warning if the representations follow the gain, and little else. ``keys`` can change it."""
    if follows_shape is None or follows_gain is None:
        return []
    if follows_gain < _STUCK_GAIN or follows_shape > _STUCK_SHAPE:
        return []
    remedies = {
        "gain_warmup": "raise method.gain_warmup",
        "lambda_g": "lower method.lambda_g",
        "gain_jitter": "raise method.gain_jitter",
    }
    advice = [remedy for key, remedy in remedies.items() if key in keys]
    return [
        f"The encoder has learnt little beyond the gain: its representations follow the channels' "
        f"gains with a correlation of {follows_gain:.2f}, and their shapes with only "
        f"{follows_shape:.2f}. Its scores are no fair measure of the method. In a new run, "
        f"{', '.join([*advice, 'take another seed'])} or train for more steps."
    ]


def _collapsed(method: Method, u: Tensor) -> list[str]:
    """A warning if all samples get nearly one representation.

    A decoder holds samples apart and ignores a common offset, so its method is not judged by this.
    """
    cosine = nn.functional.normalize(u, dim=1).mean(0).square().sum().item()  # over all pairs
    if method.reconstructs or not cosine > _COLLAPSED_COSINE:
        return []
    return [
        f"The encoder may have collapsed: the representations of different samples have a mean "
        f"cosine of {cosine:.3f}. Check that the loss holds samples apart, and compare its "
        "scores with those of the untrained network."
    ]


def judge(
    method: Method,
    splits: Splits,
    untrained: float | None,
    steps: int,
    weighs_gain: bool,
    device: torch.device,
) -> Verdict:
    """The verdict on a method's encoder.

    Args:
        method: as its last step has left it.
        splits: the run's samples. Of several shapes, the most common is judged.
        untrained: :func:`validation_score` before the first step.
        steps: how long it was trained.
        weighs_gain: whether the run's distance has a gain term.
        device: where the encoder is.
    """
    encoder, train = method.encoder, max(splits.train.by_shape(), key=len)
    count = min(_MOST_SAMPLES, max(8, 4 * batch_size_for(train.shape)))
    drawn = train.drawn(count, stream("verdict"))
    with seeded("verdict"):
        inputs = encoder.observed(drawn, "verdict")
        u = embed_rows(encoder, inputs, np.arange(len(drawn)), device, checked=False)
    csi = drawn.fetch(np.arange(len(drawn)), device)
    d_shape, log_gain = shape_distance(csi).cpu(), split_power(csi, 1)[2].cpu()
    ratios = all_gain_ratios(drawn, 1, device)

    apart = torch.cdist(u.double(), u.double())
    follows_shape, follows_gain = _correlation(apart, d_shape.sqrt()), None
    if log_gain.std() >= MIN_GAIN_STD:
        follows_gain = _correlation(apart, (log_gain[:, None] - log_gain).abs())

    guessing, held_out = None, validation_samples(splits)
    if held_out is not None:
        held_out_ratios = all_gain_ratios(held_out, 1, device)
        same_beams = held_out.panel == train.panel
        beam = (ratios if same_beams else held_out_ratios).mean(0).argmax()
        guessing = held_out_ratios[:, beam].mean().item()

    # On the training samples: one fixed beam, and the neighbours by shape and by the encoder.
    fixed = ratios.mean(0).max().item()
    best, reached = (neighbour_gain_ratio(d, ratios).mean().item() for d in (d_shape, apart))
    trained = validation_score(encoder, splits, device)
    no_better = trained is not None and untrained is not None and trained <= untrained
    found = []
    if len(drawn) >= _FEWEST_SAMPLES and train.panel.num_beams > 1:
        found = _nothing_to_learn(fixed, best)
    if not found and steps >= _FEWEST_STEPS:
        found = _collapsed(method, u)
        if not found and (no_better or reached - fixed < _STUCK_HEADROOM * (best - fixed)):
            keys = {*method.defaults()} if weighs_gain else {*method.defaults()} & {"gain_jitter"}
            found = _stuck(keys, follows_shape, follows_gain)
    return Verdict(trained, untrained, guessing, follows_shape, follows_gain, found)
