"""Checkpoints, and the signals that ask for one.

Data order, random draws and the learning rate follow from the seed and the step, so the step is
all the state that they need.
"""

import io
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from brcl.errors import reading
from brcl.files import atomic, check_version

FORMAT_VERSION = 1
CHECKPOINT = "checkpoint.pt"


class Interrupted(KeyboardInterrupt):
    """Training stopped on a signal, after saving a checkpoint."""

    def __init__(self, message: str, signal_number: int) -> None:
        super().__init__(message)
        self.signal_number = signal_number


def save_checkpoint(folder: Path, step: int, parts: dict[str, Any]) -> None:
    """Store the ``state_dict`` of each part, atomically."""
    state = {name: part.state_dict() for name, part in parts.items()}
    buffer = io.BytesIO()  # writing to a file, torch would report a full disk as an internal error
    torch.save({"format_version": FORMAT_VERSION, "step": step, **state}, buffer)
    with atomic(folder / CHECKPOINT) as scratch:
        scratch.write_bytes(buffer.getbuffer())


def load_checkpoint(folder: Path) -> dict[str, Any] | None:
    """The last checkpoint, on the CPU, or None if there is none."""
    path = folder / CHECKPOINT
    if not path.is_file():
        return None
    with reading(path, "Restore it, or delete it to train from the start."):
        state = torch.load(path, "cpu", weights_only=True)
        check_version(state.get("format_version"), FORMAT_VERSION, path)
    return state


@contextmanager
def deferred_signals() -> Iterator[list[int]]:
    """Collect SIGINT and SIGTERM in a list, so that the step in hand can finish."""
    received: list[int] = []
    in_main = threading.current_thread() is threading.main_thread()  # others may set no handler
    previous = {
        number: signal.signal(number, lambda number, _: received.append(number))
        for number in ((signal.SIGINT, signal.SIGTERM) if in_main else ())
    }
    try:
        yield received
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
