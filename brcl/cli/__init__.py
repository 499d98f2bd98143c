"""The ``brcl`` command and the scripts: the only code that sees a Hydra config."""

import os
import sys
from importlib import import_module

from brcl._core.version import __version__
from brcl.cli.memory import lasting_imports

COMMANDS = {
    "inspect": "list what a file or folder holds, and draw its power by angle and delay",
    "fit": "learn to predict your own labels, and score that beside simple controls",
    "predict": "write a predictor's output for each sample to a .csv file",
    "export": "write an encoder or a predictor as ONNX or .pt2",
    "prepare": "turn sources into stores, and build the descriptor cache",
    "pretrain": "train an encoder",
    "linear_probe": "score beam selection with a linear head",
    "evaluate": "score any tasks, frozen or fine-tuned",
    "embed": "write the representations of a source to a .npy file",
    "reproduce": "run every method, seed, task, table and figure",
    "doctor": "check this machine's results against float64, and measure its speed",
}

# Fabric starts further processes with the arguments that Hydra saw, which lack the command.
_RELAUNCHED = "BRCL_COMMAND"


def run(command: str) -> None:
    """Run a command on the overrides in ``sys.argv``."""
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
    else:
        listing = "\n".join(f"  {name:<14}{job}" for name, job in COMMANDS.items())
        usage = f"usage: brcl COMMAND [key=value ...] [--help]\n\n{listing}"
        if first not in ("-h", "--help"):
            sys.exit(f"error: {first!r} is not a command.\n\n{usage}" if first else usage)
        print(usage)
