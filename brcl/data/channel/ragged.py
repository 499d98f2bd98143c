"""A batch of complex matrix products whose inner sizes differ, on the CPU and with no padding."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

MAX_WEIGHTS = 2**30 - 1  # the most entries in ``left``: two 32-bit indices go to each


def ragged_product(left: Tensor, right: Tensor, counts: np.ndarray) -> Tensor:
    """``left[g].T @ right[g, 0]`` for each group g of consecutive terms.

    A row of a product is a weighted sum of a few rows of ``right``, which is what
    ``embedding_bag`` computes. It takes real weights only, so a term ``(a + jb) r`` enters as two:
    ``a r + b (j r)``.

    Args:
        left: ``(terms, rows)``, complex64.
        right: ``(terms, 2, columns)``, complex64: each term's row r, then ``j r``.
        counts: ``(groups,)``, the terms in each group. An empty group gives zeros.

    Returns:
        ``(groups, rows, columns)``, complex64.
    """
    (terms, rows), columns = left.shape, right.shape[2]
    # The sums are laid out by group, then row, then term.
    first_term = np.cumsum(counts) - counts
    starts = first_term[:, None] * rows + counts[:, None] * np.arange(rows)
    places = (starts - first_term[:, None]).repeat(counts, axis=0) + np.arange(terms)[:, None]

    # Both halves of a term move together, as one 8-byte item.
    weights, indices = np.empty(places.size, np.complex64), np.empty(places.size, np.int64)
    weights[places] = left.numpy()
    indices[places] = np.arange(2 * terms, dtype=np.int32).view(np.int64)[:, None]
    sums = embedding_bag(
        torch.from_numpy(indices.view(np.int32)),
        torch.view_as_real(right).reshape(2 * terms, 2 * columns),
        torch.from_numpy(2 * starts.astype(np.int32).ravel()),
        mode="sum",
        per_sample_weights=torch.from_numpy(weights.view(np.float32)),
    )
    return torch.view_as_complex(sums.view(len(counts), rows, columns, 2))
