"""Faults of measured CSI that a careful engineer would look for before learning from it."""

import logging
import warnings

from brcl.data.base import CSIData
from brcl.data.findings.entries import entry_findings
from brcl.data.findings.subset import Finding, subset_of

__all__ = ["Finding", "find_faults", "warn_of_faults"]

logger = logging.getLogger(__name__)


def find_faults(data: CSIData) -> list[Finding]:
    """What is wrong with ``data``, judged by a subset whose size does not grow with it."""
    return entry_findings(data, subset_of(data))[0]


def warn_of_faults(data: CSIData) -> None:
    """Warn of the findings that would spoil pretraining or ``fit``, and log the others."""
    for finding in find_faults(data):
        if finding.spoils:
            warnings.warn(f"{data.name}: {finding}", stacklevel=2)
        else:
            logger.info("%s: %s", data.name, finding)
