"""What a device computes natively, and full float32 for physics, labels and losses."""

import platform
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch

P = ParamSpec("P")
T = TypeVar("T")

# The type in which each precision runs a network's products.
AUTOCAST_TYPES = {"32-true": None, "bf16-mixed": torch.bfloat16, "16-mixed": torch.float16}


def has_native_bf16(device: torch.device) -> bool:
    """Whether ``device`` has instructions for bf16. torch emulates it on many that have none."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).major >= 8  # Ampere and later
    supported = getattr(torch.ops.mkldnn, "_is_mkldnn_bf16_supported", None)  # it is private
    if not (torch.backends.mkldnn.is_available() and supported and supported()):
        return False
    if platform.machine().lower() not in ("x86_64", "amd64"):
        return True
    # On x86, oneDNN also claims bf16 where it converts each number to float32.
    if hasattr(torch.cpu, "get_capabilities"):
        return bool(torch.cpu.get_capabilities().get("avx512_bf16"))
    return bool(torch.cpu._is_avx512_bf16_supported())


def describe_precision(precision: str, device: torch.device) -> str:
    """``precision``, with a remark if ``device`` only emulates it."""
    if precision == "bf16-mixed" and not has_native_bf16(device):
        return f"{precision}, which this device emulates. train.precision=32-true is faster here."
    return precision


def _matmul_backends() -> list[Any]:
    """The backends with a precision of their own, which they have from torch 2.9 on."""
    found = torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)
    return [backend for backend in found if hasattr(backend, "fp32_precision")]


@contextmanager
def _without_tf32() -> Iterator[None]:
    backends, general = _matmul_backends(), "highest"
    before = [backend.fp32_precision for backend in backends]
    with suppress(RuntimeError):  # torch will not say, once a backend was set by itself
        general = torch.get_float32_matmul_precision()
    if general == "highest" and {*before} <= {"none", "ieee"}:
        yield
        return
    torch.set_float32_matmul_precision("highest")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(general)
        for backend, value in zip(backends, before, strict=True):
            backend.fp32_precision = "none"  # inherited, if that is what it was
            if backend.fp32_precision != value:
                backend.fp32_precision = value


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """A context with no autocast on ``device`` and no TF32. The caller's settings come back."""
    autocast = torch.amp.is_autocast_available(device.type)
    with (
        torch.autocast(device.type, enabled=False) if autocast else nullcontext(),
        nullcontext() if torch.compiler.is_compiling() else _without_tf32(),
    ):
        yield


@contextmanager
def default_torch_mode() -> Iterator[None]:
    """Gradients on and float32 as the default type. It also serves as ``@default_torch_mode()``.

    Training must not depend on the mode of its caller, whose settings come back.
    """
    dtype = torch.get_default_dtype()
    if dtype != torch.float32:
        torch.set_default_dtype(torch.float32)
    try:
        with torch.inference_mode(False), torch.enable_grad():
            yield
    finally:
        if dtype != torch.float32:
            torch.set_default_dtype(dtype)


def in_full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Run ``function`` under :func:`full_precision` on the device of its first tensor."""

    @wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        tensors = (value for value in (*args, *kwargs.values()) if isinstance(value, torch.Tensor))
        with full_precision(next((t.device for t in tensors), torch.device("cpu"))):
            return function(*args, **kwargs)

    return wrapped
