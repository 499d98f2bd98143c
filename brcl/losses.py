"""The BRCL objective and its parts, for use in any training loop.

Embeddings ``z1`` and ``z2`` are ``(N, dim)``: row i of each is a view of sample i. They are
normalised here, and every loss is computed in float32 or better, outside autocast.
"""

import math

import torch
from torch import Tensor, nn

from brcl._core.errors import BRCLError
from brcl._core.precision import full_precision
from brcl.descriptors import LAMBDA_G, GainStats, beam_response_distance

__all__ = [
    "BRCLLoss",
    "charting_loss",
    "instance_loss",
    "nt_xent_loss",
    "reconstruction_loss",
    "relational_loss",
    "soft_targets",
]

ALPHA, K, TAU_P, TAU_Z = 0.9, 16, 0.05, 0.2


def _check_temperature(name: str, value: float) -> None:
    if not 0 < value < math.inf:
        raise BRCLError(f"The temperature {name} must be above 0; got {value}.")


def _check_k(k: int) -> None:
    if not isinstance(k, int) or k < 1:
        raise BRCLError(f"k, the number of neighbours, must be an integer of 1 or more; got {k}.")


def _check_pairs(name: str, matrix: Tensor, n: int) -> None:
    if matrix.shape != (n, n):
        raise BRCLError(
            f"A batch of {n} needs {name} of shape ({n}, {n}); got {tuple(matrix.shape)}. "
            "Compute both from the same samples."
        )
    if n < 2:
        raise BRCLError(
            f"A batch of {n} has no pair of samples to compare. Use batches of 2 or more "
            "(with a DataLoader: drop_last=True)."
        )


def _upcast(x: Tensor) -> Tensor:
    return x.to(torch.promote_types(x.dtype, torch.float32))


def _diagonal(matrix: Tensor) -> Tensor:
    return torch.eye(len(matrix), dtype=torch.bool, device=matrix.device)


def _logits(z1: Tensor, z2: Tensor, tau_z: float) -> Tensor:
    """``cos(z1_i, z2_j) / tau_z``."""
    _check_temperature("tau_z", tau_z)
    if z1.ndim != 2 or z1.shape != z2.shape:
        raise BRCLError(
            f"z1 and z2 must both be (samples, dim); got {tuple(z1.shape)} and {tuple(z2.shape)}."
        )
    with full_precision(z1.device):
        z1, z2 = (nn.functional.normalize(_upcast(z), dim=1) for z in (z1, z2))
        logits = z1 @ z2.T / tau_z
    _check_pairs("similarities", logits, len(z1))
    return logits


def _instance(logits: Tensor) -> Tensor:
    both_views = logits.log_softmax(1).diagonal() + logits.log_softmax(0).diagonal()
    return -both_views.mean() / 2


def _relational(logits: Tensor, q: Tensor) -> Tensor:
    _check_pairs("targets", q, len(logits))
    itself = _diagonal(logits)
    logits = logits.masked_fill(itself, -math.inf)
    both_views = (logits.log_softmax(1) + logits.T.log_softmax(1)).masked_fill(itself, 0)
    return -(q.detach() * both_views).sum(1).mean() / 2


@torch.no_grad()
def soft_targets(distance: Tensor, k: int = K, tau_p: float = TAU_P) -> Tensor:
    """``q_ij``: the softmax of ``-distance_ij / tau_p`` over the k nearest other samples.

    Args:
        distance: ``(N, N)``, usually D_BR.
        k: neighbours of each anchor, clipped to ``N - 1``.
        tau_p: temperature; the smaller, the more mass goes to the nearest neighbour.

    Returns:
        ``(N, N)``. Rows sum to 1 and the diagonal is 0.
    """
    _check_k(k)
    _check_temperature("tau_p", tau_p)
    _check_pairs("distances", distance, len(distance))
    distance = _upcast(distance)
    # Capping below infinity keeps the anchor last even when other distances are infinite.
    others = distance.clamp_max(torch.finfo(distance.dtype).max)
    others = others.masked_fill(_diagonal(distance), math.inf)
    nearest, index = others.topk(min(k, len(distance) - 1), dim=1, largest=False)
    weights = ((nearest[:, :1] - nearest) / tau_p).softmax(1)
    return torch.zeros_like(distance).scatter_(1, index, weights)


def instance_loss(z1: Tensor, z2: Tensor, tau_z: float = TAU_Z) -> Tensor:
    """``L_inst = -mean log p_ii``, with p the softmax over all samples of the other view."""
    return _instance(_logits(z1, z2, tau_z))


def relational_loss(z1: Tensor, z2: Tensor, q: Tensor, tau_z: float = TAU_Z) -> Tensor:
    """``L_rel = -mean_i sum_j q_ij log p_ij``, with the anchor's own sample left out of p."""
    return _relational(_logits(z1, z2, tau_z), q)


def nt_xent_loss(z1: Tensor, z2: Tensor, tau_z: float = TAU_Z) -> Tensor:
    """NT-Xent: as :func:`instance_loss`, but the anchor's own view supplies negatives too."""
    cross = _logits(z1, z2, tau_z)
    itself = _diagonal(cross)
    total = cross.new_zeros(())
    for z, other in ((z1, cross), (z2, cross.T)):
        same = _logits(z, z, tau_z).masked_fill(itself, -math.inf)
        total = total - torch.cat([other, same], 1).log_softmax(1).diagonal().mean()
    return total / 2


def reconstruction_loss(estimate: Tensor, target: Tensor) -> Tensor:
    """``L_rec = mean_i |estimate_i - target_i|_F^2`` for two real tensors of one shape."""
    return (_upcast(estimate) - target).square().sum() / len(target)


def charting_loss(u: Tensor, distance: Tensor) -> Tensor:
    """The Siamese charting loss ``mean (e_ij - d_ij)^2 / (d_ij + b)`` over pairs ``i != j``.

    ``e`` is the l2 distance between the rows of ``u``, ``(N, dim)``, and ``d`` is ``distance``,
    ``(N, N)``, of order 1. ``b`` is the 1% quantile of d but at least 1e-3, which bounds the
    weight of duplicates.
    """
    n = len(u)
    _check_pairs("distances", distance, n)
    i, j = torch.triu_indices(n, n, offset=1, device=u.device)
    with full_precision(u.device):
        u = _upcast(u)
        u = u - u.mean(0)
        inner = u @ u.T
    norms = inner.diagonal()
    # The clamp gives coinciding embeddings a zero gradient in place of an infinite one.
    e = (norms[:, None] + norms - 2 * inner)[i, j].clamp_min(1e-12).sqrt()
    d = distance.detach()[i, j]
    b = d.topk(math.ceil(len(d) / 100), largest=False).values[-1].clamp_min(1e-3)
    return ((e - d).square() / (d + b)).mean()


class BRCLLoss(nn.Module):
    """``L_BRCL = (1 - alpha) L_inst + alpha L_rel``, with targets from the batch's D_BR.

    Args:
        stats: gain statistics of the pretraining data.
        alpha: weight of the relational loss, from 0 to 1.
        lambda_g: weight of the gain term in D_BR.
        k: neighbours of each anchor.
        tau_p: temperature of the targets.
        tau_z: temperature of the embedding similarities.
    """

    def __init__(
        self,
        stats: GainStats,
        alpha: float = ALPHA,
        lambda_g: float = LAMBDA_G,
        k: int = K,
        tau_p: float = TAU_P,
        tau_z: float = TAU_Z,
    ) -> None:
        super().__init__()
        if not 0 <= alpha <= 1:
            raise BRCLError(f"alpha must lie between 0 and 1; got {alpha}.")
        if not 0 <= lambda_g < math.inf:
            raise BRCLError(f"lambda_g must be 0 or more; got {lambda_g}.")
        _check_k(k)
        _check_temperature("tau_p", tau_p)
        _check_temperature("tau_z", tau_z)
        self.stats = stats
        self.alpha, self.lambda_g, self.k, self.tau_p, self.tau_z = alpha, lambda_g, k, tau_p, tau_z

    def forward(self, z1: Tensor, z2: Tensor, csi: Tensor) -> Tensor:
        """The scalar loss. ``csi`` holds the N samples before noise and masking."""
        return self.terms(z1, z2, beam_response_distance(csi, self.stats, self.lambda_g))["loss"]

    def terms(self, z1: Tensor, z2: Tensor, distance: Tensor) -> dict[str, Tensor]:
        """``loss``, ``instance`` and ``relational``, given the ``(N, N)`` distances."""
        logits = _logits(z1, z2, self.tau_z)
        instance = _instance(logits)
        relational = _relational(logits, soft_targets(distance, self.k, self.tau_p))
        loss = (1 - self.alpha) * instance + self.alpha * relational
        return {"loss": loss, "instance": instance, "relational": relational}

    def extra_repr(self) -> str:
        names = ("alpha", "lambda_g", "k", "tau_p", "tau_z")
        return ", ".join(f"{name}={getattr(self, name)}" for name in names)
