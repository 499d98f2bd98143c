"""A key that takes a part, and the three ways to name one."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from inspect import Parameter
from typing import Any

import pydantic

from brcl._core.errors import BRCLError, warn
from brcl.parts.hashing import can_be_checked, source_hash
from brcl.parts.importing import Trust, locate, locate_trusted, mappings_in, require_trust
from brcl.parts.literals import from_literal, is_literal
from brcl.parts.part import (
    OBJECT,
    PARTIAL,
    SOURCE,
    TARGET,
    WEIGHTS,
    Part,
    is_plain,
    map_parts,
    parameters_of,
)
from brcl.parts.source import is_installed, is_ours

_Find = Callable[[Mapping[str, Any]], Any]
MOST_LEVELS = 20


def _checked(value: Any, parameter: Parameter) -> Any:
    """``value``, or the number or truth value that a text such as ``no`` stands for."""
    kind = parameter.annotation
    if kind is parameter.empty or isinstance(kind, str):  # then only a default says something
        if not (isinstance(parameter.default, bool) and isinstance(value, str)):
            return value
        kind = bool
    try:
        checked = pydantic.TypeAdapter(kind).validate_python(value)
    except pydantic.PydanticUserError:  # a type that it does not know
        return value
    return checked if isinstance(value, str) and isinstance(checked, int | float) else value


def checked_settings(part: Part, key: str) -> Part:
    """``part`` with its plain settings checked. ``key`` names it in messages.

    A wrong type is refused for a built-in part. For the user's it is a warning, since nothing
    holds a function to its annotations.
    """
    if part.instance is not None:
        return part
    parameters, settings = parameters_of(part.target), {}
    for name, value in part.settings.items():
        inner_key = f"{key}.{name}"
        check_inner = partial(checked_settings, key=inner_key)
        settings[name] = map_parts(value, lambda item: isinstance(item, Part), check_inner)
        if name not in parameters or not is_plain(value) or value == parameters[name].default:
            continue
        try:
            settings[name] = _checked(value, parameters[name])
        except pydantic.ValidationError as error:
            typed, why = "null" if value is None else value, error.errors()[0]["msg"].lower()
            message = f"{inner_key}={typed} does not suit {part.name}: {why}."
            if is_ours(part.target.__module__):
                raise BRCLError(f"{message} Its default is {parameters[name].default}.") from None
            if not is_installed(part.target.__module__):
                warn(message)
    return replace(part, settings=settings)


@dataclass(frozen=True)
class Slot:
    """A key that takes a part.

    Attributes:
        key: its name in messages, such as ``model.backbone``.
        built_in: the library's own parts, by name. They keep the same contract as a user's.
    """

    key: str
    built_in: Mapping[str, Any] = field(default_factory=dict)

    def resolve(self, spec: Any) -> Part:
        """The part that the user has named. This imports its module.

        Args:
            spec: a built-in name, an import path, a mapping with ``_target_`` and settings, or
                the class, the function or the object.
        """
        part = self._part(spec, lambda mapping: locate(mapping[TARGET]))
        return part if part is spec else checked_settings(part, self.key)

    def restore(self, record: Any, trust: Trust, file: object) -> Part:
        """The part that ``file`` has recorded. Only what ``trust`` names is imported."""
        if isinstance(record, str):
            record = {TARGET: record}
        require_trust(record, trust, file)
        for mapping in mappings_in(record):
            target = Part.of(locate_trusted(mapping, trust)).target
            if SOURCE in mapping and mapping[SOURCE] != source_hash(target):
                doubt = f"The code of {mapping[TARGET]} has changed since {file} was written"
                if not can_be_checked(mapping[SOURCE]):
                    doubt = f"brcl 0.2 wrote {file}, so an edit of {mapping[TARGET]} would not show"
                warn(f"{doubt}. After an edit, its weights may no longer mean the same.")
        return self._part(record, lambda mapping: locate_trusted(mapping, trust))

    def _part(self, spec: Any, find: _Find, depth: int = 0) -> Part:
        if depth > MOST_LEVELS:
            raise BRCLError(
                f"Parts are nested more than {MOST_LEVELS} levels deep. Build them in a function "
                "of your own, and name that."
            )
        if isinstance(spec, Part):
            return spec
        if not isinstance(spec, Mapping):
            spec = {TARGET: spec}
        if TARGET not in spec:
            raise BRCLError(
                f"{self.key} has the settings {dict(spec)}, but names no part. Add "
                f"{self.key}=NAME, or a _target_ to the mapping."
            )
        settings = {
            key: map_parts(
                value, _names_a_part, partial(Slot(key)._part, find=find, depth=depth + 1)
            )
            for key, value in spec.items()
            if key not in (TARGET, PARTIAL, SOURCE, OBJECT, WEIGHTS)
        }
        settings = map_parts(settings, is_literal, from_literal)
        target = spec[TARGET]
        if isinstance(target, str) and "." in target:
            part = self._imported(spec, find(spec), settings)
        elif isinstance(target, str) and target in self.built_in:
            return Part(target, self.built_in[target], settings)
        elif target is None or isinstance(target, str | int | float | list | tuple):
            names = f"one of {', '.join(self.built_in)}, or " if self.built_in else ""
            raise BRCLError(
                f"{target!r} is not a part for {self.key}. Use {names}an import path such as "
                "mine.MyClass."
            )
        else:
            part = Part.of(target, settings)
        name = next((name for name, listed in self.built_in.items() if listed is part.target), None)
        return replace(part, name=name or part.name, is_partial=bool(spec.get(PARTIAL)))

    def _imported(self, spec: Mapping[str, Any], found: Any, settings: dict[str, Any]) -> Part:
        part = Part.of(found)
        if part.instance is not None and OBJECT in spec:
            return part  # the recorded settings only describe it
        part = Part.of(found, settings)
        if "<" in part.name:  # what a factory has made has no path but the one that was typed
            part = replace(part, name=spec[TARGET])
        return replace(part, hashes={key: spec[key] for key in (OBJECT, WEIGHTS) if key in spec})


def _names_a_part(value: Any) -> bool:
    return isinstance(value, Mapping) and TARGET in value
