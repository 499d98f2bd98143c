"""How stored numbers become complex CSI, and whether they look like what they are said to be."""

import re
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from brcl.data.domains import restored

CARTESIAN = ("real", "imag")
_MAGNITUDES = {"amplitude": lambda x: x, "db": lambda x: 10 ** (x / 20)}
_RADIANS = {"phase": 1.0, "degrees": np.pi / 180}
_SYNONYMS = {"complex": "real/imag", "magnitude": "amplitude", "radians": "phase"}
_PAIRS = [CARTESIAN, *product(_MAGNITUDES, _RADIANS)]
_FORMS = {*_PAIRS, *(pair[::-1] for pair in _PAIRS), *zip([*_MAGNITUDES, *_RADIANS])}

_ENOUGH = 64  # fewer numbers may share a sign by chance
_TURN = 2 * np.pi + 0.01


def part_names(text: str) -> tuple[str, ...] | None:
    """``"imag/real"`` as ``("imag", "real")``, or None if ``text`` declares no parts."""
    words = "/".join(_SYNONYMS.get(word.strip(), word.strip()) for word in text.split("/"))
    return names if (names := tuple(words.split("/"))) in _FORMS else None


class Form(NamedTuple):
    """What the numbers of an entry stand for.

    Attributes:
        names: one for each stored part, in order. There is none if the entries are complex.
        magnitude: whether the phase is then dropped.
        stored_as: the forms of its axes that are undone first, such as ``angle``.
    """

    names: tuple[str, ...] = ()
    magnitude: bool = False
    stored_as: tuple[str, ...] = ()

    def join(self, parts: np.ndarray, num_angles: int) -> np.ndarray:
        """complex64 from ``parts``, whose last axis holds the parts of an entry."""
        if not self.names:
            csi = parts[..., 0]
        elif "real" in self.names:
            ordered = parts if self.names == CARTESIAN else parts[..., ::-1]
            csi = np.ascontiguousarray(ordered, np.float32).view(np.complex64)[..., 0]
        else:
            csi = np.ones((), np.float32)
            with np.errstate(all="ignore"):  # what overflows is reported as infinite
                for name, part in zip(self.names, np.moveaxis(parts, -1, 0), strict=True):
                    x = part.astype(np.result_type(part, np.float32), copy=False)
                    angular = name in _RADIANS
                    csi = csi * (
                        np.exp(1j * _RADIANS[name] * x) if angular else _MAGNITUDES[name](x)
                    )
                csi = csi.astype(np.complex64)
        csi = restored(csi, self.stored_as, num_angles)
        return np.ascontiguousarray(np.abs(csi) if self.magnitude else csi, np.complex64)


def _span(part: np.ndarray) -> tuple[float, float]:
    finite = part[np.isfinite(part)]
    return (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)


def _one_sign(part: np.ndarray) -> bool:
    low, high = _span(part)
    return low < high and low * high >= 0


def _angle_name(part: np.ndarray) -> str | None:
    """The unit of ``part``, if it spans half a turn to a turn."""
    low, high = _span(part)
    for name, unit in _RADIANS.items():
        if max(-low, high) * unit <= _TURN and 0.9 * np.pi <= (high - low) * unit <= _TURN:
            return name
    return None


def _named(key: str, pattern: str) -> bool:
    words = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", key.rpartition("/")[2])
    return any(re.fullmatch(pattern, word.lower()) for word in words)


def magnitude_name(part: np.ndarray) -> str:
    """``db`` or ``amplitude``, whichever ``part`` can be."""
    return "db" if _span(part)[0] < 0 else "amplitude"


def likely_pair(first: np.ndarray, second: np.ndarray, keys: Sequence[str] = ()) -> str:
    """The term that two parts look like, by their keys and then by their values."""
    parts = first, second
    if len(keys) == 2 and _named(keys[0], "im|imag|imaginary|q"):
        return "imag/real"
    if any(_named(key, "re|real|im|imag|imaginary|i|q") for key in keys):
        return "complex"
    angles = [i for i, key in enumerate(keys) if _named(key, "ph|pha|phases?|angles?|arg|deg|rad")]
    if not angles and first.size >= _ENOUGH:
        angles = [i for i in (1, 0) if _one_sign(parts[1 - i]) and _angle_name(parts[i])]
    if not angles:
        return "complex"
    names = [magnitude_name(parts[1 - angles[0]]), _angle_name(parts[angles[0]]) or "phase"]
    return "/".join(names if angles[0] else names[::-1])


def doubt(form: Form, parts: np.ndarray, keys: Sequence[str] = ()) -> str | None:
    """Why some ``parts`` do not look like ``form``, and what to type; None if they do."""
    by_name = dict(zip(form.names, np.moveaxis(parts, -1, 0), strict=False))
    if "real" in by_name:
        likely = likely_pair(parts[..., 0], parts[..., 1], keys)
        if likely == "imag/real":
            fault = f"{keys[0]} is read as the real part. If it is the imaginary one"
            return f"{fault}, add imag/real to the layout" if form.names == CARTESIAN else None
        if likely != "complex":
            return (
                "the two parts are read as real and imaginary, but look like a magnitude and a "
                f"phase. If they are, put {likely} in the layout"
            )
        declared = any(_named(key, "re|real|im|imag|imaginary|i|q") for key in keys)
        if not declared and parts.size >= 2 * _ENOUGH and any(map(_one_sign, by_name.values())):
            return (
                "a real or imaginary part never changes its sign. If the numbers are magnitudes, "
                "put amplitude or db in the layout in place of complex. If they have an offset, "
                "subtract it"
            )
    if "amplitude" in by_name and magnitude_name(by_name["amplitude"]) == "db":
        return "some amplitudes are negative. If they are in dB, put db in the layout instead"
    if "db" in by_name and _span(by_name["db"])[1] > 200:
        return (
            "some values are over 200 dB. If they are linear, put amplitude in the layout instead"
        )
    for name, other in zip(_RADIANS, reversed(_RADIANS), strict=True):
        if name in by_name and _angle_name(by_name[name]) == other:
            low, high = _span(by_name[name])
            return (
                f"the phases run from {low:.3g} to {high:.3g}, which is odd for "
                f"{name.replace('phase', 'radians')}. Unless that is right, put {other} in the "
                f"layout in place of {name}"
            )
    return None
