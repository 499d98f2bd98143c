"""The ``brcl`` command and the scripts: the only code that sees a Hydra config."""

import os
import sys
from importlib import import_module

from brcl._core.errors import BRCLError
from brcl._core.version import __version__
from brcl.cli.commands import COMMANDS
from brcl.cli.help import command_help, overview, suggestion
from brcl.cli.memory import lasting_imports

# Fabric starts further processes with the arguments that Hydra saw, which lack the command.
_RELAUNCHED = "BRCL_COMMAND"
_HELP = {"-h", "--help"}


def _print_help(command: str, following: list[str]) -> None:
    topic = following[0] if following and not {"=", "-"} & {*following[0]} else None
    try:
        print(command_help(command, topic and topic.removesuffix(".*")))
    except BRCLError as error:
        sys.exit(f"error: {error}")


def run(command: str) -> None:
    """Run a command on the overrides in ``sys.argv``."""
    for position, argument in enumerate(sys.argv):
        if argument in _HELP:
            return _print_help(command, sys.argv[position + 1 :])
    with lasting_imports():
        from brcl.cli.launch import launch

        module = import_module(f"brcl.cli.{command}")
    launch(command, module)


def main() -> None:
    """``brcl COMMAND [key=value ...]``."""
    first = sys.argv[1] if len(sys.argv) > 1 else ""
    if first in COMMANDS:
        os.environ[_RELAUNCHED] = sys.argv.pop(1)
        run(first)
    elif "LOCAL_RANK" in os.environ and os.environ.get(_RELAUNCHED) in COMMANDS:
        run(os.environ[_RELAUNCHED])
    elif first == "--version":
        print(__version__)
    elif first in {*_HELP, "help"}:
        if sys.argv[2:] and sys.argv[2] in COMMANDS:
            _print_help(sys.argv[2], sys.argv[3:])
        else:
            print(overview())
    elif first:
        hint = suggestion(first, list(COMMANDS))
        sys.exit(f"error: {first!r} is not a command.{hint}\n\n{overview()}")
    else:
        sys.exit(overview())
