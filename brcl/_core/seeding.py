"""Independent random streams from one seed.

Each draw names its purpose, so adding a draw never shifts another, and the state of training at
any step follows from the seed and the step alone.
"""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager

import torch


def derive_seed(*key: int | str) -> int:
    """A 63-bit seed that depends on every part of ``key``."""
    return int.from_bytes(hashlib.sha256(repr(key).encode()).digest()[:8], "little") >> 1


def stream(*key: int | str, device: torch.device | str = "cpu") -> torch.Generator:
    """The generator named by ``key``, such as ``stream(seed, "labels")``."""
    return torch.Generator(device).manual_seed(derive_seed(*key))


@contextmanager
def seeded(*key: int | str) -> Iterator[None]:
    """Seed torch's global generators, which layers use, and restore them afterwards."""
    in_use = [torch.cuda.current_device()] if torch.cuda.is_initialized() else []
    with torch.random.fork_rng(devices=in_use):
        torch.default_generator.manual_seed(derive_seed(*key))
        if in_use:  # before CUDA starts, torch would keep this seed in place of the caller's
            torch.cuda.manual_seed(derive_seed(*key))
        yield
