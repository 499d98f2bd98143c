"""Faults of measured CSI that a careful engineer would look for before learning from it."""

import logging
import warnings

import numpy as np

from brcl.data.base import CSIData
from brcl.data.findings.entries import entry_findings
from brcl.data.findings.receiver import digests, flat_level, phase_jumps, repeats
from brcl.data.findings.subset import Finding, subset_of

__all__ = ["Finding", "find_faults", "warn_of_faults"]

logger = logging.getLogger(__name__)


def find_faults(data: CSIData, copies: list[Finding] | None = None) -> list[Finding]:
    """What is wrong with ``data``, judged by a subset whose size does not grow with it.

    ``copies`` is what a pass over all samples has found of repeats, if there was one.
    """
    csi = subset_of(data)
    hashes = digests(csi)
    findings, sound = entry_findings(data, csi[np.sort(np.unique(hashes, return_index=True)[1])])
    findings += repeats(hashes) if copies is None else copies
    layout = data.origin.args[0].layout if data.origin else None
    return findings + flat_level(sound) + phase_jumps(sound, layout)


def warn_of_faults(data: CSIData) -> None:
    """Warn of the findings that would spoil pretraining or ``fit``, and log the others."""
    for finding in find_faults(data):
        if finding.spoils:
            warnings.warn(f"{data.name}: {finding}", stacklevel=2)
        else:
            logger.info("%s: %s", data.name, finding)
