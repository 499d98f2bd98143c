"""Letting a command line name a part by its import path, and set or sweep that part's settings.

Hydra knows only the keys of its config. So ``distance=mine.Chordal distance.rank=2`` becomes
``++distance._target_=mine.Chordal ++distance.rank=2``, and ``method=mine.Teacher`` gets a config.
"""

import re
import sys
from contextlib import suppress
from itertools import accumulate
from pathlib import Path

from hydra.core.config_store import ConfigStore

from brcl._core.errors import BRCLError
from brcl.cli.arguments import items_of
from brcl.parts.importing import locate
from brcl.parts.slot import MOST_LEVELS

_ONE = r"(?:experiment\.(?:evaluation\.)?)?(?:model\.backbone|distance|observe|train\.logger|"
_ONE += r"estimation\.head)"
_LISTS = r"(?:experiment\.(?:evaluation\.)?)?(?:augment\.extra|tasks|controls|methods|encoders)"
_SETTING = re.compile(rf"\+*({_ONE}|{_LISTS}\.\d+)\.\w[\w.]*=.*", re.DOTALL)
_NAMES_CODE = re.compile(
    rf"\+*(trust=|.*_target_|(method|{_ONE}|{_LISTS})=.*[A-Za-z_]\.[A-Za-z_])", re.DOTALL
)


def _with_target(argument: str, with_settings: set[str]) -> str:
    """An argument that names a part, as a mapping if another one gives that part a setting."""
    key, _, value = argument.lstrip("+").partition("=")
    if _SETTING.fullmatch(argument):
        return f"++{key}={value}"
    if key in with_settings and not value.startswith("{"):
        return f"++{key}._target_={value}"
    if any(name.startswith(f"{key}.") for name in with_settings) and value.startswith("["):
        items = [item.strip() for item in items_of(value[1:-1])]
        for i, item in enumerate(items):
            if f"{key}.{i}" in with_settings and not item.startswith("{"):
                items[i] = f"{{_target_:{item}}}"
        return f"{key}=[{','.join(items)}]"
    return argument


def _method_as_overrides(argument: str) -> list[str]:
    """``method={_target_:mine.Teacher,k:8}`` as ``method=mine.Teacher ++method.k=8``."""
    if not argument.startswith("method={") or len(items_of(argument)) > 1:
        return [argument]
    fields = (item.partition(":") for item in items_of(argument.removeprefix("method={")[:-1]))
    return [
        f"method={value.strip()}"
        if key.strip() == "_target_"
        else f"++method.{key.strip()}={value}"
        for key, _, value in fields
    ]


def _register_method(path: str) -> None:
    """Give a user's method a key for each setting, as ``configs/method`` does for ours."""
    config = {"_target_": path}
    with suppress(BRCLError, AttributeError):  # pretrain says what is wrong with the path
        defaults = locate(path).defaults()
        config |= {k: v for k, v in defaults.items() if isinstance(v, str | int | float | None)}
        config |= {k: v for k, v in defaults.items() if _is_numbers(v)}
    ConfigStore.instance().store(path, config, group="method")


def _is_numbers(value: object) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(x, int | float) for x in value)


def with_own_parts(arguments: list[str]) -> list[str]:
    """The command line as Hydra must see it, with each method that it names made known."""
    for argument in arguments:
        levels = accumulate((c in "[{") - (c in "]}") for c in argument)
        if max(levels, default=0) > 2 * MOST_LEVELS:  # Hydra's parser would run out of stack
            raise BRCLError(
                f"{argument.partition('=')[0]} is nested more than {MOST_LEVELS} levels deep. "
                "Build it in a function of your own, and name that."
            )
    if any(map(_NAMES_CODE.match, arguments)) and str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))  # for what a part imports only when it is called
    arguments = [each for argument in arguments for each in _method_as_overrides(argument)]
    for argument in arguments:
        if argument.startswith("method="):
            for name in items_of(argument.removeprefix("method=")):
                if re.fullmatch(r"\w+(\.\w+)+", name) and not name.endswith(".yaml"):
                    _register_method(name)
    matches = (_SETTING.fullmatch(argument) for argument in arguments)
    with_settings = {match[1] for match in matches if match}
    return [_with_target(argument, with_settings) for argument in arguments]


def as_named(override: str) -> str:
    """An override that :func:`with_own_parts` has made, as the user typed it."""
    return re.sub(rf"^({_ONE})\._target_=", r"\1=", override.lstrip("+"))
