"""What the training loop gives a method, and what it asks of it."""

import inspect
import math
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from brcl._core.errors import BRCLError
from brcl.augment import Augment
from brcl.descriptors import (
    Descriptors,
    GainStats,
    beam_response_distance,
    descriptor_distance,
    shape_distance,
)
from brcl.distributed import gather_batch
from brcl.models import Encoder


class Batch:
    """This process's share of one step.

    Attributes:
        csi: ``(n, subcarriers, rx, tx)``, before noise and masking.
        generator: for every random draw of the step, on the device of ``csi``.
        augment: how views are drawn.
        cached: reads the descriptors of these samples, if the run has a cache.
        sees_gain: whether the encoder does. If not, :meth:`distance` has no gain term.
    """

    # Not a dataclass: Fabric would copy it, and cast its fields to the training precision.
    def __init__(
        self,
        csi: Tensor,
        generator: torch.Generator,
        augment: Augment,
        cached: Callable[[], Descriptors] | None = None,
        sees_gain: bool = True,
    ) -> None:
        self.csi, self.generator, self.augment, self.cached = csi, generator, augment, cached
        self.sees_gain = sees_gain

    def view(self) -> Tensor:
        """A new random view of each sample."""
        return self.augment(self.csi, self.generator)

    def views(self, count: int) -> Tensor:
        """``count`` new views of the batch, joined on the first axis, for less than each alone."""
        return self.augment.views(self.csi, self.generator, count)

    def distance(self, stats: GainStats, lambda_g: float) -> Tensor:
        """D_BR over the global batch, in the order of :func:`brcl.distributed.gather_batch`."""
        if not self.sees_gain:
            return shape_distance(gather_batch(self.csi))
        if self.cached is None:
            return beam_response_distance(gather_batch(self.csi), stats, lambda_g)
        return descriptor_distance(Descriptors(*map(gather_batch, self.cached())), stats, lambda_g)


class Method(nn.Module):
    """A pretraining objective: the encoder, any heads, and the loss of a batch.

    A subclass takes its settings as keyword arguments after ``encoder`` and ``stats``.
    """

    architecture: ClassVar[str] = "cnn"  # or "transformer"
    reconstructs: ClassVar[bool] = False  # which ties it to one shape

    def __init__(self, encoder: Encoder, stats: GainStats) -> None:
        super().__init__()
        self.encoder, self.stats = encoder, stats

    def forward(self, batch: Batch) -> dict[str, Tensor]:
        """Scalars by name. ``loss`` is minimised, and all are logged."""
        raise NotImplementedError

    @classmethod
    def defaults(cls) -> dict[str, Any]:
        """The settings and their defaults, with those that ``**kwargs`` passes to a parent."""
        found: dict[str, Any] = {}
        for owner in (c for c in cls.__mro__ if "__init__" in vars(c)):
            parameters = inspect.signature(vars(owner)["__init__"]).parameters.values()
            found = {p.name: p.default for p in parameters if p.default is not p.empty} | found
            if not any(p.kind is p.VAR_KEYWORD for p in parameters):
                break
        return found


def jittered(gain: Tensor, jitter: float, generator: torch.Generator) -> Tensor:
    """A standardised gain plus normal noise, so that it cannot tell which views belong together."""
    if not 0 <= jitter < math.inf:
        raise BRCLError(f"gain_jitter must be 0 or more; got {jitter}.")
    if not jitter:
        return gain
    return gain + jitter * torch.randn(gain.shape, generator=generator, device=gain.device)
