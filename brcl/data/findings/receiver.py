"""What a receiver does to its packets: it repeats them, levels them and turns their phase."""

import hashlib

import numpy as np

from brcl._core.errors import list_indices
from brcl.data.findings.subset import FEWEST, Finding

_FLAT_DB, _FADING_DB = 2, 6
_MANY_TWINS = 0.25  # of the samples. Dense simulated sets reach about half of this by chance


def digests(csi: np.ndarray) -> np.ndarray:
    """A 64-bit hash of each sample."""
    rows = (hashlib.sha1(sample.tobytes(), usedforsecurity=False).digest()[:8] for sample in csi)
    return np.frombuffer(b"".join(rows), np.uint64)


def repeats(
    hashes: np.ndarray, rows: np.ndarray | None = None, drawn: bool = False
) -> list[Finding]:
    """Samples that equal an earlier one, by their ``hashes``.

    ``rows`` numbers them, if known. ``drawn`` says that they are only a subset of their source.
    """
    later = np.ones(len(hashes), bool)
    later[np.unique(hashes, return_index=True)[1]] = False
    if not later.any():
        return []
    which = "" if rows is None else f" (samples {list_indices(rows[later].tolist())})"
    count = f"{later.sum():,} of {len(later):,} samples{which}"
    if drawn:
        count = f"In a subset of {len(later):,} samples (inspect counts all), {later.mean():.1%}"
    text = (
        f"{count} repeat an earlier one exactly, so a "
        "random split would test on what it has trained on. fit keeps copies together unless "
        "groups=none. For brcl pretrain, name a separate recording in data.test."
    )
    return [Finding("repeats", text, spoils=bool(later.mean() > 0.5))]


def _spread_db(power: np.ndarray) -> np.ndarray:
    """From the 10th to the 90th percentile over samples."""
    return np.ptp(np.percentile(10 * np.log10(power.clip(1e-300)), [10, 90], axis=0), axis=0)


def _smoothness(csi: np.ndarray, axis: int) -> float:
    """How well an entry foretells its neighbour: nearly 0 for independent ones."""
    x = np.moveaxis(csi, axis, -1).astype(np.complex128)
    products = (x[..., 1:] * x[..., :-1].conj()).sum((1, 2, 3))
    return float(np.mean(np.abs(products) / (np.abs(x) ** 2).sum((1, 2, 3))))


def flat_level(csi: np.ndarray) -> list[Finding]:
    """A total power that stands still while single entries fade."""
    if len(csi) < 2 * FEWEST:
        return []
    power = np.square(np.abs(csi), dtype=np.float64).reshape(len(csi), -1)
    if (level := float(_spread_db(power.sum(1)))) > _FLAT_DB:
        return []
    fading = float(np.median(_spread_db(power)))
    # Many independent entries average out by themselves, to a spread of 11 dB / sqrt(entries).
    averaged = (
        level > 5 / np.sqrt(power.shape[1]) and max(_smoothness(csi, a) for a in (1, 3)) < 0.5
    )
    if fading < _FADING_DB or averaged:
        return []
    text = (
        f"The level is flat: 80% of the samples lie within {level:.1f} dB, though single entries "
        f"fade by {fading:.0f} dB. Automatic gain control or a normalisation has probably set it, "
        "so it says little about the channel. Pass gain=false to fit."
    )
    return [Finding("level", text)]


def _twins(csi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Samples whose magnitudes differ from another's by noise alone, and that other one.

    Fading changes within a fraction of a wavelength, so these saw one channel. Their order in
    the source plays no part. ``csi`` is ``(samples, subcarriers, antennas)``.
    """
    size = np.sqrt(np.square(np.abs(csi), dtype=np.float64).mean((1, 2)))
    shapes = (np.abs(csi) / size[:, None, None]).astype(np.float32)
    flat = shapes.reshape(len(csi), -1)
    likeness = flat @ flat.T
    np.fill_diagonal(likeness, -np.inf)
    nearest = likeness.argmax(1)
    # A smooth trend over the band is shared by chance. Only what rides on it identifies a channel.
    trends = np.linalg.qr(np.vander(np.linspace(-1, 1, csi.shape[1], dtype=np.float32), 3))[0]
    detail = np.square(shapes - trends @ (trends.T @ shapes)).mean((1, 2))
    difference = shapes - shapes[nearest]
    distance = np.square(difference).mean((1, 2))
    whiteness = (np.square(np.diff(difference, 2, 1)).mean((1, 2)) / 6 + 1e-12) / (distance + 1e-12)
    same_level = np.abs(20 * np.log10(size / size[nearest])) < 3
    near = (distance < detail / 2) & same_level & (whiteness > (0.15 if csi.shape[2] > 1 else 0.5))
    certain = (distance < detail / 10) & (whiteness > 0.7)
    found = np.flatnonzero((near | certain) & (detail > 1e-4))
    return found, nearest[found]


def _between_antennas(turns: np.ndarray) -> np.ndarray:
    """For each pair: whether a fifth of the antennas have turned against the strongest."""
    strongest = np.abs(turns).sum(1).argmax(1)
    relative = turns * np.take_along_axis(turns, strongest[:, None, None], 2).conj()
    mean = relative.sum(1)
    clear = np.abs(mean) > 0.8 * np.abs(relative).sum(1)
    return 5 * (clear & (np.abs(np.angle(mean)) > np.pi / 4)).sum(1) >= clear.sum(1).clip(1)


def phase_jumps(csi: np.ndarray, layout: str | None) -> list[Finding]:
    """Phases that differ between samples of one channel. ``layout`` is that of the source."""
    if min(csi.shape[:2]) < FEWEST or not csi.imag.any():
        return []
    csi = csi.reshape(*csi.shape[:2], -1)
    one, other = _twins(csi)
    if len(one) < max(FEWEST, _MANY_TWINS * len(csi)):
        return []
    turns = csi[one].astype(np.complex128) * csi[other].conj()
    slope = np.angle((turns[:, 1:] * turns[:, :-1].conj()).sum((1, 2)))
    delay = np.median(np.abs(slope)) * csi.shape[1] / (2 * np.pi)
    apart = _between_antennas(turns).mean()
    jumps = {
        "as a whole": np.cos(np.angle(turns.sum((1, 2)))).mean() < 0.5,
        f"in its slope over the subcarriers (by {delay:.2f} delay bins)": delay > 0.1,
        f"between antennas (in {apart:.0%} of the pairs)": (spoils := bool(apart > 0.15)),
    }
    if not (seen := [words for words, found in jumps.items() if found]):
        return []
    meaning = (
        "The radio chains are not locked to each other, so beams are not what they seem"
        if spoils
        else "That comes from unsynchronised clocks. It leaves the beams as they are, but hides "
        "the delay and the phase of the channel"
    )
    typed = f'layout="{layout},amplitude"' if layout else "amplitude added to its layout"
    text = (
        "The phase jumps from packet to packet: between samples of equal magnitudes it differs "
        f"{', and '.join(seen)}. {meaning}. To use the magnitudes alone, read it with {typed}."
    )
    return [Finding("phase", text, spoils)]
