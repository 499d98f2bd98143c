"""``scores.json``: what has been measured, kept so that nothing is measured twice."""

import json
import os
import time
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from brcl._core.errors import warn
from brcl._core.files import atomic, check_version, fingerprint
from brcl._core.locks import lock_for
from brcl.parts.source import changed_modules, module_hashes
from brcl.runs.folder import SHIPPED

FORMAT_VERSION = 1
SCORES = "scores.json"
_SAVE_EVERY_S = 10
_MODULES = "_modules_"  # in a table that ran the user's code: the key of that code's hashes


def _read(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
        version, tables = content["format_version"], dict(content.get("tables", {}))
    except FileNotFoundError:
        return {}
    except (ValueError, KeyError, TypeError):
        warn(f"{path} is damaged, so its scores are measured again.")
        return {}
    check_version(version, FORMAT_VERSION, path)
    return tables


class KeptTables:
    """Small tables, each under a hash of all that it depends on.

    One that ran the user's code counts only while the text of the user's modules stays the same.

    Args:
        runs: folders, each with its own ``scores.json``. A table is looked for in all and added to
            all, so that the controls' scores stay with any one of the runs that share them.
        out: takes the place of a folder that cannot be written, or of none.
    """

    def __init__(self, runs: Iterable[Path] = (), out: Path | None = None) -> None:
        folders = [
            run if os.access(run, os.W_OK) and run not in SHIPPED.values() else out for run in runs
        ]
        self.paths = [folder / SCORES for folder in dict.fromkeys(folders or [out]) if folder]
        self._tables = {key: table for path in self.paths for key, table in _read(path).items()}
        self._unsaved: dict[str, Any] = {}
        self._saved_at = time.monotonic()
        self._is_current: dict[str, bool] = {}  # by the key of some modules' hashes

    def __contains__(self, key: str) -> bool:
        if (code := self._tables.get(key, {}).get(_MODULES)) is None:
            return key in self._tables
        if code not in self._is_current:
            self._is_current[code] = not changed_modules(self._tables[code])
        return self._is_current[code]

    def __getitem__(self, key: str) -> pd.DataFrame:
        return pd.DataFrame({k: v for k, v in self._tables[key].items() if k != _MODULES})

    def add(self, tables: Mapping[str, pd.DataFrame], packages: Collection[str]) -> None:
        """Keep tables that the code of these ``packages`` of the user's has helped to make."""
        new: dict[str, Any] = {key: table.to_dict("list") for key, table in tables.items()}
        if packages:
            hashes = module_hashes(packages)
            code = fingerprint(hashes)
            new = {key: table | {_MODULES: code} for key, table in new.items()} | {code: hashes}
            self._is_current[code] = True
        self._tables |= new
        self._unsaved |= new
        if time.monotonic() - self._saved_at > _SAVE_EVERY_S:
            self.save()

    def save(self) -> None:
        """Write what was added, beside whatever another process has added meanwhile."""
        for path in self.paths if self._unsaved else ():
            with lock_for(path), atomic(path) as scratch:
                content = {"format_version": FORMAT_VERSION, "tables": _read(path) | self._unsaved}
                scratch.write_text(json.dumps(content), encoding="utf-8")
        self._unsaved, self._saved_at = {}, time.monotonic()
