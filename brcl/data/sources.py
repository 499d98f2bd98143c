"""From the name of a source to its data, directly or through a prepared store."""

import logging
import re
from pathlib import Path

import numpy as np

from brcl._core.errors import BRCLError
from brcl._core.files import fingerprint, lock_for
from brcl._core.settings import to_dict
from brcl.data.channel.base import CSIData
from brcl.data.channel.paths import Dropped, PathData, Scenario, clean_blocks
from brcl.data.channel.system import System
from brcl.data.config import DataConfig, Source
from brcl.data.readers.arrays import Names, open_array, split_names
from brcl.data.readers.bundled import PREFIX, bundled_scenario
from brcl.data.readers.scenarios import download_scenario, folder_scenario, named_folder
from brcl.data.stores.store import FORMAT_VERSION, MANIFEST, Store, open_store, write_store

logger = logging.getLogger(__name__)


def locate(source: str, download: bool = False) -> str:
    """A bundled name as it is, or the absolute path of anything else."""
    if source.startswith(PREFIX):
        return source
    path = Path(source).expanduser()
    if source and path.exists():
        return str(path.resolve())
    folder = named_folder(source)
    if folder is None:
        raise BRCLError(f"The source {source!r} does not exist (looked for {path.absolute()}).")
    if not folder.is_dir():
        if not download:
            raise BRCLError(
                f"The source {source!r} is neither a path nor a scenario in {folder.parent}. If "
                "it names a DeepMIMO scenario, fetch it with data.download=true."
            )
        download_scenario(source, folder)
    return str(folder.resolve())


def _scenario(location: str) -> Scenario:
    if location.startswith(PREFIX):
        return bundled_scenario(location)
    return folder_scenario(Path(location))


def open_csi(
    source: str | Path,
    key: Names = None,
    layout: Names = None,
    *,
    system: System | None = None,
    download: bool = False,
) -> CSIData:
    """Open CSI for ``len`` and indexing. Nothing is written, unless a download is asked for.

    Args:
        source: ``bundled/CITY``, a DeepMIMO folder or scenario name, a prepared store, or an
            array file.
        key: the array to take from a file with several, or ``"REAL,IMAG"`` for two parts.
        layout: the names of an array's axes in order, such as ``"sample,rx,tx,subcarrier"``.
            An axis that holds the real and the imaginary part is named ``complex``.
        system: arrays and subcarriers for path data; by default the paper's.
        download: fetch a named DeepMIMO scenario that is not on disk.
    """
    location = locate(str(source), download)
    path = Path(location)
    if (path / MANIFEST).is_file():
        return open_store(path, system).data
    system = system or System()
    if path.is_file():
        return open_array(path, key, layout, system.tx_rows)
    scenario, dropped = _scenario(location), Dropped()
    table, links = map(np.concatenate, zip(*clean_blocks(scenario, system, dropped), strict=True))
    empty = dropped.empty_links + dropped.late_links
    logger.info("%s: %d links kept, %d with no path dropped", scenario.name, len(links), empty)
    return PathData(scenario.name, table, links, scenario.carrier_hz, system)


def prepare_source(source: Source, config: DataConfig) -> Store:
    """The store of a source, written now unless these very files and settings already have one."""
    location = locate(source.path, config.download)
    path, system = Path(location), config.system
    if (path / MANIFEST).is_file():
        return open_store(path, system)
    key, layout = source.key or config.key, source.layout or config.layout
    scenario = None if path.is_file() else _scenario(location)
    settings = to_dict(system) if scenario else [*map(split_names, (key, layout)), system.tx_rows]
    # The change time catches an edit that keeps both the size and the modification time.
    files = [
        (str(file), (stat := file.stat()).st_size, stat.st_mtime_ns, stat.st_ctime_ns)
        for file in (scenario.files if scenario else [path])
    ]
    stem = re.sub(r"[^\w-]", "_", scenario.name if scenario else path.stem)[:80]
    folder = config.store_root / f"{stem}-{fingerprint(FORMAT_VERSION, files, settings)}"
    if not folder.exists():
        with lock_for(folder):
            if not folder.exists():
                content = scenario or open_array(path, key, layout, system.tx_rows)
                write_store(folder, content, system)
    return open_store(folder, system)
