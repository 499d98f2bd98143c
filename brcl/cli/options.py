"""Between the config tree of a command and the settings that the library takes."""

from collections.abc import Iterator, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Annotated, Any, TypeVar

import pydantic
import yaml
from hydra.core.hydra_config import HydraConfig

from brcl._core.settings import flatten, to_dict
from brcl.cli.help import config_folder

T = TypeVar("T")

# The names of one module or of several.
Modules = Annotated[
    tuple[str, ...], pydantic.BeforeValidator(lambda v: [v] if isinstance(v, str) else v or ())
]
DEMO = "runs/demo"  # the run of `brcl pretrain` at its defaults


def parse(kind: type[T], config: dict[str, Any]) -> T:
    """Check a whole config against the settings class of its command."""
    return pydantic.TypeAdapter(kind).validate_python(config)


def part_of(value: Any, kind: type[T]) -> T:
    """The fields of ``value`` that its parent class ``kind`` has."""
    return kind(**{field.name: getattr(value, field.name) for field in fields(kind)})  # type: ignore[arg-type]


def typed_on_the_line() -> set[str]:
    """The keys of this command's overrides."""
    return {each.partition("=")[0].lstrip("+") for each in HydraConfig.get().overrides.task}


def _in_config_files() -> Iterator[str]:
    """The keys of the main config and of each chosen file. Ours for methods only list defaults."""
    hydra = HydraConfig.get()
    files = {"": f"{hydra.job.config_name}".removesuffix(".yaml")}
    files |= {key: f"{key}/{name}" for key, name in hydra.runtime.choices.items() if name}
    for source in hydra.runtime.config_sources:
        for group, name in files.items() if source.schema == "file" else ():
            path = Path(source.path, f"{name}.yaml")
            if path.is_file() and not path.parent.samefile(config_folder() / "method"):
                text = path.read_text(encoding="utf-8")
                prefix = f"{group}." if group and "@package _global_" not in text else ""
                yield from flatten(yaml.safe_load(text) or {}, prefix)


def only_typed(
    values: Mapping[str, Any], defaults: Mapping[str, Any], group: str
) -> dict[str, Any]:
    """The ``values`` of a group, less the defaults that nobody has set.

    Choosing a set of views, as ``augment=paper`` does, sets all of its keys.
    """
    typed = typed_on_the_line()
    if group in typed and group.endswith("augment"):
        return dict(values)
    typed |= set(_in_config_files())
    return {
        key: value
        for key, value in values.items()
        if key not in defaults or value != defaults[key] or f"{group}.{key}" in typed
    }


def typed_in(settings: object, group: str) -> dict[str, Any]:
    """:func:`only_typed` for an object of a settings class."""
    return only_typed(to_dict(settings), to_dict(type(settings)()), group)
