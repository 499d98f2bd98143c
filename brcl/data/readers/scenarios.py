"""Finding DeepMIMO scenarios: telling versions apart by their files, and downloading by name."""

import contextlib
import io
import re
from pathlib import Path

from brcl._core.errors import BRCLError
from brcl.data.channel.paths import Scenario
from brcl.data.readers.deepmimo_v3 import v3_scenario
from brcl.data.readers.deepmimo_v4 import v4_scenario

DOWNLOAD_FOLDER = "deepmimo_scenarios"  # deepmimo's own default, under the working directory


def folder_scenario(folder: Path) -> Scenario:
    """The scenario in ``folder``, or in its only subfolder, as unzipping often leaves it."""
    name, inner = folder.resolve().name, folder
    for _ in range(3):
        if (inner / "params.json").is_file():
            return v4_scenario(inner, name)
        if any(inner.glob("BS*_UE_*.mat")):
            return v3_scenario(inner, name)
        entries = sorted(p for p in inner.iterdir() if not p.name.startswith((".", "__MACOSX")))
        subfolders = [path for path in entries if path.is_dir()]
        if len(subfolders) != 1:
            break
        inner = subfolders[0]

    names = [path.name for path in entries]
    if any(re.search(r"\.(CIR|DoD|DoA)\.mat$", name) for name in names):
        remedy = "That is the DeepMIMO v2 format. Download the scenario's v4 or v3 release."
    elif any(name.startswith("scene_") for name in names):
        remedy = "That is a dynamic scenario. Name the folders of single scenes as sources."
    elif any(name.startswith("power_t") for name in names):
        remedy = "These are DeepMIMO v4 matrices without their params.json. Copy it there."
    elif any(name.lower().endswith(".zip") for name in names):
        remedy = "Unzip the scenario, and name the folder that comes out."
    else:
        remedy = (
            "Name one scenario's folder (v4: params.json; v3: BS1_UE_*.mat), a prepared store or "
            "an array file."
        )
    found = ", ".join(names[:6]) + (", ..." if len(names) > 6 else "") or "nothing"
    raise BRCLError(f"{inner} is not a scenario that can be read: it holds {found}. {remedy}")


def named_folder(name: str) -> Path | None:
    """Where the scenario ``name`` is or would be downloaded; None if it cannot be a name."""
    if not re.fullmatch(r"[\w-]+", name):
        return None
    return Path.cwd() / DOWNLOAD_FOLDER / name.lower()


def download_scenario(name: str, folder: Path) -> None:
    """Fetch a scenario through ``deepmimo.download``, which may print a failure and return."""
    import deepmimo

    printed = io.StringIO()
    try:
        with contextlib.redirect_stdout(printed):
            deepmimo.download(name)
        if folder.is_dir():
            return
        reason = (printed.getvalue().strip().splitlines() or ["no folder appeared"])[-1]
    except Exception as error:  # from the network, from unzipping or from the disk
        reason = f"{type(error).__name__}: {error}"
    # deepmimo takes any zip that it finds for a finished download.
    folder.with_name(f"{folder.name}_downloaded.zip").unlink(missing_ok=True)
    raise BRCLError(
        f"The download of the DeepMIMO scenario {name} failed ({reason}). Check the name and the "
        "connection, then run the same command: finished scenarios are kept."
    )
