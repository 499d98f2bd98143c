"""Float32 matrix products at the full speed of an AMD processor.

torch gives them to MKL, which leaves the AVX-512 of such a processor unused. Its other library,
oneDNN, is twice as fast there. Everywhere else, these are torch's own products.
"""

from typing import Any

import torch
from torch import Tensor, nn

_CPU = torch.cpu.get_capabilities() if hasattr(torch.cpu, "get_capabilities") else {}
_MKL_IS_SLOW = (
    "AMD" in _CPU.get("cpu_name", "")
    and _CPU.get("avx512_f", False)
    and torch.backends.mkl.is_available()
    and torch.backends.mkldnn.is_available()
    # These two are private, so another release of torch may lack them.
    and hasattr(torch.ops.mkldnn, "_linear_pointwise")
    and hasattr(torch._C, "_are_functorch_transforms_active")
)
_FEWEST_ROWS, _FEWEST_PRODUCTS = 32, 2**18  # less does not repay the call


def _onednn(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    if not weight.T.is_contiguous():  # with gaps in the weights, it would take 100 times as long
        weight = weight.contiguous()
    return torch.ops.mkldnn._linear_pointwise(x, weight, bias, "none", [], "")


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        ctx.save_for_backward(x, weight)
        ctx.save_for_forward(x, weight)
        return _onednn(x, weight, bias)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        x, weight = ctx.saved_tensors
        of_x, of_weight, of_bias = ctx.needs_input_grad
        product = linear if torch.is_grad_enabled() else _onednn  # for a second derivative
        return (
            product(gradient, weight.T) if of_x else None,
            product(gradient.T, x.T) if of_weight else None,
            gradient.sum(0) if of_bias else None,
        )

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        (x, weight), (of_x, of_weight, of_bias) = ctx.saved_tensors, tangents
        return linear(of_x, weight) + linear(x, of_weight, of_bias)


def _onednn_is_faster(x: Tensor, weight: Tensor) -> bool:
    if not _MKL_IS_SLOW or torch.compiler.is_compiling() or not x.is_cpu:
        return False
    if torch.jit.is_tracing() or torch._C._are_functorch_transforms_active():
        return False
    if {x.dtype, weight.dtype} != {torch.float32} or torch.is_autocast_enabled("cpu"):
        return False
    rows = x.shape[:-1].numel()
    return rows >= _FEWEST_ROWS and rows * weight.numel() >= _FEWEST_PRODUCTS


def linear(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """``x @ weight.T + bias`` for ``x`` ``(..., inputs)`` and ``weight`` ``(outputs, inputs)``."""
    if not _onednn_is_faster(x, weight):
        return nn.functional.linear(x, weight, bias)
    # Reshaped inside the function, its result could not be changed in place.
    return _Product.apply(x.flatten(0, -2), weight, bias).view(*x.shape[:-1], -1)


class Linear(nn.Linear):
    """``nn.Linear``, computed by :func:`linear`."""

    def forward(self, x: Tensor) -> Tensor:
        return linear(x, self.weight, self.bias)
