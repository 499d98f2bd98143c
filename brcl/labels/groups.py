"""The groups that no fold may split: those that were given, or those that the data shows."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from brcl._core.errors import BRCLError, list_indices, warn
from brcl.data import CSIData
from brcl.data.channel.selection import Selection
from brcl.labels.kinds import narrowed, split_columns
from brcl.labels.table import Column, is_empty
from brcl.models.features import Formula

_MOST_COMPARED, _MOST_NUMBERS = 2000, 2**24
_FEWEST_POINTS = 4


def given_groups(columns: Sequence[Column], samples: np.ndarray, labelled: pd.Index) -> pd.Series:
    """The group of each labelled sample, from columns with a value for each of ``samples``."""
    single = split_columns(columns)
    present = ~np.any([is_empty(column.values) for column in single], 0)
    if lacking := labelled.difference(samples[present] if single else []).tolist():
        raise BRCLError(
            f"Samples {list_indices(lacking)} have a label but no group. Give each one a group."
        )
    texts = []
    for column in single:
        values = narrowed(column.values[np.searchsorted(samples, labelled)])
        whole = values.dtype.kind == "f" and all(value.is_integer() for value in values.tolist())
        texts.append(values.astype(np.int64) if whole or values.dtype.kind in "iu" else values)
    if len(texts) == 1 and texts[0].dtype != object:
        return pd.Series(texts[0], labelled)
    return pd.Series([" / ".join(map(str, row)) for row in zip(*texts, strict=True)], labelled)


def _touching(values: np.ndarray, step: float) -> np.ndarray:
    """A number for each row. Rows share it if cells of a grid join them without a break."""
    cells, cell_of = np.unique(np.floor(values / step), axis=0, return_inverse=True)
    pairs = KDTree(cells).query_pairs(1, p=np.inf, output_type="ndarray")
    links = coo_array((np.ones(len(pairs)), tuple(pairs.T)), (len(cells), len(cells)))
    return connected_components(links, directed=False)[1][cell_of.ravel()]


def survey_points(values: np.ndarray) -> np.ndarray | None:
    """The point of each row, if the values gather in tight clumps, as positions that jitter do.

    A clump spans at most a twentieth of the values' spread, and lies well apart from the others.
    """
    distinct, value_of = np.unique(values, axis=0, return_inverse=True)
    if len(distinct) < 2 * _FEWEST_POINTS or values.shape[1] > 4:
        return None
    centred = distinct - np.median(distinct, 0)
    spread = np.median(np.linalg.norm(centred, axis=1))
    for step in spread / 60 / 3.0 ** np.arange(4):
        point = _touching(centred, step)
        sizes, by_point = np.bincount(point), pd.DataFrame(centred).groupby(point)
        if sizes[sizes > 1].sum() < len(point) / 2 or (sizes > 1).sum() < _FEWEST_POINTS:
            continue
        tight = (by_point.max() - by_point.min()).to_numpy().max() <= 3 * step
        if tight and _touching(centred, 4 * step).max() + 1 >= 0.8 * len(sizes):
            return point[value_of.ravel()]
    return None


def shared_groups(hashes: pd.Series, values: np.ndarray | None) -> tuple[pd.Series, str]:
    """Equal samples and (nearly) equal ``values`` share a group, named after its first sample.

    Also says which of the two joined any samples.
    """
    count, causes = len(hashes), {"equal samples": pd.factorize(hashes)[0]}
    if values is not None and (points := survey_points(values)) is not None:
        causes = {"nearly equal values": points} | causes
    elif values is not None:
        causes = {"equal values": np.unique(values + 0.0, axis=0, return_inverse=True)[1]} | causes
    # Samples are linked through a further node for each distinct value and each distinct hash.
    ends = np.concatenate([(i + 1) * count + c.ravel() for i, c in enumerate(causes.values())])
    links = np.ones(len(ends)), (np.arange(len(ends)) % count, ends)
    piece = connected_components(coo_array(links, (3 * count, 3 * count)), directed=False)[1]
    first = hashes.index.to_series().groupby(piece[:count]).transform("min")
    cause = " and ".join(name for name, codes in causes.items() if codes.max() < count - 1)
    if first.nunique() > 1:
        return first, cause
    if "samples" in cause:
        warn(
            f"{cause.capitalize()} join all labels in one group, so each is scored beside its "
            "copies, and the report will flatter. Check the key and the layout of the CSI."
        )
    return hashes.index.to_series(), ""


def doubt_near_copies(data: CSIData, groups: pd.Series) -> None:
    """Warn if most labelled samples lie in tight clumps, or follow each other as along a track."""
    rows = groups.drop_duplicates().index.to_numpy()
    rows = rows[: min(_MOST_COMPARED, _MOST_NUMBERS // math.prod(data.shape))]
    if len(rows) < 12:
        return
    formulas = [Formula(name, data.shape, data.panel) for name in ("magnitudes", "beam_magnitudes")]
    batches = Selection(data.name, [data], rows).batches()
    x = torch.cat([torch.cat([formula(csi) for formula in formulas], 1) for csi in batches])
    x = (x - x.mean(0)).double()
    distances, order = torch.cdist(x, x).fill_diagonal_(-1).sort(1)
    near, far = distances[:, 1:-1], distances[:, 2:]
    close = near < 0.3 * distances.quantile(0.75, 1, keepdim=True)
    clumped = (close & (far > 2.5 * near)).any(1)
    on_track = close[:, 0] & ((order[:, 1] - order[:, 0]).abs() == 1)
    if (share := (clumped | on_track).float().mean().item()) > 0.6:
        warn(
            f"{share:.0%} of the labelled samples have a near-copy among the others, so the report "
            "will flatter. Set groups to the day, the track or the point of each sample, or "
            "groups=none if new samples will be such near-copies too."
        )
