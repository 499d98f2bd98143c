"""What a job of a ``--multirun`` knows of its sweep, so that its name shows what sets it apart."""

import os
from contextlib import suppress
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from hydra.types import RunMode

from brcl._core.errors import BRCLError
from brcl._core.files import fingerprint
from brcl.cli.own_parts import as_named
from brcl.runs.folder import LONGEST_SLUG, run_name, slug_of

# Hydra tells a job only its own values. The environment also reaches a job on another machine.
_SWEPT = "BRCL_SWEPT_KEYS"
_LONGEST_VALUE = 32


def note_swept_keys(arguments: list[str]) -> None:
    """Remember the keys that have several values on this command line."""
    keys = []
    for argument in arguments:
        with suppress(HydraException):  # a flag, or a fault that Hydra will report
            override = OverridesParser.create().parse_override(argument)
            if override.is_sweep_override():
                keys.append(override.key_or_group)
    os.environ[_SWEPT] = " ".join(keys)


def refuse_empty_sweep(arguments: list[str]) -> None:
    """Called if no job has run in this process. Hydra itself ends such a sweep without a word."""
    # A flag such as --cfg runs no job, and a launcher or a config file may run them elsewhere.
    flags = [
        word for word in arguments if word.startswith("-") and word not in ("-m", "--multirun")
    ]
    if os.environ[_SWEPT] and not flags and not any("hydra/launcher" in word for word in arguments):
        keys = os.environ[_SWEPT].replace(" ", " or ")
        raise BRCLError(f"This sweep has no job: {keys} has no value. Check its pattern or range.")


def in_a_sweep() -> bool:
    """Whether this job is one of a ``--multirun``."""
    return HydraConfig.get().mode == RunMode.MULTIRUN


def swept_overrides() -> list[str]:
    """This job's value of each key that is swept, on the command line or in a config file."""
    hydra = HydraConfig.get()
    in_file = hydra.sweeper.get("params") or {}
    keys = {*os.environ.get(_SWEPT, "").split(), *(key.lstrip("+") for key in in_file)}
    overrides = (override.lstrip("+") for override in hydra.overrides.task)
    return sorted(as_named(each) for each in overrides if each.partition("=")[0] in keys)


def job_folder(parent: Path, method: str, variant: str, swept: list[str], seed: int) -> Path:
    """The folder of one job. Of a variant that is too long, the swept values are what it keeps."""
    if len(slug_of(variant, longest=len(variant))) <= LONGEST_SLUG:
        return parent / run_name(method, variant, seed)
    ending = f"_{fingerprint(variant)[:8]}-seed{seed}"
    for folder in sorted(parent.glob(f"*{ending}")):  # the same job, from a sweep over other keys
        if folder.name.startswith(f"{method}-"):
            return folder
    if not swept:
        return parent / run_name(method, variant, seed)
    pairs = (override.partition("=") for override in swept)
    words = " ".join(f"{key}={value[-_LONGEST_VALUE:]}" for key, _, value in pairs)
    return parent / f"{method}-{slug_of(words, longest=160)}{ending}"
