"""The grammar of ``layout``, and what it makes of an array's shape.

::

    layout = axis {"," axis}              one for each axis of the array, in order
    axis   = term {"*" term}              an axis that was flattened, outermost first
    term   = (name | index | parts) [":" length]
    parts  = "complex" | part ["/" part]  such as imag/real, amplitude or db/degrees

Terms with one name merge, the first outermost. An index keeps that entry alone. Two parts take an
axis of length 2, unless they come under two keys. One part takes no axis.

``tx_pol``, ``tx_row`` and ``tx_column`` split ``tx`` in the array's own order, and are read in this
one. Beside the first two, a plain ``tx`` is what they leave. ``subcarrier_fft`` and ``delay``
stand for ``subcarrier``, and ``angle`` for ``tx``, in forms that are undone on reading.
"""

import math
import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from brcl._core.csi import Shape
from brcl._core.errors import BRCLError, warn
from brcl._core.panel import Panel
from brcl.data.domains import STANDS_FOR, stored_forms
from brcl.data.readers.parts import CARTESIAN, Form, part_names

Names = str | Sequence[str | int] | None

SAMPLE, PARTS = "sample", "complex"  # the second holds the two parts of an entry
AXES = (SAMPLE, "subcarrier", "rx", "tx")
PACKAGE_ORDER = ",".join(AXES)
TX_ROLES = ("tx_pol", "tx_row", "tx_column", "tx")  # from the slowest to the fastest
ROLES = (*AXES[:3], *TX_ROLES)
MAX_TERMS = 24

_TERM = re.compile(
    rf"(?:({'|'.join([*ROLES, *STANDS_FOR])})s?|(-?\d{{1,18}}))(?:\s*:\s*(\d{{1,18}}))?"
)


class Term(NamedTuple):
    """A name or an index, with its length (0 if still open) and the array axis that holds it."""

    role: str | int
    length: int
    axis: int


def split_names(names: Names) -> list[str]:
    """``"a, b"`` or ``["a", "b"]`` as a list."""
    parts = names.split(",") if isinstance(names, str) else names or []
    return [str(part).strip() for part in parts]


class Layout(NamedTuple):
    """A layout as it was typed.

    Attributes:
        terms: those of the axes.
        pair: the names of two parts, if it gives them.
        single: the name of a part that stands alone, if it gives one.
        stored_as: the names of the axes that are stored in another form, such as ``angle``.
    """

    terms: tuple[Term, ...]
    pair: tuple[str, ...] = ()
    single: tuple[str, ...] = ()
    stored_as: tuple[str, ...] = ()

    @property
    def num_axes(self) -> int:
        """How many axes it names."""
        return self.terms[-1].axis + 1 if self.terms else 0


@lru_cache(maxsize=64)
def parse(layout: str, two_keys: bool = False) -> Layout:
    """The error is a clause, for the caller to say what was read."""
    if (count := layout.count(",") + layout.count("*") + 1) > MAX_TERMS:
        raise BRCLError(f"it has {count:,} terms, past the limit of {MAX_TERMS}")
    terms: list[Term] = []
    declared: dict[int, tuple[str, ...]] = {}
    for product in layout.lower().split(","):
        axis = terms[-1].axis + 1 if terms else 0
        for text in map(str.strip, product.split("*")):
            name, _, length = (each.strip() for each in text.partition(":"))
            if names := part_names(name):
                if len(names) in declared:
                    raise BRCLError("it names the parts twice. Join two as in amplitude/phase")
                if length not in ("", str(len(names))):
                    raise BRCLError(f"the axis {name} must have length {len(names)}")
                declared[len(names)] = names
                if len(names) == 2 and not two_keys:
                    terms.append(Term(PARTS, 2, axis))
            elif (match := _TERM.fullmatch(text)) and int(match[3] or 1):
                terms.append(Term(match[1] or int(match[2]), int(match[3] or 0), axis))
            else:
                raise BRCLError(f"{text[:40]!r} is not a name, an index or name:length")
    if {"tx", "tx_column"} <= {term.role for term in terms}:
        raise BRCLError("it has tx beside tx_column. Call that axis tx_row, tx_column or tx_pol")
    stored_as = stored_forms([term.role for term in terms])
    terms = [t._replace(role=STANDS_FOR.get(str(t.role), t.role)) for t in terms]
    return Layout(tuple(terms), declared.get(2, ()), declared.get(1, ()), stored_as)


def with_axes(layout: Names, usual: str | None) -> str:
    """``layout`` as text. If it names no axis, the ``usual`` ones come before it."""
    names = [name for name in split_names(layout) if layout]
    bare = all(len(part_names(name.lower()) or ()) == 1 for name in names)
    return ",".join([usual, *names] if usual and bare else names)


def form_of(layout: Layout, is_complex: bool, two_keys: bool) -> Form:
    """What ``layout`` says of the numbers of an array. The error is a clause."""
    if layout.pair and is_complex:
        raise BRCLError("it names two parts, and the array is complex already")
    if not (is_complex or two_keys or layout.pair):
        if not layout.single:
            raise BRCLError("the array is real, and the layout does not say what its numbers are")
        if {"angle", "delay"} & set(layout.stored_as):
            raise BRCLError("angle and delay can be undone only with both parts of each entry")
        return Form(layout.single, stored_as=layout.stored_as)
    if layout.single not in ((), ("amplitude",)):
        raise BRCLError(f"{layout.single[0]} alone is for one real array")
    names = () if is_complex else layout.pair or CARTESIAN
    return Form(names, bool(layout.single), layout.stored_as)


def bind(terms: Sequence[Term], shape: Sequence[int]) -> tuple[Term, ...]:
    """``terms`` with every length filled in from ``shape``, and no negative index."""
    if not terms or terms[-1].axis + 1 != len(shape):
        count = Layout(tuple(terms)).num_axes
        raise BRCLError(f"it has {count} axes, and the array has {len(shape)}")
    bound = []
    for axis, size in enumerate(shape):
        on_axis = [term for term in terms if term.axis == axis]
        known = math.prod(term.length or 1 for term in on_axis)
        unknown = sum(not term.length for term in on_axis)
        if unknown > 1:
            raise BRCLError(f"all but one term of axis {axis} need a length, such as tx:32")
        if size % known or (not unknown and size != known):
            raise BRCLError(f"axis {axis} has {size} entries, which lengths of {known} do not fill")
        for role, length, _ in on_axis:
            length = length or size // known
            if isinstance(role, int) and not -length <= role < length:
                raise BRCLError(f"the index {role} is outside the {length} entries of axis {axis}")
            bound.append(Term(role % length if isinstance(role, int) else role, length, axis))
    if (polarisations := length_of(bound, "tx_pol")) > 2:
        raise BRCLError(f"tx_pol has {polarisations} entries, and a panel has 1 or 2 polarisations")
    return tuple(bound)


def length_of(terms: Sequence[Term], name: str) -> int:
    """The merged length of the terms called ``name``; 1 if there is none."""
    return math.prod(term.length for term in terms if term.role == name)


def sample_shape(terms: Sequence[Term]) -> Shape:
    """The shape of one sample."""
    num_tx = math.prod(length_of(terms, role) for role in TX_ROLES)
    return Shape(length_of(terms, "subcarrier"), length_of(terms, "rx"), num_tx)


def panel_of(terms: Sequence[Term], tx_rows: int) -> Panel:
    """The transmit array. ``tx_rows``, of the system, counts where the terms name no grid."""
    num_tx, polarisations = sample_shape(terms).num_tx, length_of(terms, "tx_pol")
    if not any(term.role in ("tx_row", "tx_column") for term in terms):
        return Panel.of(num_tx, tx_rows, polarisations)
    panel = Panel.of(num_tx, length_of(terms, "tx_row"), polarisations)
    if tx_rows not in (1, panel.rows):
        raise BRCLError(
            f"The layout declares {panel}, but the system has tx_rows={tx_rows}. Leave tx_rows "
            "out, or correct the layout."
        )
    return panel


def warn_of_merged_tx(where: object, terms: Sequence[Term], panel: Panel) -> None:
    """Warn if several axes, which hint at a panel, have become one line of antennas."""
    lengths = [str(term.length) for term in terms if term.role == "tx" and term.length > 1]
    if len(lengths) > 1 and panel.rows == 1:
        warn(
            f"The {' by '.join(lengths)} tx antennas of {where} are read as {panel}. If they are "
            "a planar or dual-polarised panel, call these axes tx_row, tx_column and tx_pol in "
            "the layout. If they do lie in one line, call each tx_column."
        )
