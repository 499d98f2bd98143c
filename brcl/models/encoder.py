"""The encoder that users keep, and its file format."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

from brcl._core import released
from brcl._core.csi import Shape
from brcl._core.errors import BRCLError, reading, warn
from brcl._core.files import check_version
from brcl._core.panel import Panel
from brcl._core.precision import full_precision
from brcl._core.seeding import seeded, stream
from brcl._core.settings import Count, settings, to_dict
from brcl._core.tensor_files import read_tensors, write_tensors
from brcl.data import CSIData, open_csi
from brcl.data.channel.selection import Selection
from brcl.data.observations.observation import Observation
from brcl.descriptors import GainStats
from brcl.models.any_array import AngleNetwork
from brcl.models.cnn import CNN
from brcl.models.spectrum import SpectrumNetwork
from brcl.models.transform import FrontEnd, InputTransform
from brcl.models.transformer import PatchTransformer
from brcl.parts import Part, PartSpec, Slot, Trust, require_trust
from brcl.parts.hashing import sketch, sketches_agree
from brcl.parts.importing import packages_in

BACKBONES = Slot(
    "model.backbone",
    {
        "cnn": CNN,
        "transformer": PatchTransformer,
        "any_array": AngleNetwork,
        "spectrum": SpectrumNetwork,
    },
)

# Version 2 adds a backbone of one's own, an observation and a dual-polarised panel, and version 3
# the backbone spectrum. A file has the lowest version that can hold it.
FORMAT_VERSION = 3
_OBSERVATION, _RESPONSE = "observation", "brcl_response"
_GAIN_SAMPLES = 2048


@settings
class ModelConfig:
    """The encoder's network, input and output.

    Attributes:
        domain: ``beam`` applies a DFT over the rows and columns of the tx antennas first;
            ``antenna`` does not.
        dim: length of the representation.
        any_array: the same as ``backbone=any_array``.
        backbone: the network: ``cnn``, ``transformer``, ``spectrum``, ``any_array``, or your own,
            such as ``mine.MLP``. None is the method's usual one. ``spectrum`` reads power by delay
            and angle. ``any_array`` reads every shape, has no ``domain``, and does not see the
            gain.
    """

    domain: Literal["beam", "antenna"] = "beam"
    dim: Count = 256
    any_array: bool = False
    backbone: PartSpec = None


def backbone_of(config: ModelConfig, usual: PartSpec = "cnn") -> Part:
    """The backbone that ``config`` names, or else ``usual``."""
    named = released.backbone_named(config)
    return BACKBONES.resolve(usual if named is None else named)


def transform_of(backbone: Part) -> Any:
    """The class of a backbone's front end. One that needs no image names its own."""
    front_end = getattr(backbone.target, "input_transform", InputTransform)
    needs = ("any_shape", "fit", "check_source")
    if not isinstance(front_end, type) or not all(hasattr(front_end, name) for name in needs):
        raise BRCLError(
            f"The input_transform of {backbone.name} must be a subclass of brcl.models.FrontEnd: "
            "the class, and no object of it. Put what it computes into a method features(csi)."
        )
    return front_end


@contextmanager
def frozen(encoder: nn.Module) -> Iterator[None]:
    """Eval mode without gradients. Each submodule gets its own mode back afterwards."""
    modes = [(module, module.training) for module in encoder.modules()]
    encoder.eval()
    try:
        with torch.no_grad():
            yield
    finally:
        for module, training in modes:
            module.training = training


class Encoder(nn.Module):
    """``u = f(H)``: maps CSI ``(N, subcarriers, rx, tx)`` to representations ``(N, dim)``.

    This is the encoder of the paper's section III-A. It takes complex CSI in the unit of its
    training data, and normalises it itself. For a training loop of your own, build it with
    :meth:`for_data`, which also takes the scale of the gain from your samples.

    Args:
        shape: ``(subcarriers, rx, tx)`` of one input.
        config: the backbone, the input domain and ``dim``.
        architecture: the backbone, if ``config`` names none.
        tx_rows: rows of the transmit array, if no ``panel`` is given.
        observation: what makes its inputs from the whole CSI, if it reads less than that.
        panel: the transmit array, such as ``data.panel``, which the beam domain follows.

    Attributes:
        transform: the front end, from CSI to what the network reads, such as an image and a gain.
        backbone: those two to the representation.
        observation: None, or a function of ``(csi, generator)``. The encoder does not apply it,
            so that it also reads what a real receiver has measured.
    """

    transform: FrontEnd
    backbone: nn.Module
    observation: Observation | None = None

    def __init__(
        self,
        shape: tuple[int, int, int],
        config: ModelConfig | None = None,
        architecture: PartSpec = "cnn",
        tx_rows: int = 1,
        observation: Observation | None = None,
        panel: Panel | None = None,
    ) -> None:
        super().__init__()
        config = config or ModelConfig()
        part = backbone_of(config, architecture)
        self.shape, self.dim, self.observation = Shape(*shape), config.dim, observation
        self.architecture = part.name
        self.config = released.with_backbone(config, part)
        panel = panel or Panel.of(self.shape.num_tx, tx_rows)
        if panel.num_tx != self.shape.num_tx:
            raise BRCLError(f"An encoder for {self.shape} cannot have {panel}. Correct either.")
        self.transform = transform_of(part)(self.shape, config.domain == "beam", panel)
        self.backbone = part.call(self.shape, self.dim, panel=panel)
        if not isinstance(self.backbone, nn.Module):
            raise BRCLError(
                f"model.backbone={part.name} must give a torch.nn.Module when it is called with "
                f"(shape, dim), not a {type(self.backbone).__name__}."
            )
        if any(map(nn.parameter.is_lazy, self.parameters())):
            with torch.no_grad():  # a lazy layer takes its size from its first input
                self.eval()(torch.ones(2, *self.shape, dtype=torch.complex64))
            self.train()

    @staticmethod
    def for_data(data: CSIData | Tensor, config: ModelConfig | None = None) -> "Encoder":
        """An untrained encoder with the shape, the panel and the scale of the gain of ``data``.

        Args:
            data: the training samples, from :func:`brcl.data.open_csi` or as a complex tensor
                ``(samples, subcarriers, rx, tx)``, in any unit.
            config: the backbone, the input domain and ``dim``. By default the paper's CNN.
        """
        samples = data if isinstance(data, CSIData) else open_csi(data)
        return new_encoder(samples, config or ModelConfig(), "cnn", GainStats.fit(samples))

    @property
    def panel(self) -> Panel:
        """The transmit array of its input."""
        return getattr(self.transform, "panel", Panel.of(self.shape.num_tx))

    @property
    def any_shape(self) -> bool:
        """Whether it reads CSI of other shapes too. Such an encoder does not see the gain."""
        return self.transform.any_shape

    @property
    def sees_gain(self) -> bool:
        """Whether its front end hands the standardised gain to the network."""
        return isinstance(self.transform, FrontEnd) and not self.any_shape

    @property
    def angle_grid(self) -> tuple[int, int, int] | None:
        """If the output is ordered by angle, the ``(rows, columns, channels)`` that it fills.

        Cell ``(r, c)`` lies where a 2-D DFT of the panel, of that size, has its bin ``(r, c)``.
        """
        if self.num_angles:
            return 1, self.num_angles, self.dim // self.num_angles
        return getattr(self.backbone, "angle_grid", None)

    @property
    def num_angles(self) -> int | None:
        """If set, the output follows the angles of a line, as ``(N, num_angles, channels)``."""
        return getattr(self.backbone, "num_angles", None)

    def forward(self, csi: Tensor) -> Tensor:
        """The representations ``(N, dim)`` of complex ``csi``, ``(N, subcarriers, rx, tx)``."""
        return self.backbone(*self.transform(csi))

    def from_parts(self, parts: Tensor) -> Tensor:
        """:meth:`forward` from real and imaginary parts, ``(N, subcarriers, rx, tx, 2)``."""
        return self.backbone(*self.transform.from_parts(parts))

    def observed(self, data: CSIData, *key: int | str) -> CSIData:
        """What it reads of the whole CSI ``data``. ``key`` names the observation's draws."""
        return self.observation.of(data, *key) if self.observation else data

    def check_source(self, data: CSIData) -> None:
        """Refuse data whose shape or array this encoder cannot read."""
        self.transform.check_source(data)

    def description(self) -> dict[str, Any]:
        """What :meth:`described` needs to build this network again."""
        description = {
            "shape": self.shape,
            "config": released.without_later_keys(to_dict(self.config)),
            "architecture": self.architecture,
            **self.panel.record(),
        }
        if self.observation:
            description[_OBSERVATION] = self.observation.description()
        return description

    @classmethod
    def described(
        cls, description: dict[str, Any], trust: Trust = None, file: object = "This encoder"
    ) -> "Encoder":
        """An encoder to load weights into. Only the code that ``trust`` names is imported."""
        require_trust(description, trust, file)
        shape, config = Shape(*description["shape"]), dict(description["config"])
        backbone = BACKBONES.restore(
            config.pop("backbone", None) or description["architecture"], trust, file
        )
        observation = None
        if _OBSERVATION in description:
            observation = Observation.described(description[_OBSERVATION], shape, trust, file)
        panel = Panel.recorded(shape.num_tx, description)
        with seeded("load"):  # the caller's random state is left alone
            return cls(shape, ModelConfig(**config), backbone, observation=observation, panel=panel)

    @property
    def format_version(self) -> int:
        """The lowest version of the file format that can hold it."""
        if self.architecture == "spectrum":
            return FORMAT_VERSION
        has_parts = self.observation or "backbone" in self.description()["config"]
        return 2 if has_parts or self.panel.polarisations > 1 else 1

    def save(self, path: Path, half: bool = False, metadata: dict[str, str] | None = None) -> None:
        """Write a safetensors file with a checksum. ``half`` stores matrices as float16."""
        description = {"format_version": self.format_version, **self.description()}
        tensors = {}
        for name, value in self.state_dict().items():
            value = value.half() if half and value.ndim > 1 else value
            tensors[name] = value.cpu().clone(memory_format=torch.contiguous_format)  # if tied
        if self.observation:
            tensors[_OBSERVATION] = self.observation.packed_state()
        metadata = {"brcl": json.dumps(description)} | (metadata or {})
        if packages_in(description):
            metadata[_RESPONSE] = json.dumps(self._response())
        write_tensors(Path(path), tensors, metadata)

    def _response(self) -> list[float]:
        """A sketch of its output for a fixed input, which shows an edit of the user's code."""
        shape = self.observation.full_shape if self.observation else self.shape
        csi = torch.randn(2, *shape, dtype=torch.complex64, generator=stream("response"))
        device = next(chain(self.parameters(), self.buffers()), csi).device
        with frozen(self), seeded("response"), full_precision(device):
            observed = self.observation(csi, stream("response")) if self.observation else csi
            return sketch(self(observed.to(device)))

    @classmethod
    def load(cls, path: Path, trust: Trust = None) -> "Encoder":
        """Read what :meth:`save` wrote, strictly, onto the CPU and in eval mode."""
        with reading(path, "Restore it, or name an encoder that brcl saved."):
            tensors, metadata = read_tensors(Path(path))
            if "brcl_predictor" in metadata:
                raise BRCLError(
                    f"{path} is a predictor, not an encoder. Open it with load_predictor."
                )
            description = json.loads(metadata["brcl"])
            if (version := description.pop("format_version")) not in (1, 2):
                check_version(version, FORMAT_VERSION, path)
            encoder = cls.described(description, trust, path)
            if encoder.observation:
                encoder.observation.load_packed_state(tensors.pop(_OBSERVATION))
            encoder._load_weights(tensors, path)
        recorded = json.loads(metadata.get(_RESPONSE, "[]"))
        if recorded and not sketches_agree(recorded, encoder._response(), tolerance=1e-2):
            warn(
                f"The encoder in {path} no longer gives the output that it gave when it was saved. "
                "Your backbone or observation has changed, or a helper or a file that it reads."
            )
        return encoder.eval()

    def _load_weights(self, tensors: dict[str, Tensor], path: Path) -> None:
        try:
            self.load_state_dict(tensors, strict=True)
        except RuntimeError as error:
            if self.config.backbone is None:
                raise
            raise BRCLError(
                f"The weights in {path} do not fit {self.architecture} as it is now "
                f"({' '.join(str(error).split()[:40])}). Restore the code that it was trained with."
            ) from error


def new_encoder(
    data: CSIData,
    model: ModelConfig,
    architecture: PartSpec,
    stats: GainStats,
    observation: Observation | None = None,
) -> Encoder:
    """An encoder for the whole CSI ``data``, with weights drawn from torch's global generator."""
    if observation:  # it has a shape and a gain of its own
        some = Selection(data.name, [data], np.arange(len(data)))
        data = observation.of(some.drawn(_GAIN_SAMPLES, stream("observed gain")))
        stats = GainStats.fit(data)
    encoder = Encoder(data.shape, model, architecture, observation=observation, panel=data.panel)
    encoder.check_source(data)
    encoder.transform.fit(stats)
    return encoder
