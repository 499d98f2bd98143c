"""The learning-rate schedule of pretraining and of the heads."""

import math


def rate_factor(step: int, steps: int, warmup: float) -> float:
    """The share of the peak learning rate at ``step``, counted from 0."""
    rise = round(warmup * steps)
    if step < rise:
        return (step + 1) / rise
    return (1 + math.cos(math.pi * (step - rise) / max(1, steps - rise))) / 2
