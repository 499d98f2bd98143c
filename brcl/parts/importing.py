"""Finding what an import path names, and deciding whether a file may name it."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from importlib import import_module, invalidate_caches
from pathlib import Path
from types import ModuleType
from typing import Any

from torch import nn

from brcl._core.errors import BRCLError
from brcl.parts.hashing import settings_hash
from brcl.parts.part import OBJECT, TARGET, Part, is_code
from brcl.parts.source import path_of

Trust = Any  # the name of a module; a class, a function or an object; or a list of those


class Untrusted(BRCLError):
    """A file names code that the user has not. Nothing else need be wrong with it."""


@contextmanager
def _working_directory_first() -> Iterator[None]:
    folder = str(Path.cwd())
    sys.path.insert(0, folder)
    invalidate_caches()  # the file may be newer than this process
    try:
        yield
    finally:
        sys.path.remove(folder)


def locate(path: str) -> Any:
    """What ``path`` names. Its module may lie in the working directory."""
    first, *rest = path.split(".")
    try:
        with _working_directory_first():
            found: Any = import_module(first)
            for name in rest:
                if hasattr(found, "__path__") and not hasattr(found, name):
                    found = import_module(f"{found.__name__}.{name}")
                else:
                    found = getattr(found, name)
    except (ImportError, AttributeError, SyntaxError, ValueError) as error:
        raise BRCLError(
            f"{path} cannot be imported ({type(error).__name__}: {error}). Name a class or a "
            "function of a module that lies in the working directory or is installed."
        ) from error
    return found


def as_list(trust: Trust) -> list[Any]:
    """``trust`` as a flat list, with each module given by its name."""
    if isinstance(trust, list | tuple | set):
        return [each for item in trust for each in as_list(item)]
    if isinstance(trust, partial):
        return [trust.func]
    return [] if trust is None else [trust.__name__ if isinstance(trust, ModuleType) else trust]


def trust_in(value: Any) -> list[Any]:
    """What naming these parts makes trusted: their modules, and what was passed itself."""
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return [each for item in value for each in trust_in(item)]
    if value is None or isinstance(value, str | int | float):
        return []
    if not isinstance(value, Part):  # a setting, such as a dtype, says nothing about its module
        return [value] if callable(value) or hasattr(value, "__dict__") else []
    passed = value.target if value.instance is None else value.instance
    modules = [_module_of(value.name)] if "." in value.name else []
    return [passed, *modules, *trust_in(value.settings)]


def mappings_in(record: Any) -> Iterator[Mapping[str, Any]]:
    """Every mapping in a record that has an import path."""
    if isinstance(record, Mapping):
        if "." in str(record.get(TARGET)):
            yield record
        record = list(record.values())
    if isinstance(record, list):
        for item in record:
            yield from mappings_in(item)


def _module_of(path: str) -> str:
    return path.partition(".<")[0].rpartition(".")[0] or path


def _passed(record: Mapping[str, Any], trust: list[Any]) -> Any:
    """The object, class or function of a record, if the user has passed it."""
    path = record[TARGET]
    objects = [x for x in trust if not (isinstance(x, str) or is_code(x))]
    for item in objects:
        same_kind = path_of(type(item)) == path
        if same_kind and record.get(OBJECT) == settings_hash(item):
            return item
    # A layer of torch.nn needs no trust: it is imported already, and only computes.
    layers = [getattr(nn, path.rpartition(".")[2], None)] if path.startswith("torch.nn.") else []
    code = [*filter(is_code, [*trust, *layers]), *map(type, objects)]
    return next((target for target in code if path_of(target) == path), None)


def _is_named(path: str, trust: list[Any]) -> bool:
    return any(f"{path}.".startswith(f"{name}.") for name in trust if isinstance(name, str))


def _modules_in(records: Any) -> list[str]:
    paths = [record[TARGET] for record in mappings_in(records) if _passed(record, []) is None]
    return list(dict.fromkeys(map(_module_of, paths)))


def packages_in(records: Any) -> set[str]:
    """The top-level packages of the user's parts in some records. Empty if all are built in."""
    return {module.partition(".")[0] for module in _modules_in(records)} - {"brcl", "torch"}


def modules_as_typed(records: Any) -> str:
    """The value of ``trust`` that some records need on a command line; empty if they need none."""
    modules = _modules_in(records)
    return f"[{','.join(modules)}]" if len(modules) > 1 else "".join(modules)


def require_trust(records: Any, trust: Trust, file: object) -> None:
    """Refuse a file whose records name code that ``trust`` does not. Nothing is imported."""
    trust = as_list(trust)
    paths = [record[TARGET] for record in mappings_in(records) if _passed(record, trust) is None]
    missing = [path for path in paths if "<" in path or not _is_named(path, trust)]
    if not missing:
        return
    start = f"{file} needs {' and '.join(dict.fromkeys(missing))}"
    if any("<" in path or path.startswith("__main__.") for path in missing):
        names = ", ".join(dict.fromkeys(path.rpartition(".")[2] for path in paths))
        raise Untrusted(
            f"{start}, which no import finds. In Python, define it again and pass it, as in "
            f"trust=[{names}]."
        )
    raise Untrusted(
        f"{start}, and a file never makes brcl import code. If you know that code, add "
        f"trust={modules_as_typed(records)} to the command, or trust={_modules_in(records)} in "
        "Python."
    )


def locate_trusted(record: Mapping[str, Any], trust: Trust) -> Any:
    """What a record names, after :func:`require_trust`."""
    path, trust = record[TARGET], as_list(trust)
    if (found := _passed(record, trust)) is not None:
        return found
    found = locate(path)
    # A trusted module may itself have imported anything, which is not thereby trusted.
    if not _is_named(defined := Part.of(found).name, trust):
        raise Untrusted(
            f"{path} is defined in {_module_of(defined)}. If you know that code, add it to trust."
        )
    return found
