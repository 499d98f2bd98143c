"""All that a stack reads of a sample, as named blocks of numbers."""

import math
from collections.abc import Collection, Iterable

import torch
from torch import Tensor, nn
from tqdm import tqdm

from brcl.models import Encoder
from brcl.models.features import Formula
from brcl.predictors.learning.charts import FEWEST_STORED, Chart, fit_chart
from brcl.predictors.learning.subset import Subset
from brcl.predictors.learning.views import Sides, View, fit_views, views_of

Blocks = dict[str, Tensor]

GAIN, ENCODER, JOINT = "log_gain", "encoder", "joint"
CHART_KINDS = ("paths", "waves")
_CHART_COMPONENTS, _CHART_GAIN = 32, 0.2


class Features(nn.Module):
    """Gives the log gain, each control, each view, and two blocks for each chart.

    Attributes:
        controls, views, charts: by name. A chart has that of its view, or ``joint`` for all views.
        gain_scale: what brings the log gain to the spread that it has in a chart.
    """

    def __init__(
        self,
        controls: dict[str, Encoder | Formula],
        views: dict[str, View],
        charts: dict[str, Chart],
        gain_mean: float = 0.0,
        gain_scale: float = 0.0,
    ) -> None:
        super().__init__()
        self.controls, self.views = nn.ModuleDict(controls), nn.ModuleDict(views)
        self.charts = nn.ModuleDict(charts)
        self.gain_mean, self.gain_scale = gain_mean, gain_scale

    def chart_input(self, name: str, blocks: Blocks) -> Tensor:
        """The space in which the chart ``name`` looks for neighbours."""
        own = [blocks[v][:, :_CHART_COMPONENTS] for v in (self.views if name == JOINT else [name])]
        gain = (blocks[GAIN] - self.gain_mean) * self.gain_scale
        return torch.cat([torch.cat(own, 1) / math.sqrt(len(own)), gain], 1)

    def forward(self, sides: Sides, barred: Tensor | None = None) -> Blocks:
        """``barred`` says, for each sample, which stored ones must not be its neighbours."""
        blocks = {GAIN: sides.log_gain[:, None]}
        for name, control in self.controls.items():
            blocks[name] = control.from_parts(sides.parts)  # type: ignore[operator]
        blocks |= {name: view(sides) for name, view in self.views.items()}
        for name, chart in self.charts.items():
            coordinates = chart(self.chart_input(name, blocks), barred)
            blocks |= zip((f"{name}_{kind}" for kind in CHART_KINDS), coordinates, strict=True)
        return blocks

    def keep_only(self, blocks: Collection[str]) -> None:
        """Drop whatever those blocks do not need."""
        charts = [c for c in self.charts if any(f"{c}_{kind}" in blocks for kind in CHART_KINDS)]
        views = self.views if JOINT in charts else [*blocks, *charts]
        for own, needed in ((self.controls, blocks), (self.views, views), (self.charts, charts)):
            for name in [name for name in own if name not in needed]:
                del own[name]


def joined(batches: Iterable[Blocks]) -> Blocks:
    """The blocks of several batches as those of one."""
    pieces = list(batches)
    return {name: torch.cat([piece[name] for piece in pieces]) for name in pieces[0]}


def fit_features(subset: Subset) -> Features:
    """The views that vary among these samples and, if there are enough samples, their charts."""
    views = fit_views(views_of(subset.data.shape), subset.for_components())
    features = Features({}, {name: view for name, view in views.items() if view.scale}, {})
    if len(subset.data) < FEWEST_STORED or not features.views:
        return features
    blocks = joined(map(features, tqdm(subset.sides(), "views", leave=False, disable=None)))
    spread, features.gain_mean = (value.item() for value in torch.std_mean(blocks[GAIN]))
    features.gain_scale = _CHART_GAIN / spread if spread > 1e-4 else 0.0
    names = [*features.views, JOINT] if len(features.views) > 1 else [*features.views]
    for name in tqdm(names, "charts", leave=False, disable=None):
        features.charts[name] = fit_chart(features.chart_input(name, blocks))
    return features
