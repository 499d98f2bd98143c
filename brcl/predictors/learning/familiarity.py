"""Whether a sample is like those that a fit saw, and the warning when many are not."""

import math

import numpy as np
import torch
from scipy.special import bdtrc
from torch import Tensor, nn

from brcl._core.errors import warn
from brcl.charting.charts import nearest
from brcl.charting.feature_sets import FeatureSet, Spectra, fit_sets, sets_of
from brcl.charting.subset import Subset
from brcl.descriptors import MIN_GAIN_STD

_SCALE = "Scale this CSI to the same unit and receiver gain as at the fit, or fit with gain=false."
# Each way of being unfamiliar, its least limit, and what it means.
SIGNS = {
    "pattern": (0.05, "Their pattern is new: they may have another place, set-up or layout."),
    "level": (0.25, f"Their level is unusual. {_SCALE}"),
    "antenna": (1.0, "An antenna is much weaker than it was. Check it, or leave it out by select."),
    "flatness": (0.3, "Their power is spread evenly, as that of noise is. Check for a signal."),
}
LEVEL = [*SIGNS].index("level")
_TENSORS = ("stored", "gains", "usual", "limits")
_COMPONENTS, _NEIGHBOURS, _GAIN_WEIGHT = 24, 3, 0.3
_USUAL_SHARE, _MARGIN = 0.995, 1.1
_DB = 10 / math.log(10)


class Familiarity(nn.Module):
    """Compares a sample with the stored ones, in each way of ``SIGNS``.

    Its pattern is the distance to the nearest ones in two feature sets, and its level is its log
    gain less theirs. The other two say how far it lies below the usual in an antenna's share of
    the power, and in how much of the power is gathered in few angles and delays.
    """

    stored: Tensor
    gains: Tensor
    usual: Tensor
    limits: Tensor

    def __init__(self, sets: dict[str, FeatureSet], **tensors: Tensor) -> None:
        super().__init__()
        self.sets = nn.ModuleDict(sets)
        for name in _TENSORS:
            self.register_buffer(name, tensors[name].contiguous())

    def describe(self, spectra: Spectra) -> tuple[Tensor, Tensor, Tensor]:
        """The pattern, the log gain, and the logs of each antenna's share and of the focus."""
        pattern = []
        for feature_set in self.sets.values():
            assert isinstance(feature_set, FeatureSet)
            whole = feature_set.centred(spectra)
            kept = whole @ feature_set.basis
            pattern += [kept, (whole - kept @ feature_set.basis.T).norm(dim=1, keepdim=True)]
        shares = torch.cat([spectra.entries.mean((1, 2)), spectra.entries.mean((1, 3))], 1)
        focus = spectra.angle_delay.square().sum((1, 2))[:, None]
        levels = torch.cat([shares * math.prod(spectra.shape) + 1e-5, focus], 1).log()
        return torch.cat(pattern, 1), spectra.log_gain, levels

    def points(self, pattern: Tensor, gain: Tensor) -> Tensor:
        """Coordinates in which like samples are near: the pattern, and the gain at less weight."""
        spread, mean = torch.std_mean(self.gains)
        scale = _GAIN_WEIGHT / spread if spread >= MIN_GAIN_STD else 0.0
        return torch.cat([pattern, scale * (gain[:, None] - mean)], 1)

    def compare(
        self, pattern: Tensor, gain: Tensor, levels: Tensor, barred: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """``(N, 4)`` signs from what :meth:`describe` gives, and the nearest stored sample."""
        distances, found = nearest(pattern, self.stored, min(_NEIGHBOURS, len(self.stored)), barred)
        lack = (self.usual - levels).clamp_min(0)
        level = gain - self.gains[found].median(1).values
        signs = [distances.mean(1), level, lack[:, :-1].amax(1), lack[:, -1]]
        return torch.stack(signs, 1), found[:, 0]

    def forward(self, spectra: Spectra) -> tuple[Tensor, Tensor]:
        """:meth:`compare`, with each sign divided by its limit. Familiar ones lie within ±1."""
        signs, neighbours = self.compare(*self.describe(spectra))
        return signs / self.limits, neighbours

    def shift_db(self, signs: Tensor, neighbours: Tensor) -> float:
        """A change of level that samples from all over the site share, or else 0.

        That shows a change which is too small to make any one sample unfamiliar.
        """
        apart = np.unique(neighbours.numpy(), return_index=True)[1]
        levels = signs[apart, LEVEL] * (_DB * self.limits[LEVEL].item())
        most = max(int((levels > 0).sum()), int((levels < 0).sum()))
        shared = most and bdtrc(most - 1, len(levels), 0.5) < 1e-4 and levels.median().abs() > 3
        return levels.median().item() if shared else 0.0


def fit_familiarity(subset: Subset) -> Familiarity:
    """The limits lie a little above what nearly all stored samples show among the others."""
    names = sets_of(subset.data.shape)
    second = [name for name in ("cells", "beams", "delays", "rx_beams") if name in names][:1]
    sets = fit_sets(["entries", *second], subset.for_components(), _COMPONENTS)
    for feature_set in sets.values():  # where all samples are alike, any other pattern is far
        feature_set.scale = feature_set.scale.where(feature_set.scale > 0, 1)
    found = Familiarity(sets, **dict.fromkeys(_TENSORS, torch.empty(0)))
    pattern, gain, levels = map(torch.cat, zip(*map(found.describe, subset.spectra()), strict=True))
    found.stored, found.gains, found.usual = pattern.half().float(), gain, levels.median(0).values
    signs = found.compare(pattern, gain, levels, subset.groups[:, None] == subset.groups)[0].abs()
    usual = signs.quantile(_USUAL_SHARE, 0, interpolation="higher")
    found.limits = (_MARGIN * usual).maximum(torch.tensor([least for least, _ in SIGNS.values()]))
    return found


def warn_of_unfamiliar(name: str, signs: Tensor, stored: int, shift_db: float) -> None:
    """Warn if a tenth of the samples are unfamiliar and chance does not explain that.

    Args:
        name: of the source.
        signs: of its usable samples, each over its limit.
        stored: the number of samples from which the limits came. Few give loose ones.
        shift_db: a change of level that they share. It is reason enough.
    """
    worst, sign = signs.abs().max(1)
    count, by_chance = int((worst > 1).sum()), min(0.5, 0.04 + 2 / stored)
    many = count >= max(1, 0.1 * len(worst)) and (
        bdtrc(count - 1, len(worst), by_chance) < 1e-3 or worst.median() > 2
    )
    if not (many or shift_db):
        return
    cause = LEVEL if not many else int(torch.bincount(sign[worst > 1]).argmax())
    advice = [*SIGNS.values()][cause][1]
    if shift_db and cause == LEVEL:
        advice = f"The level is {shift_db:+.0f} dB from that of like samples in the fit. {_SCALE}"
    warn(
        f"Predictions for {name} may be far off: {count / len(worst):.0%} of its samples "
        f"({count:,} of {len(worst):,}) are unfamiliar, and assess says which. {advice}"
    )
