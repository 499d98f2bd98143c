"""The distance ``chart``: how far apart two samples are along the data."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from brcl._core.csi import Shape, as_real, check_csi, unit_norm, usable
from brcl._core.errors import BRCLError
from brcl._core.panel import Panel
from brcl._core.precision import full_precision
from brcl.charting.charts import FEWEST_STORED, Chart
from brcl.charting.feature_sets import FEATURE_SETS, FeatureSet, Spectra, sets_of
from brcl.charting.features import CHART_COMPONENTS, Features, fit_features
from brcl.charting.subset import Subset
from brcl.data import CSIData, open_csi
from brcl.data.sources import AnySource
from brcl.models.fourier import power_of, to_beams

# On a compact array these follow the fading, which repeats all over a site.
_PER_ANTENNA = ("entries", "log_entries", "antennas", "aligned_delays")


def is_compact(data: CSIData) -> bool:
    """Whether a DFT over the tx antennas gathers a sample's power in fewer places.

    It does for a compact array, and does not for one that is spread over a room. That decides
    whether beams or antennas describe the CSI.
    """
    count = min(512, 2**22 // math.prod(data.shape) + 1)
    csi = data[np.unique(np.linspace(0, len(data) - 1, count).astype(int))]
    parts = as_real(unit_norm(csi[torch.logical_and(*usable(csi))], 1)[0])
    antenna_entropy, beam_entropy = (
        torch.special.entr(power_of(x).sum((1, 2))).sum(1).mean()
        for x in (parts, to_beams(parts, data.panel))
    )
    return bool(beam_entropy < antenna_entropy - 0.1)


class NothingToChart(BRCLError):
    """The samples are too few, or too much alike, to have a chart."""


class ChartDistance(nn.Module):
    """The length of the shortest path between two samples, through the training samples.

    Each handcrafted feature set, and all of them together, gives a graph of nearest neighbours.
    Isomap turns its shortest paths into coordinates ``c_s`` of total variance 1. Over S such
    charts, ``D(i, j) = sqrt(sum_s |c_s(i) - c_s(j)|^2 / (2 S))``, which is about 1 for a random
    pair. No label is read. The graphs stand on at most 3,500 samples, drawn at random, and any
    other sample gets the coordinates of its nearest ones among those.

    Args:
        feature_sets: names from ``brcl.charting.feature_sets.FEATURE_SETS``. None takes all that
            the samples have, less the magnitudes of single antennas if the array is compact.
    """

    # What pretrain then uses, unless it is told otherwise. A mask would hide the weak paths that
    # tell places apart, and a random phase keeps the network from learning samples by heart.
    suits: ClassVar[dict[str, Any]] = {
        "method.tau_p": 0.1,
        "method.beta_chart": 5.0,
        "augment.subcarrier_mask": 0.0,
        "augment.antenna_mask": 0.0,
        "augment.random_phase": True,
    }

    def __init__(self, feature_sets: Sequence[str] | None = None) -> None:
        super().__init__()
        names = [feature_sets] if isinstance(feature_sets, str) else feature_sets
        if names is not None and (not names or not set(names) <= set(FEATURE_SETS)):
            raise BRCLError(
                f"feature_sets must name some of {', '.join(FEATURE_SETS)}; got {list(names)}."
            )
        self.feature_sets = None if names is None else list(dict.fromkeys(names))
        self.features = Features({}, {}, {})
        self.shape: Shape | None = None
        self.panel = Panel(1, 1)

    @torch.no_grad()
    def fit(self, data: AnySource) -> "ChartDistance":
        """Chart the training samples, and return this object.

        Args:
            data: complex ``(N, subcarriers, rx, tx)``, or any other source of
                :func:`brcl.data.open_csi`. It needs 50 distinct samples.
        """
        data = open_csi(data)
        names = self.feature_sets or sets_of(data.shape)
        if self.feature_sets is None and is_compact(data):
            names = [name for name in names if name not in _PER_ANTENNA]
        with full_precision(torch.device("cpu")):
            subset = Subset.of(data, seed=0)
            if len(subset.data) < FEWEST_STORED:
                raise NothingToChart(
                    f"A chart needs {FEWEST_STORED} distinct samples, and {data.name} has "
                    f"{len(subset.data)}. Add samples, or use distance=beam_response."
                )
            features = fit_features(subset, names, CHART_COMPONENTS, bridged=True)
        if not features.charts:
            raise NothingToChart(
                f"The samples of {data.name} differ in none of {', '.join(names)}, so there is "
                "nothing to chart. Check the layout, or use distance=beam_response."
            )
        self.features, self.shape, self.panel = features, data.shape, data.panel
        return self

    @torch.no_grad()
    def coordinates(self, csi: Tensor) -> Tensor:
        """Points ``(N, 8 S)`` whose Euclidean distances are this distance.

        Args:
            csi: complex ``(N, subcarriers, rx, tx)``, in the shape and the unit of the fitted data.
        """
        check_csi(csi)
        if self.shape is None:
            raise BRCLError("This ChartDistance has no chart yet. Call fit(training_csi) first.")
        if (shape := Shape(*csi.shape[1:])) != self.shape:
            raise BRCLError(
                f"The chart was fitted to {self.shape}, but the CSI has {shape}. A chart serves "
                "one shape: check the layout and the system, or use distance=shape."
            )
        features = self.features.to(csi.device)
        with full_precision(csi.device):
            blocks = features(Spectra(as_real(csi), self.panel))
        paths = [blocks[f"{name}_paths"] for name in features.charts]
        return torch.cat(paths, 1) / math.sqrt(2 * len(paths))

    def forward(self, csi: Tensor, other: Tensor | None = None) -> Tensor:
        """The distances ``(N, M)``, which have no unit.

        Args:
            csi: complex ``(N, subcarriers, rx, tx)``, in the shape and the unit of the fitted data.
            other: ``(M, subcarriers, rx, tx)``; by default ``csi``.
        """
        first = self.coordinates(csi)
        second = first if other is None or other is csi else self.coordinates(other)
        with full_precision(csi.device):
            return torch.cdist(first, second, compute_mode="donot_use_mm_for_euclid_dist")

    def get_extra_state(self) -> dict[str, Any]:
        """The names and sizes of what was fitted, so that a new object can load the tensors."""
        features = self.features

        def sizes(modules: nn.ModuleDict) -> dict[str, dict[str, list[int]]]:
            return {
                name: {key: list(value.shape) for key, value in module.state_dict().items()}
                for name, module in modules.items()
            }

        return {
            "shape": self.shape and list(self.shape),
            "panel": asdict(self.panel),
            "sets": sizes(features.sets),
            "charts": sizes(features.charts),
            "gain": [features.gain_mean, features.gain_scale],
        }

    def set_extra_state(self, state: dict[str, Any]) -> None:
        """Make room for the tensors. ``load_state_dict`` calls this before it fills them in."""

        def empty(sizes: dict[str, list[int]]) -> dict[str, Tensor]:
            return {key: torch.empty(size) for key, size in sizes.items()}

        sets = {name: FeatureSet(name, **empty(sizes)) for name, sizes in state["sets"].items()}
        charts = {name: Chart(**empty(sizes)) for name, sizes in state["charts"].items()}
        self.features = Features({}, sets, charts, *state["gain"])
        self.shape = state["shape"] and Shape(*state["shape"])
        self.panel = Panel(**state["panel"])
