"""Reading chosen samples of one array, whatever its layout, and little else."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from brcl.data.readers.layout import PARTS, ROLES, SAMPLE, Term, length_of, sample_shape
from brcl.data.readers.parts import Form
from brcl.data.readers.stored import StoredArray

_ORDER = (*ROLES, PARTS)
_CHEAP_ENTRIES = 2**14  # reading this many entries costs less than asking for a second block


def _from_array(array: np.ndarray, terms: Sequence[Term], rows: np.ndarray) -> np.ndarray:
    """Splitting, picking and reordering axes are views, so only the rows are touched."""
    picks = tuple(t.role if isinstance(t.role, int) else slice(None) for t in terms)
    view = array.reshape([term.length for term in terms])[(*picks, None)]
    kept = [term for term in terms if isinstance(term.role, str)] + [Term(SAMPLE, 1, 0)]
    view = view.transpose(sorted(range(len(kept)), key=lambda i: _ORDER.index(str(kept[i].role))))
    return view[np.unravel_index(rows, [t.length for t in kept if t.role == SAMPLE])]


class _Blocks:
    """Rows of a dataset on disk, which is read in blocks that hold little besides them."""

    def __init__(self, dataset: Any, terms: Sequence[Term], reversed_axes: bool) -> None:
        self.dataset, self.terms, self.reversed_axes = dataset, terms, reversed_axes
        # steps[i] is how far term i moves along each axis of the array.
        self.steps = np.zeros((len(terms), terms[-1].axis + 1), np.int64)
        for i, term in enumerate(terms):
            inner = (t.length for t in terms[i + 1 :] if t.axis == term.axis)
            self.steps[i, term.axis] = math.prod(inner)
        self.samples = [i for i, term in enumerate(terms) if term.role == SAMPLE]
        self.within = [i for name in _ORDER[1:] for i, t in enumerate(terms) if t.role == name]
        self.lengths = np.array([term.length for term in terms])
        self.extent = 1 + (self.lengths[self.within] - 1) @ self.steps[self.within]

    def read(self, rows: np.ndarray) -> np.ndarray:
        distinct, inverse = np.unique(rows, return_inverse=True)
        index = np.tile([t.role if isinstance(t.role, int) else 0 for t in self.terms], (1, 1))
        index = index.repeat(len(distinct), 0)
        if self.samples:
            index[:, self.samples] = np.c_[np.unravel_index(distinct, self.lengths[self.samples])]
        return self._at(index @ self.steps)[inverse]

    def _at(self, corners: np.ndarray) -> np.ndarray:
        """The samples whose first entries are at ``corners``, ``(samples, axes)``."""
        low, high = corners.min(0), corners.max(0) + self.extent
        enough = 3 * len(corners) * math.prod(self.extent.tolist()) + _CHEAP_ENTRIES
        if math.prod((high - low).tolist()) > enough:
            return np.concatenate([self._at(half) for half in np.array_split(corners, 2)])
        box = tuple(map(slice, low.tolist(), high.tolist()))
        block = np.ascontiguousarray(self.dataset[box[::-1] if self.reversed_axes else box])
        strides = np.array([math.prod(block.shape[i + 1 :]) for i in range(block.ndim)])
        strides = strides[::-1] if self.reversed_axes else strides
        entries = np.zeros(1, np.int64)
        for i in self.within:
            entries = np.add.outer(entries, np.arange(self.lengths[i]) * (self.steps[i] @ strides))
        return block.take(((corners - low) @ strides)[:, None] + entries.ravel())


class Rows:
    """The samples in one array, or in one for each of two parts, under bound ``terms``."""

    def __init__(self, parts: Sequence[StoredArray], terms: Sequence[Term], form: Form) -> None:
        self.parts, self.terms, self.form = parts, terms, form
        self.opened = [part.open() for part in parts]

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        """complex64, ``(len(rows), subcarriers, rx, tx)``, in memory of its own."""
        return self.form.join(self.numbers(rows), length_of(self.terms, "tx"))

    def numbers(self, rows: np.ndarray) -> np.ndarray:
        """Those samples as they are stored, with the parts of an entry on a last axis."""
        shape = (len(rows), *sample_shape(self.terms))
        blocks = []
        for part, array in zip(self.parts, self.opened, strict=True):
            if isinstance(array, np.ndarray):
                block = _from_array(array, self.terms, rows)
            else:
                block = _Blocks(array, self.terms, part.reversed_axes).read(rows)
            blocks.append(part.values(block).reshape(*shape, length_of(self.terms, PARTS)))
        return blocks[0] if len(blocks) == 1 else np.concatenate(blocks, -1)
