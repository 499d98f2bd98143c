"""From the name of a source to its data."""

import logging
import os
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from brcl._core.errors import BRCLError, warn
from brcl._core.files import fingerprint
from brcl._core.locks import write_once
from brcl.data.base import CSIData
from brcl.data.channel import tr38901
from brcl.data.channel.paths import Dropped, PathData, Scenario, clean_blocks
from brcl.data.channel.tr38901 import MODELS, Draw
from brcl.data.config import DataConfig, Held, InMemory, Source
from brcl.data.readers.arrays import open_memory
from brcl.data.readers.bundled import PREFIX, bundled_scenario
from brcl.data.readers.choice import Choice
from brcl.data.readers.download import (
    could_be_name,
    download_scenario,
    find_scenario,
    scenarios_folder,
)
from brcl.data.readers.file_data import FileData
from brcl.data.readers.file_sets import folder_files, glob_files, is_glob
from brcl.data.readers.layout import Names, split_names
from brcl.data.readers.scenarios import folder_scenario, holds_arrays
from brcl.data.select import joined, selected
from brcl.data.stores.drawing import facts_of, name_of, write_drawn_store
from brcl.data.stores.store import MANIFEST, open_store
from brcl.data.system import System

logger = logging.getLogger(__name__)

AnySource = str | Path | Source | InMemory


def locate(source: str, download: bool = False) -> str:
    """A bundled or 3GPP name, or the absolute path or glob of anything else on disk."""
    if source.startswith(PREFIX) or isinstance(source, Held):
        return source
    path = Path(source).expanduser()
    if source and os.access(path, os.F_OK):
        return str(path.resolve())
    if source and is_glob(path):
        return str(path.absolute())
    if source.lower() in MODELS:
        return source.lower()
    if source.lower().startswith(tr38901.PREFIX) and not path.parent.exists():
        raise BRCLError(f"{source!r} is no file and no 3GPP model. Use one of {', '.join(MODELS)}.")
    if not could_be_name(source):
        raise BRCLError(f"The source {source!r} does not exist (looked for {path.absolute()}).")
    folder = find_scenario(source) or (download_scenario(source) if download else None)
    if folder is None:
        raise BRCLError(
            f"The source {source!r} is neither a path nor a scenario in {scenarios_folder()}. If "
            "it names a DeepMIMO scenario, fetch it with data.download=true."
        )
    return str(folder.resolve())


def array_files(location: str) -> tuple[str, Path, list[str]] | None:
    """The name, folder and file names of a located source; None unless it is array files."""
    path = Path(location)
    if location.startswith(PREFIX) or location in MODELS or is_store(location):
        return None
    if is_glob(path):
        root, names = glob_files(path)
        return root.name, root, names
    if path.is_file():
        return path.stem, path.parent, [path.name]
    return (path.name, path, folder_files(path)) if holds_arrays(path) else None


def is_store(location: str) -> bool:
    """Whether a located source is a prepared store."""
    return not isinstance(location, Held) and os.access(Path(location, MANIFEST), os.F_OK)


def read_scenario(source: Source) -> Scenario:
    """The scenario of a located source."""
    choice = Choice(source.stations, source.grids, source.repair)
    if source.path.startswith(PREFIX):
        return bundled_scenario(source.path, choice)
    return folder_scenario(Path(source.path), choice)


def require_whole(source: Source) -> None:
    """Refuse a choice of stations or grids from what is not a scenario."""
    if source.stations or source.grids:
        raise BRCLError(
            f"stations and grids choose from a scenario, and {source.path} is not one. Name the "
            "scenario itself, or pick from an array by an index in its layout."
        )


def drawn_folder(source: Source, config: DataConfig) -> Path:
    """The store of a located 3GPP model, drawn now unless these settings already have one."""
    require_whole(source)
    draw, usual = source.draw or Draw(), System()
    drawn = vars(draw) | {"num_tx": draw.panel.num_tx}
    for key, asked in vars(config.system).items():
        if asked not in (getattr(usual, key), drawn.get(key)):
            warn(
                f"system.{key}={asked} is for ray-traced paths, and does not change {source.path}. "
                "Its panel and band are set under draw, such as draw.tx_columns=16."
            )
    folder = config.place(f"{name_of(source.path)}-{fingerprint(facts_of(source.path, draw))}")
    write_once(folder, lambda: write_drawn_store(folder, source.path, draw))
    return folder


def refuse_stray_draw(source: Source) -> None:
    """Refuse settings of a draw for a located source that is not drawn."""
    if source.draw and source.path not in MODELS:
        raise BRCLError(
            f"draw is for the 3GPP models, and {source.path} is not one. The panel of an array is "
            "declared in its layout, such as tx_pol:2*tx_column:8*tx_row:2 in place of tx."
        )


def narrowed(source: Source, select: str | None) -> Source:
    """``source``, less what ``select`` leaves out."""
    return replace(source, select=joined(source.select, select)) if select else source


def open_located(source: Source, system: System | None) -> CSIData:
    """Open a source that has been located."""
    refuse_stray_draw(source)
    tx_rows = system.tx_rows if system else 1
    if isinstance(source.path, Held):
        require_whole(source)
        content = source.path.content
        if not isinstance(content, CSIData):
            return selected(open_memory(content, source.layout, tx_rows), source.select)
        data = selected(content, source.select)
        if content.origin and data is not content:
            first, *rest = content.origin.args
            data.origin = partial(open_located, narrowed(first, source.select), *rest)
        return data
    if source.path in MODELS:
        data = open_store(drawn_folder(source, DataConfig(system=system or System()))).data
    elif is_store(source.path):
        require_whole(source)
        data = open_store(Path(source.path), system).data
    elif files := array_files(source.path):
        require_whole(source)
        data = FileData(*files, source.key, source.layout, tx_rows)
    else:
        scenario, dropped, system = read_scenario(source), Dropped(), system or System()
        blocks = zip(*clean_blocks(scenario, system, dropped), strict=True)
        table, links, labels = map(np.concatenate, blocks)
        empty = dropped.empty_links + dropped.late_links
        logger.info("%s: %d links kept, %d with no path dropped", scenario.name, len(links), empty)
        data = PathData(scenario.name, table, links, scenario.carrier_hz, system, labels)
    data = selected(data, source.select)
    data.origin = partial(open_located, source, system)
    return data


def as_source(source: AnySource, **settings: object) -> Source:
    """``source`` as a :class:`Source`, under those ``settings`` that are not None."""
    given = source if isinstance(source, Source) else Source(source)  # type: ignore[arg-type]
    return replace(given, **{k: v for k, v in settings.items() if v is not None})  # type: ignore[arg-type]


def open_csi(
    source: AnySource,
    key: Names = None,
    layout: Names = None,
    *,
    system: System | None = None,
    download: bool = False,
    stations: list[int] | None = None,
    grids: list[int] | None = None,
    repair: bool | None = None,
    select: Names = None,
    draw: Draw | None = None,
) -> CSIData:
    """Open CSI for ``len`` and indexing. Only a download and a 3GPP model's links are written.

    Args:
        source: ``bundled/CITY``, a DeepMIMO folder or scenario name, a prepared store, an array
            file, a folder or glob of array files, an array or tensor in memory, or a 3GPP model:
            ``3gpp/uma``, ``3gpp/umi``, or ``3gpp/cdl-a`` to ``3gpp/cdl-e``.
        key: the array to take from a file with several, or two that hold its parts: ``"re,im"``.
        layout: the names of an array's axes in order, such as ``"sample,rx,tx,subcarrier"``.
            A name may repeat, a number picks one index, and ``tx:32*subcarrier`` splits an axis.
            For real arrays it also says what the numbers are: ``complex`` (real, then imaginary
            part), ``imag/real``, ``amplitude``, ``db``, ``amplitude/phase`` or ``db/degrees``.
            ``tx_pol``, ``tx_row`` and ``tx_column`` in place of ``tx`` declare a panel.
            ``subcarrier_fft`` puts tones that are in the order of an FFT in rising order.
            ``angle`` and ``delay`` are ``tx`` after ``fft`` and ``subcarrier`` after ``ifft``,
            both with ``norm="ortho"``, which are undone.
        system: arrays and subcarriers for path data; by default the paper's.
        download: fetch a named DeepMIMO scenario that is not on disk.
        stations: only these base stations of a scenario, counted from 0.
        grids: only these sets of users of a scenario, by their ``id`` in ``params.json``.
        repair: mend the known faults of a scenario that was converted from Sionna RT, AODT or
            MATLAB. None leaves them and warns.
        select: the subcarriers and antennas to keep (``=``) or leave out (``!=``), such as
            ``"subcarrier!=0,28:36,tx=0"`` or ``"subcarrier=::4"``. Ranges are Python's, and
            numbers count from 0 in the source. A panel also has ``tx_pol``, ``tx_row`` and
            ``tx_column``.
        draw: the links, band and panel of a 3GPP model. They are drawn once, into a store.

    Returns:
        The samples, each ``(subcarriers, rx, tx)``, complex64 and in the unit of the source.
    """
    if isinstance(source, os.PathLike):
        source = os.fspath(source)
    if not isinstance(source, AnySource | int):
        raise BRCLError(
            f"A source is a path, a name, a numpy array or a tensor, not {type(source).__name__}. "
            "Stack a list of samples into one array."
        )
    wanted = as_source(source, key=key, layout=layout, select=select)
    wanted = as_source(wanted, stations=stations, grids=grids, repair=repair, draw=draw)
    data = open_located(replace(wanted, path=locate(wanted.path, download)), system)
    if "amplitude" in split_names(wanted.layout) and data[:1].imag.nan_to_num().any():
        warn(
            f"{data.name} keeps its phases: a layout is for arrays and their files, and not for "
            "scenarios, stores or data that is open already."
        )
    return data
