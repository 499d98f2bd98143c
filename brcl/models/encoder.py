"""The encoder that users keep, and its file format."""

import json
from pathlib import Path
from typing import Literal

import safetensors.torch
from torch import Tensor, nn

from brcl._core.csi import Shape
from brcl._core.errors import reading
from brcl._core.files import atomic, check_version
from brcl._core.seeding import seeded
from brcl._core.settings import Count, settings, to_dict
from brcl.data import CSIData
from brcl.descriptors import GainStats
from brcl.models.cnn import CNN
from brcl.models.transform import InputTransform
from brcl.models.transformer import PatchTransformer

FORMAT_VERSION = 1
_BACKBONES = {"cnn": CNN, "transformer": PatchTransformer}


@settings
class ModelConfig:
    """The encoder's input and output.

    Attributes:
        domain: ``beam`` applies a DFT over the tx antennas first; ``antenna`` does not.
        dim: length of the representation.
    """

    domain: Literal["beam", "antenna"] = "beam"
    dim: Count = 256


class Encoder(nn.Module):
    """Maps raw CSI ``(N, subcarriers, rx, tx)`` to representations ``(N, dim)``.

    Attributes:
        transform: CSI to a normalised image and a gain.
        backbone: those two to the representation.
    """

    def __init__(
        self,
        shape: tuple[int, int, int],
        config: ModelConfig | None = None,
        architecture: str = "cnn",
        tx_rows: int = 1,
    ) -> None:
        super().__init__()
        self.shape, self.config = Shape(*shape), config or ModelConfig()
        self.architecture, self.dim = architecture, self.config.dim
        self.transform = InputTransform(self.shape, self.config.domain == "beam", tx_rows)
        self.backbone = _BACKBONES[architecture](self.shape, self.dim)

    def forward(self, csi: Tensor) -> Tensor:
        return self.backbone(*self.transform(csi))

    def save(self, path: Path, half: bool = False) -> None:
        """Write a safetensors file that describes itself. ``half`` stores matrices as float16."""
        description = {
            "format_version": FORMAT_VERSION,
            "shape": self.shape,
            "config": to_dict(self.config),
            "architecture": self.architecture,
            "tx_rows": self.transform.tx_rows,
        }
        tensors = {
            name: (value.half() if half and value.ndim > 1 else value).cpu().contiguous()
            for name, value in self.state_dict().items()
        }
        with atomic(path) as scratch:
            scratch.write_bytes(safetensors.torch.save(tensors, {"brcl": json.dumps(description)}))

    @classmethod
    def load(cls, path: Path) -> "Encoder":
        """Read what :meth:`save` wrote, strictly, onto the CPU and in eval mode."""
        with reading(path, "Restore it, or name an encoder that brcl saved."):
            with safetensors.safe_open(path, "pt") as file:
                description = json.loads(file.metadata()["brcl"])
            check_version(description.pop("format_version"), FORMAT_VERSION, path)
            with seeded("load"):  # leaves the caller's random state alone
                encoder = cls(config=ModelConfig(**description.pop("config")), **description)
            encoder.load_state_dict(safetensors.torch.load_file(path), strict=True)
        return encoder.eval()


def new_encoder(data: CSIData, model: ModelConfig, architecture: str, stats: GainStats) -> Encoder:
    """An encoder for ``data``, with weights drawn from torch's global generator."""
    encoder = Encoder(data.shape, model, architecture, data.tx_rows)
    encoder.transform.fit(stats)
    return encoder
