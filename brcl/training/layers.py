"""How settings are layered: the defaults, then what a part brings, then what the user typed.

A distance or an observation brings settings as an attribute, such as
``suits = {"method.tau_p": 0.1}``. A group of settings that is given as a dictionary has typed only
its keys. One that is given as an object, such as an ``Augment``, is taken as it is.
"""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any, TypeVar

from brcl._core.errors import BRCLError
from brcl.data.observations.observation import OBSERVATIONS
from brcl.methods.distances import DISTANCES
from brcl.parts import PartSpec

T = TypeVar("T")

GROUPS = ("method", "augment", "model")
_TYPED = "__typed__"


def remembering(group: T, keys: set[str]) -> T:
    """A copy of ``group`` in which only ``keys`` count as typed."""
    group = replace(group)  # type: ignore[type-var]
    object.__setattr__(group, _TYPED, keys)  # the group is frozen
    return group


def from_typed(kind: type[T], given: Any) -> T:
    """A ``kind`` from a dictionary, whose keys it remembers. Anything else stays as it is."""
    if given is None or isinstance(given, Mapping):
        return remembering(kind(**(given or {})), set(given or ()))
    return given


def typed_keys(group: Any) -> set[str]:
    """The keys of a group that the user has set, and that no part may change."""
    return getattr(group, _TYPED, {field.name for field in fields(group)})


def with_typed(group: T, changes: Mapping[str, Any]) -> T:
    """``group`` with more keys typed."""
    changed = replace(group, **changes)  # type: ignore[type-var]
    return remembering(changed, typed_keys(group) | set(changes))


def layered(group: T, brought: Mapping[str, Any]) -> T:
    """``group``, with what parts have ``brought`` in each key that the user has left open."""
    open_keys = {key: value for key, value in brought.items() if key not in typed_keys(group)}
    return replace(group, **open_keys) if open_keys else group  # type: ignore[type-var]


def suited_settings(distance: PartSpec, observe: PartSpec) -> dict[str, dict[str, Any]]:
    """The settings that these parts bring, by group. Where they differ, ``observe`` decides."""
    found: dict[str, dict[str, Any]] = {group: {} for group in GROUPS}
    for slot, spec in ((DISTANCES, distance), (OBSERVATIONS, observe)):
        if spec is None:
            continue
        part = slot.resolve(spec)
        suits = getattr(part.target if part.instance is None else part.instance, "suits", {})
        if not isinstance(suits, Mapping):
            raise BRCLError(f'{part.name}.suits must be a dictionary like {{"method.tau_p": 0.1}}.')
        for key, value in suits.items():
            group, _, name = str(key).partition(".")
            if group not in GROUPS or not name:
                raise BRCLError(
                    f"{part.name}.suits has the key {key}. A part may bring only keys under "
                    f"{', '.join(GROUPS)}, such as method.tau_p."
                )
            found[group][name] = value
    return found
