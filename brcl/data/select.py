"""The grammar of ``select``, which leaves out or thins subcarriers and antennas.

::

    select = "all" | clause {"," clause}
    clause = axis ("=" | "!=") item {"," item}
    axis   = "subcarrier" | "rx" | "tx" | "tx_pol" | "tx_row" | "tx_column"
    item   = index | [start] ":" [stop] [":" step]       as in Python

Numbers are those of the source, whatever has been left out before. What every clause keeps is
kept, in the source's order. So applying a ``select`` twice changes nothing.
"""

import re
from collections.abc import Sequence
from itertools import groupby

import numpy as np
import torch
from torch import Tensor

from brcl._core.csi import Shape
from brcl._core.errors import BRCLError, warn
from brcl._core.panel import Panel
from brcl.data.base import CSIData, Device

AXES = ("subcarrier", "rx", "tx")
PANEL_AXES = ("tx_pol", "tx_row", "tx_column")
ALL = "all"

Kept = tuple[list[int], list[int], list[int]]

_CLAUSE = re.compile(rf"({'|'.join(AXES + PANEL_AXES)})s?(!?=)(.*)")
_INDEX = r"-?\d{1,9}"
_SLICE = re.compile(rf"({_INDEX})?:({_INDEX})?(?::([1-9]\d{{0,8}})?)?")
_HOW = (
    "Write, for example, select=subcarrier!=0,28:36,tx=0 to leave out subcarriers 0 and 28 to 35 "
    "and keep the first tx, select=subcarrier=::4 to keep every fourth, or select=all."
)


def _numbers(item: str, axis: str, size: int) -> range:
    """The error is a clause."""
    if re.fullmatch(_INDEX, item):
        found = range(int(item) % size, int(item) % size + 1 if -size <= int(item) < size else 0)
    elif match := _SLICE.fullmatch(item):
        found = range(size)[slice(*(int(end) if end else None for end in match.groups()))]
    else:
        raise BRCLError(f"{item[:40]!r} is neither a number nor a range such as 28:36")
    if not found:
        raise BRCLError(f"{item} names no {axis}, since they are numbered 0 to {size - 1}")
    return found


def kept(select: str | None, shape: Shape, panel: Panel | None = None) -> Kept:
    """The subcarriers, rx and tx that ``select`` keeps of a sample of ``shape``, in order."""
    panel = panel or Panel.of(shape[2])
    sizes = dict(zip(AXES + PANEL_AXES, (*shape, *panel.shape), strict=True))
    clauses: list[tuple[str, str, set[int]]] = []
    text = re.sub(r"\s*(!?=|:)\s*", r"\1", (select or "").lower())
    try:
        for item in re.findall(r"[^\s,;]+", text):
            if item == ALL:
                continue
            if match := _CLAUSE.fullmatch(item):
                clauses.append((match[1], match[2], set()))
            elif not clauses or "=" in item:
                raise BRCLError(f"{item[:40]!r} does not begin with subcarrier, rx or tx, and =")
            axis, _, named = clauses[-1]
            named.update(_numbers(match[3] if match else item, axis, sizes[axis]))
        left = {axis: set(range(size)) for axis, size in sizes.items()}
        for axis, sign, named in clauses:
            left[axis] = left[axis] & named if sign == "=" else left[axis] - named
            if not left[axis]:
                raise BRCLError(f"it leaves no {axis}")
        antennas = np.arange(panel.num_tx).reshape(panel.shape)
        grid = np.ix_(*(sorted(left[axis]) for axis in PANEL_AXES))
        left["tx"] &= set(antennas[grid].ravel().tolist())
        if not left["tx"]:
            raise BRCLError("it leaves no tx")
    except BRCLError as error:
        problem = f"select={str(select)[:200]} does not fit samples of {Shape(*shape)}: {error}"
        raise BRCLError(f"{problem}. {_HOW}") from None
    return sorted(left["subcarrier"]), sorted(left["rx"]), sorted(left["tx"])


def as_ranges(numbers: Sequence[int]) -> str:
    """Rising numbers as the items of a clause: ``0,28:36``."""
    runs = ([n for _, n in run] for _, run in groupby(enumerate(numbers), lambda p: p[1] - p[0]))
    return ",".join(f"{r[0]}:{r[-1] + 1}" if len(r) > 2 else ",".join(map(str, r)) for r in runs)


def joined(*selects: str | None) -> str | None:
    """One ``select`` that keeps what all of these keep."""
    return ",".join(dict.fromkeys(each for each in selects if each and each != ALL)) or None


def source_panel(data: CSIData) -> Panel:
    """The panel before anything was left out. It counts as a line if a store has not kept it."""
    if data.source_shape is None or data.source_shape[2] == data.shape[2]:
        return data.panel
    return data.source_panel or Panel.of(data.source_shape[2])


def _panel_left(data: CSIData, tx: list[int]) -> Panel:
    """The panel that the antennas ``tx`` of ``data`` form."""
    places = np.unravel_index(tx, data.panel.shape)
    polarisations, rows, columns = (len(np.unique(indices)) for indices in places)
    if polarisations * rows * columns == len(tx):
        return Panel(rows, columns, polarisations)
    problem = (
        f"The tx antennas that select keeps of {data.name} are no rectangle within {data.panel}"
    )
    remedy = "Leave out whole rows or columns, as in select=tx_column!=0."
    if polarisations == 2:
        raise BRCLError(f"{problem}, so its polarisations would share no beams. {remedy}")
    warn(f"{problem}, so they count as one row. {remedy}")
    return Panel.of(len(tx))


class _Selected(CSIData):
    """Some subcarriers and antennas of other data. It holds matrices, even if that holds paths."""

    def __init__(self, data: CSIData, select: str, places: list[list[int]]) -> None:
        self.name, self.shape = data.name, Shape(*map(len, places))
        self.select, self.source_shape = select, data.source_shape or data.shape
        self.panel, self.source_panel = _panel_left(data, places[2]), source_panel(data)
        self.labels = data.labels
        self._data, self._places = data, places

    def __len__(self) -> int:
        return len(self._data)

    @property
    def whole(self) -> CSIData:
        return self._data.whole

    @property
    def stations(self) -> np.ndarray:
        return self._data.stations

    @property
    def drops(self) -> np.ndarray | None:
        return self._data.drops

    def fetch(self, rows: np.ndarray, device: Device = "cpu") -> Tensor:
        csi = self._data.fetch(rows, device)
        for axis, places in enumerate(self._places, 1):
            if len(places) < csi.shape[axis]:
                csi = csi.index_select(axis, torch.tensor(places, device=device))
        return csi


def numbers_of(data: CSIData) -> Kept:
    """The source's numbers of the subcarriers, rx and tx that ``data`` has."""
    return kept(data.select, data.source_shape or data.shape, source_panel(data))


def selected(data: CSIData, select: str | None) -> CSIData:
    """What ``select`` keeps of ``data``, or ``data`` itself if that is all of it."""
    if not (both := joined(data.select, select)):
        return data
    have, want = numbers_of(data), kept(both, data.source_shape or data.shape, source_panel(data))
    if have == want:
        return data
    places = [np.searchsorted(old, new).tolist() for old, new in zip(have, want, strict=True)]
    return _Selected(data, both, places)
