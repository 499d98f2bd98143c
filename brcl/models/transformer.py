"""The patch transformer of MAE and ContraWiMAE, and its narrow decoder."""

import math

import torch
from torch import Tensor, nn

from brcl._core.csi import Shape
from brcl._core.products import linear


@torch.no_grad()
def _start_as_copier(attention: nn.MultiheadAttention) -> None:
    """Make each token begin by reading those like itself: nearby patches, for a mask token.

    From random attention, masked prediction stays at the loss of predicting zero for hundreds of
    steps.
    """
    query, key, value = attention.in_proj_weight.chunk(3)
    key.copy_(nn.init.orthogonal_(query, gain=1.5))
    attention.out_proj.weight.copy_(nn.init.orthogonal_(value).T)


def _attend(query: Tensor, key: Tensor, value: Tensor) -> Tensor:
    """``softmax(query key^T / sqrt(width)) value``, each ``(N, heads, tokens, width)``."""
    if query.is_cpu and query.dtype == torch.bfloat16:  # torch's kernel is slow to go backward
        weights = (query @ key.mT).float().mul_(query.shape[3] ** -0.5).softmax(3)
        return weights.to(value.dtype) @ value
    return nn.functional.scaled_dot_product_attention(query, key, value)


class _Layer(nn.TransformerEncoderLayer):
    """torch's layer with the norm first and no dropout, less the copies in its attention."""

    def forward(self, x: Tensor) -> Tensor:  # type: ignore[override]
        attention = self.self_attn
        qkv = linear(self.norm1(x), attention.in_proj_weight, attention.in_proj_bias)
        qkv = qkv.unflatten(2, (3, attention.num_heads, -1))
        read = _attend(*(part.transpose(1, 2) for part in qkv.unbind(2))).transpose(1, 2).flatten(2)
        x = x + linear(read, attention.out_proj.weight, attention.out_proj.bias)
        hidden = nn.functional.gelu(linear(self.norm2(x), self.linear1.weight, self.linear1.bias))
        return x + linear(hidden, self.linear2.weight, self.linear2.bias)


def _layers(count: int, width: int, hidden: int, heads: int, copiers: bool) -> nn.Sequential:
    layers = [
        _Layer(
            width, heads, hidden, dropout=0.0, activation="gelu", batch_first=True, norm_first=True
        )
        for _ in range(count)
    ]
    for layer in layers:
        nn.init.zeros_(layer.linear2.weight)
        if copiers:
            _start_as_copier(layer.self_attn)
        else:
            nn.init.zeros_(layer.self_attn.out_proj.weight)
    return nn.Sequential(*layers, nn.LayerNorm(width))


def _patch_length(size: int) -> int:
    """4 in the paper's system. Short axes get smaller patches, and long ones at most 16."""
    return max(min(4, max(1, size // 4)), math.ceil(size / 16))


def _positions(grid: tuple[int, int], width: int) -> Tensor:
    """Fixed sine and cosine codes of each patch's row and column, ``(patches, width)``."""
    rates = 100.0 ** -torch.linspace(0, 1, width // 4) * (math.pi / 2)
    places = torch.cartesian_prod(torch.arange(grid[0]), torch.arange(grid[1]))
    angles = (places[:, :, None] * rates).flatten(1)
    return torch.cat([angles.sin(), angles.cos()], 1)


def take_patches(x: Tensor, index: Tensor) -> Tensor:
    """The patches ``index`` ``(N, k)`` of each sample of ``x`` ``(N, patches, width)``."""
    return x.gather(1, index[:, :, None].expand(-1, -1, x.shape[2]))


class _Shift(nn.Module):
    def __init__(self, shift: Tensor) -> None:
        super().__init__()
        self.shift = nn.Parameter(shift)

    def forward(self, x: Tensor) -> Tensor:
        return x + self.shift


class PatchTransformer(nn.Module):
    """Eight layers over patches of the image. The representation is the mean of all tokens."""

    positions: Tensor
    per_sample = ("forward", "tokens")  # see training/networks.py

    def __init__(self, shape: Shape, dim: int, width: int = 192) -> None:
        super().__init__()
        rows, columns = shape.num_subcarriers, shape.num_tx
        self.patch = (_patch_length(rows), _patch_length(columns))
        self.grid = (math.ceil(rows / self.patch[0]), math.ceil(columns / self.patch[1]))
        self.padding = (0, -columns % self.patch[1], 0, -rows % self.patch[0])
        self.num_patches = math.prod(self.grid)
        self.patch_dim = 2 * shape.num_rx * math.prod(self.patch)
        self.embed = nn.Linear(self.patch_dim + 1, width)  # every token also reads the gain
        self.register_buffer("positions", _positions(self.grid, width), persistent=False)
        self.layers = _layers(8, width, 3 * width, heads=6, copiers=False)
        self.output = nn.Linear(width, dim)

    @torch.no_grad()
    def skip_idle_layers(self) -> None:
        """Replace each layer whose two branches end in zero weights by the biases that it adds.

        That is every layer before training. The output stays the same, but nothing can be learnt.
        """
        for i, layer in enumerate(self.layers):
            if isinstance(layer, nn.TransformerEncoderLayer):
                ends = layer.self_attn.out_proj, layer.linear2
                if not any(end.weight.any() for end in ends):
                    self.layers[i] = _Shift(ends[0].bias + ends[1].bias)

    def patchify(self, image: Tensor) -> Tensor:
        """``(N, 2 rx, subcarriers, tx)`` as ``(N, patches, patch_dim)``."""
        x = nn.functional.pad(image, self.padding) if any(self.padding) else image
        x = x.unflatten(3, (-1, self.patch[1])).unflatten(2, (-1, self.patch[0]))
        return x.permute(0, 2, 4, 3, 5, 1).reshape(image.shape[0], self.num_patches, self.patch_dim)

    def tokens(self, patches: Tensor, gain: Tensor, visible: Tensor | None = None) -> Tensor:
        """``(N, k, dim)`` for the ``visible`` ``(N, k)`` patches, by default all."""
        return self.output(self._encoded(patches, gain, visible))

    def _encoded(self, patches: Tensor, gain: Tensor, visible: Tensor | None) -> Tensor:
        positions = self.positions
        if visible is not None:
            patches, positions = take_patches(patches, visible), positions[visible]
        x = torch.cat([patches, gain[:, None].expand(-1, patches.shape[1], -1)], 2)
        return self.layers(self.embed(x) + positions)

    def forward(self, image: Tensor, gain: Tensor) -> Tensor:
        return self.output(self._encoded(self.patchify(image), gain, None).mean(1))


class PatchDecoder(nn.Module):
    """Two narrow layers that predict the hidden patches from the visible tokens."""

    positions: Tensor
    per_sample = ("forward",)  # see training/networks.py

    def __init__(self, encoder: PatchTransformer, width: int = 128) -> None:
        super().__init__()
        self.embed = nn.Linear(encoder.output.out_features, width)
        self.mask_token = nn.Parameter(0.02 * torch.randn(width))
        self.register_buffer("positions", _positions(encoder.grid, width), persistent=False)
        self.layers = _layers(2, width, 2 * width, heads=2, copiers=True)
        self.output = nn.Linear(width, encoder.patch_dim)
        nn.init.zeros_(self.output.weight)
        nn.init.zeros_(self.output.bias)

    def forward(self, tokens: Tensor, visible: Tensor, hidden: Tensor) -> Tensor:
        """``(N, hidden patches, patch_dim)``."""
        known = self.embed(tokens) + self.positions[visible]
        x = self.layers(torch.cat([known, self.mask_token + self.positions[hidden]], 1))
        return self.output(x[:, visible.shape[1] :])
