"""The keys of a command, with their meanings and defaults, and what ``--help`` prints."""

import inspect
import re
import shutil
import textwrap
from dataclasses import fields, is_dataclass
from difflib import get_close_matches
from importlib import import_module
from itertools import chain
from pathlib import Path
from typing import Any, Literal, NamedTuple, get_args, get_origin

import yaml

from brcl._core.errors import BRCLError
from brcl._core.settings import flatten, to_dict
from brcl.cli.commands import COMMANDS, GROUPS

_COLUMN = 30  # where the meaning of a key starts
_PACKAGE = Path(__file__).parents[1]


class Key(NamedTuple):
    """One key of a command line.

    Attributes:
        name: with dots, as it is typed.
        meaning: from ``Attributes:`` in the docstring of the class that has the key.
        default: as it would be typed. None if the key only holds others.
        choices: the values that it takes, where they can be listed.
    """

    name: str
    meaning: str
    default: str | None
    choices: tuple[str, ...] = ()


def config_folder() -> Path:
    """``configs``: inside the package once it is built, and beside it in a checkout."""
    return _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


def attributes_of(docstring: str) -> dict[str, str]:
    """The entries under ``Attributes:``. One that starts ``a, b:`` describes both."""
    section = re.search(r"^Attributes:\n((?: {4}.*\n?)*)", docstring, re.MULTILINE)
    entries = re.findall(r"^ {4}(\w[\w, ]*):(.*(?:\n {5}.*)*)", section[1] if section else "", re.M)
    return {
        name.strip(): " ".join(text.split()) for names, text in entries for name in names.split(",")
    }


def _choices(annotation: Any) -> tuple[str, ...]:
    """The words of a ``Literal`` type, also inside a tuple or beside None."""
    if get_origin(annotation) is Literal:
        return tuple(map(str, get_args(annotation)))
    return next(map(_choices, get_args(annotation)), ())


def as_override(value: Any) -> str:
    """A value as it is typed on a command line."""
    if isinstance(value, list | tuple):
        return f"[{','.join(map(as_override, value))}]"
    if isinstance(value, dict):
        given = [f"{key}:{as_override(item)}" for key, item in value.items() if item is not None]
        return value["path"] if len(given) == 1 and "path" in value else f"{{{','.join(given)}}}"
    if isinstance(value, bool):
        return str(value).lower()
    return "null" if value is None else str(value)


def _keys_of_settings(settings: Any, prefix: str = "") -> dict[str, Key]:
    """The keys of a settings object: those that it inherits, its own, and those inside them."""
    meanings: dict[str, str] = {}
    for kind in reversed(type(settings).__mro__):
        meanings |= attributes_of(inspect.cleandoc(kind.__doc__ or ""))
    keys, values = {}, to_dict(settings)
    for field in fields(settings):
        name, inner = prefix + field.name, getattr(settings, field.name)
        default = None if is_dataclass(inner) else as_override(values[field.name])
        keys[name] = Key(name, meanings.get(field.name, ""), default, _choices(field.type))
        if is_dataclass(inner):
            keys |= _keys_of_settings(inner, f"{name}.")
    return keys


def keys_of(command: str) -> dict[str, Key]:
    """Every key of a command, by name. A key like ``method`` chooses one of Hydra's files."""
    folder = config_folder()
    keys = _keys_of_settings(import_module(f"brcl.cli.{command}").Options())
    listed = yaml.safe_load((folder / f"{command}.yaml").read_bytes())["defaults"]
    groups = [entry for entry in listed if isinstance(entry, dict)]  # such as {"method": "brcl"}
    for group, chosen in chain.from_iterable(entry.items() for entry in groups):
        files = tuple(sorted(path.stem for path in (folder / group).glob("*.yaml")))
        keys[group] = keys[group]._replace(default=chosen, choices=files)
        content = yaml.safe_load((folder / group / f"{chosen}.yaml").read_bytes()) if chosen else {}
        for name, value in flatten(content, f"{group}.").items():
            if name in keys:
                keys[name] = keys[name]._replace(default=as_override(value))
    without = COMMANDS[command].without
    return {name: key for name, key in keys.items() if name.split(".")[0] not in without}


def overview() -> str:
    """The commands, by purpose."""
    groups = (
        f"{title}:\n" + "\n".join(f"  {name:<14}{c.summary}" for name, c in group.items())
        for title, group in GROUPS.items()
    )
    return "\n\n".join(
        [
            "usage: brcl COMMAND [key=value ...]",
            "Pretrain, score and compare encoders of MIMO channels (CSI).",
            *groups,
            "brcl COMMAND --help explains a command, with an example that runs on bundled data.\n"
            "brcl --version prints the version.",
        ]
    )


def suggestion(word: str, known: list[str]) -> str:
    """A question that offers the known word nearest to a mistyped one, if any is near."""
    near = get_close_matches(word, known, n=1, cutoff=0.7)
    return f" Did you mean {near[0]}?" if near else ""


def explanation(key: Key) -> str:
    """The meaning of a key and its choices, as Markdown."""
    text = re.sub(r":\w+:(?=`)", "", key.meaning).replace("``", "`")
    text = re.sub(r"\bNone\b", "`null`", text[:1].upper() + text[1:])
    if not all(f"`{choice}`" in text for choice in key.choices):
        text += f" Choices: {', '.join(f'`{choice}`' for choice in key.choices)}."
    return text.strip()


def _wrap(text: str, first: str = "", indent: int = 0) -> str:
    width = max(60, min(shutil.get_terminal_size().columns, 110))
    return textwrap.fill(
        text,
        width,
        initial_indent=first,
        subsequent_indent=" " * indent,
        break_long_words=False,
        break_on_hyphens=False,
    )


def _row(label: str, text: str) -> str:
    if len(label) + 4 > _COLUMN or not text:
        return f"  {label}\n{_wrap(text, ' ' * _COLUMN, _COLUMN)}".rstrip()
    return _wrap(text, f"  {label}".ljust(_COLUMN), _COLUMN)


def _rows(keys: list[Key]) -> str:
    labels = (key.name if key.default is None else f"{key.name}={key.default}" for key in keys)
    texts = (explanation(key).replace("`", "") for key in keys)
    return "\n".join(map(_row, labels, texts))


def command_help(name: str, topic: str | None = None) -> str:
    """The help of a command, or of its keys under ``topic``, which may be ``all``."""
    command, keys = COMMANDS[name], keys_of(name)
    if topic:
        under = [k for k in keys.values() if topic == "all" or f"{k.name}.".startswith(f"{topic}.")]
        if not under:
            raise BRCLError(
                f"{name} has no key {topic}.{suggestion(topic, list(keys))} "
                f"brcl {name} --help all lists them."
            )
        return f"Keys of {name}, with their defaults:\n{_rows(under)}"
    main = command.main_keys.split()
    holders = {key.rpartition(".")[0] for key in keys}
    others = [
        f"{key}.*" if key in holders else key
        for key in keys
        if "." not in key and (key in holders or key not in main)
    ]
    parts = [
        f"usage: brcl {name} [key=value ...]",
        _wrap(f"{command.summary}. {command.details}"),
        "Example:\n" + "\n".join(f"  {line}" for line in command.example),
        f"Main keys, with their defaults:\n{_rows([keys[key] for key in main])}",
        _wrap(", ".join(others), "Other keys: ", 2),
        "More:\n"
        + _row("--help KEY, --help all", "Explain one key and those under it, or every key.")
        + "\n"
        + _row("--cfg job", "Print every value that the command would use, and stop."),
    ]
    return "\n\n".join(filter(None, parts))
