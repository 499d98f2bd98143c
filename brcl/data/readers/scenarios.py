"""Telling from its files what kind of scenario a folder holds."""

import os
import re
from collections import Counter
from pathlib import Path

from brcl._core.errors import BRCLError
from brcl.data.channel.paths import Scenario
from brcl.data.readers.array_files import READERS, foreign_advice
from brcl.data.readers.choice import Choice
from brcl.data.readers.deepmimo_v3 import v3_scenario
from brcl.data.readers.deepmimo_v4 import v4_scenario

# A file that marks each format, and its reader.
SCENARIO_READERS = {"params.json": v4_scenario, "BS*_UE_*.mat": v3_scenario}

_RAY_FILE = re.compile(r"BS.*_UE_.*\.mat|.*_t\d+_tx\d+_r\d+\.\w+|.*\.(CIR|DoD|DoA)\.mat")
_CONVERT = "Turn it into a scenario with deepmimo.convert(folder), and name that."
_REMEDIES = {
    r"\.(CIR|DoD|DoA)\.mat$": "That is the DeepMIMO v2 format. Download its v4 or v3 release.",
    r"^scene_": "That is a dynamic scenario. Name the folders of single scenes as sources.",
    r"^power_t": "These are DeepMIMO v4 matrices without their params.json. Copy it there.",
    r"\.(p2m|setup|txrx)$": f"That is raw Wireless InSite output. {_CONVERT}",
    r"^sionna_\w+\.pkl$": f"That is raw Sionna RT output. {_CONVERT}",
    r"^raypaths\.parquet$": f"That is raw Aerial Omniverse output. {_CONVERT}",
    r"(?i)\.zip$": "Unzip it, and name the folder that comes out.",
}


def _entries(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if not path.name.startswith((".", "__MACOSX")))


def _is_scenario(folder: Path) -> bool:
    return any(any(folder.glob(pattern)) for pattern in SCENARIO_READERS)


def holds_arrays(folder: Path) -> bool:
    """Whether ``folder`` is one of array files: it has some, and none is a scenario's."""
    found = False
    with os.scandir(folder) as entries:
        for entry in entries:
            if _RAY_FILE.fullmatch(entry.name):
                return False
            if not found and entry.name[0] != "." and Path(entry.name).suffix.lower() in READERS:
                found = not entry.is_dir()
    # Beside a scenario that was unzipped into a subfolder, arrays are someone's by-products.
    return found and _inner_scenario(folder) in (None, folder)


def _inner_scenario(folder: Path) -> Path | None:
    """``folder`` or its only subfolder, as unzipping often leaves it, if that is a scenario."""
    for _ in range(3):
        if _is_scenario(folder):
            return folder
        with os.scandir(folder) as entries:
            inner = [
                e.path for e in entries if e.is_dir() and not e.name.startswith((".", "__MACOSX"))
            ]
        if len(inner) != 1:
            break
        folder = Path(inner[0])
    return None


def _remedy(folder: Path) -> str:
    entries = _entries(folder)
    subfolders = [path for path in entries if path.is_dir()]
    for pattern, remedy in _REMEDIES.items():
        if any(re.search(pattern, path.name) for path in entries):
            return remedy
    if sum(map(_is_scenario, subfolders[:100])) > 1:
        return (
            "These are the scenes of a dynamic scenario, or several scenarios. Name the folders "
            "that you want as sources, one by one."
        )
    for inner in subfolders[:3]:
        if holds_arrays(inner):
            return f"For the array files in its subfolders, name the glob {folder}/**/*."
        if not inner.is_symlink() and (remedy := _remedy(inner)):
            return remedy
    return ""


def folder_scenario(folder: Path, choice: Choice) -> Scenario:
    """The scenario in ``folder``, or an error that says what the folder holds in its place."""
    if (inner := _inner_scenario(folder)) and not holds_arrays(inner):
        read = next(read for pattern, read in SCENARIO_READERS.items() if any(inner.glob(pattern)))
        return read(inner, folder.resolve().name, choice)
    names = [path.name for path in _entries(folder)]
    found = ", ".join(names[:6]) + (", ..." if len(names) > 6 else "") or "nothing"
    usual = Counter(Path(name).suffix for name in names).most_common(1)
    foreign = foreign_advice(f"file{usual[0][0]}") if usual else ""
    general = (
        "Name one scenario's folder (v4: params.json; v3: BS1_UE_*.mat), a prepared store, or "
        f"array files ({', '.join(READERS)})."
    )
    remedy = _remedy(folder) or foreign or general
    raise BRCLError(f"{folder} is not a source that can be read: it holds {found}. {remedy}")
