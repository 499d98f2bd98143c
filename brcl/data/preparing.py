"""From a source to its prepared store, which is written once."""

import hashlib
import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path

from brcl._core.files import fingerprint
from brcl._core.locks import write_once
from brcl._core.settings import to_dict
from brcl.data.base import CSIData
from brcl.data.channel.paths import Scenario
from brcl.data.channel.tr38901 import MODELS
from brcl.data.config import DataConfig, Held, Source
from brcl.data.readers.layout import split_names
from brcl.data.select import joined
from brcl.data.sources import (
    array_files,
    drawn_folder,
    is_store,
    locate,
    narrowed,
    open_located,
    read_scenario,
    refuse_stray_draw,
    require_whole,
)
from brcl.data.stores.store import FORMAT_VERSION, Store, open_store, stamp, write_store
from brcl.data.system import System


def origin_of(source: Source, system: System) -> Source:
    """For open data that came from disk in this system, its source there. Else ``source``."""
    data = source.path.content if isinstance(source.path, Held) else None
    if isinstance(data, CSIData) and data.origin and data.whole.system in (None, system):
        return narrowed(data.origin.args[0], source.select)
    return source


def _stamps(root: Path, names: list[str]) -> object:
    stamps = (stamp(root / name) for name in names)
    return list(stamps) if len(names) == 1 else _hash(repr(each).encode() for each in stamps)


def _hash(blocks: Iterable[bytes]) -> str:
    digest = hashlib.sha256()
    for block in blocks:
        digest.update(block)
    return digest.hexdigest()


def _stored(
    name: str, identity: list[object], content: Callable[[], Scenario | CSIData], config: DataConfig
) -> Store:
    """The store whose folder is named by a hash of ``identity``. It is written if it is missing."""
    stem = re.sub(r"[^\w-]", "_", name)[:80]
    folder = config.place(f"{stem}-{fingerprint(FORMAT_VERSION, *identity)}")
    write_once(folder, lambda: write_store(folder, content(), config.system))
    return _opened(Source(str(folder.resolve())), config.system)


def _opened(source: Source, system: System) -> Store:
    store = open_store(Path(source.path), system).selecting(source.select)
    store.data.origin = partial(open_located, source, system)
    return store


def prepare_source(source: Source, config: DataConfig) -> Store:
    """The store of a source, written now unless these very files and settings already have one."""
    source, system = config.completed(origin_of(source, config.system)), config.system
    source = replace(source, path=locate(source.path, config.download))
    refuse_stray_draw(source)
    if source.path in MODELS:
        folder = drawn_folder(source, config).resolve()
        return _opened(Source(str(folder), select=source.select), system)
    if isinstance(source.path, Held):
        data = open_located(source, system)
        digest = _hash(csi.numpy().tobytes() for csi in data.batches())
        identity = [digest, data.shape, data.panel.rows, *filter(None, [data.select])]
        if data.panel.polarisations > 1:
            identity.append("dual-polarised")
        return _stored(data.name, identity, lambda: data, config)
    if is_store(source.path):
        require_whole(source)
        return _opened(source, system)
    if files := array_files(source.path):
        require_whole(source)
        settings = [*map(split_names, (source.key, source.layout)), system.tx_rows]
        settings += filter(None, [joined(source.select)])
        content = partial(open_located, source, system)
        identity = [_stamps(*files[1:]), settings]
        store = _stored(files[0], identity, content, config)
        # The files that HDF5 links lead to are known only once the source has been read.
        then = [tuple(each) for each in store.manifest.get("linked", ())]
        now = [stamp(Path(name)) for name, *_ in then if Path(name).exists()]
        return store if now == then else _stored(files[0], [*identity, now], content, config)
    scenario = read_scenario(source)
    stamps = [stamp(path) for path in scenario.files]
    identity = [stamps, to_dict(system), *scenario.choices]
    store = _stored(scenario.name, identity, lambda: scenario, config)
    if store.holds_padding():
        store = _stored(scenario.name, [*identity, "without padding"], lambda: scenario, config)
    if not source.select:
        return store
    return _opened(Source(str(store.folder.resolve()), select=source.select), system)
