"""Subcarriers and antennas that carry no channel."""

from typing import NamedTuple

import numpy as np

from brcl.data.base import CSIData
from brcl.data.findings.subset import FEWEST, NOW_AND_THEN, Finding
from brcl.data.select import AXES, PANEL_AXES, as_ranges, joined, numbers_of, source_panel

_NEARLY_ALL = 0.9
_WEAK_DB = 25
_OUTWEIGHING_DB = (13, 20, 20)  # antennas differ more than the tones of one band do
_MEANINGS = {
    "missing": "NaN or infinite in most samples, and a sample with one such entry is unusable",
    "dead": "zero throughout, as padding, null tones and unused radio chains are",
    "constant": "constant from sample to sample, so no channel is measured there",
    "outweighing": "far stronger than the rest, as when a chip fills unused ones with numbers",
    "weak": f"over {_WEAK_DB} dB weaker than the rest, so probably only noise",
}


class _Fault(NamedTuple):
    kind: str
    axis: int
    places: np.ndarray


def _others(axis: int) -> tuple[int, ...]:
    return tuple(other for other in range(3) if other != axis)


def _within(good: list[np.ndarray], but: int | None = None) -> np.ndarray:
    """The entries whose subcarrier, rx and tx are all good, whatever the axis ``but`` is."""
    k, r, t = (np.ones_like(mask) if axis == but else mask for axis, mask in enumerate(good))
    return k[:, None, None] & r[:, None] & t


def _idle(csi: np.ndarray) -> dict[str, np.ndarray]:
    """For each way in which an entry can stand still: which do, ``(subcarriers, rx, tx)``."""
    missing, dead = (~np.isfinite(csi)).mean(0) > 0.5, (csi == 0).all(0)
    constant = np.zeros_like(dead)
    for row in (0, len(csi) // 2, -1) if len(csi) >= FEWEST else ():
        constant |= (csi == csi[row]).mean(0) >= _NEARLY_ALL
    return {"missing": missing, "dead": dead, "constant": constant & ~dead}


def _shares(power: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """The mean share of a sample's power that each of the ``counted`` entries holds."""
    total = np.einsum("nkrt,krt->n", power, counted.astype(float))
    weight = np.divide(1 / len(power), total, out=np.zeros_like(total), where=total > 0)
    return np.einsum("nkrt,n->krt", power, weight) * counted


def _faults(csi: np.ndarray, power: np.ndarray) -> tuple[list[_Fault], list[np.ndarray]]:
    """The faults, and a mask for each axis of what is free of them."""
    idle = _idle(csi)
    still = np.logical_or.reduce(list(idle.values()))
    good = [~still.all(_others(axis)) | still.all() for axis in range(3)]
    faults = []
    for axis in range(3):
        left = ~good[axis]
        for kind, mask in idle.items():
            found = left & (mask & _within(good, axis)).any(_others(axis))
            faults.append(_Fault(kind, axis, np.flatnonzero(found)))
            left &= ~found
    for axis in range(3) if len(csi) >= FEWEST else ():
        profile = _shares(power, _within(good)).sum(_others(axis))
        strong = profile > np.median(profile[good[axis]]) * 10 ** (_OUTWEIGHING_DB[axis] / 10)
        if profile[strong].sum() > 0.5 and 4 * strong.sum() <= good[axis].sum():
            faults.append(_Fault("outweighing", axis, np.flatnonzero(strong)))
            good[axis] &= ~strong
            profile = _shares(power, _within(good)).sum(_others(axis))
        usual = np.quantile(profile[good[axis]], 0.75, method="higher")
        weak = good[axis] & (profile < usual * 10 ** (-_WEAK_DB / 10))
        faults.append(_Fault("weak", axis, np.flatnonzero(weak)))
        good[axis] &= ~weak
    return [fault for fault in faults if len(fault.places)], good


def _named(axis: int, numbers: np.ndarray) -> str:
    """Such as ``Subcarriers 0, 28 to 35 are``."""
    runs = [item.partition(":") for item in as_ranges(numbers.tolist()).split(",")]
    words = [f"{start} to {int(stop) - 1}" if stop else start for start, _, stop in runs]
    shown = ", ".join(words[:12]) + (f" and others ({len(numbers)} in all)" if words[12:] else "")
    noun = f"The {AXES[axis]} antenna" if axis else "Subcarrier"
    return f"{noun}s {shown} are" if len(numbers) > 1 else f"{noun} {shown} is"


def _whole_lines(data: CSIData, bad: np.ndarray) -> str:
    """A clause for the polarisation, rows or columns that hold the ``bad`` tx and fewest others."""
    panel = source_panel(data)
    places = np.unravel_index(numbers_of(data)[2], panel.shape)
    lost = [np.isin(lines, lines[bad]).sum() for lines in places]
    axis = int(np.argmin(lost))
    if lost[axis] == len(bad):  # nothing would be left
        return f"tx!={as_ranges(np.array(numbers_of(data)[2])[bad].tolist())}"
    return f"{PANEL_AXES[axis]}!={as_ranges(np.unique(places[axis][bad]).tolist())}"


def _in_fft_order(good: np.ndarray) -> bool:
    """Whether the guard band lies in the middle of the subcarriers, and not at their ends."""
    middle = len(good) // 2
    return len(good) >= 16 and good[-1] and not good[middle - 2 : middle + 2].any()


def _leaving_out(data: CSIData, bad: list[np.ndarray]) -> str:
    clauses = [
        f"{name}!={as_ranges(np.array(numbers)[mask].tolist())}"
        for name, numbers, mask in zip(AXES, numbers_of(data), bad, strict=True)
        if mask.any()
    ]
    if bad[2].any() and not data.panel.is_line:  # what stays must be a panel
        clauses[-1] = _whole_lines(data, bad[2])
    return f'select="{joined(data.select, *clauses)}" (data.select in brcl pretrain)'


def entry_findings(data: CSIData, csi: np.ndarray) -> tuple[list[Finding], np.ndarray]:
    """The findings in some distinct samples of ``data``, and those samples less the faults."""
    if not len(csi):
        return [], csi
    power = np.nan_to_num(np.square(np.abs(csi), dtype=np.float64), posinf=0, copy=False)
    faults, good = _faults(csi, power)
    numbers, shares = numbers_of(data), _shares(power, np.ones(data.shape, bool))
    findings, bad = [], [~mask for mask in good]
    for kind, axis, places in faults:
        text = f"{_named(axis, np.take(numbers[axis], places))} {_MEANINGS[kind]}."
        if (share := shares.take(places, axis).sum()) >= 0.01:
            text += f" That is {share:.0%} of the power."
        text += f" Leave out what carries no channel with {_leaving_out(data, bad)}."
        if kind == "outweighing" and axis != 1:
            name = "angle" if axis else "delay"
            text += f" But if this axis holds {name}s, call it {name} in the layout instead."
        if not axis and len(good[0]) // 2 in places and _in_fft_order(good[0]):
            text += (
                " A guard band in the middle means that the tones are in the order of an FFT. To "
                "put them in rising order, first write subcarrier_fft for subcarrier in the "
                "layout, and inspect again for their new numbers."
            )
        findings.append(Finding(kind, text, spoils=True))
    sound = csi[:, _within(good)].reshape(len(csi), *map(np.count_nonzero, good))
    sound = sound[np.isfinite(sound).all((1, 2, 3)) & sound.any((1, 2, 3))]
    for axis in (1, 2) if len(sound) >= FEWEST else ():
        silent = (~sound.any(tuple(other + 1 for other in _others(axis)))).mean(0)
        if len(places := np.flatnonzero(good[axis])[silent >= NOW_AND_THEN]):
            bad[axis][places] = True
            text = (
                f"{_named(axis, np.take(numbers[axis], places))} zero in up to {silent.max():.0%} "
                "of the samples, as when packets have different numbers of streams. Keep what all "
                f"samples have with {_leaving_out(data, bad)}."
            )
            findings.append(Finding("intermittent", text, spoils=True))
            if (always := silent < NOW_AND_THEN).any():
                sound = sound.compress(always, axis + 1)
                sound = sound[sound.any((1, 2, 3))]
    return findings, sound
