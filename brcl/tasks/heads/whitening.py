"""Whitening. A head then learns from weak directions of its input as fast as from strong ones."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

_RIDGE, _SAMPLES = 0.1, 1024


def whitener(u: Tensor) -> Callable[[Tensor], Tensor]:
    """``x -> x P`` for standardised ``u`` ``(samples, dim)``, with the covariance C.

    P is ``(C + 0.1 I)^(-1/2)``, scaled so that ``u P`` has a mean square of 1. It is symmetric, so
    a layer with the weights W on ``u P`` is one with the weights ``W P`` on ``u``. C is estimated
    from at most 1,024 samples, and no matrix of ``dim`` by ``dim`` is formed.
    """
    some = u[:: math.ceil(len(u) / _SAMPLES)]
    _, singular, directions = torch.linalg.svd(some, full_matrices=False)
    variance = singular.square() / len(some)
    kept = (_RIDGE / (variance + _RIDGE)).sqrt()  # of each direction; the others keep all
    power = float((variance * kept.square()).sum()) / u.shape[1]
    scale = power**-0.5 if power else 1.0

    def whiten(x: Tensor) -> Tensor:
        return scale * (x - (x @ directions.T * (1 - kept)) @ directions)

    return whiten
