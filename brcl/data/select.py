"""The grammar of ``select``, which leaves out or thins subcarriers and antennas.

::

    select = "all" | clause {"," clause}
    clause = axis ("=" | "!=") item {"," item}
    item   = index | [start] ":" [stop] [":" step]       as in Python

Numbers are those of the source, whatever has been left out before. What every clause keeps is
kept, in the source's order. So applying a ``select`` twice changes nothing.
"""

import re
import warnings
from collections import Counter
from collections.abc import Sequence
from itertools import groupby

import numpy as np
import torch
from torch import Tensor

from brcl._core.csi import Shape
from brcl._core.errors import BRCLError
from brcl.data.base import CSIData, Device

AXES = ("subcarrier", "rx", "tx")
ALL = "all"

Kept = tuple[list[int], list[int], list[int]]

_CLAUSE = re.compile(rf"({'|'.join(AXES)})s?(!?=)(.*)")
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


def kept(select: str | None, shape: Shape) -> Kept:
    """The subcarriers, rx and tx that ``select`` keeps of a sample of ``shape``, in order."""
    sizes = dict(zip(AXES, shape, strict=True))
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


def _rows_left(data: CSIData, tx: list[int]) -> int:
    """The rows of the transmit array that the antennas ``tx`` of ``data`` form."""
    width = data.shape.num_tx // data.tx_rows
    rows, columns = Counter(n // width for n in tx), {n % width for n in tx}
    if set(rows.values()) == {len(columns)}:
        return len(rows)
    warnings.warn(
        f"The tx antennas that select keeps of {data.name} are no rectangle within its "
        f"{data.tx_rows} rows, so they count as one row. Leave out whole rows or columns.",
        stacklevel=2,
    )
    return 1


class _Selected(CSIData):
    """Some subcarriers and antennas of other data. It holds matrices, even if that holds paths."""

    def __init__(self, data: CSIData, select: str, places: list[list[int]]) -> None:
        self.name, self.shape = data.name, Shape(*map(len, places))
        self.select, self.source_shape = select, data.source_shape or data.shape
        self.tx_rows = _rows_left(data, places[2])
        self._data, self._places = data, places

    def __len__(self) -> int:
        return len(self._data)

    @property
    def whole(self) -> CSIData:
        return self._data.whole

    @property
    def stations(self) -> np.ndarray:
        return self._data.stations

    def fetch(self, rows: np.ndarray, device: Device = "cpu") -> Tensor:
        csi = self._data.fetch(rows, device)
        for axis, places in enumerate(self._places, 1):
            if len(places) < csi.shape[axis]:
                csi = csi.index_select(axis, torch.tensor(places, device=device))
        return csi


def numbers_of(data: CSIData) -> Kept:
    """The source's numbers of the subcarriers, rx and tx that ``data`` has."""
    return kept(data.select, data.source_shape or data.shape)


def selected(data: CSIData, select: str | None) -> CSIData:
    """A view of what ``select`` keeps of ``data``, or ``data`` itself if that is all of it."""
    if not (both := joined(data.select, select)):
        return data
    have, want = numbers_of(data), kept(both, data.source_shape or data.shape)
    if have == want:
        return data
    places = [np.searchsorted(old, new).tolist() for old, new in zip(have, want, strict=True)]
    return _Selected(data, both, places)
