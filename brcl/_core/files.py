"""Writing files so that a crash or a full disk never leaves half of one."""

import hashlib
import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from brcl._core.errors import BRCLError, reading


def format_bytes(count: float) -> str:
    """``1.5e9`` as ``"1.5 GB"``."""
    for unit in ("B", "kB", "MB", "GB"):
        if count < 1000:
            return f"{count:.1f} {unit}"
        count /= 1000
    return f"{count:,.1f} TB"


def require_disk(folder: Path, num_bytes: int, what: str) -> None:
    """Refuse to begin a write that the disk cannot hold."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    free = shutil.disk_usage(existing).free
    if num_bytes > free:
        raise BRCLError(
            f"{what} needs {format_bytes(num_bytes)}, but {existing} has {format_bytes(free)} "
            "free. Make room, or write to another disk."
        )


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


@contextmanager
def atomic(target: Path) -> Iterator[Path]:
    """Yield a scratch path, for a file or a folder, that becomes ``target`` only on success.

    The scratch name is fixed, so what a killed writer left is cleared by the next. Writers of
    one target must therefore not run at once.
    """
    scratch = target.with_name(f".partial-{target.name}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        _remove(scratch)
        try:
            yield scratch
            for path in scratch.iterdir() if scratch.is_dir() else [scratch]:
                with path.open("rb+") as file:
                    os.fsync(file.fileno())
            scratch.replace(target)
        finally:
            _remove(scratch)
    except OSError as error:
        raise BRCLError(
            f"Cannot write {target}: {error.strerror or error}. What was there before is "
            "unchanged. Check the free space and the permissions, then run again."
        ) from error


def write_text(path: Path, text: str) -> None:
    """Write ``text`` atomically, as UTF-8 and with its line ends as they are."""
    with atomic(path) as scratch:
        scratch.write_bytes(text.encode())


def write_json(path: Path, content: dict[str, Any]) -> None:
    """Write ``content`` atomically."""
    write_text(path, json.dumps(content, indent=2) + "\n")


def folder_from(out: str | Path) -> Path:
    """``out`` as a path, unless a file is in the way."""
    folder = Path(out).expanduser()
    if folder.exists() and not folder.is_dir():
        raise BRCLError(f"out={folder} is a file. Name a folder.")
    return folder


def check_version(found: object, known: int, path: Path) -> None:
    """Refuse a stored format that this release does not know."""
    if found != known:
        raise BRCLError(
            f"{path} has format version {found}, and this release of brcl reads version {known}. "
            "If a newer release wrote it, upgrade brcl."
        )


def read_versioned_json(path: Path, version: int) -> dict[str, Any]:
    """Read a JSON file of ours and check its ``format_version``."""
    with reading(path, "Restore it, or delete its folder and run again."):
        content = json.loads(path.read_text(encoding="utf-8"))
        check_version(content.get("format_version"), version, path)
    return content


def fingerprint(*values: object) -> str:
    """A short hash of JSON-like values, to name a folder by."""
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:16]
