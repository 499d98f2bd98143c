"""Networks that serve pretraining only and are discarded afterwards."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from brcl._core.csi import Shape
from brcl._core.products import Linear

PROJECTION_DIM = 512


def projection_head(inputs: int, outputs: int = PROJECTION_DIM) -> nn.Sequential:
    """The two-layer head on whose output the contrastive losses act (section III-A).

    Args:
        inputs: length of a representation. The head maps ``(N, inputs)`` to ``(N, outputs)``.
        outputs: length of an embedding.
    """
    return nn.Sequential(
        Linear(inputs, outputs, bias=False),
        nn.BatchNorm1d(outputs),
        nn.ReLU(inplace=True),
        Linear(outputs, outputs),
    )


class CsiNetDecoder(nn.Module):
    """A linear layer and two residual refinement blocks, from ``(N, dim)`` back to an image.

    ``image`` is its ``(channels, height, width)``. By default it is the CNN's input for ``shape``.
    """

    per_sample = ("forward",)  # see training/networks.py

    def __init__(self, shape: Shape, dim: int, image: Sequence[int] | None = None) -> None:
        super().__init__()
        channels, height, width = image or (2 * shape.num_rx, shape.num_subcarriers, shape.num_tx)
        self.pixels = (height, width, channels)
        self.linear = Linear(dim, height * width * channels)
        self.blocks = nn.ModuleList(
            nn.Sequential(
                nn.Conv2d(channels, 8, 3, padding=1),
                nn.LeakyReLU(0.3, inplace=True),
                nn.Conv2d(8, 16, 3, padding=1),
                nn.LeakyReLU(0.3, inplace=True),
                nn.Conv2d(16, channels, 3, padding=1),
            )
            for _ in range(2)
        )
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, u: Tensor) -> Tensor:
        x = self.linear(u).unflatten(1, self.pixels).permute(0, 3, 1, 2)
        for block in self.blocks:
            x = x + block(x)
        return x
