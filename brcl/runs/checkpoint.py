"""Checkpoints.

Data order, random draws and the learning rate follow from the seed and the step, so the step is
all the state that they need.
"""

import io
from pathlib import Path
from typing import Any

import torch

from brcl._core.errors import reading
from brcl._core.files import atomic, check_version

FORMAT_VERSION = 1
CHECKPOINT = "checkpoint.pt"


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
