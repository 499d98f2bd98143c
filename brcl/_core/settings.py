"""The decorator and field types of every settings class."""

from collections.abc import Callable
from pathlib import PurePath
from typing import Annotated, Any, TypeVar, dataclass_transform

import pydantic
from pydantic import BeforeValidator, ConfigDict, Field

T = TypeVar("T")

Count = Annotated[int, Field(ge=1)]
Natural = Annotated[int, Field(ge=0)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Share = Annotated[float, Field(ge=0, lt=1)]
# On a command line, a folder named 2024 arrives as a number.
Text = Annotated[str, BeforeValidator(lambda v: str(v) if isinstance(v, int | PurePath) else v)]


@dataclass_transform(frozen_default=True)
def settings(cls: type[T]) -> type[T]:
    """Make a frozen dataclass that checks types and ranges and refuses unknown names."""
    config = ConfigDict(extra="forbid", allow_inf_nan=False)
    decorate: Callable[..., Any] = pydantic.dataclasses.dataclass(frozen=True, config=config)
    return decorate(cls)


def to_dict(value: object) -> dict[str, Any]:
    """Settings as plain JSON types."""
    return pydantic.TypeAdapter(type(value)).dump_python(value, mode="json")


def flatten(tree: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """``{"a": {"b": 1}}`` as ``{"a.b": 1}``: the names that overrides use."""
    flat = {}
    for key, value in tree.items():
        if isinstance(value, dict):
            flat.update(flatten(value, f"{prefix}{key}."))
        else:
            flat[prefix + key] = value
    return flat
