"""What a part has learnt or counted, in a form that a checkpoint holds without running code."""

from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import astuple
from enum import Enum
from functools import partial
from pathlib import PurePath
from types import MethodType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from brcl._core.csi import Shape
from brcl._core.panel import Panel
from brcl.parts.hashing import attributes_of
from brcl.parts.part import is_code
from brcl.parts.source import is_installed

_CONTAINERS: dict[str, Any] = {"list": list, "tuple": tuple}
_CONSTANTS = (
    int,
    float,
    complex,
    str,
    type(None),
    slice,
    range,
    Enum,
    PurePath,
    partial,
    MethodType,
    torch.dtype,
    torch.device,
)
_MOST_NUMBERS = 256  # of one list
_RECORDS: dict[str, Any] = {"shape": Shape, "panel": Panel}


class _NotData(Exception):
    """The value is neither a tensor, nor an array, nor plain data."""


def _packed(value: Any) -> tuple[str, Any]:
    if value is None or type(value) in (bool, int, float, complex, str):
        return "plain", value
    if isinstance(value, Tensor):
        return "host" if value.is_cpu else "device", value.detach()
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "bifc":
        return "numpy", torch.from_numpy(np.array(value))
    if type(value) is Shape:
        return "shape", tuple(value)
    if type(value) is Panel:
        return "panel", astuple(value)
    if type(value) in (list, tuple, torch.Size):
        return "list" if type(value) is list else "tuple", [_packed(item) for item in value]
    if type(value) is deque:
        return "deque", (value.maxlen, [_packed(item) for item in value])
    if type(value) is dict:
        return "dict", [(_packed(key), _packed(item)) for key, item in value.items()]
    raise _NotData


def _unpacked(packed: tuple[str, Any], device: torch.device | str) -> Any:
    kind, content = packed
    if kind in _CONTAINERS:
        return _CONTAINERS[kind](_unpacked(item, device) for item in content)
    if kind in _RECORDS:
        return _RECORDS[kind](*content)
    if kind == "deque":
        return deque((_unpacked(item, device) for item in content[1]), content[0])
    if kind == "dict":
        return {_unpacked(key, device): _unpacked(item, device) for key, item in content}
    if kind == "numpy":
        return content.numpy()[()]
    return content.to(device) if kind == "device" else content


def _is_constant(value: Any) -> bool:
    if isinstance(value, tuple | frozenset):
        return all(map(_is_constant, value))
    return isinstance(value, _CONSTANTS) or is_code(value)


def _holds_state(value: Any) -> bool:
    """Whether ``value`` is a module or an object of the user's, such as a queue."""
    is_own = not is_installed(type(value).__module__) and hasattr(value, "__dict__")
    return isinstance(value, nn.Module) or (is_own and not _is_constant(value))


def _owners(part: Any) -> dict[str, Any]:
    """The part and the objects inside it, each once, by the path of attributes that leads to it."""
    found = {} if _is_constant(part) else {"": part}
    paths = list(found)
    for path in paths:  # which grows on the way
        inner = attributes_of(found[path])
        if isinstance(found[path], nn.Module):
            inner |= dict(found[path].named_children())
        for name, value in inner.items():
            if _holds_state(value) and not any(value is known for known in found.values()):
                paths.append(f"{path}.{name}" if path else name)
                found[paths[-1]] = value
    return found


def _tensors_of(owner: Any) -> dict[str, Tensor]:
    if not isinstance(owner, nn.Module):
        return {}
    return dict(owner.named_buffers(recurse=False)) | dict(owner.named_parameters(recurse=False))


def _values(part: Any) -> Iterator[tuple[tuple[str, str], Any]]:
    for path, owner in _owners(part).items():
        for name, value in (_tensors_of(owner) | attributes_of(owner)).items():
            if not _holds_state(value):
                yield (path, name), value


def own_numbers(part: Any) -> Iterator[tuple[str, Tensor]]:
    """The numbers, arrays and tensors in the user's objects inside ``part``, each with its path."""
    owners = _owners(part)
    for (path, name), value in _values(part):
        if not is_installed(type(owners[path]).__module__):
            for i, leaf in enumerate(tree_leaves(value)[:_MOST_NUMBERS]):
                with suppress(TypeError, ValueError, RuntimeError):  # it is no number
                    yield f"{path}.{name}.{i}", torch.as_tensor(leaf)


def _updated(present: Any, saved: Any, weights: set[int]) -> Any:
    """``saved``, but in the objects of ``present`` wherever something else may refer to them."""
    if isinstance(present, Tensor) and isinstance(saved, Tensor):
        alike = (present.shape, present.dtype) == (saved.shape, saved.dtype)
        if alike and id(present) in weights:
            present.detach().copy_(saved)
            return present
        if alike and present.device == saved.device and torch.equal(present, saved):
            return present
        is_parameter = isinstance(present, nn.Parameter)
        return nn.Parameter(saved, present.requires_grad) if is_parameter else saved
    if type(present) is dict and type(saved) is dict:
        items = {key: _updated(present.get(key), item, weights) for key, item in saved.items()}
        present.clear()
        present.update(items)
        return present
    if type(present) in (list, tuple) and type(saved) is type(present):
        before = [*present, *(None for _ in saved)]
        updated = [_updated(old, new, weights) for old, new in zip(before, saved, strict=False)]
        if isinstance(present, tuple):
            return tuple(updated)
        present[:] = updated
        return present
    return saved


class State:
    """The tensors of a part, and any number or list that it has changed since it was built.

    So a counter or a queue resumes even where it is no buffer, or has grown. A part may take the
    matter into its own hands: a module by ``get_extra_state``, and any other by ``state_dict``.

    Args:
        part: as it has just been built.
        constants: also hold the numbers and texts that have not changed.
    """

    def __init__(self, part: Any, constants: bool = False) -> None:
        self.part, self._constants, self._as_built = part, constants, dict(_values(part))
        self._has_its_own = hasattr(part, "state_dict")
        if isinstance(part, nn.Module):
            self._has_its_own = type(part).get_extra_state is not nn.Module.get_extra_state

    def state_dict(self) -> dict[str, Any]:
        """``values`` by owner and name, and whether they are the ``whole`` state."""
        if self._has_its_own:
            try:
                return {"values": _packed(dict(self.part.state_dict())), "whole": True}
            except _NotData:
                return {"values": None, "whole": False}
        values, whole = {}, True
        for key, value in _values(self.part):
            as_built = _is_constant(value) and self._as_built.get(key, _NotData) is value
            if as_built and not self._constants:
                continue
            try:
                values[key] = _packed(value)
            except _NotData:
                whole = whole and as_built
        return {"values": values, "whole": whole}

    def can_load(self, state: dict[str, Any]) -> bool:
        """Whether ``state`` is all that the part had, and has a place in it as it is now."""
        if self._has_its_own or not state["whole"]:
            return state["whole"]
        return {path for path, _ in state["values"]} <= _owners(self.part).keys()

    def load_state_dict(self, state: dict[str, Any], device: torch.device | str = "cpu") -> None:
        """Set the part's values. Tensors that were on a GPU go to ``device``."""
        if self._has_its_own:
            if state["whole"]:
                self.part.load_state_dict(_unpacked(state["values"], device))
            return
        owners = _owners(self.part)
        weights = {
            id(tensor) for owner in owners.values() for tensor in _tensors_of(owner).values()
        }
        for (path, name), packed in state["values"].items():
            if (owner := owners.get(path)) is None:
                continue
            value = _updated(getattr(owner, name, None), _unpacked(packed, device), weights)
            if isinstance(owner, nn.Module):
                setattr(owner, name, value)
            else:
                object.__setattr__(owner, name, value)  # it may be a frozen dataclass
