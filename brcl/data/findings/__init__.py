"""Faults of measured CSI that a careful engineer would look for before learning from it."""

import logging

import numpy as np

from brcl._core.errors import warn
from brcl.data.base import CSIData
from brcl.data.findings.arrangement import wrong_arrangement
from brcl.data.findings.beams import warn_of_idle_beams
from brcl.data.findings.domain import wrong_domain
from brcl.data.findings.entries import entry_findings
from brcl.data.findings.receiver import digests, flat_level, phase_jumps, repeats
from brcl.data.findings.sounding import sounding_patterns
from brcl.data.findings.subset import Finding, is_simulated, subset_of

__all__ = ["Finding", "find_faults", "warn_of_faults", "warn_of_idle_beams"]

logger = logging.getLogger(__name__)


def find_faults(data: CSIData, copies: list[Finding] | None = None) -> list[Finding]:
    """What is wrong with ``data``, judged by a subset whose size does not grow with it.

    ``copies`` is what a pass over all samples has found of repeats, if there was one.
    """
    csi = subset_of(data)
    hashes = digests(csi)
    if copies is None:
        copies = repeats(hashes, drawn=len(csi) < len(data))
    distinct = csi[np.sort(np.unique(hashes, return_index=True)[1])]
    findings, sound = entry_findings(data, distinct)
    patterns, sound = sounding_patterns(sound)
    if not is_simulated(data) and not patterns:
        outweighed = any(finding.kind in ("outweighing", "constant") for finding in findings)
        if domain := wrong_domain(distinct, outweighed):
            return domain + copies  # the other findings take the axes for what they are called
    findings += patterns
    if not is_simulated(data) and sound.shape[3] == data.shape.num_tx:
        findings += wrong_arrangement(sound, data.panel)
    layout = data.origin.args[0].layout if data.origin else None
    return findings + copies + flat_level(sound) + phase_jumps(sound, layout)


def warn_of_faults(data: CSIData) -> None:
    """Warn of the findings that would spoil pretraining or ``fit``, and log the others."""
    for finding in find_faults(data):
        if finding.spoils:
            warn(f"{data.name}: {finding}")
        else:
            logger.info("%s: %s", data.name, finding)
