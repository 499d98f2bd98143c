"""The baselines that are scored under the same heads as an encoder: the key ``controls``.

A rule, which has no head, belongs to its task: see ``Task.rules``.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor, nn

from brcl._core.csi import as_real
from brcl._core.errors import BRCLError, warn
from brcl._core.panel import Panel
from brcl.beamforming import dft_codebook
from brcl.charting.distance import ChartDistance, NothingToChart
from brcl.charting.feature_sets import FEATURE_SETS, Spectra, sets_of
from brcl.data import CSIData
from brcl.models import Encoder, ModelConfig
from brcl.models.features import FORMULAS, Formula
from brcl.parts import Part, Slot
from brcl.parts.part import required_of
from brcl.tasks.base import Task
from brcl.tasks.heads.angular import BeamSpectrum, is_by_angle

Training = Literal["frozen", "fine-tuned", "from scratch"]

_PROFILES = ("beams", "rx_beams", "delays")
_BY_BEAM = ("beam_powers", "beam_magnitudes", "angle_delay")


@dataclass(frozen=True)
class Context:
    """What a control may be built from.

    Attributes:
        tasks: those that are scored.
        inputs: the training samples as an encoder reads them.
        model, architecture: the network of the encoder that the control stands beside.
        untrained: builds such a network as pretraining starts it, from those two.
        training: whether that encoder is frozen or fine-tuned.
        in_beams: whether the last axis of the inputs holds beams already, and no antennas.
    """

    tasks: list[Task]
    inputs: CSIData
    model: ModelConfig
    architecture: str
    untrained: Callable[[ModelConfig, str], Encoder]
    training: Training
    in_beams: bool = False


@dataclass(frozen=True)
class Entry:
    """Something that is scored on some tasks.

    Attributes:
        encoder: a module that maps CSI to vectors, or the name of one of the tasks' rules.
        tasks: those on which it is scored.
        training: whether the module is frozen, fine-tuned or trained from scratch.
    """

    encoder: nn.Module | str
    tasks: list[Task]
    training: Training = "frozen"


def _entry(name: str, encoder: nn.Module, context: Context, training: Training) -> list[Entry]:
    """The encoder on each task whose head can read it."""
    by_angle = is_by_angle(encoder)
    tasks = [task for task in context.tasks if by_angle or not task.angular]
    if left_out := [task.name for task in context.tasks if task not in tasks]:
        network = getattr(encoder, "architecture", "output")
        warn(
            f"The control {name} is left out of {' and '.join(left_out)}: an angular head "
            f"cannot read its {network}. It can read untrained_any_array."
        )
    return [Entry(encoder, tasks, training)]


def untrained(context: Context, backbone: str | None = None) -> list[Entry]:
    """The encoder's own network, or else ``backbone``, with the weights before training."""
    model, name = context.model, "untrained"
    if backbone:
        model, name = replace(model, any_array=False, backbone=backbone), f"untrained_{backbone}"
    encoder = context.untrained(model, context.architecture)
    if context.training == "frozen" and hasattr(encoder.backbone, "skip_idle_layers"):
        encoder.backbone.skip_idle_layers()  # type: ignore[operator]
    return _entry(name, encoder, context, context.training)


def supervised(context: Context) -> list[Entry]:
    """The encoder's own network, trained on the labels alone."""
    encoder = context.untrained(context.model, context.architecture)
    return _entry("supervised", encoder, context, "from scratch")


class _FromBeams(nn.Module):
    """Undoes a DFT over tx, so that a formula which takes one reads the beams as they came."""

    inverse: Tensor

    def __init__(self, panel: Panel, formula: nn.Module) -> None:
        super().__init__()
        self.formula, self.num_angles = formula, getattr(formula, "num_angles", None)
        self.register_buffer("inverse", dft_codebook(panel).mH.resolve_conj())

    def forward(self, beams: Tensor) -> Tensor:
        return self.formula(beams @ self.inverse)


def _by_beam(formula: nn.Module, context: Context) -> nn.Module:
    """A formula that takes the DFT over tx, for inputs that may be in beams already."""
    panel = context.inputs.panel
    return _FromBeams(panel, formula) if context.in_beams and panel.polarisations == 1 else formula


def handcrafted(context: Context, name: str) -> list[Entry]:
    """One of the formulas of ``brcl.models.features``, under the same head as the encoder."""
    formula: nn.Module = Formula(name, context.inputs.shape, context.inputs.panel)
    if name in _BY_BEAM:
        formula = _by_beam(formula, context)
    return _entry(name, formula, context, "frozen")


def beam_powers(context: Context) -> list[Entry]:
    """The power of each DFT beam, on the tasks whose heads are made to read it."""
    tasks = [task for task in context.tasks if task.reads_beam_powers and not task.angular]
    angular = [task for task in context.tasks if task.angular and context.inputs.panel.is_line]
    spectrum = Entry(_by_beam(BeamSpectrum(context.inputs.shape.num_tx), context), angular)
    return [*handcrafted(replace(context, tasks=tasks), "beam_powers"), spectrum]


def profiles(context: Context) -> list[Entry]:
    """A sample's magnitude by tx beam, by rx beam and by delay, and the logarithm of its gain."""
    names = [name for name in _PROFILES if name in sets_of(context.inputs.shape)]

    def features(csi: Tensor) -> Tensor:
        spectra = Spectra(as_real(csi), context.inputs.panel)
        sets = [FEATURE_SETS[name][0](spectra).flatten(1) for name in names]
        return torch.cat([*sets, spectra.log_gain[:, None]], 1)

    return _entry("profiles", _by_beam(_Function(features), context), context, "frozen")


def chart_coordinates(context: Context) -> list[Entry]:
    """A sample's place in the charts of the training samples, which ``distance=chart`` teaches."""
    try:
        chart = ChartDistance().fit(context.inputs)
    except NothingToChart as error:
        warn(f"The control chart_coordinates is left out. {error}")
        return []
    return _entry("chart_coordinates", _Function(chart.coordinates), context, "frozen")


CONTROLS = Slot(
    "controls",
    {
        "untrained": untrained,
        "untrained_transformer": partial(untrained, backbone="transformer"),
        "untrained_spectrum": partial(untrained, backbone="spectrum"),
        "untrained_any_array": partial(untrained, backbone="any_array"),
        "supervised": supervised,
        **{name: partial(handcrafted, name=name) for name in FORMULAS if name != "gain"},
        "beam_powers": beam_powers,
        "profiles": profiles,
        "chart_coordinates": chart_coordinates,
    },
)


class _Function(nn.Module):
    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.function = function

    def forward(self, csi: Tensor) -> Tensor:
        return self.function(csi)


def entries_of(part: Part, context: Context) -> list[Entry]:
    """What a control is scored as. It maps CSI to vectors, or it asks for the ``context``.

    A class that requires the ``shape`` of its input is given it.
    """
    control: Any = part.build(shape=context.inputs.shape)
    if not callable(control):
        raise BRCLError(f"The control {part.name} must be a module that maps CSI to vectors.")
    if required_of(control, {"context": context}):
        return control(context=context)
    encoder = control if isinstance(control, nn.Module) else _Function(control)
    learns = any(True for _ in encoder.parameters())
    return _entry(part.label, encoder, context, context.training if learns else "frozen")
