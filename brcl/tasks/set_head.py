"""The head that scores a set of users, whatever their order."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn


class SetHead(nn.Module):
    """Terms for pairs of users, summed into each user's load, then pooled over the set.

    One pass scores the first k users of ``(examples, users, dim)`` for each k in ``sizes``.
    """

    pairs: Tensor
    incidence: Tensor
    pooling: Tensor

    def __init__(self, dim: int, sizes: Sequence[int], width: int = 64, terms: int = 8) -> None:
        super().__init__()
        users, size = torch.arange(max(sizes)), torch.tensor(sizes)[:, None]
        first, second = pairs = torch.triu_indices(len(users), len(users), offset=1)
        in_pair = (first == users[:, None]) | (second == users[:, None])
        self.register_buffer("pairs", pairs)
        self.register_buffer("incidence", (in_pair & (second < size)[:, None]).float())
        self.register_buffer("pooling", (users < size) / size.sqrt())
        self.user = nn.Sequential(nn.Linear(dim, 2 * width), nn.GELU(), nn.Linear(2 * width, width))
        self.pair = nn.Sequential(nn.Linear(2 * width, width), nn.GELU(), nn.Linear(width, terms))
        self.load = nn.Linear(terms, width // 2, bias=False)
        self.load_bias = nn.Parameter(torch.zeros(len(sizes), 1, width // 2))
        self.output = nn.Linear(width // 2, 2, bias=False)
        self.output_bias = nn.Parameter(torch.zeros(len(sizes), 2))

    def pair_terms(self, u: Tensor) -> Tensor:
        """``(examples, pairs, terms)``, symmetric in the two users. Two learn the overlap."""
        user = self.user(u)
        a, b = (user.index_select(1, index) for index in self.pairs)
        return self.pair(torch.cat([a * b, (a - b).abs()], 2))

    def pool(self, terms: Tensor) -> Tensor:
        """``(examples, sizes, 2)``: the utility score, and the logit of a good set."""
        load = torch.einsum("skp,npt->nskt", self.incidence, terms)
        user = nn.functional.gelu(self.load(load) + self.load_bias)
        return self.output(torch.einsum("sk,nskw->nsw", self.pooling, user)) + self.output_bias

    def forward(self, u: Tensor) -> Tensor:
        return self.pool(self.pair_terms(u))
