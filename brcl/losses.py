"""The BRCL objective and its parts, for use in any training loop.

Embeddings ``z1`` and ``z2`` are ``(N, dim)``: row i of each is a view of sample i. Each view then
supplies the anchors in turn, and the loss is the mean of both directions, as in the paper.

``z2`` may have more rows, such as those of a queue. The N rows of ``z1`` are then the only anchors,
and the M rows of ``z2`` are their candidates, of which the first N are the anchors' own samples.

Embeddings are normalised here, and every loss is computed in float32 or better, outside autocast.
"""

import math

import torch
from torch import Tensor, nn

from brcl._core.errors import BRCLError, warn
from brcl._core.precision import full_precision
from brcl.descriptors import LAMBDA_G, GainStats, beam_response_distance

__all__ = [
    "BRCLLoss",
    "charting_loss",
    "gain_share",
    "instance_loss",
    "nt_xent_loss",
    "reconstruction_loss",
    "relational_loss",
    "scale_free_charting_loss",
    "soft_targets",
]

ALPHA, K, TAU_P, TAU_Z = 0.9, 16, 0.05, 0.2
GAIN_WARMUP = 0.25
_GAIN_STARTS = 0.4  # the share of the warm-up in which the gain does not count at all


def _check_temperature(name: str, value: float) -> None:
    if not 0 < value < math.inf:
        raise BRCLError(f"The temperature {name} must be above 0; got {value}.")


def _check_k(k: int) -> None:
    if not isinstance(k, int) or k < 1:
        raise BRCLError(f"k, the number of neighbours, must be an integer of 1 or more; got {k}.")


def _check_pairs(name: str, matrix: Tensor, anchors: int, candidates: int) -> None:
    if matrix.shape != (anchors, candidates):
        raise BRCLError(
            f"{anchors} anchors with {candidates} candidates need {name} of shape "
            f"({anchors}, {candidates}); got {tuple(matrix.shape)}. Compute both from the same "
            "samples, with the anchors' own samples as the first candidates."
        )
    if candidates < 2:
        raise BRCLError(
            f"A batch of {candidates} has no pair of samples to compare. Use batches of 2 or more "
            "(with a DataLoader: drop_last=True)."
        )


def _upcast(x: Tensor) -> Tensor:
    return x.to(torch.promote_types(x.dtype, torch.float32))


def _diagonal(matrix: Tensor) -> Tensor:
    rows, columns = matrix.shape
    return torch.eye(rows, columns, dtype=torch.bool, device=matrix.device)


def _logits(z1: Tensor, z2: Tensor, tau_z: float) -> Tensor:
    """``cos(z1_i, z2_j) / tau_z``."""
    _check_temperature("tau_z", tau_z)
    if z1.ndim != 2 or z2.ndim != 2 or z1.shape[1] != z2.shape[1] or len(z2) < len(z1):
        raise BRCLError(
            f"z1 and z2 must both be (samples, dim), and z2 needs a row for each of z1; got "
            f"{tuple(z1.shape)} and {tuple(z2.shape)}."
        )
    with full_precision(z1.device):
        z1, z2 = (nn.functional.normalize(_upcast(z), dim=1) for z in (z1, z2))
        return z1 @ z2.T / tau_z


def _directions(logits: Tensor) -> list[Tensor]:
    """The logits with each view as the anchors. With further candidates, only ``z1`` anchors."""
    anchors, candidates = logits.shape
    _check_pairs("similarities", logits, anchors, candidates)
    return [logits, logits.T] if anchors == candidates else [logits]


def _instance(logits: Tensor) -> Tensor:
    log_p = [each.log_softmax(1).diagonal() for each in _directions(logits)]
    return -torch.stack(log_p).mean()


def _relational(logits: Tensor, q: Tensor) -> Tensor:
    _check_pairs("targets", q, *logits.shape)
    if logits.shape[1] == 2:
        warn(
            "In a batch of 2, each sample has one neighbour to choose from, so the relational "
            "loss is 0 and teaches nothing. Use a larger batch; the paper's k is 16."
        )
    itself = _diagonal(logits)
    log_p = [each.log_softmax(1) for each in _directions(logits.masked_fill(itself, -math.inf))]
    return -(q.detach() * torch.stack(log_p).mean(0).masked_fill(itself, 0)).sum(1).mean()


@torch.no_grad()
def soft_targets(distance: Tensor, k: int = K, tau_p: float = TAU_P) -> Tensor:
    """How much each sample counts as a neighbour of each anchor (the paper's section III-B).

    ``q_ij`` is the softmax of ``-distance_ij / tau_p`` over the k nearest other samples.

    Args:
        distance: ``(N, M)``, usually D_BR. The first N of the M candidates are the anchors.
        k: neighbours of each anchor, clipped to ``M - 1``.
        tau_p: temperature; the smaller, the more mass goes to the nearest neighbour.

    Returns:
        ``(N, M)``. Rows sum to 1 and the diagonal is 0.
    """
    _check_k(k)
    _check_temperature("tau_p", tau_p)
    candidates = max(distance.shape)
    _check_pairs("distances", distance, len(distance), candidates)
    distance = _upcast(distance)
    # Capping below infinity keeps the anchor last even when other distances are infinite.
    others = distance.clamp_max(torch.finfo(distance.dtype).max)
    others = others.masked_fill(_diagonal(distance), math.inf)
    nearest, index = others.topk(min(k, candidates - 1), dim=1, largest=False)
    weights = ((nearest[:, :1] - nearest) / tau_p).softmax(1)
    return torch.zeros_like(distance).scatter_(1, index, weights)


def instance_loss(z1: Tensor, z2: Tensor, tau_z: float = TAU_Z) -> Tensor:
    """Tell each sample's other view from those of other samples (sections III-C and III-D).

    ``L_inst = -mean_i log p_ii``, where ``p_ij`` is the softmax over j of ``cos(z1_i, z2_j) /
    tau_z``.

    Args:
        z1: ``(N, dim)``, the anchors.
        z2: ``(M, dim)``, the candidates. M is N, or more with a queue.
        tau_z: temperature of the similarities.
    """
    return _instance(_logits(z1, z2, tau_z))


def relational_loss(z1: Tensor, z2: Tensor, q: Tensor, tau_z: float = TAU_Z) -> Tensor:
    """Make the neighbours of an embedding those of its channel (sections III-C and III-D).

    ``L_rel = -mean_i sum_j q_ij log p_ij``, with the anchor's own sample left out of p.

    Args:
        z1: ``(N, dim)``, the anchors.
        z2: ``(M, dim)``, the candidates. M is N, or more with a queue.
        q: ``(N, M)``, from :func:`soft_targets`.
        tau_z: temperature of the similarities.
    """
    return _relational(_logits(z1, z2, tau_z), q)


def nt_xent_loss(z1: Tensor, z2: Tensor, tau_z: float = TAU_Z) -> Tensor:
    """NT-Xent: as :func:`instance_loss`, but the anchor's own view supplies negatives too.

    Args:
        z1: ``(N, dim)``, the anchors.
        z2: ``(M, dim)``, the candidates. M is N, or more with a queue.
        tau_z: temperature of the similarities.
    """
    log_p = []
    for z, other_view in zip((z1, z2), _directions(_logits(z1, z2, tau_z)), strict=False):
        same_view = _logits(z, z, tau_z)
        same_view = same_view.masked_fill(_diagonal(same_view), -math.inf)
        log_p.append(torch.cat([other_view, same_view], 1).log_softmax(1).diagonal())
    return -torch.stack(log_p).mean()


def reconstruction_loss(estimate: Tensor, target: Tensor) -> Tensor:
    """``L_rec = mean_i |estimate_i - target_i|_F^2`` (section III-E).

    Args:
        estimate: ``(N, ...)``, real: a decoder's output.
        target: of the same shape and unit.
    """
    return (_upcast(estimate) - target).square().sum() / len(target)


def charting_loss(u: Tensor, distance: Tensor) -> Tensor:
    """The Siamese charting loss ``mean (e_ij - d_ij)^2 / (d_ij + b)`` over pairs ``i < j``.

    ``e`` is the l2 distance between the rows of ``u``. ``b`` is the 1% quantile of d but at least
    1e-3, which bounds the weight of duplicates.

    Args:
        u: ``(M, dim)``, the representations of all candidates.
        distance: ``(N, M)``, of order 1: d from the first N candidates to all. Usually N is M.
    """
    anchors, candidates = min(len(distance), len(u)), len(u)
    _check_pairs("distances", distance, anchors, candidates)
    i, j = torch.triu_indices(anchors, candidates, offset=1, device=u.device)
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


def scale_free_charting_loss(u: Tensor, distance: Tensor) -> Tensor:
    """:func:`charting_loss` with both kinds of distance at a root mean square of 1 over the batch.

    The embeddings then need only have the shape of the chart. Otherwise a network spends its first
    steps on shrinking its output, and learns far less.

    Args:
        u: ``(N, dim)``, embeddings that are not normalised.
        distance: ``(N, N)``, in any unit.
    """
    u, distance = _upcast(u), _upcast(distance)
    spread = (2 * u.var(0, correction=0).sum()).clamp_min(1e-12).sqrt()
    return charting_loss(u / spread, distance / distance.square().mean().sqrt().clamp_min(1e-12))


def gain_share(progress: float, gain_warmup: float = GAIN_WARMUP) -> float:
    """How much the gain counts at some point of training, from 0 to 1. This is not the paper's.

    The gain is handed to the network and makes up much of D_BR, so it is learnt first, and in some
    runs nothing else is. The share is therefore 0 for the first 40% of the warm-up, and then rises
    in a straight line to 1. Multiply both ``lambda_g`` and the network's gain input by it.

    Args:
        progress: the share of the steps that are done, from 0 to 1.
        gain_warmup: the share of the steps after which the gain counts fully. 0 is no warm-up.
    """
    if isinstance(gain_warmup, bool) or not 0 <= gain_warmup <= 1:
        raise BRCLError(
            f"gain_warmup is a share of the steps, from 0 to 1; got {gain_warmup}. 0 turns it off."
        )
    if progress >= gain_warmup:
        return 1.0
    return max(0.0, progress / gain_warmup - _GAIN_STARTS) / (1 - _GAIN_STARTS)


class BRCLLoss(nn.Module):
    """``L_BRCL = (1 - alpha) L_inst + alpha L_rel``, with targets from D_BR (section III-D).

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
        """The scalar loss.

        Args:
            z1: ``(N, dim)``, the embeddings of one view of each sample.
            z2: ``(M, dim)``: those of another view, and then any further candidates.
            csi: ``(M, subcarriers, rx, tx)``, the samples of ``z2`` before noise and masking.
        """
        anchors = csi if len(csi) == len(z1) else csi[: len(z1)]
        distance = beam_response_distance(anchors, self.stats, self.lambda_g, other=csi)
        return self.terms(z1, z2, distance)["loss"]

    def terms(self, z1: Tensor, z2: Tensor, distance: Tensor) -> dict[str, Tensor]:
        """The loss and its two terms, under any distance.

        Args:
            z1, z2: ``(N, dim)`` and ``(M, dim)``, as for :meth:`forward`.
            distance: ``(N, M)``, from the sample of each row of ``z1`` to that of each row of
                ``z2``.

        Returns:
            The scalars ``loss``, ``instance`` and ``relational``.
        """
        logits = _logits(z1, z2, self.tau_z)
        instance = _instance(logits)
        relational = _relational(logits, soft_targets(distance, self.k, self.tau_p))
        loss = (1 - self.alpha) * instance + self.alpha * relational
        return {"loss": loss, "instance": instance, "relational": relational}

    def extra_repr(self) -> str:
        names = ("alpha", "lambda_g", "k", "tau_p", "tau_z")
        return ", ".join(f"{name}={getattr(self, name)}" for name in names)
