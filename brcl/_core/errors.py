"""The one exception for input that the user can mend, and the one way to warn of it."""

import errno
import inspect
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

_LIBRARIES = ("brcl", "contextlib", "torch")  # the last two wrap its functions and modules


class BRCLError(ValueError):
    """Bad data or a bad setting. The message names the cause and the remedy."""


def warn(message: str) -> None:
    """A ``UserWarning``, which names the line where the user's code called the library."""
    frame, level = inspect.currentframe(), 1
    while frame and str(frame.f_globals.get("__name__")).partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def list_indices(indices: Sequence[int], most: int = 10) -> str:
    """``"3, 7, 9"``, cut short with a count when there are many."""
    shown = ", ".join(str(int(i)) for i in indices[:most])
    return shown if len(indices) <= most else f"{shown} and {len(indices) - most:,} more"


def refuse_lfs_pointer(path: object) -> None:
    """Name the cause if ``path`` is the small text file that Git LFS leaves in a clone."""
    start = b""
    if isinstance(path, Path):
        with suppress(OSError), path.open("rb") as file:
            start = file.read(64)
    if re.match(rb"(\xef\xbb\xbf)?version https?://(git-lfs|hawser)", start):
        raise BRCLError(
            f"{path} is a Git LFS pointer, not the file itself. Run `git lfs pull` in its "
            "repository, or download the file from the repository's page."
        )


def lacks_memory(error: BaseException) -> bool:
    """Whether ``error`` is a failed allocation, as numpy, torch, HDF5 or the system reports it."""
    words = r"(?i)(cannot|can't) allocate memory|memory allocation|not enough memory"
    return isinstance(error, MemoryError) or bool(re.search(words, str(error)))


@contextmanager
def reading(path: object, remedy: str = "Copy or download it again.") -> Iterator[None]:
    """Turn whatever a parser raises on a damaged file into an error that names the file."""
    try:
        yield
    except BRCLError:
        raise
    except Exception as error:  # parsers of truncated files raise nearly every built-in type
        detail = (str(error).strip().splitlines() or [""])[0]
        if lacks_memory(error):
            raise BRCLError(
                f"There is too little free memory to read {path}. Close other programs or ask for "
                "more memory. Arrays in .npy, .h5 and MATLAB's -v7.3 files are read in pieces."
            ) from error
        if getattr(error, "errno", None) in (errno.EMFILE, errno.ENFILE):
            raise BRCLError(
                f"Too many files are open to read {path}, which is not at fault. Raise the limit, "
                "as with `ulimit -n 4096`."
            ) from error
        if isinstance(error, PermissionError):
            raise BRCLError(f"Cannot read {path} ({detail}). Check its permissions.") from error
        refuse_lfs_pointer(path)
        raise BRCLError(
            f"Cannot read {path} ({type(error).__name__}: {detail}). "
            f"It may be truncated, damaged or in another format. {remedy}"
        ) from error
