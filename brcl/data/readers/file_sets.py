"""The array files of a folder or a glob, in natural order."""

import os
import re
from collections.abc import Iterable
from itertools import islice
from pathlib import Path

from brcl._core.errors import BRCLError
from brcl.data.readers.array_files import READERS, foreign_advice

MAX_FILES, MAX_WILDCARDS = 1_000_000, 8
_WILDCARD = re.compile(r"\*+|\?+|\[[^]]+]")


def is_glob(path: Path) -> bool:
    """Whether ``path`` is a pattern. What exists is taken as typed."""
    return not os.access(path, os.F_OK) and bool(_WILDCARD.search(str(split_glob(path)[1])))


def split_glob(path: Path) -> tuple[Path, Path]:
    """The deepest folder of ``path`` that exists, and the pattern below it."""
    root = next(parent for parent in path.absolute().parents if os.access(parent, os.F_OK))
    return root, path.absolute().relative_to(root)


def _natural(name: str) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(24), name.casefold()) + "\0" + name


def _array_files(source: Path, names: Iterable[str]) -> list[str]:
    found = list(islice(names, MAX_FILES + 1))
    if len(found) > MAX_FILES:
        raise BRCLError(
            f"{source} has more than {MAX_FILES:,} files, which is the limit. Name a part of them, "
            "or join them into larger files."
        )
    visible = (name for name in found if not re.search(r"(^|/)(\.|__MACOSX/)", name))
    return sorted((n for n in visible if n[n.rfind(".") :].lower() in READERS), key=_natural)


def folder_files(folder: Path) -> list[str]:
    """The names of the array files that lie in ``folder`` itself. Hidden ones are left out."""
    with os.scandir(folder) as entries:
        return _array_files(folder, (entry.name for entry in entries if not entry.is_dir()))


def glob_files(source: Path) -> tuple[Path, list[str]]:
    """A folder, and the array files that ``source`` matches, by their paths within it."""
    root, pattern = split_glob(source)
    wildcards = _WILDCARD.findall(str(pattern))
    if len(wildcards) > MAX_WILDCARDS or wildcards.count("**") > 1 or len(pattern.parts) > 32:
        raise BRCLError(
            f"The glob {str(source)[:200]} is past the limit of {MAX_WILDCARDS} wildcards, one ** "
            "and 32 levels. Write a simpler one."
        )
    if any("**" in part and part != "**" for part in pattern.parts):
        raise BRCLError(f"In the glob {source}, ** must stand alone, as in folder/**/*.npy.")
    for text in dict.fromkeys([str(pattern).replace("[", "[[]"), str(pattern)]):
        matches = (p.relative_to(root).as_posix() for p in root.glob(text) if not p.is_dir())
        if names := _array_files(source, matches):
            return root, names
    problem = f"The glob {source} matches no array file ({', '.join(READERS)}) in {root}."
    raise BRCLError(f"{problem} {foreign_advice(source.name)}".strip())
