"""The DFT on real and imaginary parts. Exported models have no complex type."""

import math

import numpy as np
import torch
from torch import Tensor


def dft(parts: Tensor, dim: int, size: int | None = None, inverse: bool = False) -> Tensor:
    """The DFT along ``dim`` of ``(N, ..., 2)``, padded to ``size``, at the scale of a unitary one.

    White noise keeps its power in each bin, whatever the padding.
    """
    length = parts.shape[dim]
    size = size or length
    if size == 1:
        return parts
    if torch.compiler.is_compiling():  # a product with a constant, which every runtime has
        turns = np.outer(np.arange(length), np.arange(size)) % size / size
        phase = (2 if inverse else -2) * math.pi * turns
        cos, sin = np.cos(phase), np.sin(phase)
        matrix = np.stack([np.stack([cos, sin], 2), np.stack([-sin, cos], 2)], 1)
        weights = torch.tensor(
            matrix.reshape(2 * length, -1) / math.sqrt(length), dtype=parts.dtype
        )
        rows = parts.movedim(dim, -2).flatten(-2) @ weights.to(parts.device)
        return rows.unflatten(-1, (size, 2)).movedim(-2, dim)
    if not len(parts):  # the FFT refuses an empty batch
        return parts.new_zeros(*parts.shape[:dim], size, *parts.shape[dim + 1 :])
    values = torch.view_as_complex(parts if size == length else parts / math.sqrt(length))
    if size == length:
        return torch.view_as_real(
            (torch.fft.ifft if inverse else torch.fft.fft)(values, size, dim, "ortho")
        )
    result = (
        torch.fft.ifft(values, size, dim, "forward")
        if inverse
        else torch.fft.fft(values, size, dim)
    )
    return torch.view_as_real(result)


def to_beams(parts: Tensor, tx_rows: int) -> Tensor:
    """The unitary DFT over the tx antennas of ``(N, subcarriers, rx, tx, 2)``, in rows or not."""
    if tx_rows == 1:
        return dft(parts, 3)
    return dft(dft(parts.unflatten(3, (tx_rows, -1)), 4), 3).flatten(3, 4)


def power_of(parts: Tensor) -> Tensor:
    """The squared magnitude."""
    real, imaginary = parts.unbind(-1)
    return torch.addcmul(real * real, imaginary, imaginary)
