"""Dense CSI in one file or in many, each of which may hold many cells."""

import re
from collections.abc import Callable
from functools import lru_cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from brcl._core.csi import Shape
from brcl._core.errors import BRCLError, reading, warn
from brcl._core.panel import Panel
from brcl._core.progress import progress
from brcl.data.channel.selection import by_piece
from brcl.data.readers import layout as layouts
from brcl.data.readers.array_files import (
    candidates,
    check_keys,
    delays_of,
    list_arrays,
    warn_of_paths,
)
from brcl.data.readers.arrays import ArrayData, name_axes, warn_of_form
from brcl.data.readers.hints import OFFERS
from brcl.data.readers.layout import SAMPLE, Layout, Names, Term, split_names
from brcl.data.readers.parts import Form
from brcl.data.readers.rows import Rows
from brcl.data.readers.stored import StoredArray
from brcl.data.system import check_limits


def _gather(
    starts: np.ndarray,
    shape: Shape,
    read: Callable[[int, np.ndarray], np.ndarray],
    rows: np.ndarray,
) -> np.ndarray:
    groups = list(by_piece(starts, rows))
    if len(groups) == 1:
        return read(groups[0][0], groups[0][2])
    csi = np.empty((len(rows), *shape), np.complex64)
    for piece, where, piece_rows in groups:
        csi[where] = read(piece, piece_rows)
    return csi


def _sizes(terms: tuple[Term, ...]) -> tuple[Shape, Panel]:
    """What all samples of a source must share."""
    return layouts.sample_shape(terms), layouts.panel_of(terms, 1)


class _Entry(NamedTuple):
    """One array of a file: the only one, or that of a cell. An empty cell has no terms."""

    parts: tuple[StoredArray, ...]
    terms: tuple[Term, ...] = ()
    form: Form = Form()


class _File:
    """The samples of one file. Its arrays are opened when they are first read."""

    def __init__(
        self, path: Path, key: Names, layout: str, many: bool, warns: bool = False
    ) -> None:
        # The one array of an .npy file has no name, whatever key the other sources need.
        keys = [] if path.suffix.lower() == ".npy" else [k.lstrip("/") for k in split_names(key)]
        contents = list_arrays(path, keys + (delays_of(keys[0]) if keys and warns else []))
        if contents.csi:
            keys, layout = keys or [contents.csi[0]], layouts.with_axes(layout, contents.csi[1])
        try:
            parsed = layouts.parse(layout, len(keys) == 2)
        except BRCLError:  # name_axes says why, once it can show the array
            parsed = Layout(())
        chosen = bool(keys)
        keys = keys or candidates(contents, parsed)
        check_keys(path, contents, keys, chosen)
        cells = list(zip(*(contents.arrays[k] for k in keys), strict=True))
        entries: list[_Entry] = []
        self.shape: Shape | None = None
        for i, parts in enumerate(cells):
            entry = _Entry(parts)
            if len(cells) == 1 or 0 not in parts[0].shape:
                where = f"cell {i + 1} of {keys[0]} in {path}" if len(cells) > 1 else path
                several = many or len(cells) > 1
                terms, form = name_axes(where, parts, layout, contents.matlab, several, keys)
                entry = _Entry(parts, terms, form)
                if self.shape is None:
                    self.shape, self.stored_shape = layouts.sample_shape(terms), parts[0].shape
                    self.terms = terms
                    check_limits(
                        self.shape, f"Check the layout of {where}, whose shape is {parts[0].shape}."
                    )
                elif _sizes(terms) != _sizes(self.terms):
                    raise BRCLError(
                        f"The samples of {where} have {layouts.sample_shape(terms)}, and those "
                        f"before it {self.shape}. Save arrays of one shape under that key, or put "
                        "the index 0 in the layout for the axis whose length varies."
                    )
            entries.append(entry)
        if self.shape is None:
            raise BRCLError(f"Every cell of {keys[0]} in {path} is empty. Save it again with data.")
        # Where a cell is a sample, an empty one stays as zeros, so that labels stay aligned.
        empty = int(SAMPLE not in layout.lower())
        counts = [layouts.length_of(e.terms, SAMPLE) if e.terms else empty for e in entries]
        self.path, self.starts = path, np.cumsum([0, *counts])
        self.entries, self.linked = entries, contents.linked
        self._open = lru_cache(1)(lambda number: Rows(*entries[number]))  # the last stays open
        if warns:
            warn_of_paths(path, contents, keys[0], self.shape.num_subcarriers)
            with reading(path):
                first = next(i for i, entry in enumerate(self.entries) if entry.terms)
                warn_of_form(path, self._open(first), keys)
            if contents.matlab and parsed.num_axes > len(self.stored_shape):
                warn(
                    f"{path} has the shape {self.stored_shape}, with fewer axes than the layout "
                    f"{layout} names. MATLAB drops trailing axes of length 1, so it is read as "
                    f"{self.shape}. If the array was squeezed, an inner axis may be the missing "
                    "one: leave that name out of the layout."
                )

    def _read_entry(self, number: int, rows: np.ndarray) -> np.ndarray:
        assert self.shape
        if not self.entries[number].terms:
            return np.zeros((len(rows), *self.shape), np.complex64)
        return self._open(number)[rows]

    def read(self, rows: np.ndarray) -> np.ndarray:
        assert self.shape
        with reading(self.path):
            return _gather(self.starts, self.shape, self._read_entry, rows)


class _OpenFile:
    """Reads any of some files, and keeps the last one open."""

    def __init__(
        self, root: Path, names: list[str], how: tuple[Names, str, bool], first: _File
    ) -> None:
        self.root, self.names, self.how, self.last = root, names, how, (0, first)

    def read(self, number: int, rows: np.ndarray) -> np.ndarray:
        last = self.last
        if last[0] != number:
            self.last = last = number, _File(self.root / self.names[number], *self.how)
        return last[1].read(rows)


class FileData(ArrayData):
    """The samples of the files ``names`` in ``root``, in that order. One is open at a time.

    Attributes:
        linked: the other files that they refer to.
    """

    def __init__(
        self, name: str, root: Path, names: list[str], key: Names, layout: Names, tx_rows: int = 1
    ) -> None:
        self.root, self.names = root, names
        self.linked: set[Path] = set()
        how = key, ",".join(split_names(layout)), len(names) > 1
        self.starts = np.zeros(len(names) + 1, np.int64)
        try:
            first = _File(root / names[0], *how, warns=True)
            assert first.shape
            for i in progress(range(len(names)), f"listing {name}", delay=1):
                file = _File(root / names[i], *how) if i else first
                if _sizes(file.terms) != _sizes(first.terms):
                    raise BRCLError(
                        f"{file.path} has the shape {file.stored_shape}, and {first.path.name} has "
                        f"{first.stored_shape}, so their samples differ."
                    )
                self.starts[i + 1] = self.starts[i] + file.starts[-1]
                self.linked |= file.linked
        except BRCLError as error:
            if len(names) == 1 or not how[1]:
                raise
            usual = re.sub(r"\d.*(?=\.)", "*", names[len(names) // 2])
            problem, *offers = str(error).partition(OFFERS)
            remedy = f"To leave a file out, name a glob such as {root / usual}."
            raise BRCLError(f"{problem} {remedy}{''.join(offers)}") from error
        read = partial(_gather, self.starts, first.shape, _OpenFile(root, names, how, first).read)
        panel = layouts.panel_of(first.terms, tx_rows)
        layouts.warn_of_merged_tx(name, first.terms, panel)
        super().__init__(name, int(self.starts[-1]), first.shape, read, panel)
        self.fetch(np.zeros(1, np.int64))  # a file that was cut short is refused now

    def sample_files(self) -> list[str]:
        """The name of the file that each sample lies in."""
        return np.array(self.names, object).repeat(np.diff(self.starts)).tolist()
