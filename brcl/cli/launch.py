"""Starting a command under Hydra, and turning what the user can mend into one message."""

import io
import logging
import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from types import ModuleType
from typing import Any

import hydra
import pydantic
import yaml
from hydra.core.config_store import ConfigStore
from hydra.errors import ConfigCompositionException, HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from brcl._core.errors import BRCLError
from brcl._core.settings import to_dict
from brcl.cli.arguments import as_typed
from brcl.cli.commands import COMMANDS
from brcl.cli.cores import watch_cores
from brcl.cli.help import config_folder, keys_of, suggestion
from brcl.cli.memory import keep_freed_memory
from brcl.cli.options import parse
from brcl.cli.own_parts import with_own_parts
from brcl.cli.sweeps import in_a_sweep, note_swept_keys, refuse_empty_sweep

# As torch's allocators, the CUDA runtime and its libraries say it.
_OUT_OF_MEMORY = r"out of memory|_ALLOC_FAILED|DefaultCPUAllocator"


def _explain(error: pydantic.ValidationError) -> str:
    faults = []
    for fault in error.errors():
        if isinstance(cause := fault.get("ctx", {}).get("error"), BRCLError):
            faults.append(str(cause))
        else:
            key = ".".join(str(part) for part in fault["loc"])
            unknown = fault["type"] == "unexpected_keyword_argument"
            why = "there is no such setting" if unknown else fault["msg"].lower()
            faults.append(f"{key}={fault['input']!r}: {why}.")
    return f"{faults[0]} --help all lists the settings."


def _explain_yaml(error: yaml.YAMLError) -> str:
    if not isinstance(error, yaml.MarkedYAMLError) or not (mark := error.problem_mark):
        return f"A config file is not valid YAML: {' '.join(str(error).split())}"
    return (
        f"{mark.name}, line {mark.line + 1}, is not valid YAML: {error.problem}. Indent with "
        "spaces, never with tabs, and close each quote and bracket."
    )


def _explain_memory(command: str, error: RuntimeError) -> str:
    cause = ". ".join(str(error).strip().splitlines()[0].split(". ")[:2]).rstrip(".")
    remedies = {
        "pretrain": "Set train.chunk_size, such as 64, which keeps the loss over the whole batch, "
        "or lower train.batch_size. Either makes a new run, so name another out if you named one.",
        "reproduce": "Set experiment.train.chunk_size, or lower experiment.train.batch_size or "
        "experiment.evaluation.joint.batch_size, and name another out.",
        "evaluate": "For finetune or the supervised control, lower joint.batch_size.",
    }
    remedy = remedies.get(command, "")
    if "DefaultCPUAllocator" in str(error):
        return f"The memory is full ({cause}). {remedy or 'Use fewer or smaller samples.'}"
    remedy = remedy or "Choose another GPU, or the CPU."
    return f"The GPU is full ({cause}). {remedy} nvidia-smi shows whether others are using it."


@contextmanager
def _plain_errors(command: str) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt as stop:
        print(str(stop) or "Stopped.", file=sys.stderr)
        sys.exit(128 + getattr(stop, "signal_number", 2))
    except pydantic.ValidationError as error:
        sys.exit(f"error: {_explain(error)}")
    except yaml.YAMLError as error:
        sys.exit(f"error: {_explain_yaml(error)}")
    except (BRCLError, HydraException, OmegaConfBaseException, OSError) as error:
        sys.exit(f"error: {error}")
    except RuntimeError as error:
        if not re.search(_OUT_OF_MEMORY, str(error)):
            raise
        sys.exit(f"error: {_explain_memory(command, error)}")


@contextmanager
def _known_keys(command: str) -> Iterator[None]:
    """Hydra's advice for a mistyped key is to add it with ``+``, which would only fail later."""
    try:
        yield
    except ConfigCompositionException as error:
        match = re.match(r"Could not override '([\w.]+)'\.\nTo append", str(error))
        name, keys = match[1] if match else "", list(keys_of(command))
        if not name or name.startswith(("hydra.", "method.", "experiment.")) or name in keys:
            raise  # these may hold keys of the user's own
        hint = suggestion(name, keys)
        hint = next((f" Did you mean {k}?" for k in keys if k.endswith(f".{name}")), hint)
        raise BRCLError(
            f"{command} has no key {name}.{hint} brcl {command} --help all lists them."
        ) from error


@contextmanager
def _terminal_output() -> Iterator[None]:
    """Print what the first process logs, and each distinct warning once, as one line."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.encoding.lower() != "utf-8":
        sys.stdout.reconfigure(errors="replace")  # GBK, for one, lacks the dagger of a table
    ranks = ("LOCAL_RANK", "RANK", "SLURM_PROCID")
    first = all(os.environ.get(name, "0") == "0" for name in ranks)
    logger, handler = logging.getLogger("brcl"), logging.StreamHandler(sys.stdout)
    logger.setLevel(logging.INFO if first else logging.WARNING)
    logger.addHandler(handler)
    shown: set[str] = set()  # Python's own record is by line, and any catch_warnings clears it

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            print(f"warning: {message}", file=sys.stderr)

    try:
        with warnings.catch_warnings():
            warnings.showwarning = show
            yield
    finally:
        logger.removeHandler(handler)


def launch(command: str, module: ModuleType) -> None:
    """Run ``module.execute`` on the ``module.Options`` of ``configs/COMMAND.yaml``.

    ``BRCL_TRACEBACK=1`` shows the traceback of an error that is otherwise one message.
    """
    keep_freed_memory()
    watch_cores()
    defaults, without = to_dict(module.Options()), COMMANDS[command].without
    defaults = {key: value for key, value in defaults.items() if key not in without}
    ConfigStore.instance().store(f"{command}_defaults", defaults)
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that Hydra raises its errors in place of printing

    errors: Any = partial(_plain_errors, command)
    if os.environ.get("BRCL_TRACEBACK"):
        errors = nullcontext

    jobs = []

    @hydra.main(str(config_folder()), command, version_base="1.3")
    def task(config: DictConfig) -> float | None:
        jobs.append(command)
        values: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
        # Hydra would put a line of its own above the message. In a sweep, that names the job.
        with nullcontext() if in_a_sweep() else errors():
            return module.execute(parse(module.Options, values))

    with _terminal_output(), errors(), _known_keys(command):
        sys.argv[1:] = with_own_parts(as_typed(sys.argv[1:]))
        note_swept_keys(sys.argv[1:])
        task()
        if not jobs:
            refuse_empty_sweep(sys.argv[1:])
