"""Starting a command under Hydra, and turning what the user can mend into one message."""

import logging
import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from types import ModuleType
from typing import Any

import hydra
import pydantic
from hydra.core.config_store import ConfigStore
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from brcl._core.errors import BRCLError
from brcl.cli.memory import keep_freed_memory

_NAME_LIST = re.compile(r"(\+{0,2}(?:[\w.]+\.)?(?:key|layout))=([^'\"\[]*,[^'\"\]]*)")


def config_folder() -> Path:
    """``configs``: inside the package once it is built, and beside it in a checkout."""
    package = Path(__file__).parents[1]
    return package / "configs" if (package / "configs").is_dir() else package.parent / "configs"


def _quote_name_list(argument: str) -> str:
    """``layout=tx,sample`` is one value, though Hydra would read the comma as a sweep."""
    match = _NAME_LIST.fullmatch(argument)
    return f"{match[1]}='{match[2]}'" if match else argument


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
    return f"{faults[0]} --help lists the settings."


@contextmanager
def _plain_errors() -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt as stop:
        print(str(stop) or "Stopped.", file=sys.stderr)
        sys.exit(128 + getattr(stop, "signal_number", 2))
    except pydantic.ValidationError as error:
        sys.exit(f"error: {_explain(error)}")
    except (BRCLError, HydraException, OmegaConfBaseException, OSError) as error:
        sys.exit(f"error: {error}")


@contextmanager
def _terminal_output() -> Iterator[None]:
    """Print what the first process logs, and each warning as one line."""
    ranks = ("LOCAL_RANK", "RANK", "SLURM_PROCID")
    first = all(os.environ.get(name, "0") == "0" for name in ranks)
    logger, handler = logging.getLogger("brcl"), logging.StreamHandler(sys.stdout)
    logger.setLevel(logging.INFO if first else logging.WARNING)
    logger.addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *_, **__: print(f"warning: {text}", file=sys.stderr)
            yield
    finally:
        logger.removeHandler(handler)


def launch(command: str, module: ModuleType) -> None:
    """Run ``module.execute`` on ``configs/COMMAND.yaml``, which builds on ``module.DEFAULTS``.

    ``BRCL_TRACEBACK=1`` shows the traceback of an error that is otherwise one message.
    """
    keep_freed_memory()
    ConfigStore.instance().store(f"{command}_defaults", module.DEFAULTS)
    sys.argv[1:] = map(_quote_name_list, sys.argv[1:])
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that Hydra raises its errors in place of printing

    @hydra.main(str(config_folder()), command, version_base="1.3")
    def task(config: DictConfig) -> None:
        values: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
        module.execute(values)

    with _terminal_output(), nullcontext() if os.environ.get("BRCL_TRACEBACK") else _plain_errors():
        task()
