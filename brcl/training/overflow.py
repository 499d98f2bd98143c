"""Living with the occasional overflow of float16, without ever waiting for the device."""

import torch
from torch import Tensor, nn

PATIENCE = 20  # steps in a row; a gradient scaler needs fewer to find its scale


class OverflowGuard:
    """The scaler skips the update of a step that overflowed. This undoes the rest of that step.

    Attributes:
        streak: how many of the latest steps, in a row, had a loss that was not finite.
    """

    def __init__(self, module: nn.Module, device: torch.device) -> None:
        self.module = module
        self.streak = torch.zeros((), device=device)
        self._before: list[Tensor] = []

    def _statistics(self) -> list[Tensor]:
        return [b for name, b in self.module.named_buffers() if "running_" in name]

    def before_step(self) -> None:
        """Remember the running statistics of batch normalisation."""
        self._before = [buffer.clone() for buffer in self._statistics()]

    def after_step(self, loss: Tensor) -> None:
        """Put back those that the step turned NaN or infinite."""
        for buffer, before in zip(self._statistics(), self._before, strict=True):
            torch.where(buffer.isfinite(), buffer, before, out=buffer)
        self.streak = (self.streak + 1) * ~loss.isfinite()
