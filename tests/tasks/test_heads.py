import torch
from torch import nn
from torch.testing import assert_close

from brcl._core.seeding import seeded
from brcl.tasks.heads.groups import SetHead


def test_the_set_head_pools_the_loads_of_each_set():
    sizes = (4, 2, 3)
    with seeded("heads"):
        head, u = SetHead(12, sizes), torch.randn(5, 4, 12)
        nn.init.normal_(head.load_bias)
    user = head.user(u)

    def term(i, j):
        return head.pair(torch.cat([user[:, i] * user[:, j], (user[:, i] - user[:, j]).abs()], 1))

    for index, size in enumerate(sizes):
        loads = [sum(term(i, j) for j in range(size) if j != i) for i in range(size)]
        pooled = sum(nn.functional.gelu(head.load(load) + head.load_bias[index]) for load in loads)
        assert_close(head(u)[:, index], head.output(pooled / size**0.5))
