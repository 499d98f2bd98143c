"""What keeps the keys and files of earlier releases working. No main path needs a reading of it.

``brcl/_moved.py`` does the same for import paths.
"""

from collections.abc import Callable
from dataclasses import replace
from types import MethodType
from typing import Any, TypeVar

from brcl._core.errors import BRCLError

T = TypeVar("T")

_ANY_ARRAY = "any_array"


def backbone_named(config: Any) -> Any:
    """The backbone that a ``ModelConfig`` names, by ``backbone`` or by the key ``any_array``."""
    if not config.any_array:
        return config.backbone
    if (name := getattr(config.backbone, "name", config.backbone)) not in (None, _ANY_ARRAY):
        raise BRCLError(
            f"model.any_array=true names one network, and model.backbone={name} another. Leave "
            "one of them out."
        )
    return config.backbone or _ANY_ARRAY


def with_backbone(config: T, part: Any) -> T:
    """The ``ModelConfig`` of an encoder. A backbone of version 1 stays in that one's keys."""
    by_name = part.name in ("cnn", "transformer", _ANY_ARRAY) and not part.settings
    changes = {"backbone": None if by_name else part, "any_array": part.name == _ANY_ARRAY}
    return replace(config, **changes)  # type: ignore[type-var]


def without_later_keys(config: dict[str, Any]) -> dict[str, Any]:
    """A stored ``ModelConfig`` less its unused later keys, which an earlier release refuses."""
    return {key: value for key, value in config.items() if value or key in ("domain", "dim")}


def upgraded_run(stored: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """The config of a run that recorded no parts, with what it could not record taken as given."""
    method = dict(stored["method"])
    if method["_target_"] == given["method"]["_target_"]:
        for key, value in given["method"].items():
            was_a_repr = isinstance(method.get(key), str) and isinstance(value, dict)
            if was_a_repr or (key == "gain_jitter" and key not in method):
                method[key] = value
        if "beta_chart" in given["method"]:
            method.setdefault("beta_chart", 0.0)
    augment = dict(stored["augment"])
    if "_target_" in given["augment"]:  # a subclass; that its hash is missing gets a warning
        augment["_target_"] = given["augment"]["_target_"]
    parts = {"distance": "beam_response", "observe": None}
    return stored | parts | {"method": method, "augment": augment}


class _HeadName(str):
    """The value of the key ``head``. Calling it calls the method of that name."""

    method: Callable[..., Any]

    def __call__(self, dim: int, labelled: Any) -> Any:
        return self.method(dim, labelled)


class _HeadKey:
    """``head`` is the method on a class, and the key on an instance."""

    def __get__(self, task: Any, owner: Any) -> Callable[..., Any]:
        if task is None:
            return owner.paper_head
        if not isinstance(vars(task)["head"], str):  # a head of the user's, which is no name
            return vars(task)["head"]
        name = _HeadName(vars(task)["head"])
        name.method = MethodType(owner.paper_head, task)
        return name

    def __set__(self, task: Any, value: str) -> None:
        vars(task)["head"] = value


def with_head_key(task: type[T]) -> type[T]:
    """Let a task have the key ``head``, and keep ``Task.head``, which it defines as ``paper_head``.

    Both names are public, and programs call and override the method.
    """
    task.head = _HeadKey()  # type: ignore[attr-defined]
    return task


def head_of(task: Any, dim: int, labelled: Any) -> Any:
    """``task.head(dim, labelled)``. On a subclass that overrides it, the key hides the method."""
    return type(task).head(task, dim, labelled)
