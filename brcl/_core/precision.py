"""Full float32 for physics, labels and losses, whatever the caller has switched on."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch

P = ParamSpec("P")
T = TypeVar("T")


def _matmul_backends() -> list[Any]:
    """The backends with a precision of their own, which they have from torch 2.9 on."""
    found = torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)
    return [backend for backend in found if hasattr(backend, "fp32_precision")]


@contextmanager
def _without_tf32() -> Iterator[None]:
    backends, general = _matmul_backends(), "highest"
    own = [backend.fp32_precision for backend in backends]
    with suppress(RuntimeError):  # torch will not say, once a backend was set by itself
        general = torch.get_float32_matmul_precision()
    if general == "highest" and {*own} <= {"none", "ieee"}:
        yield
        return
    torch.set_float32_matmul_precision("highest")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(general)
        for backend, value in zip(backends, own, strict=True):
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
def usual_torch() -> Iterator[None]:
    """Gradients on and float32 as the default type. It also serves as ``@usual_torch()``.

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
