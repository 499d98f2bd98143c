"""Heads for examples of several samples: a history of snapshots, or a set of users."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from brcl._core.products import Linear


class SequenceHead(nn.Module):
    """A GRU over ``(examples, history, dim)``, then an MLP to ``(examples, horizons, beams)``."""

    def __init__(self, dim: int, horizons: int, beams: int, width: int = 128) -> None:
        super().__init__()
        self.gru = nn.GRU(dim, width, batch_first=True)
        self.mlp = nn.Sequential(
            Linear(width, 2 * width),
            nn.GELU(),
            Linear(2 * width, horizons * beams),
            nn.Unflatten(1, (horizons, beams)),
        )

    def forward(self, u: Tensor) -> Tensor:
        return self.mlp(self.gru(u)[1][0])


class SetHead(nn.Module):
    """Terms for pairs of users, summed into each user's load, then pooled over the set.

    One pass scores the first k users of ``(examples, users, dim)`` for each k in ``sizes``.
    """

    pairs: Tensor
    set_of: Tensor  # (members,)
    incidence: Tensor  # (members, pairs)
    pooling: Tensor  # (sizes, members)

    def __init__(self, dim: int, sizes: Sequence[int], width: int = 64, terms: int = 8) -> None:
        super().__init__()
        # A member is one user in one of the sets.
        size = torch.tensor(sizes)
        set_of, user_of = (torch.arange(max(sizes)) < size[:, None]).nonzero().T
        first, second = pairs = torch.triu_indices(max(sizes), max(sizes), offset=1)
        in_pair = (first == user_of[:, None]) | (second == user_of[:, None])
        in_set = set_of == torch.arange(len(sizes))[:, None]
        self.register_buffer("pairs", pairs)
        self.register_buffer("set_of", set_of)
        self.register_buffer("incidence", (in_pair & (second < size[set_of, None])).float())
        self.register_buffer("pooling", in_set / size[:, None].sqrt())
        self.user = nn.Sequential(Linear(dim, 2 * width), nn.GELU(), Linear(2 * width, width))
        self.pair = nn.Sequential(Linear(2 * width, width), nn.GELU(), Linear(width, terms))
        self.load = Linear(terms, width // 2, bias=False)
        self.load_bias = nn.Parameter(torch.zeros(len(sizes), 1, width // 2))
        self.output = nn.Linear(width // 2, 2, bias=False)
        self.output_bias = nn.Parameter(torch.zeros(len(sizes), 2))

    def pair_terms(self, u: Tensor) -> Tensor:
        """``(examples, pairs, terms)``, symmetric in the two users. Two learn the overlap."""
        user = self.user(u).transpose(0, 1).contiguous()  # whole rows are far quicker to gather
        a, b = (user.index_select(0, index) for index in self.pairs)
        return self.pair(torch.cat([a * b, (a - b).abs()], 2)).transpose(0, 1)

    def pool(self, terms: Tensor) -> Tensor:
        """``(examples, sizes, 2)``: the utility score, and the logit of a good set."""
        load = torch.einsum("mp,npt->mnt", self.incidence, terms)
        user = nn.functional.gelu(self.load(load) + self.load_bias[self.set_of])
        pooled = torch.einsum("sm,mnw->snw", self.pooling, user)
        return self.output(pooled).transpose(0, 1) + self.output_bias

    def forward(self, u: Tensor) -> Tensor:
        return self.pool(self.pair_terms(u))
