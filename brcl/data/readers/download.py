"""DeepMIMO scenarios by name: finding them on disk, and downloading them."""

import contextlib
import io
import re
import shutil
import sys
import zipfile
from pathlib import Path

from brcl._core.errors import BRCLError
from brcl._core.locks import lock_for
from brcl.data.readers.array_files import READERS

_DEFAULT_FOLDER = "deepmimo_scenarios"  # deepmimo's own, under the working directory
_FILE_SUFFIXES = (*READERS, ".zip", ".csv", ".json", ".txt", ".pkl")


def scenarios_folder() -> Path:
    """Where ``deepmimo`` keeps scenarios. Only a program that imported it can have changed that."""
    config = getattr(sys.modules.get("deepmimo"), "config", None)
    return Path.cwd() / (config.get("scenarios_folder") if config else _DEFAULT_FOLDER)


def could_be_name(text: str) -> bool:
    """Whether ``text`` could name a scenario, and is no mistyped file."""
    return bool(re.fullmatch(r"[\w-][\w.-]*", text)) and not text.lower().endswith(_FILE_SUFFIXES)


def find_scenario(name: str) -> Path | None:
    """The folder of the scenario ``name``, in any letter case."""
    for root in (scenarios_folder(), Path.cwd() / _DEFAULT_FOLDER):
        alike = [path for path in sorted(root.glob("*")) if path.name.lower() == name.lower()]
        for folder in (root / name.lower(), root / name, *alike):
            if folder.is_dir():
                return folder
    return None


def _fetch(name: str) -> str:
    """Call ``deepmimo.download``, which may print a failure and return. Gives its last word."""
    import deepmimo

    printed = io.StringIO()
    try:
        with contextlib.redirect_stdout(printed):
            deepmimo.download(name)
    except Exception as error:  # from the network, from unzipping or from the disk
        return f"{type(error).__name__}: {error}"
    return (printed.getvalue().strip().splitlines() or ["no folder appeared"])[-1]


def download_scenario(name: str) -> Path:
    """Fetch a scenario and give its folder. A second job that wants it waits for the first."""
    target = scenarios_folder() / name.lower()
    archive = target.with_name(f"{target.name}_downloaded.zip")
    with lock_for(target):
        if folder := find_scenario(name):
            return folder
        # deepmimo takes any zip that it finds for a finished download, and unzips beside it.
        if not zipfile.is_zipfile(archive):
            archive.unlink(missing_ok=True)
        shutil.rmtree(archive.with_suffix(""), ignore_errors=True)
        reason = _fetch(name)
        if folder := find_scenario(name):
            return folder
        archive.unlink(missing_ok=True)
    remedy = "Check the name and the connection, then run the same command"
    if re.search(r"(?i)\b429\b|too many requests|\blimit", reason):
        remedy = "The server's daily download limit is reached. A later rerun goes on"
    raise BRCLError(
        f"The download of the DeepMIMO scenario {name} failed ({reason}). {remedy}: finished "
        "scenarios are kept."
    )
