"""Quoting overrides for Hydra, so that a path or a layout is taken as it was typed.

What Hydra already reads as text, and what the user has quoted, is left alone.
"""

import glob
import os
import re
from itertools import islice
from pathlib import Path

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

from brcl._core.errors import BRCLError

_PATHS = {"out", "run", "source", "path", "store_dir", "labels", "groups", "init", "encoder"}
_NAME_LISTS = {"key", "layout", "select", "labels_key", "groups_key", "runs", "baseline"}
_WITH_VALUE = {"--config-dir", "-cd", "--config-path", "-cp", "--config-name", "-cn"}
_SOURCE_LISTS = re.compile(r"(.*\.)?data\.(train|test)")
_QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_QUOTED_ITEM = rf"(?:^|(?<=[,\[{{:]))\s*(?:{_QUOTED})\s*(?=$|[,\]}}])"
_ESCAPE = r"\\[\\()\[\]{}:=, \t]"  # of Hydra's grammar


def _has_windows_path(text: str) -> bool:
    """Whether a backslash outside quotes escapes nothing. All of them then separate folders."""
    return "\\" in re.sub(f"{_QUOTED_ITEM}|{_ESCAPE}", "", text)


def items_of(text: str) -> list[str]:
    """``text`` cut at the commas that lie outside quotes and brackets."""
    items, depth = [""], 0
    others = "." if _has_windows_path(text) else f"{_ESCAPE}|."
    for token in re.findall(f"{_QUOTED_ITEM}|{others}", text, re.DOTALL):
        if token in ("(", "[", "{"):
            depth += 1
        elif token in (")", "]", "}"):
            depth = max(0, depth - 1)
        if token == "," and not depth:
            items.append("")
        else:
            items[-1] += token
    return items


def _has_literal_dollar(value: str) -> bool:
    """Whether ``${`` is part of a name: it is never closed, or a file or folder has that name."""
    if "${" not in value or "\\${" in value or value[0] in "'\"":
        return False
    path = Path(os.path.expanduser(value))  # noqa: PTH111
    named = (part for part in (path, *path.parents) if "${" in str(part))
    return "}" not in value.partition("${")[2] or any(map(os.path.lexists, named))


def _text(value: str, sweeps: bool = False) -> str:
    """``value``, quoted unless Hydra reads it as text or null, or with ``sweeps`` as a sweep."""
    if _has_literal_dollar(value):
        return QuotedString(value.replace("${", "\\${"), Quote.single).with_quotes()
    try:
        parsed = OverridesParser.create().parse_override(f"key={value}")
        if parsed.is_sweep_override():
            if sweeps:
                return value
        elif isinstance(parsed.value(), str | None) and not _has_windows_path(value):
            return value
    except HydraException:
        pass
    return QuotedString(value.strip(), Quote.single).with_quotes()


def _matches(value: str) -> list[str]:
    """The paths that ``glob(PATTERN)`` stands for. Hydra's own looks only at its config files."""
    if not (match := re.fullmatch(r"""glob\((['"]?)(.*)\1\)""", value.strip())):
        return [value]
    paths = sorted(glob.glob(os.path.expanduser(match[2]), recursive=True))  # noqa: PTH111, PTH207
    if not paths:
        raise BRCLError(f"{value} matches no file or folder. Check the pattern.")
    return [QuotedString(p.replace("${", "\\${"), Quote.single).with_quotes() for p in paths]


def _enclosed(value: str, brackets: str) -> bool:
    return value.startswith(brackets[0]) and value.endswith(brackets[1])


def _sources(value: str) -> str:
    """A list of sources, one with its own settings, or a path."""
    bare = value.strip()
    if _enclosed(bare, "[]"):
        return "[" + ",".join(map(_sources, items_of(bare[1:-1]))) + "]"
    if _enclosed(bare, "{}") and ":" in bare:
        fields = (item.partition(":") for item in items_of(bare[1:-1]))
        return (
            "{" + ",".join(k + colon + _value(k.strip(), v, False) for k, colon, v in fields) + "}"
        )
    return _text(value)


def _value(key: str, value: str, multirun: bool) -> str:
    name = key.rpartition(".")[2]
    if name in _NAME_LISTS:  # their commas are no sweep
        bare = value.strip()
        return (
            f"[{','.join(map(_text, items_of(bare[1:-1])))}]"
            if _enclosed(bare, "[]")
            else _text(value)
        )
    values = items_of(value) if multirun else [value]
    if _SOURCE_LISTS.fullmatch(key):
        return ",".join(map(_sources, values))
    if (name in _PATHS or key == "name") and not key.startswith("method."):
        if multirun:
            values = [path for each in values for path in _matches(each)]
        return ",".join(_text(each, multirun) for each in values)
    return value


def as_typed(arguments: list[str]) -> list[str]:
    """The command line as Hydra must see it."""
    multirun = any(a in ("-m", "--multirun", "hydra.mode=MULTIRUN") for a in arguments)

    def quoted(argument: str) -> str:
        match = re.fullmatch(r"(\+{0,2})([\w.]+)=(.*)", argument, re.DOTALL)
        return f"{match[1]}{match[2]}={_value(match[2], match[3], multirun)}" if match else argument

    # Fabric adds overrides when it starts more processes, and Hydra wants them all in one row.
    flags, rest, remaining = [], [], iter(arguments)
    for argument in remaining:
        if argument in _WITH_VALUE:
            flags += [argument, *islice(remaining, 1)]
        elif argument in ("-m", "--multirun") or argument.partition("=")[0] in _WITH_VALUE:
            flags.append(argument)
        else:
            rest.append(quoted(argument))
    return flags + rest
