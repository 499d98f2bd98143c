"""The interface that every source of CSI offers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any, SupportsIndex

import numpy as np
import torch
from torch import Tensor

from brcl._core.csi import Shape
from brcl._core.errors import BRCLError, warn
from brcl._core.panel import Panel
from brcl.data.system import System

Device = torch.device | str
Index = int | slice | Sequence[int] | np.ndarray | Tensor

_BATCH_ENTRIES = 2**20


def batch_size_for(shape: Sequence[int]) -> int:
    """Samples in a streamed batch: 256 in the paper's system, fewer when they are larger."""
    return max(1, min(1024, _BATCH_ENTRIES // math.prod(shape)))


def gathered(results: Iterable[Tensor], count: int) -> Tensor:
    """``torch.cat(results)`` on the CPU, for ``count`` rows that are computed a batch at a time.

    Small results that were held in a list would stop malloc from reusing the batches' memory.
    """
    whole, start = torch.empty(0), 0
    for result in results:
        if start == 0:
            whole = torch.empty(count, *result.shape[1:], dtype=result.dtype)
        whole[start : start + len(result)] = result
        start += len(result)
    return whole


class CSIData(ABC):
    """A sequence of CSI samples, read or synthesised only when indexed.

    ``data[index]`` is a complex64 tensor ``(samples, subcarriers, rx, tx)``, in the unit of the
    source. The index is a slice, a mask or a list; one integer gives a sample without that axis.

    Attributes:
        name: what results and messages call this data.
        shape: ``(subcarriers, rx, tx)`` of one sample.
        labels: ``(samples, 4)``: each user's x, y and z in metres, and 1 in line of sight. NaN is
            unknown. None for a source that has no such labels.
        system: the system in which path data is synthesised; None for arrays.
        origin: opens it again. A pickle holds this in place of the samples.
        select, source_shape, source_panel: what has been left out of the samples, and their shape
            and panel before. All are None if nothing has.
    """

    name: str
    shape: Shape
    labels: np.ndarray | None = None
    system: System | None = None
    origin: "partial[CSIData] | None" = None
    select: str | None = None
    source_shape: Shape | None = None
    source_panel: Panel | None = None
    _tx_rows = 1

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def fetch(self, rows: np.ndarray, device: Device = "cpu") -> Tensor:
        """The samples at ``rows``, which are in range and not negative, on ``device``."""

    @cached_property
    def panel(self) -> Panel:
        """The transmit array, which beams follow. Unless a subclass sets it, ``tx_rows`` rows."""
        return Panel.of(self.shape[2], self.tx_rows)

    @property
    def tx_rows(self) -> int:
        """The rows of :attr:`panel`. Setting it declares a planar array of one polarisation."""
        return self.panel.rows if "panel" in vars(self) else self._tx_rows

    @tx_rows.setter
    def tx_rows(self, rows: int) -> None:
        self._tx_rows = rows
        vars(self).pop("panel", None)

    @property
    def whole(self) -> "CSIData":
        """The same samples as their source holds them, with every subcarrier and antenna."""
        return self

    @property
    def stations(self) -> np.ndarray:
        """The base station of each sample, ``(samples,)``. An array counts as one station."""
        return np.zeros(len(self), np.int64)

    @property
    def drops(self) -> np.ndarray | None:
        """The drop of each sample of a channel model, ``(samples,)``. A split keeps drops whole."""
        return None

    def paths(self, rows: np.ndarray) -> np.ndarray:
        """The paths of the samples at ``rows``, laid out as ``synthesize`` takes them."""
        raise BRCLError(f"{self.name} holds channel matrices, not paths.")

    def __getitem__(self, index: Index) -> Tensor:
        count = len(self)
        if isinstance(index, slice):
            return self.fetch(np.arange(*index.indices(count)))
        rows = np.asarray(index.cpu() if isinstance(index, Tensor) else index)
        if rows.dtype == bool and rows.shape == (count,):
            rows = np.flatnonzero(rows)
        if rows.ndim > 1 or (rows.size and rows.dtype.kind not in "iu"):
            raise IndexError("Index CSI data by an integer, a slice, a mask or a list of integers.")
        flat = rows.astype(np.int64).reshape(-1)
        outside = flat[(flat < -count) | (flat >= count)]
        if outside.size:
            raise IndexError(f"Index {outside[0]} is outside the {count:,} samples of {self.name}.")
        csi = self.fetch(flat % count)
        return csi if rows.ndim else csi[0]

    def batches(self, size: int | None = None, device: Device = "cpu") -> Iterator[Tensor]:
        """All samples in order, as complex64 tensors ``(size, subcarriers, rx, tx)``.

        Args:
            size: samples in each batch but the last. None is as many as take about 8 MB.
            device: where the batches are made.
        """
        size = size or batch_size_for(self.shape)
        for start in range(0, len(self), size):
            yield self.fetch(np.arange(start, min(start + size, len(self))), device)

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[Any, ...]:
        return (self.origin, ()) if self.origin else super().__reduce_ex__(protocol)

    def __repr__(self) -> str:
        return f"<{self.name}: {len(self):,} samples of {self.shape}>"


def check_panel(panel: Panel, data: CSIData, what: str) -> None:
    """Warn if ``what``, which was made for ``panel``, meets ``data`` of another array.

    Another number of polarisations is refused, unless ``data`` may just lack its declaration.
    """
    if data.panel == panel:
        return
    problem = f"{what} was made for {panel}, but {data.name} has {data.panel}"
    remedy = (
        "If it is the same array, declare it in the layout by tx_pol, tx_row and tx_column. "
        "Otherwise train on this one."
    )
    declared = not data.panel.is_line or data.whole.system is not None
    if declared and data.panel.polarisations != panel.polarisations:
        raise BRCLError(f"{problem}, and it cannot read the one as the other. {remedy}")
    warn(f"{problem}, so their beams differ. {remedy}")
