"""The encoder that users keep, and its file format."""

import json
from pathlib import Path
from typing import Any, Literal

import safetensors.torch
from torch import Tensor, nn

from brcl._core.csi import Shape
from brcl._core.errors import BRCLError, reading
from brcl._core.files import atomic, check_version
from brcl._core.seeding import seeded
from brcl._core.settings import Count, settings, to_dict
from brcl.data import CSIData
from brcl.descriptors import GainStats
from brcl.models.any_array import CONTRACT, NUM_ANGLES, AngleNetwork, AngularSpectra
from brcl.models.cnn import CNN
from brcl.models.transform import InputTransform
from brcl.models.transformer import PatchTransformer

FORMAT_VERSION = 1
ANY_ARRAY = "any_array"
_BACKBONES = {"cnn": CNN, "transformer": PatchTransformer}


@settings
class ModelConfig:
    """The encoder's input and output.

    Attributes:
        domain: ``beam`` applies a DFT over the tx antennas first; ``antenna`` does not.
        dim: length of the representation.
        any_array: take the network that reads every shape, in place of the method's own. It has
            no ``domain``, and does not see the gain.
    """

    domain: Literal["beam", "antenna"] = "beam"
    dim: Count = 256
    any_array: bool = False


class Encoder(nn.Module):
    """Maps raw CSI ``(N, subcarriers, rx, tx)`` to representations ``(N, dim)``.

    Attributes:
        shape: that of its training samples. An any-array encoder takes others too.
        transform: CSI to what the network reads, such as a normalised image and a gain.
        backbone: those two to the representation.
    """

    transform: InputTransform | AngularSpectra
    backbone: nn.Module

    def __init__(
        self,
        shape: tuple[int, int, int],
        config: ModelConfig | None = None,
        architecture: str = "cnn",
        tx_rows: int = 1,
    ) -> None:
        super().__init__()
        self.shape, self.config = Shape(*shape), config or ModelConfig()
        self.architecture = ANY_ARRAY if self.config.any_array else architecture
        self.dim = self.config.dim
        if self.architecture == ANY_ARRAY:
            self.transform, self.backbone = AngularSpectra(), AngleNetwork(self.dim)
        else:
            self.transform = InputTransform(self.shape, self.config.domain == "beam", tx_rows)
            self.backbone = _BACKBONES[architecture](self.shape, self.dim)

    @property
    def num_angles(self) -> int | None:
        """An any-array encoder's output unflattens to ``(N, num_angles, channels)``. Else None."""
        return NUM_ANGLES if self.architecture == ANY_ARRAY else None

    def forward(self, csi: Tensor) -> Tensor:
        return self.backbone(*self.transform(csi))

    def from_parts(self, parts: Tensor) -> Tensor:
        """The same from real and imaginary parts, ``(N, subcarriers, rx, tx, 2)``."""
        return self.backbone(*self.transform.from_parts(parts))

    def check_source(self, data: CSIData) -> None:
        """Refuse data whose shape or array this encoder cannot read."""
        self.transform.check_shape(data.shape)
        if self.architecture != ANY_ARRAY:
            return
        spacing = data.system.spacing_wavelengths if data.system else 0.5
        if data.tx_rows > 1 or spacing != 0.5:
            array = (
                f"a planar array of {data.tx_rows} rows"
                if data.tx_rows > 1
                else f"a spacing of {spacing} wavelengths"
            )
            raise BRCLError(
                f"The any-array encoder takes {CONTRACT}, but {data.name} has {array}. Pretrain "
                "an encoder for this array, without model.any_array."
            )

    def description(self) -> dict[str, Any]:
        """What :meth:`described` needs to build this network again."""
        config = to_dict(self.config)
        if not self.config.any_array:
            del config["any_array"]  # so that release 0.1 reads the encoders that it knows
        return {
            "shape": self.shape,
            "config": config,
            "architecture": self.architecture,
            "tx_rows": self.transform.tx_rows,
        }

    @classmethod
    def described(cls, description: dict[str, Any]) -> "Encoder":
        """An encoder to load weights into. The caller's random state is left alone."""
        with seeded("load"):
            network = {key: value for key, value in description.items() if key != "config"}
            return cls(config=ModelConfig(**description["config"]), **network)

    def save(self, path: Path, half: bool = False) -> None:
        """Write a safetensors file that describes itself. ``half`` stores matrices as float16."""
        description = {"format_version": FORMAT_VERSION, **self.description()}
        tensors = {
            name: (value.half() if half and value.ndim > 1 else value).cpu().contiguous()
            for name, value in self.state_dict().items()
        }
        with atomic(Path(path)) as scratch:
            scratch.write_bytes(safetensors.torch.save(tensors, {"brcl": json.dumps(description)}))

    @classmethod
    def load(cls, path: Path) -> "Encoder":
        """Read what :meth:`save` wrote, strictly, onto the CPU and in eval mode."""
        with reading(path, "Restore it, or name an encoder that brcl saved."):
            with safetensors.safe_open(path, "pt") as file:
                metadata = file.metadata()
            if "brcl_predictor" in metadata:
                raise BRCLError(
                    f"{path} is a predictor, not an encoder. Open it with load_predictor."
                )
            description = json.loads(metadata["brcl"])
            check_version(description.pop("format_version"), FORMAT_VERSION, path)
            encoder = cls.described(description)
            encoder.load_state_dict(safetensors.torch.load_file(path), strict=True)
        return encoder.eval()


def new_encoder(data: CSIData, model: ModelConfig, architecture: str, stats: GainStats) -> Encoder:
    """An encoder for ``data``, with weights drawn from torch's global generator."""
    encoder = Encoder(data.shape, model, architecture, data.tx_rows)
    encoder.check_source(data)
    if isinstance(encoder.transform, InputTransform):
        encoder.transform.fit(stats)
    return encoder
