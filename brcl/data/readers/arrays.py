"""Dense CSI that users bring: choosing the array, naming its axes, and reading rows lazily."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from brcl._core.csi import Shape
from brcl._core.errors import BRCLError, reading
from brcl.data.channel.base import CSIData, Device
from brcl.data.channel.system import check_limits
from brcl.data.readers.array_files import StoredArray, as_numbers, list_arrays

Names = str | Sequence[str] | None

AXES = ("sample", "subcarrier", "rx", "tx")
PARTS = "complex"  # an axis of length 2 that holds the real and the imaginary part


def split_names(names: Names) -> list[str]:
    """``"a, b"`` or ``["a", "b"]`` as a list."""
    parts = names.split(",") if isinstance(names, str) else names or []
    return [part.strip() for part in parts]


def _choose(path: Path, arrays: dict[str, StoredArray], key: Names) -> list[StoredArray]:
    """One array, or the real and the imaginary part."""
    keys = [name.lstrip("/") for name in split_names(key)]
    if path.suffix.lower() == ".npy":
        keys = []  # its one array has no name, whatever key the other sources need
    if not keys:
        large = [name for name, array in arrays.items() if np.prod(array.shape) > 1]
        keys = [name for name in large if arrays[name].is_complex] or large
        problem = "" if len(keys) == 1 else "does not hold exactly one array that could be CSI"
    elif missing := [name for name in keys if name not in arrays]:
        problem = f"has no numeric array named {missing[0]!r}"
    elif len(keys) > 2 or len({arrays[name].shape for name in keys}) > 1:
        problem = f"cannot join {keys}: two keys must name two parts of one shape"
    elif len(keys) == 2 and any(arrays[name].is_complex for name in keys):
        problem = f"cannot join {keys}: two keys must name two real arrays"
    else:
        problem = ""
    if problem:
        listing = "; ".join(
            f"{name} {array.shape} {'complex' if array.is_complex else 'real'}"
            for name, array in arrays.items()
        )
        raise BRCLError(
            f"{path} {problem}. It holds: {listing or 'no numeric array'}. Set key to one of "
            'them, or to "REAL,IMAG" for two parts.'
        )
    return [arrays[name] for name in keys]


def _name_axes(path: Path, parts: list[StoredArray], layout: Names) -> dict[str, int]:
    """The length of each stored axis, by name, in the order that the user sees."""
    shape = parts[0].shape
    axes = [name.lower().removesuffix("s") for name in split_names(layout)]
    hint = (
        f"Set layout to the names of its {len(shape)} axes in order, from {', '.join(AXES)} and "
        f'{PARTS} (real and imaginary part); for example layout="sample,rx,tx,subcarrier".'
    )
    if not axes:
        raise BRCLError(f"{path} has the shape {shape}, and axis order is never guessed. {hint}")
    named_well = len(set(axes)) == len(axes) and set(axes) <= {*AXES, PARTS}
    if path.suffix.lower() == ".mat":
        axes = axes[: len(shape)]  # MATLAB drops trailing axes of length 1
    if not named_well or len(axes) != len(shape) or "sample" not in axes:
        raise BRCLError(
            f"The layout {layout!r} does not fit {path}, whose shape is {shape}: it needs sample, "
            f"and each axis once. {hint}"
        )
    lengths = dict(zip(axes, shape, strict=True))
    has_phase = parts[0].is_complex or len(parts) == 2
    if PARTS in lengths and (has_phase or lengths[PARTS] != 2):
        raise BRCLError(
            f"The axis {PARTS} must have length 2, in one real array; {path} has the shape {shape}"
            f"{' and is complex already' if has_phase else ''}. Correct the layout."
        )
    if PARTS not in lengths and not has_phase:
        raise BRCLError(
            f"{path} holds a real array of shape {shape}, and CSI is complex. Name the axis of the "
            f'two parts "{PARTS}" in the layout, or give key="REAL,IMAG".'
        )
    if 0 in shape:
        raise BRCLError(f"{path} holds an empty array, of shape {shape}. Save it again with data.")
    return lengths


def _take(array: Any, axis: int, rows: np.ndarray) -> np.ndarray:
    """Rows along one axis. HDF5 wants them sorted and distinct, and reads a range fastest."""
    distinct, inverse = np.unique(rows, return_inverse=True)
    first, last = (distinct[0], distinct[-1] + 1) if len(rows) else (0, 0)
    index = slice(first, last) if last - first == len(distinct) else distinct
    return as_numbers(np.asarray(array[(slice(None),) * axis + (index,)])).take(inverse, axis)


class ArrayData(CSIData):
    """Channel matrices in an array of any axis order. Rows stay aligned with the array.

    Args:
        name: what messages call it.
        parts: one array, or the real and the imaginary part; numpy or HDF5.
        axes: the name of each of their axes.
        tx_rows: rows of the transmit array.
    """

    def __init__(
        self, name: str, parts: Sequence[Any], axes: Sequence[str] = AXES, tx_rows: int = 1
    ) -> None:
        self.name, self.tx_rows, self._parts, self._axes = name, tx_rows, parts, list(axes)
        lengths = dict(zip(axes, parts[0].shape, strict=True))
        self._count = lengths["sample"]
        self.shape = Shape(*(lengths.get(axis, 1) for axis in AXES[1:]))
        if self.shape.num_tx % tx_rows:
            raise BRCLError(
                f"The {self.shape.num_tx} tx antennas of {name} do not fill tx_rows={tx_rows} "
                "equal rows. Correct tx_rows or the layout."
            )

    def __len__(self) -> int:
        return self._count

    def fetch(self, rows: np.ndarray, device: Device = "cpu") -> Tensor:
        with reading(self.name):
            parts = [_take(part, self._axes.index("sample"), rows) for part in self._parts]
        if PARTS in self._axes:
            parts = list(np.moveaxis(parts[0], self._axes.index(PARTS), 0))
        axes = [axis for axis in self._axes if axis != PARTS]
        order = [axes.index(axis) for axis in AXES if axis in axes]
        parts = [part.transpose(order) for part in parts]
        csi = np.empty(parts[0].shape, np.complex64)
        if len(parts) == 2:
            csi.real, csi.imag = parts
        else:
            csi[...] = parts[0]
        return torch.from_numpy(csi.reshape(len(rows), *self.shape)).to(device)


def open_array(path: Path, key: Names, layout: Names, tx_rows: int = 1) -> ArrayData:
    """Open an array file. ``.npy``, ``.h5``, ``.mat`` v7.3 and ``.pt`` are streamed from disk."""
    parts = _choose(path, list_arrays(path), key)
    lengths = _name_axes(path, parts, layout)
    shape = Shape(*(lengths.get(axis, 1) for axis in AXES[1:]))
    check_limits(shape, f"Check the layout of {path}, whose shape is {parts[0].shape}.")
    axes = list(lengths)[:: -1 if parts[0].reversed_axes else 1]
    with reading(path):
        return ArrayData(path.stem, [part.open() for part in parts], axes, tx_rows)
