"""The grammar of ``layout``, and what it makes of an array's shape.

::

    layout = axis {"," axis}              one for each axis of the array, in order
    axis   = term {"*" term}              an axis that was flattened, outermost first
    term   = (name | index) [":" length]

Terms with one name merge, the first outermost. An index keeps that entry alone.
"""

import math
import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from brcl._core.csi import Shape
from brcl._core.errors import BRCLError

Names = str | Sequence[str | int] | None

SAMPLE, PARTS = "sample", "complex"  # the second holds the real and the imaginary part
AXES = (SAMPLE, "subcarrier", "rx", "tx")
PACKAGE_ORDER = ",".join(AXES)
MAX_TERMS = 24

_TERM = re.compile(rf"(?:({'|'.join((*AXES, PARTS))})s?|(-?\d{{1,18}}))(?:\s*:\s*(\d{{1,18}}))?")
_SIONNA = "sample,sample,rx,sample,tx,0,subcarrier"


class Term(NamedTuple):
    """A name or an index, with its length (0 if still open) and the array axis that holds it."""

    role: str | int
    length: int
    axis: int


def split_names(names: Names) -> list[str]:
    """``"a, b"`` or ``["a", "b"]`` as a list."""
    parts = names.split(",") if isinstance(names, str) else names or []
    return [str(part).strip() for part in parts]


@lru_cache(maxsize=64)
def parse(layout: str) -> tuple[Term, ...]:
    """The terms of ``layout``. The error is a clause, for the caller to say what was read."""
    if (count := layout.count(",") + layout.count("*") + 1) > MAX_TERMS:
        raise BRCLError(f"it has {count:,} terms, past the limit of {MAX_TERMS}")
    terms = []
    for axis, product in enumerate(layout.lower().split(",")):
        for text in product.split("*"):
            match = _TERM.fullmatch(text.strip())
            if not match or (match[3] and not int(match[3])):
                raise BRCLError(f"{text.strip()[:40]!r} is not a name, an index or name:length")
            terms.append(Term(match[1] or int(match[2]), int(match[3] or 0), axis))
    return tuple(terms)


def bind(terms: Sequence[Term], shape: Sequence[int]) -> tuple[Term, ...]:
    """``terms`` with every length filled in from ``shape``, and no negative index."""
    if terms[-1].axis + 1 != len(shape):
        raise BRCLError(f"it has {terms[-1].axis + 1} axes, and the array has {len(shape)}")
    bound = []
    for axis, size in enumerate(shape):
        own = [term for term in terms if term.axis == axis]
        known = math.prod(term.length or 1 for term in own)
        unknown = sum(not term.length for term in own)
        if unknown > 1:
            raise BRCLError(f"all but one term of axis {axis} need a length, such as tx:32")
        if size % known or (not unknown and size != known):
            raise BRCLError(f"axis {axis} has {size} entries, which lengths of {known} do not fill")
        for role, length, _ in own:
            length = length or size // known
            if isinstance(role, int) and not -length <= role < length:
                raise BRCLError(f"the index {role} is outside the {length} entries of axis {axis}")
            bound.append(Term(role % length if isinstance(role, int) else role, length, axis))
    return tuple(bound)


def length_of(terms: Sequence[Term], name: str) -> int:
    """The merged length of the terms called ``name``; 1 if there is none."""
    return math.prod(term.length for term in terms if term.role == name)


def sample_shape(terms: Sequence[Term]) -> Shape:
    """The shape of one sample."""
    return Shape(*(length_of(terms, name) for name in AXES[1:]))


def example(shape: Sequence[int], has_phase: bool, one_sample: bool = False) -> str:
    """A layout that fits ``shape``, for messages. Only the user can know whether it is right."""
    sizes = list(shape)
    parts = None
    if not has_phase and 2 in sizes:
        parts = len(sizes) - 1 if sizes[-1] == 2 else sizes.index(2)
        del sizes[parts]
    count = len(sizes) + one_sample
    usual = ["sample", "sample", "sample,tx", "sample,tx,subcarrier", "sample,rx,tx,subcarrier"]
    text = usual[count] if count < 5 else "sample," * (count - 4) + usual[4]
    names = (_SIONNA if count == 7 else text).split(",")[count - len(sizes) :]
    if parts is not None:
        names.insert(parts, PARTS)
    elif not has_phase and names and sizes[-1] % 2 == 0:
        names[-1] = f"{PARTS}:2*{names[-1]}"
    return ",".join(names)


def hint(shape: Sequence[int], has_phase: bool, one_sample: bool = False) -> str:
    """How to write a layout for an array of ``shape``."""
    return (
        f"Set layout to the names of its {len(shape)} axes in order, from {', '.join(AXES)} and "
        f"{PARTS} (real and imaginary part). A name may repeat, a number picks one index, and "
        f"tx:32*subcarrier splits an axis. For example, "
        f'layout="{example(shape, has_phase, one_sample)}".'
    )
