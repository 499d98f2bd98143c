"""Settings under the names of their overrides, and the keys in which some of them differ."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations
from typing import Any

from brcl.parts.part import OBJECT, SOURCE, TARGET, WEIGHTS

# Each value is a number, a truth value or text. A key that does not apply is absent.
Settings = dict[str, Any]

# Keys that end so say little to a reader. They are shown only where nothing else differs.
_HIDDEN = (TARGET, SOURCE, OBJECT, WEIGHTS)
HASH_LENGTH = 8


def as_typed(value: Any) -> str:
    """A value as an override gives it, such as ``0.5``, ``true`` or ``[5,30]``."""
    if isinstance(value, Mapping) and TARGET in value:
        return str(value[TARGET])
    if isinstance(value, list | tuple):
        return f"[{','.join(map(as_typed, value))}]"
    if isinstance(value, float):
        return f"{value:.12g}"
    if isinstance(value, bool):
        return str(value).lower()
    return "null" if value is None else str(value)


def flat_settings(value: Any, key: str) -> Settings:
    """What lies under ``key``. A part gives its name, and its settings follow under that key.

    So ``{"_target_": "mine.Noise", "std": 0.2}`` under ``observe`` becomes
    ``{"observe": "mine.Noise", "observe.std": 0.2}``. Items of a list count from 0.
    """
    if isinstance(value, Mapping):
        flat = {key: value[TARGET]} if TARGET in value else {}
        for name, inner in value.items():
            if name in (SOURCE, OBJECT, WEIGHTS):
                flat[f"{key}.{name}"] = inner[:HASH_LENGTH]
            elif name != TARGET:
                flat |= flat_settings(inner, f"{key}.{name}")
        return flat
    if isinstance(value, list | tuple) and any(isinstance(item, Mapping) for item in value):
        flat = {key: as_typed(value)}
        for i, item in enumerate(value):
            flat |= flat_settings(item, f"{key}.{i}")
            flat.pop(f"{key}.{i}", None)  # the list names it already
        return flat
    return {key: value if isinstance(value, int | float) else as_typed(value)}


def flat_tree(tree: Mapping[str, Any]) -> Settings:
    """:func:`flat_settings` of each key of a config."""
    return {k: v for key, value in tree.items() for k, v in flat_settings(value, key).items()}


def without_code(value: Any) -> Any:
    """A config less the hashes of its parts' code and first weights."""
    if isinstance(value, dict):
        return {k: without_code(v) for k, v in value.items() if k not in (SOURCE, WEIGHTS)}
    return [without_code(item) for item in value] if isinstance(value, list) else value


def changed_settings(stored: Settings, given: Settings, free: Iterable[str]) -> str:
    """Each key outside ``free`` that differs between two flat configs, with both values."""
    old, new = without(stored, *free), without(given, *free)
    values = {key: (old.get(key, "not set"), new.get(key, "not set")) for key in sorted(old | new)}
    return "; ".join(f"{key}: {a} there, {b} now" for key, (a, b) in values.items() if a != b)


def under(settings: Settings, *keys: str) -> Settings:
    """The settings that are one of ``keys``, or lie below one."""
    starts = tuple(f"{key}." for key in keys)
    return {key: value for key, value in settings.items() if f"{key}.".startswith(starts)}


def without(settings: Settings, *keys: str) -> Settings:
    """The settings that :func:`under` leaves."""
    dropped = under(settings, *keys)
    return {key: value for key, value in settings.items() if key not in dropped}


def differing_keys(rows: Sequence[Settings]) -> list[str]:
    """The keys to show, so that any two ``rows`` that differ can be told apart.

    They are the keys with several values, and the hash of code or data where two of one name
    differ in it. A key that only some rows have, such as a setting of one method, is added for
    rows that name the same part, or that would look the same without it.
    """
    distinct = list({frozenset(row.items()): row for row in rows}.values())
    keys = list(dict.fromkeys(key for row in distinct for key in row))
    plain = [key for key in keys if not key.endswith(_HIDDEN)]
    shown = {key for key in plain if len({row[key] for row in distinct if key in row}) > 1}
    for one, other in combinations(distinct, 2):
        apart = [key for key in keys if one.get(key) != other.get(key)]
        for key in apart:
            owner = key.rpartition(".")[0]
            same_owner = owner in one and one[owner] == other.get(owner)
            if same_owner and (key in plain or key.endswith(SOURCE)):
                shown.add(key)
        if shown.isdisjoint(apart):
            shown.update([key for key in apart if key in plain] or apart[:1])
    return [key for key in keys if key in shown]


def in_words(settings: Settings, keys: Iterable[str]) -> str:
    """Those of ``keys`` that ``settings`` has, as in ``method.alpha=0.5 model.dim=64``."""
    return " ".join(f"{key}={as_typed(settings[key])}" for key in keys if key in settings)
