"""Which part of a scenario is read, and whether a converter's known faults are repaired."""

from collections.abc import Sequence
from typing import NamedTuple

from brcl._core.errors import BRCLError, list_indices


class Choice(NamedTuple):
    """The scenario's keys of :class:`brcl.data.Source`. None is all, or no repair."""

    stations: tuple[int, ...] | None = None
    grids: tuple[int, ...] | None = None
    repair: bool | None = None


def chosen(name: str, kind: str, wanted: Sequence[int] | None, known: Sequence[int]) -> list[int]:
    """Those of ``known`` that are ``wanted``, in the scenario's order."""
    if missing := [number for number in wanted or () if number not in known]:
        raise BRCLError(
            f"{name} lacks {kind}={missing}. Its {kind} are numbered {list_indices(known, 30)}."
        )
    return [number for number in known if wanted is None or number in wanted]
