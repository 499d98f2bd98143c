"""Which samples count as neighbours: the key ``distance``."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from brcl._core.errors import BRCLError
from brcl._core.precision import full_precision
from brcl._core.seeding import seeded
from brcl.charting.distance import ChartDistance
from brcl.data import CSIData
from brcl.descriptors import (
    Descriptors,
    GainStats,
    beam_response_distance,
    descriptor_distance,
    shape_distance,
)
from brcl.distributed import gather_batch
from brcl.parts import PartSpec, Slot, State
from brcl.parts.part import required_of


def beam_response(
    csi: Tensor,
    other: Tensor,
    *,
    stats: GainStats,
    lambda_g: float,
    cached: Callable[[], Descriptors] | None,
) -> Tensor:
    """The paper's ``D_BR = D_shape + lambda_g D_gain``, from the run's cache if it has one."""
    if cached and other is csi:
        joined = (gather_batch(part, same_shape=True) for part in cached())
        return descriptor_distance(Descriptors(*joined), stats, lambda_g)
    if lambda_g == 0:
        return shape_distance(csi, other)
    return beam_response_distance(csi, stats, lambda_g, other)


DISTANCES = Slot(
    "distance", {"beam_response": beam_response, "shape": shape_distance, "chart": ChartDistance}
)


class Distance:
    """The part that ``distance`` names, as the training loop calls it.

    The part is called with ``(csi, other)`` and returns ``(N, M)``. It is also given ``stats`` and
    ``lambda_g`` if it has parameters of those names without a default.

    Attributes:
        state: what it has learnt, for the checkpoint.
        weighs_gain: whether it requires ``lambda_g``, as D_BR does. Only then is there a warm-up.
    """

    def __init__(self, spec: PartSpec = "beam_response", seed: int = 0) -> None:
        part, self.seed = DISTANCES.resolve(spec), seed
        self.is_default = part.target is beam_response
        with seeded(seed, "distance"):
            self.name, self.function = part.name, part.build()
        if not callable(self.function):
            raise BRCLError(f"distance={part.name} must be callable with (csi, other).")
        self.state = State(self.function)
        self.weighs_gain = bool(required_of(self.function, {"lambda_g": None}))

    def fit(self, data: CSIData, saved: dict[str, Any] | None, device: torch.device) -> None:
        """Let it learn from the training samples, unless a checkpoint has ``saved`` the result."""
        if hasattr(self.function, "fit") and not (saved and self.state.can_load(saved)):
            with seeded(self.seed, "distance", "fit"):
                self.function.fit(data)
        if saved:
            self.state.load_state_dict(saved, device)
        if isinstance(self.function, torch.nn.Module):
            self.function.to(device)

    def __call__(self, csi: Tensor, other: Tensor, **offered: Any) -> Tensor:
        """``(N, M)`` in full precision and without a gradient."""
        with torch.no_grad(), full_precision(csi.device):
            d = self.function(csi, other, **required_of(self.function, offered))
        if not isinstance(d, Tensor) or d.shape != (len(csi), len(other)) or d.is_complex():
            found = f"{d.dtype} {tuple(d.shape)}" if isinstance(d, Tensor) else type(d).__name__
            raise BRCLError(
                f"distance={self.name} must return a real tensor ({len(csi)}, {len(other)}), with "
                f"a row for each sample of csi and a column for each of other, not {found}."
            )
        return d
