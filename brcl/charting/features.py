"""All that a stack reads of a sample, as named blocks of numbers."""

import math
from collections.abc import Collection, Iterable, Sequence

import torch
from torch import Tensor, nn

from brcl._core.progress import progress
from brcl.charting.charts import FEWEST_STORED, Chart, fit_chart
from brcl.charting.feature_sets import COMPONENTS, FeatureSet, Spectra, fit_sets, sets_of
from brcl.charting.subset import Subset
from brcl.descriptors import MIN_GAIN_STD
from brcl.models import Encoder
from brcl.models.features import Formula

Blocks = dict[str, Tensor]

GAIN, ENCODER, JOINT = "log_gain", "encoder", "joint"
CHART_KINDS = ("paths", "waves")
CHART_COMPONENTS, _CHART_GAIN = 32, 0.2


class Features(nn.Module):
    """Gives the log gain, each control, each feature set, and two blocks for each chart.

    Attributes:
        controls, sets, charts: by name. A chart has that of its set, or ``joint`` for all sets.
        gain_scale: what brings the log gain to the spread that it has in a chart.
    """

    def __init__(
        self,
        controls: dict[str, Encoder | Formula],
        sets: dict[str, FeatureSet],
        charts: dict[str, Chart],
        gain_mean: float = 0.0,
        gain_scale: float = 0.0,
    ) -> None:
        super().__init__()
        self.controls, self.sets = nn.ModuleDict(controls), nn.ModuleDict(sets)
        self.charts = nn.ModuleDict(charts)
        self.gain_mean, self.gain_scale = gain_mean, gain_scale

    def chart_input(self, name: str, blocks: Blocks) -> Tensor:
        """The space in which the chart ``name`` looks for neighbours."""
        set_names = self.sets if name == JOINT else [name]
        components = [blocks[set_name][:, :CHART_COMPONENTS] for set_name in set_names]
        gain = (blocks[GAIN] - self.gain_mean) * self.gain_scale
        return torch.cat([torch.cat(components, 1) / math.sqrt(len(components)), gain], 1)

    def forward(self, spectra: Spectra, barred: Tensor | None = None) -> Blocks:
        """``barred`` says, for each sample, which stored ones must not be its neighbours."""
        blocks = {GAIN: spectra.log_gain[:, None]}
        for name, control in self.controls.items():
            blocks[name] = control.from_parts(spectra.parts)  # type: ignore[operator]
        blocks |= {name: feature_set(spectra) for name, feature_set in self.sets.items()}
        for name, chart in self.charts.items():
            coordinates = chart(self.chart_input(name, blocks), barred)
            blocks |= zip((f"{name}_{kind}" for kind in CHART_KINDS), coordinates, strict=True)
        return blocks

    def keep_only(self, blocks: Collection[str]) -> None:
        """Drop whatever those blocks do not need."""
        charts = [c for c in self.charts if any(f"{c}_{kind}" in blocks for kind in CHART_KINDS)]
        sets = self.sets if JOINT in charts else [*blocks, *charts]
        for modules, needed in ((self.controls, blocks), (self.sets, sets), (self.charts, charts)):
            for name in [name for name in modules if name not in needed]:
                del modules[name]


def joined(batches: Iterable[Blocks], count: int | None = None) -> Blocks:
    """The blocks of several batches as those of one.

    With the ``count`` of all rows, no batch is kept. Kept ones scatter the heap, which then grows.
    """
    if count is None:
        pieces = list(batches)
        return {name: torch.cat([piece[name] for piece in pieces]) for name in pieces[0]}
    whole: Blocks = {}
    start = 0
    for batch in batches:
        for name, block in batch.items():
            if name not in whole:
                whole[name] = block.new_empty(count, *block.shape[1:])
            whole[name][start : start + len(block)] = block
        start += len(block)
    return whole


def fit_features(
    subset: Subset,
    names: Sequence[str] | None = None,
    components: int = COMPONENTS,
    bridged: bool = False,
) -> Features:
    """The feature sets that vary among these samples and, if there are enough, their charts.

    Args:
        subset: the samples.
        names: of the feature sets to try; by default all that samples of this shape have.
        components: the most that a feature set keeps. A chart reads ``CHART_COMPONENTS``.
        bridged: see :func:`brcl.charting.charts.fit_chart`.
    """
    sets = fit_sets(names or sets_of(subset.data.shape), subset.for_components(), components)
    varying = {name: feature_set for name, feature_set in sets.items() if feature_set.scale}
    features = Features({}, varying, {})
    if len(subset.data) < FEWEST_STORED or not features.sets:
        return features
    spectra = progress(subset.spectra(), "sets")
    blocks = joined(map(features, spectra), len(subset.data))
    spread, features.gain_mean = (value.item() for value in torch.std_mean(blocks[GAIN]))
    features.gain_scale = _CHART_GAIN / spread if spread >= MIN_GAIN_STD else 0.0
    names = [*features.sets, JOINT] if len(features.sets) > 1 else [*features.sets]
    for name in progress(names, "charts"):
        features.charts[name] = fit_chart(features.chart_input(name, blocks), bridged)
    return features
