"""Dense CSI that users bring: naming the axes of an array, and reading its rows when indexed."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from brcl._core.csi import Shape
from brcl._core.errors import BRCLError, reading, warn
from brcl._core.panel import Panel
from brcl.data.base import CSIData, Device
from brcl.data.readers import layout as layouts
from brcl.data.readers.hints import hint
from brcl.data.readers.layout import PACKAGE_ORDER, SAMPLE, Layout, Names, Term
from brcl.data.readers.parts import Form, doubt
from brcl.data.readers.rows import Rows
from brcl.data.readers.stored import StoredArray, held
from brcl.data.readers.torch_files import as_numpy
from brcl.data.system import check_limits

_PROBED_SAMPLES, _PROBED_ENTRIES = 32, 2**17


@lru_cache(maxsize=256)
def _bind(layout: Layout, shape: tuple[int, ...], matlab: bool) -> tuple[Term, ...]:
    terms, axes = layout.terms, layout.num_axes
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
    return layouts.bind(terms, shape)


def name_axes(
    where: object,
    parts: Sequence[StoredArray],
    layout: str,
    matlab: bool = False,
    many: bool = False,
    keys: Sequence[str] = (),
) -> tuple[tuple[Term, ...], Form]:
    """What ``layout`` makes of an array. With ``many``, it is one of several files or cells."""
    shape, two_keys = parts[0].shape, len(parts) == 2
    if 0 in shape:
        raise BRCLError(f"{where} holds an empty array, of shape {shape}. Save it again with data.")
    if not shape:
        raise BRCLError(f"{where} is a single number. CSI is an array with an axis of samples.")
    problem = f"{where} has the shape {shape}, and axis order is never guessed"
    try:
        if layout:
            parsed = layouts.parse(layout, two_keys)
            terms = _bind(parsed, shape, matlab)
            return terms, layouts.form_of(parsed, parts[0].is_complex, two_keys)
    except BRCLError as error:
        problem = (
            f"The layout {layout[:200]!r} does not fit {where}, whose shape is {shape}: {error}"
        )
    with reading(where):
        advice = hint(parts, keys, layout, matlab, many)
    raise BRCLError(f"{problem}. {advice}")


def warn_of_form(where: object, rows: Rows, keys: Sequence[str] = ()) -> None:
    """Warn if a few samples do not look like the parts that they are read as."""
    if not rows.form.names:
        return
    count = layouts.length_of(rows.terms, SAMPLE)
    most = max(1, _PROBED_ENTRIES // math.prod(layouts.sample_shape(rows.terms)))
    probed = np.linspace(0, count - 1, min(count, most, _PROBED_SAMPLES)).astype(np.int64)
    if reason := doubt(rows.form, rows.numbers(probed), keys):
        warn(f"In {where}, {reason}.")


class ArrayData(CSIData):
    """Channel matrices, whose rows stay aligned with the arrays that they come from.

    Args:
        name: what messages call it.
        count, shape: the number of samples, and the shape of one.
        read: from rows to their samples, as complex64.
        panel: the transmit array. None is a line.
    """

    def __init__(
        self,
        name: str,
        count: int,
        shape: Shape,
        read: Callable[[np.ndarray], np.ndarray],
        panel: Panel | None = None,
    ) -> None:
        self.name, self.shape, self._count, self._read = name, shape, count, read
        self.panel = panel or Panel.of(shape.num_tx)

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
    terms, form = name_axes(where, [stored], layouts.with_axes(layout, PACKAGE_ORDER))
    shape = layouts.sample_shape(terms)
    check_limits(shape, f"Check the layout of {where}, whose shape is {stored.shape}.")
    warn_of_form(where, rows := Rows([stored], terms, form))
    count, panel = layouts.length_of(terms, SAMPLE), layouts.panel_of(terms, tx_rows)
    layouts.warn_of_merged_tx(where, terms, panel)
    return ArrayData(name, count, shape, rows.__getitem__, panel)
