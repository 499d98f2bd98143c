"""``read_labels``: the three steps in turn, and the file that shows their result."""

import logging
import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from brcl._core.errors import BRCLError
from brcl._core.files import atomic
from brcl._core.sheets import write_sheet
from brcl.charting.subset import fingerprints
from brcl.data import CSIData, open_csi
from brcl.data.readers.array_files import READERS, list_arrays
from brcl.data.readers.file_data import FileData
from brcl.data.readers.file_sets import is_glob
from brcl.data.readers.layout import Names, split_names
from brcl.data.sources import AnySource, array_files
from brcl.labels.align import GROUP, Aligned, align
from brcl.labels.from_arrays import files_table, memory_table
from brcl.labels.from_sheets import marked, sheet_table
from brcl.labels.groups import doubt_near_copies, given_groups, shared_groups
from brcl.labels.kinds import typed
from brcl.labels.locate import Samples
from brcl.labels.table import Column, Table
from brcl.labels.target import TAKEN_NAMES, require_enough

logger = logging.getLogger(__name__)

_NO_GROUPS, _AS_READ = "none", "labels_as_read.csv"


def _coordinates(values: np.ndarray) -> list[Column]:
    return [Column(name, axis) for name, axis in zip("xyz", np.array(values).T, strict=False)]


def _held_by(data: CSIData, name: str, counts: Collection[int], what: str) -> Table | None:
    """What the source itself knows of its samples under ``name``."""
    origin, data, plain = f"{what}={name}", data.whole, name.lower()
    if isinstance(data, FileData) and name in list_arrays(data.root / data.names[0], [name]):
        table = files_table([data.root / file for file in data.names], [name], [], counts, what)
        first, *others = (column.values for column in table.columns)
        placed = plain == "position" and not others and first.shape[1:] in ((2,), (3,))
        return replace(table, columns=_coordinates(first)) if placed else table
    if plain == "station":
        return Table(origin, [Column(plain, data.stations)])
    if plain == "file" and isinstance(data, FileData):
        return Table(origin, [Column(plain, np.array(data.sample_files()))])
    if plain not in ("position", "los"):
        return None
    values = data.labels
    if values is not None:
        values = values[:, 3] if plain == "los" else values[:, :3]
    if values is None or np.isnan(values).all():
        raise BRCLError(
            f"{data.name} does not hold {origin}. DeepMIMO scenarios, bundled/site, 3gpp/uma and "
            "3gpp/umi do; in place of a store that release 0.1 prepared, name its scenario. For an "
            f"array of that name in another file, set {what}=FILE {what}_key={name}."
        )
    if plain == "los":
        return Table(origin, [Column(plain, np.where(np.isnan(values), None, values == 1))])  # type: ignore[call-overload]
    return Table(origin, _coordinates(values))


def read_table(
    source: Any,
    keys: Sequence[str],
    beside: Sequence[str],
    data: CSIData,
    counts: Collection[int],
    what: str,
    classes: bool,
) -> Table | None:
    """Step 1, read: ``source`` as a plain table. None if it is a word that names nothing.

    Args:
        source: something in memory; a file, folder or glob; or a word for what ``data`` holds.
        keys: the columns or arrays that will be asked for.
        beside: further ones that will be asked for, if they are there.
        data: the source of the CSI.
        counts: the numbers of rows that are expected.
        what: ``labels`` or ``groups``, for messages.
        classes: whether the cells of a text file are classes, so that ``1.10`` stays text.
    """
    if not isinstance(source, str | Path):
        return memory_table(source, counts, what)
    path = Path(source).expanduser()
    if path.is_file() and path.suffix.lower() not in READERS:
        return sheet_table(path, [*keys, *beside], counts, classes)
    if not path.is_file() and (table := _held_by(data, str(source), counts, what)) is not None:
        return table
    found = array_files(str(path.absolute())) if path.exists() or is_glob(path) else None
    if found is None:
        return None
    return files_table([found[1] / name for name in found[2]], keys, beside, counts, what)


def _same_source(labels: Any, groups: Any) -> bool:
    if isinstance(labels, str | Path) and isinstance(groups, str | Path):
        return Path(labels).expanduser().resolve() == Path(groups).expanduser().resolve()
    return labels is groups


def _aligned(
    data: CSIData, labels: Any, keys: list[str], groups: Any, group_keys: list[str], classes: bool
) -> tuple[Aligned, tuple[list[Column], np.ndarray]]:
    """The labels, and the columns of the groups with the samples that those are for."""
    samples = Samples.of(data)
    counts = {samples.count, samples.total}
    beside = bool(group_keys) and (groups is None or _same_source(labels, groups))
    may_be_columns = isinstance(groups, str) and not Path(groups).expanduser().is_file()
    names: list[str] = []  # the columns beside the labels that may hold the groups
    if beside:
        names = group_keys
    elif may_be_columns:
        names = split_names(groups)
    table = read_table(labels, keys, names, data, counts, "labels", classes)
    if table is None:
        raise BRCLError(
            f"labels={labels} is not a file (looked for {Path(labels).absolute()}). Name a CSV or "
            "array file, an array in the file of the CSI, or for a scenario los or position."
        )
    beside = beside or (bool(names) and not group_keys and all(map(table.find, names)))
    aligned = align(table, samples, keys, names if beside else [])
    if beside or groups is None:
        return aligned, (aligned.groups, aligned.samples)
    other = read_table(groups, group_keys, [], data, counts, "groups", False)
    if other is None:
        raise BRCLError(
            f"groups={groups} is not a file, and no column beside the labels ({table.listing()}). "
            f"Name one of those, station for a scenario, file for a folder, or {_NO_GROUPS}."
        )
    chosen = group_keys or ([GROUP] if other.find(GROUP) else [])
    found = align(other, samples, chosen, [], "groups")
    return aligned, (found.labels, found.samples)


def _check(table: pd.DataFrame) -> None:
    """Refuse labels that cannot be cross-validated."""
    labels = table.drop(columns=GROUP)
    if len(labels.drop_duplicates()) == 1:
        is_class = table.attrs["kind"] == "classification"
        one = f"class, {labels.iloc[:, 0].tolist()[0]!r}" if is_class else "value"
        raise BRCLError(
            f"The labels have a single {one}, so there is nothing to learn. Label more samples."
        )
    if table[GROUP].nunique() < 2:
        raise BRCLError(
            "All labelled samples are in one group, which is too few for the folds, since a group "
            f"is never split. Label a second group, or set groups={_NO_GROUPS}."
        )


def read_labels(
    csi: AnySource,
    labels: Any,
    labels_key: Names = None,
    groups: Any = None,
    groups_key: Names = None,
    kind: str | None = None,
) -> pd.DataFrame:
    """What :func:`brcl.fit` makes of your labels. It learns from this table and nothing else.

    Args:
        csi: complex ``(N, subcarriers, rx, tx)``, or any source of :func:`brcl.data.open_csi`.
            Open a file that needs a layout first.
        labels: an array ``(N,)`` or ``(N, d)``, a list, a dictionary or a data frame; a CSV or
            array file; the name of an array beside the CSI; or for a scenario ``"los"``, or
            ``"position"`` in metres. Values keep their unit.
        labels_key: the columns or arrays that hold the labels; by default all that are no others.
        groups: what no fold may split, such as the day or the track. It takes the forms of
            ``labels``, names one of their columns, or is ``"station"``, ``"file"`` or ``"none"``.
            By default, equal or nearly equal values share a group, and so do equal samples.
            For a 3GPP model, the users of one drop do.
        groups_key: the columns or arrays that hold the groups.
        kind: ``classification``, ``regression``, or ``angle`` for degrees; by default it follows
            from the type of the labels.

    Returns:
        A row for each labelled sample, whose number is the index. There is a column for each
        label, which is categorical for classes, and a column ``group``. ``attrs["kind"]`` is the
        kind, and ``attrs["grouped_by"]`` says what joined samples that were given no groups.
    """
    data, keys = open_csi(csi), split_names(labels_key)
    apart = groups is False or (isinstance(groups, str) and groups.lower() == _NO_GROUPS)
    groups, classes = None if apart else groups, kind == "classification"
    aligned, (columns, grouped) = _aligned(
        data, labels, keys, groups, split_names(groups_key), classes
    )
    table, decided = typed(aligned, keys, kind)
    hashes = fingerprints(data, table.index.to_numpy())
    require_enough(len(hashes))
    table = table[table.index.isin(hashes.index)]
    table = table.rename(columns={name: f"{name}_" for name in TAKEN_NAMES})
    cause = ""
    if apart:
        group = table.index.to_series()
    elif columns:
        group = given_groups(columns, grouped, table.index)
    elif data.drops is not None and len(np.unique(data.drops[table.index])) > 1:
        group, cause = pd.Series(data.drops[table.index]), "the same drop"
    elif decided == "classification":
        group, cause = shared_groups(hashes, None)
        doubt_near_copies(data, group)
    else:
        group, cause = shared_groups(hashes, table.to_numpy(np.float64))
    table = table.assign(**{GROUP: group.to_numpy()})
    table.attrs = {"kind": decided, "grouped_by": cause}
    _check(table)
    return table


def _is_someone_elses(path: Path, inputs: Sequence[Any]) -> bool:
    """Whether ``path`` is a file that was read, or that no fit wrote."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        ours = re.fullmatch(rb"(\xef\xbb\xbf)?index,.*,group\n", file.readline())
    fitted = path.with_name("report.txt").exists()
    return any(_same_source(path, given) for given in inputs) or not (ours and fitted)


def write_labels(
    table: pd.DataFrame,
    data: CSIData,
    folder: Path,
    inputs: Sequence[Any],
    stage: Path | None = None,
) -> None:
    """Write ``labels.csv``, which gives ``table`` when it is read as labels.

    A file of the user's by that name, such as one of the ``inputs``, is left as it is. With
    ``stage``, the file is written there, to move into ``folder`` later.
    """
    if _is_someone_elses(path := folder / "labels.csv", inputs):
        path = folder / _AS_READ
        logger.info("%s holds a labels.csv of yours, so the table is in %s.", folder, path.name)
    elif not _is_someone_elses(stale := folder / _AS_READ, inputs):
        stale.unlink(missing_ok=True)
    columns = {"index": table.index.tolist()}
    if (source_rows := Samples.of(data).source_rows) is not None:
        columns["source_row"] = source_rows[table.index].tolist()
    for name, values in table.items():
        columns[marked(str(name))] = [
            marked(v) if isinstance(v, str) else v for v in values.tolist()
        ]
    with atomic((stage or folder) / path.name) as scratch:
        write_sheet(scratch, [[*columns], *zip(*columns.values(), strict=True)])
