"""From the errors in cross-validation to a radius or a confidence."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from brcl.labels import Target

COVERAGE = 0.9


def _margins(outputs: Tensor) -> Tensor:
    """The lead of the best class over the second, beside a column of ones."""
    lead = -outputs.topk(2).values.diff()
    return torch.cat([lead, torch.ones_like(lead)], 1)


class Calibration(NamedTuple):
    """What cross-validation showed of the errors.

    Attributes:
        factor: for values, what turns a stack's spread into a radius.
        slope, offset: for classes, the log odds of being right, as a line in the best one's lead.
    """

    factor: float = 0.0
    slope: float = 0.0
    offset: float = 0.0

    @classmethod
    def of(
        cls, outputs: Tensor, spreads: Tensor | None, y: Tensor, target: Target
    ) -> "Calibration":
        """From ``outputs`` and ``spreads`` of stacks that had not seen those rows of ``y``.

        Classes need no spreads.
        """
        errors = target.errors(outputs, y)
        if not target.classes:  # the conformal quantile, or the largest among under 9 labels
            assert spreads is not None
            ratios = (errors / spreads.clamp_min(1e-30)).sort().values
            return cls(ratios[min(len(y), math.ceil(COVERAGE * (len(y) + 1))) - 1].item())
        # Logistic regression, with Platt's targets: n hits earn a trust of (n + 1) / (n + 2).
        wrong = errors.sum()
        right = torch.where(errors == 0, 1 - 1 / (len(y) - wrong + 2), 1 / (wrong + 2))
        x, line, ridge = _margins(outputs), y.new_zeros(2), y.new_tensor([0.02, 1e-6])
        for _ in range(30):
            chance = (x @ line).sigmoid()
            curvature = x.T @ (x * (chance * (1 - chance))[:, None]) + ridge.diag()
            line -= torch.linalg.solve(curvature, x.T @ (chance - right) + ridge * line)
        return cls(0.0, *line.tolist())

    def confidence(self, outputs: Tensor) -> Tensor:
        """The chance that the best class is right."""
        return (_margins(outputs) @ outputs.new_tensor([self.slope, self.offset])).sigmoid()
