"""Locks between processes, also on file systems that have no ``flock``, as Lustre often has not.

There a lock is a file that exists. A killed job leaves it behind, so messages say which it is.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLock, Timeout

from brcl._core.errors import BRCLError, warn

_PATIENCE_S = 10.0


def _acquire(path: Path, timeout_s: float) -> BaseFileLock:
    path.parent.mkdir(parents=True, exist_ok=True)
    lock: BaseFileLock = FileLock(path)
    try:
        lock.acquire(timeout=timeout_s)
    except (Timeout, PermissionError):
        raise
    except (NotImplementedError, OSError):  # flock is refused in a way that filelock does not mend
        lock = SoftFileLock(path.with_suffix(".soft.lock"))
        lock.acquire(timeout=timeout_s)
    return lock


def _if_dead(error: Timeout) -> str:
    return f"If that process has died, on a file system without flock, remove {error.lock_file}."


@contextmanager
def lock_for(target: Path) -> Iterator[None]:
    """Be the one process that writes ``target``. Others wait, and soon say what for."""
    path = target.with_name(f".{target.name}.lock")
    try:
        lock = _acquire(path, _PATIENCE_S)
    except Timeout as error:
        warn(f"Waiting for another process that writes {target}. {_if_dead(error)}")
        lock = _acquire(path, -1)
    try:
        yield
    finally:
        lock.release()


def write_once(target: Path, write: Callable[[], None]) -> None:
    """Call ``write``, unless ``target`` is there or another process writes it meanwhile."""
    if not target.exists():
        with lock_for(target):
            if not target.exists():
                write()


@contextmanager
def claim(folder: Path) -> Iterator[None]:
    """Be the one process that trains in ``folder``, or refuse."""
    try:
        lock = _acquire(folder / ".lock", 0.2)
    except Timeout as error:
        raise BRCLError(
            f"Another process trains in {folder}. Wait, or choose another out. {_if_dead(error)}"
        ) from None
    try:
        yield
    finally:
        lock.release()
