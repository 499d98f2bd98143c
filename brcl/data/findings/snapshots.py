"""Snapshots of one link in time, and copies, which may lie on both sides of a split."""

import math

import numpy as np
import torch
from torch import Tensor

from brcl._core.csi import Shape, unit_norm
from brcl._core.precision import full_precision
from brcl._core.seeding import stream
from brcl.data.base import CSIData, batch_size_for
from brcl.data.findings.subset import FEWEST, Finding

_PROBES, _MOST_SAMPLES, _MOST_ENTRIES = 64, 2**17, 2**27
_NEAR = 0.1  # of the power that one sample does not explain of another
_GAP = 4  # how much further off than a clump of twins all other samples are
_TEST_PROBES, _ROUNDING, _FEW_COPIES = 256, 1e-4, 0.01
_IN_ORDER = 0.8  # of the twins. By chance, half lie after the twin of the probe before


def _compared(probed: Tensor, data: CSIData, rows: np.ndarray) -> tuple[Tensor, Tensor]:
    """``1 - |a^H b|^2`` of ``probed`` and the ``rows`` of ``data``, and which pairs are equal.

    The first is taken at unit norm, and is 1 where the levels differ by 3 dB or more.
    """
    probed, probed_log_power = unit_norm(probed, 1)
    size, unexplained, equal = batch_size_for(data.shape), [], []
    for start in range(0, len(rows), size):
        other, log_power = unit_norm(data.fetch(rows[start : start + size]), 1)
        with full_precision(probed.device):
            inner = probed.flatten(1) @ other.flatten(1).mH
        apart = (probed_log_power[:, None] - log_power).abs()
        unexplained.append((1 - inner.abs().square()).where(apart < math.log(2), 1))
        equal.append(((1 - inner).abs() < _ROUNDING) & (apart < _ROUNDING))
    return torch.cat(unexplained, 1), torch.cat(equal, 1)


def _probes(count: int, shape: Shape, most: int) -> Tensor:
    """A few of the first ``count`` rows, at random."""
    order = torch.randperm(count, generator=stream("near twins"))
    return order[: min(most, max(FEWEST, batch_size_for(shape)))]


def _stand_apart(unexplained: Tensor) -> Tensor:
    """For each probe: whether it has twins, and all other samples are much further off."""
    near = unexplained < _NEAR
    furthest_twin = unexplained.where(near, 0).amax(1)
    return near.any(1) & (unexplained.where(~near, 1).amin(1) > _GAP * furthest_twin)


def near_twins(data: CSIData) -> list[Finding]:
    """A finding if most samples have a near-twin that is no chance neighbour.

    A dense set of independent users has near neighbours too. Twins in time differ from those:
    they stand apart from all else, or lie a fixed number of rows away.
    """
    entries = math.prod(data.shape)
    count = min(len(data), _MOST_SAMPLES, _MOST_ENTRIES // entries)
    if count < 2 * FEWEST or entries < FEWEST:
        return []
    probes = _probes(count, data.shape, _PROBES)
    unexplained, _ = _compared(data.fetch(probes.numpy()), data, np.arange(count))
    unexplained[np.arange(len(probes)), probes] = 1  # a probe is not its own twin
    near, apart = unexplained < _NEAR, _stand_apart(unexplained)

    steps = (unexplained.argmin(1) - probes).abs()
    step = int(steps.mode().values)
    in_step = (steps == step) & near.any(1)
    if max(apart.float().mean(), in_step.float().mean()) <= 0.5:
        return []
    rows = "1 row" if step == 1 else f"{step:,} rows"
    where = f", mostly {rows} away" if in_step.float().mean() > 0.5 else ""
    text = (
        f"About {near.any(1).float().mean():.0%} of the samples have a near-twin{where}, as "
        "snapshots of one link in time have, so a random split tests on what it has trained on. "
        "Keep one snapshot, with an index such as 0 for the axis of time in the layout. Or name "
        "other links in data.test, and give fit each sample's link as its group."
    )
    return [Finding("snapshots", text, spoils=True)]


def leaks(test: CSIData, train: CSIData, snapshots: bool = True) -> list[Finding]:
    """A finding if samples of ``test`` are in ``train``, or with ``snapshots`` their near-twins.

    Such twins stand apart from all else, or come in the same order on both sides.
    """
    entries = math.prod(train.shape)
    count = min(len(train), _MOST_SAMPLES, _MOST_ENTRIES // entries)
    rows = np.linspace(0, len(train) - 1, count).round().astype(np.int64)
    probes = _probes(len(test), test.shape, _TEST_PROBES).sort().values
    unexplained, equal = _compared(test.fetch(probes.numpy()), train, rows)
    if (copied := equal.any(1).float().mean()) >= _FEW_COPIES:
        about = "About" if count == len(train) else "At least"
        text = (
            f"{about} {copied:.0%} of these test samples are also training samples, so the scores "
            "will be too high. Remove the copies, or name a separate recording in data.test."
        )
        return [Finding("repeats", text, spoils=True)]
    if not snapshots or len(probes) < 2 * FEWEST or entries < FEWEST:
        return []
    least, twins = unexplained.min(1)
    has_twin = least < _NEAR
    in_order = (twins[has_twin].diff() >= 0).float().mean() > _IN_ORDER
    suspect = has_twin if in_order else _stand_apart(unexplained)
    if suspect.float().mean() <= 0.5:
        return []
    text = (
        f"About {has_twin.float().mean():.0%} of these test samples have a near-twin in training, "
        "as the next snapshots of the same links would, so the scores will be too high. Name other "
        "links, or a much later stretch of time, in data.test."
    )
    return [Finding("snapshots", text, spoils=True)]
