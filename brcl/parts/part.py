"""A part with its settings: how it is built, and what a file records of it."""

import copy
import inspect
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, PlainSerializer

from brcl._core.errors import BRCLError
from brcl.parts.hashing import attributes_of, object_hash, settings_hash, source_hash
from brcl.parts.literals import as_literal
from brcl.parts.source import is_ours, path_of

TARGET, PARTIAL, ARGS = "_target_", "_partial_", "_args_"  # as Hydra has them
# The hashes in a record: of the code; and for an object, of its attributes and of its weights.
SOURCE, OBJECT, WEIGHTS = "_source_", "_object_", "_weights_"


def is_code(value: Any) -> bool:
    """Whether ``value`` is a class or a function, and no object with attributes of its own."""
    if inspect.isbuiltin(value):
        return value.__module__ is not None
    return inspect.isclass(value) or inspect.isfunction(value)


@dataclass(frozen=True, eq=False)
class Part:
    """One part of a run, before it is built.

    Attributes:
        name: its built-in name, or else its import path.
        target: the class or the function.
        settings: keyword arguments of ``target``. They may hold further parts.
        instance: the object, if the user passed one that is already built.
        hashes: what a file recorded of such an object, which is to be built again.
        is_partial: as a setting of another part, it is handed over uncalled.
    """

    name: str
    target: Any
    settings: dict[str, Any] = field(default_factory=dict)
    instance: Any = None
    hashes: dict[str, str] = field(default_factory=dict)
    is_partial: bool = False

    @classmethod
    def of(cls, value: Any, settings: Mapping[str, Any] | None = None) -> "Part":
        """The part for a class, a function or an object."""
        settings = dict(settings or {})
        if isinstance(value, partial) and not value.args:
            return cls.of(value.func, value.keywords | settings)
        if is_code(value):
            return cls(path_of(value), value, settings)
        if settings:
            raise BRCLError(
                f"This {type(value).__name__} is already built, so it takes no "
                f"{', '.join(settings)}. Name its class in its place."
            )
        return cls(path_of(type(value)), type(value), _arguments_of(value), value)

    @property
    def label(self) -> str:
        """What results call it: ``mine.MLP`` is ``mlp``."""
        return self.name.rpartition(".")[2].lower()

    def call(self, *args: Any, **offered: Any) -> Any:
        """``target(*args, **settings)``, with those of ``offered`` that ``target`` requires.

        An object that was passed is copied, so that training leaves the user's own as it is.
        """
        if self.instance is not None:
            try:
                return copy.deepcopy(self.instance)
            except TypeError:  # it holds an open file or the like
                return self.instance
        settings = required_of(self.target, offered) | build_setting(self.settings)
        for key, parameter in parameters_of(self.target).items():
            if isinstance(parameter.default, tuple) and isinstance(settings.get(key), list):
                settings[key] = tuple(settings[key])  # a file or a command line has only lists
        if self.hashes:  # the object may have kept the arguments that it is given here
            filled = list(parameters_of(self.target))[: len(args)]
            settings = {key: value for key, value in settings.items() if key not in filled}
        args = (*args, *settings.pop(ARGS, ()))
        self._check_arguments(args, settings, whole=True)
        built = self.target(*args, **settings)
        if self.hashes and self.hashes[OBJECT] != settings_hash(built):
            raise BRCLError(self._not_rebuilt())
        return built

    def build(self, **offered: Any) -> Any:
        """A class is called with the settings. A function is itself the part, and keeps them."""
        if self.instance is not None or inspect.isclass(self.target):
            return self.call(**offered)
        self._check_arguments((), self.settings, whole=False)
        return self.uncalled()

    def uncalled(self) -> Any:
        """The class or the function, with its settings filled in."""
        settings = build_setting(self.settings)
        return partial(self.target, **settings) if settings else self.target

    def _not_rebuilt(self) -> str:
        return (
            f"{self.name} was passed as an object, and its class does not give the same one from "
            f"the settings {self.settings}. Build it again in Python, and pass it in trust."
        )

    def _check_arguments(self, args: tuple, settings: dict[str, Any], whole: bool) -> None:
        try:
            signature = inspect.signature(self.target)
        except ValueError:  # written in C
            return
        try:
            (signature.bind if whole else signature.bind_partial)(*args, **settings)
        except TypeError as error:
            raise BRCLError(
                self._not_rebuilt()
                if self.hashes
                else f"{self.name} cannot be built with {record_setting(self.settings)} "
                f"({error}). It takes {', '.join(signature.parameters) or 'no arguments'}."
            ) from error

    def record(self) -> Any:
        """Plain data that tells this part from any other: a built-in name, or a mapping."""
        if "." not in self.name and not self.settings and self.instance is None:
            return self.name
        record = {TARGET: self.name, **record_setting(self.settings)}
        if not is_ours(self.target.__module__):
            record[SOURCE] = source_hash(self.target)
        if self.instance is not None:
            record[OBJECT] = settings_hash(self.instance)
            record[WEIGHTS] = object_hash(self.instance)
        if self.is_partial:
            record[PARTIAL] = True
        return record | self.hashes

    def defaults(self, key: str) -> dict[str, Any]:
        """The defaults of its settings and of the parts in them, as ``{"key.width": 256}``."""
        parameters = parameters_of(self.target).values()
        found = {f"{key}.{p.name}": p.default for p in parameters if is_plain(p.default)}
        for name, value in self.settings.items():
            if isinstance(value, Part):
                found |= value.defaults(f"{key}.{name}")
        return found


def parameters_of(function: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    """The parameters of a class, a function or an object. A module's are those of ``forward``."""
    if not inspect.isclass(function):
        function = getattr(function, "forward", function)
    try:
        return inspect.signature(function).parameters
    except (TypeError, ValueError):  # written in C
        return {}


def required_of(function: Callable[..., Any], offered: Mapping[str, Any]) -> dict[str, Any]:
    """Those of ``offered`` that ``function`` has as parameters without a default."""
    required = [name for name, p in parameters_of(function).items() if p.default is p.empty]
    return {name: value for name, value in offered.items() if name in required}


def is_plain(value: Any, or_code: bool = False) -> bool:
    """Whether a command line could give ``value``: a number, a text, None, or a list of those."""
    if isinstance(value, list | tuple):
        return all(is_plain(item, or_code) for item in value)
    return value is None or isinstance(value, str | int | float) or (or_code and is_code(value))


def _arguments_of(instance: Any) -> dict[str, Any]:
    """The settings of an object, as far as it keeps each argument under the argument's name."""
    names, attributes = parameters_of(type(instance)), attributes_of(instance)
    return {k: v for k, v in attributes.items() if k in names and is_plain(v, or_code=True)}


def map_parts(value: Any, is_part: Callable[[Any], bool], change: Callable[[Any], Any]) -> Any:
    """``value``, with ``change`` applied to the parts in it. What holds none stays the object."""
    if is_part(value):
        return change(value)
    if type(value) not in (dict, list, tuple):
        return value
    items = list(value.values() if isinstance(value, dict) else value)
    changed = [map_parts(item, is_part, change) for item in items]
    if all(old is new for old, new in zip(items, changed, strict=True)):
        return value
    return (
        dict(zip(value, changed, strict=True)) if isinstance(value, dict) else type(value)(changed)
    )


def build_setting(value: Any) -> Any:
    """A setting with the parts in it built. As in Hydra, each is called unless it is partial."""
    return map_parts(
        value,
        lambda item: isinstance(item, Part),
        lambda part: part.uncalled() if part.is_partial else part.call(),
    )


def record_setting(value: Any) -> Any:
    """A setting as plain data that is the same in every process."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        return {str(key): record_setting(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [record_setting(item) for item in value]
    if isinstance(value, Part):
        return value.record()
    if literal := as_literal(value):
        return literal
    part = Part.of(value)
    return part.record() | ({PARTIAL: True} if part.instance is None else {})


def split_name(spec: Any) -> tuple[str, Any]:
    """What results call a method or a control, and the part itself. Nothing is imported.

    That is the ``name`` in its mapping, or else the last word of its path in lower case.
    """
    if not isinstance(spec, Mapping):
        if isinstance(spec, str):
            return spec.rpartition(".")[2].lower() if "." in spec else spec, spec
        return (spec if isinstance(spec, Part) else Part.of(spec)).label, spec
    rest = {key: value for key, value in spec.items() if key != "name"}
    return str(spec.get("name") or split_name(spec.get(TARGET, ""))[0]), rest


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) or value is None else [value]


# The type of a key that takes a part: a built-in name, an import path, a mapping with _target_ and
# settings, or the class, function or object. Holding one imports nothing.
PartSpec = Annotated[Any, PlainSerializer(record_setting)]
PartList = Annotated[tuple[PartSpec, ...], BeforeValidator(_listed)]
