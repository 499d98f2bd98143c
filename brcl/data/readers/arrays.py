"""Dense CSI that users bring: naming the axes of an array, and reading its rows when indexed."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from brcl._core.csi import Shape
from brcl._core.errors import BRCLError, reading
from brcl.data.base import CSIData, Device
from brcl.data.readers import layout as layouts
from brcl.data.readers.layout import PACKAGE_ORDER, PARTS, SAMPLE, Names, Term, split_names
from brcl.data.readers.rows import Rows
from brcl.data.readers.stored import StoredArray, held
from brcl.data.readers.torch_files import as_numpy
from brcl.data.system import check_limits


@lru_cache(maxsize=256)
def _bind(layout: str, shape: tuple[int, ...], has_phase: bool, matlab: bool) -> tuple[Term, ...]:
    terms = layouts.parse(layout)
    axes = terms[-1].axis + 1
    if matlab and axes == 1 and len(shape) == 2 and 1 in shape:  # MATLAB has no 1-D arrays
        unit = shape.index(1)
        terms = (
            (Term(0, 1, 0), *(t._replace(axis=1) for t in terms))
            if unit == 0
            else (*terms, Term(0, 1, 1))
        )
    elif matlab and axes > len(shape):  # and drops trailing axes of length 1
        padded = layouts.bind(terms, shape + (1,) * (axes - len(shape)))
        terms = tuple(term for term in padded if term.axis < len(shape))
    terms = layouts.bind(terms, shape)
    named = any(term.role == PARTS for term in terms)
    if named and has_phase:
        raise BRCLError(f"it has an axis {PARTS}, and the array is complex already")
    if named and layouts.length_of(terms, PARTS) != 2:
        raise BRCLError(f"the axis {PARTS} must have length 2")
    if not named and not has_phase:
        raise BRCLError(
            f'the array is real, and CSI is complex. Name the axis of the two parts "{PARTS}", or '
            'give key="REAL,IMAG"'
        )
    return terms


def name_axes(
    where: object,
    parts: Sequence[StoredArray],
    layout: str,
    matlab: bool = False,
    many: bool = False,
) -> tuple[Term, ...]:
    """The terms of ``layout`` on an array. With ``many``, it is one of several files or cells."""
    shape, has_phase = parts[0].shape, parts[0].is_complex or len(parts) == 2
    if 0 in shape:
        raise BRCLError(f"{where} holds an empty array, of shape {shape}. Save it again with data.")
    problem = f"{where} has the shape {shape}, and axis order is never guessed"
    try:
        if layout:
            return _bind(layout, shape, has_phase, matlab)
    except BRCLError as error:
        problem = (
            f"The layout {layout[:200]!r} does not fit {where}, whose shape is {shape}: {error}"
        )
    raise BRCLError(f"{problem}. {layouts.hint(shape, has_phase, many and len(shape) < 4)}")


class ArrayData(CSIData):
    """Channel matrices, whose rows stay aligned with the arrays that they come from.

    Args:
        name: what messages call it.
        count, shape: the number of samples, and the shape of one.
        read: from rows to their samples, as complex64.
        tx_rows: rows of the transmit array.
    """

    def __init__(
        self,
        name: str,
        count: int,
        shape: Shape,
        read: Callable[[np.ndarray], np.ndarray],
        tx_rows: int = 1,
    ) -> None:
        self.name, self.shape, self.tx_rows, self._count, self._read = (
            name,
            shape,
            tx_rows,
            count,
            read,
        )
        if shape.num_tx % tx_rows:
            raise BRCLError(
                f"The {shape.num_tx} tx antennas of {name} do not fill tx_rows={tx_rows} "
                "equal rows. Correct tx_rows or the layout."
            )

    def __len__(self) -> int:
        return self._count

    def fetch(self, rows: np.ndarray, device: Device = "cpu") -> Tensor:
        with reading(self.name):
            csi = self._read(rows) if len(rows) else np.empty((0, *self.shape), np.complex64)
        return torch.from_numpy(csi).to(device)


def open_memory(
    array: np.ndarray | Tensor, layout: Names = None, tx_rows: int = 1, name: str = "memory"
) -> ArrayData:
    """An array or tensor, not copied. With no ``layout`` it is in the package's order."""
    stored = held(as_numpy(array) if isinstance(array, Tensor) else np.asarray(array))
    if not stored.is_number:
        raise BRCLError(f"CSI must be numbers, and this array holds {stored.dtype}.")
    where = "the array in memory"
    terms = name_axes(where, [stored], ",".join(split_names(layout)) or PACKAGE_ORDER)
    shape = layouts.sample_shape(terms)
    check_limits(shape, f"Check the layout of {where}, whose shape is {stored.shape}.")
    return ArrayData(
        name, layouts.length_of(terms, SAMPLE), shape, Rows([stored], terms).__getitem__, tx_rows
    )
