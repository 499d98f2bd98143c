"""What the training loop gives a method, and what it asks of it."""

import inspect
import math
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from brcl._core.errors import BRCLError
from brcl.augment import Augment
from brcl.data.observations.noise import Observe
from brcl.descriptors import LAMBDA_G, Descriptors, GainStats
from brcl.distributed import gather_batch
from brcl.methods.distances import Distance
from brcl.models import Encoder
from brcl.parts import PartSpec


class Batch:
    """This process's share of one step.

    The encoder reads :meth:`views` or :meth:`observed`. Targets come from :attr:`csi`.

    Args:
        csi: ``(n, subcarriers, rx, tx)``, the whole CSI, before noise and masking.
        generator: for every random draw of the step, on the device of ``csi``.
        augment: how views are drawn.
        cached: reads the descriptors of these samples, if the run has a cache.
        sees_gain: whether the encoder does. If not, D_BR has no gain term.
        distance: the run's. None is D_BR.
        observe: the run's observation. None is the whole CSI.
        used: gets the keys of the parts that the method uses, such as ``distance``.

    Attributes:
        gain_share: how much of ``lambda_g`` counts at this step; less than 1 during a warm-up.
        equal_shares: whether every process is known to have n samples, as in ``pretrain``.
    """

    gain_share = 1.0
    equal_shares = False

    # Not a dataclass: Fabric would copy it, and cast its fields to the training precision.
    def __init__(
        self,
        csi: Tensor,
        generator: torch.Generator,
        augment: Augment,
        cached: Callable[[], Descriptors] | None = None,
        sees_gain: bool = True,
        distance: Distance | None = None,
        observe: Observe | None = None,
        used: set[str] | None = None,
    ) -> None:
        self.csi, self.generator, self._augment, self.cached = csi, generator, augment, cached
        self._used = set() if used is None else used
        self.sees_gain, self._distance, self._observe = sees_gain, distance or Distance(), observe

    @property
    def augment(self) -> Augment:
        """How views are drawn."""
        self._used.add("augment.extra")
        return self._augment

    @augment.setter
    def augment(self, augment: Augment) -> None:
        self._augment = augment

    def observed(self, csi: Tensor | None = None) -> Tensor:
        """What the run's ``observe`` leaves of ``csi``, which is by default the batch's own."""
        self._used.add("observe")
        csi = self.csi if csi is None else csi
        return self._observe(csi, self.generator) if self._observe else csi

    def view(self) -> Tensor:
        """A new random view of each sample: augmented, and then observed."""
        return self.observed(self.augment(self.csi, self.generator))

    def views(self, count: int) -> Tensor:
        """``count`` new views of the batch, joined on the first axis (section III-A)."""
        return self.observed(self.augment.views(self.csi, self.generator, count))

    def gather(self, local: Tensor) -> Tensor:
        """``(n, ...)``, a row for each sample, joined over all processes with its gradient."""
        return gather_batch(local, self.equal_shares)

    def distance(
        self, stats: GainStats, lambda_g: float = LAMBDA_G, other: Tensor | None = None
    ) -> Tensor:
        """The run's ``distance``, by default D_BR, from each sample of the global batch.

        Args:
            stats: the gain statistics, which a method has as ``self.stats``.
            lambda_g: weight of the gain term in D_BR.
            other: ``(M, subcarriers, rx, tx)``, the candidates. By default the global batch.

        Returns:
            ``(N, M)``, with rows in the order of :meth:`gather`.
        """
        self._used.add("distance")
        csi = self.gather(self.csi)
        lambda_g = self.gain_share * lambda_g if self.sees_gain else 0.0
        other = csi if other is None else other
        return self._distance(csi, other, stats=stats, lambda_g=lambda_g, cached=self.cached)


class Method(nn.Module):
    """A pretraining objective: the encoder, any heads, and the loss of a batch.

    A subclass takes its settings as keyword arguments after ``encoder`` and ``stats``.

    Args:
        encoder: the network to train. It is what the run saves.
        stats: the gain statistics of the training samples.

    Attributes:
        gain_warmup: the share of the steps over which the training loop lets the gain in, both
            into the encoder and into ``batch.distance``: see :func:`brcl.losses.gain_share`. A
            distance that takes no ``lambda_g`` needs no warm-up, and gets none.
    """

    architecture: ClassVar[PartSpec] = "cnn"  # its backbone, unless model.backbone names one
    reconstructs: ClassVar[bool] = False  # which ties it to one shape
    gain_warmup: float = 0.0

    def __init__(self, encoder: Encoder, stats: GainStats) -> None:
        super().__init__()
        if self.reconstructs and getattr(encoder, "any_shape", False):
            raise BRCLError(
                f"{type(self).__name__} needs a network for one shape. With model=any_array, use "
                "brcl, simclr, dbrcc, or gramcc on normalised matrices."
            )
        self.encoder, self.stats = encoder, stats

    def forward(self, batch: Batch) -> dict[str, Any]:
        """The loss of one step.

        Args:
            batch: this process's samples, with their views and distances.

        Returns:
            Scalars by name, as tensors or plain numbers. ``loss`` is minimised, and all are logged.
        """
        raise NotImplementedError

    def after_step(self) -> None:
        """Called without gradients after each optimiser step: move a teacher, fill a queue."""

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
