"""What a source holds: before it can be opened, and after."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from brcl._core.csi import split_power, unit_norm
from brcl._core.errors import BRCLError, list_indices
from brcl._core.panel import Panel
from brcl._core.progress import progress
from brcl.data.base import CSIData
from brcl.data.findings import Finding, find_faults
from brcl.data.findings.receiver import digests, repeats
from brcl.data.findings.snapshots import near_twins
from brcl.data.findings.subset import is_simulated
from brcl.data.readers.array_files import list_arrays

_SHOWN_FILES, _SHOWN_KEYS, _EXAMPLES = 3, 40, 3


def describe_files(root: Path, names: list[str]) -> str:
    """The keys, shapes and types in the first files and the last."""
    lines = [f"{len(names):,} array files in {root}"] if len(names) > 1 else []
    for name in dict.fromkeys([*names[: _SHOWN_FILES - 1], names[-1]]):
        try:
            found = list_arrays(root / name).lines() or ["no array"]
        except BRCLError as error:
            if len(names) == 1:
                raise
            found = [str(error)]
        more = [f"and {len(found) - _SHOWN_KEYS:,} more"] if found[_SHOWN_KEYS:] else []
        lines += [f"{name} holds", *(f"  {line}" for line in found[:_SHOWN_KEYS] + more)]
    return "\n".join(lines)


def angle_delay_power(csi: Tensor, panel: Panel) -> Tensor:
    """Each sample's share of power by delay bin and horizontal beam, ``(N, subcarriers, columns)``.

    Delay 0 comes first, and the beams run from ``sin(angle) = -1`` up.
    """
    rows = unit_norm(csi, 1)[0].unflatten(3, (-1, panel.columns)).flatten(2, 3)
    cells = torch.fft.ifft(torch.fft.fft(rows, norm="ortho"), dim=1, norm="ortho")
    return torch.fft.fftshift(cells.abs().square().sum(2), dim=2)


@dataclass(frozen=True)
class Survey:
    """One pass over a source.

    Attributes:
        data: the source.
        gain_db: each sample's mean power for an entry; NaN if it is bad, -inf if it is zero.
        mean_power: the mean :func:`angle_delay_power` of the usable samples.
        examples: that of a few single samples, by row.
        entry_power: the mean power of each entry, ``(subcarriers, rx, tx)``, with every sample
            scaled to a mean of 1. NaN counts as zero.
        findings: the faults that were found.
    """

    data: CSIData
    gain_db: np.ndarray
    mean_power: np.ndarray
    examples: dict[int, np.ndarray]
    entry_power: np.ndarray
    findings: list[Finding]

    def __str__(self) -> str:
        lines = [f"{self.data.name}: {len(self.data):,} samples of {self.data.shape}"]
        if self.data.system or self.data.drops is not None:
            count = len(np.unique(self.data.stations))
            lines[0] += ", from 1 base station" if count == 1 else f", from {count} base stations"
        if not self.data.panel.is_line:
            lines.append(f"tx: {self.data.panel}")
        if (usable := self.gain_db[np.isfinite(self.gain_db)]).size:
            low, p10, median, p90, high = np.percentile(usable, [0, 10, 50, 90, 100])
            lines.append(
                f"gain of an entry: {low:.1f} to {high:.1f} dB; median {median:.1f}, and 80% "
                f"between {p10:.1f} and {p90:.1f}"
            )
        faults = {"all zero": np.isneginf(self.gain_db), "NaN or infinity": np.isnan(self.gain_db)}
        for fault, mask in faults.items():
            rows = np.flatnonzero(mask).tolist()
            lines.append(
                f"{fault}: {len(rows):,}" + (f" (samples {list_indices(rows)})" if rows else "")
            )
        lines.append(f"findings: {len(self.findings) or 'none'}")
        lines += (f"- {finding}" for finding in self.findings)
        return "\n".join(lines)


def survey(data: CSIData) -> Survey:
    """Read all of ``data``, a batch at a time."""
    log_powers, hashes = np.empty(len(data), np.float32), np.empty(len(data), np.uint64)
    total = torch.zeros(data.shape.num_subcarriers, data.panel.columns)
    entries = torch.zeros(data.shape)
    done = 0
    with progress(title=data.name, total=len(data)) as bar:
        for csi in data.batches():
            log_power = split_power(csi, 1)[2].nan_to_num(math.nan, math.nan, -math.inf)
            filled = slice(done, done + len(csi))
            done += len(csi)
            log_powers[filled], hashes[filled] = log_power.numpy(), digests(csi.numpy())
            entries += unit_norm(csi.where(csi.isfinite(), 0), 1)[0].abs().square().sum(0)
            if (usable := log_power.isfinite()).any():
                total += angle_delay_power(csi[usable], data.panel).sum(0)
            bar.update(len(csi))
    gain_db = (log_powers - math.log(math.prod(data.shape))) * (10 / math.log(10))
    rows = np.flatnonzero(np.isfinite(gain_db))
    shown = (
        np.unique(rows[np.linspace(0, len(rows) - 1, _EXAMPLES).astype(int)]) if len(rows) else []
    )
    examples = {int(row): angle_delay_power(data[[row]], data.panel)[0].numpy() for row in shown}
    mean_power, entry_power = total / max(1, len(rows)), entries / entries.mean().clamp_min(1e-30)
    findings = find_faults(data, repeats(hashes[rows], rows))
    copied = any(finding.kind == "repeats" and finding.spoils for finding in findings)
    if not is_simulated(data) and not copied:
        findings += near_twins(data)
    return Survey(data, gain_db, mean_power.numpy(), examples, entry_power.numpy(), findings)
