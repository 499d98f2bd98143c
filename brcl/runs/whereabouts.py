"""Finding a run's sources again after they have moved, by their content."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from brcl._core.errors import BRCLError
from brcl.data import DataConfig, Source
from brcl.data.preparing import prepare_source
from brcl.data.readers.file_sets import glob_files, is_glob


def _exists(path: Path) -> bool:
    try:
        return bool(glob_files(path)) if is_glob(path) else os.access(path, os.F_OK)
    except BRCLError:
        return False


def _places(recorded: Path, run_folder: Path) -> list[Path]:
    """``recorded``, then each ending of it that exists around the run or the working directory."""
    roots = [run_folder.resolve(), *run_folder.resolve().parents, Path.cwd()]
    endings = [Path(*recorded.parts[i:]) for i in range(1, len(recorded.parts))]
    places = dict.fromkeys([recorded, *(root / ending for ending in endings for root in roots)])
    return [place for place in places if _exists(place)]


def _find(source: Source, summary: dict[str, Any], config: DataConfig, folder: Path) -> Source:
    """``source``, at the first place whose content has the digest in the run's ``summary``."""
    recorded = Path(source.path)
    places = _places(recorded, folder) if recorded.is_absolute() else []
    if places in ([], [recorded]):
        return source
    for moved in (replace(source, path=str(place)) for place in places):
        try:
            if (
                "digest" not in summary
                or prepare_source(moved, config).manifest["digest"] == summary["digest"]
            ):
                return moved
        except BRCLError:  # another file of that name
            continue
    return source


def find_data(config: DataConfig, manifest: dict[str, Any], folder: Path) -> DataConfig:
    """``config``, with each source where the content that the run recorded is now."""
    train = zip(config.train, manifest["sources"], strict=True)
    found = replace(config, train=tuple(_find(s, summary, config, folder) for s, summary in train))
    if not config.test:
        return found
    # A run that has no record of its test sources' content finds them by their paths alone.
    recorded = manifest.get("test_sources") or [{} for _ in config.test]
    test = zip(config.test, recorded, strict=True)
    return replace(found, test=tuple(_find(s, summary, config, folder) for s, summary in test))
