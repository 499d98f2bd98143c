"""Finding the run folders that a name or a pattern stands for."""

import glob
from collections.abc import Iterable, Iterator
from pathlib import Path

from brcl._core.errors import BRCLError
from brcl.runs.folder import ENCODER, LOG, MANIFEST, SHIPPED, Run

RunName = str | Path | Run


def _runs_below(folder: Path, visited: set[Path]) -> Iterator[Path]:
    """The run folders in ``folder``, at any depth. One that has lost its ``run.json`` counts."""
    if not folder.is_dir() or folder.resolve() in visited:  # a link may lead back up
        return
    visited.add(folder.resolve())
    if any((folder / name).is_file() for name in (MANIFEST, ENCODER, LOG)):
        yield folder
    for child in sorted(folder.glob("[!.]*")):
        yield from _runs_below(child, visited)


def _runs_named(name: RunName) -> list[Path]:
    if isinstance(name, Run):
        return [name.folder]
    if not isinstance(name, str | Path):
        raise BRCLError(
            f"runs must be run folders, their parents or patterns, not a {type(name).__name__}. "
            "A module that is no run goes into encoders."
        )
    if isinstance(name, str) and name in SHIPPED:
        return [SHIPPED[name]]
    path = Path(name).expanduser()
    matches = [path] if path.exists() else sorted(glob.glob(str(path), recursive=True))  # noqa: PTH207
    found = [run for match in matches for run in _runs_below(Path(match), set())]
    if not found:
        raise BRCLError(
            f"{name} holds or matches no run: a run's folder has a {MANIFEST}. Name the out folder "
            "of a pretrain command or of a sweep, or a pattern such as 'runs/brcl-*'."
        )
    return found


def find_runs(names: RunName | Iterable[RunName]) -> list[Path]:
    """The run folders that ``names`` stand for, each once. A name that gives none is refused.

    Args:
        names: one or several of: a run, a shipped encoder, a run folder, a folder with runs at any
            depth, and a pattern for such folders, such as ``runs/brcl-*``.
    """
    if isinstance(names, str) or not isinstance(names, Iterable):
        names = [names]
    folders: dict[Path, Path] = {}
    for name in names:
        for folder in _runs_named(name):
            folders.setdefault(folder.resolve(), folder)
    if not folders:
        raise BRCLError("runs is empty. Name the out folder of a sweep, as in runs=runs/sweep.")
    return list(folders.values())
