"""Progress bars. In the log of a batch job, only long work shows, and only twice a minute."""

import sys
from typing import Any

from tqdm import tqdm

_SECONDS = 30


def progress(steps: Any = None, title: str = "", total: int | None = None, **more: Any) -> Any:
    """A ``tqdm`` over ``steps`` that leaves no trace in a terminal."""
    in_terminal = sys.stderr is not None and sys.stderr.isatty()
    if not in_terminal:  # at position 0, a bar within another writes no cursor movements
        more |= {"delay": _SECONDS, "mininterval": _SECONDS, "position": 0}
    return tqdm(steps, title, total, leave=False, **more)
