"""Telling whether two things are the same: by a hash of what they hold, or by their numbers."""

import dataclasses
import hashlib
import inspect
import logging
import re
from argparse import Namespace
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from types import FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from brcl._core.seeding import stream
from brcl.parts.source import definition_of, functions_of, is_installed

# A hash of code starts with this. Those of version 0.2 do not, and cannot be checked any more.
_OF_TEXT = "t"


def _enclosed(function: FunctionType) -> list[Any]:
    """What a function took from the one that made it, less the lists and the like it may fill."""
    values = []
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # a cell that is still empty
            values.append(cell.cell_contents)
    fixed = int | float | str | tuple | Tensor | np.ndarray | type | FunctionType
    return [value for value in values if isinstance(value, fixed)]


class _Walk:
    """Turns a value into plain data.

    Args:
        code: whether the user's functions and classes count by their source, or by name alone.
        weights: whether the parameters and buffers of a network count.
        home: a module whose code counts even if it is installed.
    """

    def __init__(self, code: bool, weights: bool, home: str = "") -> None:
        self.code, self.weights, self.home = code, weights, home
        self._seen: dict[int, Any] = {}

    def plain(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            flat = value.detach().cpu().to_dense().resolve_conj().contiguous().flatten()
            return tuple(value.shape), _digest(flat.view(torch.uint8).numpy().tobytes())
        if isinstance(value, np.ndarray) and value.dtype != object:
            return value.shape, _digest(value.tobytes())
        if isinstance(value, np.generic):
            return repr(value.item())
        if isinstance(value, list | tuple):
            return [self.plain(item) for item in value]
        if isinstance(value, set | frozenset):
            return sorted(repr(self.plain(item)) for item in value)
        if isinstance(value, dict):
            return [(self.plain(key), self.plain(item)) for key, item in value.items()]
        if isinstance(value, partial):
            return self.plain([value.func, value.args, value.keywords])
        if isinstance(value, MethodType):
            return self.plain([value.__func__, value.__self__])
        if isinstance(value, ModuleType | logging.Logger):
            return value.name if isinstance(value, logging.Logger) else value.__name__
        is_wrapper = "__wrapped__" in getattr(value, "__dict__", ())
        if isinstance(value, type | FunctionType) or is_wrapper:
            return self._of_code(inspect.unwrap(value))
        return self._of_object(value)

    def _is_new(self, value: Any) -> bool:
        """False from the second visit on, which ends a cycle."""
        new = id(value) not in self._seen
        self._seen[id(value)] = value
        return new

    def _of_code(self, target: Any) -> Any:
        module = getattr(target, "__module__", None) or "builtins"
        follows = self.code and (module == self.home or not is_installed(module))
        if not follows or not isinstance(target, type | FunctionType) or not self._is_new(target):
            return getattr(target, "__qualname__", "")
        enclosed = [_enclosed(function) for function in functions_of(target)]
        return self.plain([definition_of(target), enclosed, getattr(target, "__bases__", ())])

    def _of_object(self, value: Any) -> Any:
        holds_settings = isinstance(value, nn.Module | Namespace | SimpleNamespace)
        holds_settings = holds_settings or dataclasses.is_dataclass(value)
        if is_installed(type(value).__module__) and not holds_settings:
            return re.sub(r" at 0x\w+", "", repr(value))
        if not self._is_new(value):
            return type(value).__qualname__
        attributes = attributes_of(value)
        if isinstance(value, nn.Module):
            attributes |= dict(value.named_children())
            tensors = [*value.named_parameters(recurse=False), *value.named_buffers(recurse=False)]
            for name, tensor in tensors:
                if not nn.parameter.is_lazy(tensor):
                    attributes[name] = tensor if self.weights else tuple(tensor.shape)
        return self.plain([type(value), dict(sorted(attributes.items()))])


_OF_EVERY_MODULE = frozenset(vars(nn.Module()))


def attributes_of(value: Any) -> dict[str, Any]:
    """The attributes that an object has set, less the bookkeeping of ``nn.Module``."""
    slots = (name for kind in type(value).__mro__ for name in getattr(kind, "__slots__", ()))
    found = {name: getattr(value, name) for name in slots if hasattr(value, name)}
    in_dict: Mapping[str, Any] = getattr(value, "__dict__", {})
    left_out = _OF_EVERY_MODULE if isinstance(value, nn.Module) else ()
    return {
        k: v
        for k, v in (found | dict(in_dict)).items()
        if k not in left_out and not k.startswith("__")
    }


def _digest(plain: Any) -> str:
    data = plain if isinstance(plain, bytes) else repr(plain).encode()
    return hashlib.sha256(data).hexdigest()[:16]


def source_hash(target: Any) -> str:
    """A hash of the source of a function, or of a class with the user's classes that it extends."""
    return _OF_TEXT + _digest(_Walk(True, True, target.__module__).plain(target))


def object_hash(value: Any) -> str:
    """A hash of all that an object holds: its attributes, its weights and its class's source."""
    return _OF_TEXT + _digest(_Walk(code=True, weights=True).plain(value))


def settings_hash(value: Any) -> str:
    """A hash of an object's attributes, without its weights and its code."""
    return _digest(_Walk(code=False, weights=False).plain(value))


def can_be_checked(code_hash: str | None) -> bool:
    """Whether :func:`source_hash` or :func:`object_hash` made this, and no earlier release."""
    return code_hash is not None and code_hash.startswith(_OF_TEXT)


def sketch(values: Tensor) -> list[float]:
    """Three numbers that stand for a tensor: its norm, and two fixed random projections of it.

    Unlike hashes, two sketches can be equal within rounding.
    """
    x = values.detach().cpu().resolve_conj()
    x = (torch.view_as_real(x) if x.is_complex() else x).double().flatten().nan_to_num(0, 0, 0)
    signs = 2 * torch.randint(2, (2, len(x)), generator=stream("sketch"), dtype=torch.int8) - 1
    return [x.norm().item(), *(signs.double() @ x).tolist()]


def sketches_agree(first: Sequence[float], second: Sequence[float], tolerance: float) -> bool:
    """Whether two tensors differ by at most about ``tolerance`` times their norm."""
    return all(abs(a - b) <= tolerance * first[0] for a, b in zip(first, second, strict=True))
