"""Linear heads, fitted to their optimum so that no learning rate decides a score."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from brcl._core.errors import warn
from brcl._core.precision import in_full_precision
from brcl._core.products import linear
from brcl._core.progress import progress
from brcl.tasks.heads.angular import AngularFilter

_CPU_CHUNK, _DEVICE_CHUNK = 2**11, 2**16  # rows whose logits exist at once


def _minimise(objective: Callable[[], float], v: Tensor, max_iterations: int) -> None:
    """L-BFGS on ``v``, whose gradient ``objective`` sets."""
    optimizer = torch.optim.LBFGS(
        [v],
        max_iter=max_iterations,
        tolerance_grad=1e-4,
        tolerance_change=1e-7,
        history_size=10,
        line_search_fn="strong_wolfe",
    )

    def counted() -> float:
        bar.update()
        return objective()

    with progress(title="fitting the linear head", unit=" passes", delay=1) as bar:
        optimizer.step(counted)
    done = optimizer.state[v]
    if done["n_iter"] >= max_iterations or done["func_evals"] >= optimizer.defaults["max_eval"]:
        warn(
            f"The linear head stopped at its cap of {max_iterations} iterations before it had "
            "converged, so its score may be too low. Raise beam.max_iterations."
        )


@in_full_precision
def fit_logistic(layer: nn.Linear, x: Tensor, y: Tensor, l2: float, max_iterations: int) -> None:
    """Minimise ``sum_i CE(layer(x_i), y_i) + l2 / 2 * (|weight|^2 + |bias|^2)`` by L-BFGS.

    The search runs in coordinates that whiten ``x``. That leaves the optimum where it is, and
    reaches it in far fewer iterations when features are correlated. ``x`` itself is never copied.
    """
    count, chunk = len(x), _CPU_CHUNK if x.is_cpu else _DEVICE_CHUNK
    padded = (nn.functional.pad(rows, (0, 1), value=1.0) for rows in x.split(chunk))
    moments = torch.as_tensor(sum((rows.T @ rows).double() for rows in padded)) / count
    values, vectors = torch.linalg.eigh(moments.cpu())  # CUDA's can be wrong
    whiten = (vectors * (values.clamp_min(0) / 50 + l2 / count).rsqrt()).to(x)
    v = x.new_zeros(len(whiten), layer.out_features)

    def objective() -> float:
        w = (whiten @ v).T.contiguous()  # the weights, with the bias as the last column
        weight, bias = w[:, :-1].contiguous(), w[:, -1].contiguous()
        loss, gradient = l2 / 2 * w.square().sum().item(), l2 * w.double()
        for rows, labels in zip(x.split(chunk), y[:, None].split(chunk), strict=True):
            log_p = linear(rows, weight, bias).log_softmax(1)
            loss -= log_p.gather(1, labels).double().sum().item()
            # The clamp keeps denormal numbers, which are slow on a CPU, out of the product.
            error = log_p.clamp_min_(-50).exp_().scatter_(1, labels, -1.0, reduce="add")
            gradient[:, :-1] += linear(error.T, rows.T)
            gradient[:, -1] += error.sum(0)
        v.grad = whiten.T @ (gradient.T / count).to(v).contiguous()
        return loss / count

    _minimise(objective, v, max_iterations)
    weight = (whiten @ v).T
    layer.load_state_dict({"weight": weight[:, :-1], "bias": weight[:, -1]})


@in_full_precision
def fit_filter(head: AngularFilter, x: Tensor, y: Tensor, l2: float, max_iterations: int) -> None:
    """The objective of :func:`fit_logistic`, over the few weights that all beams share."""
    chunk = _CPU_CHUNK if x.is_cpu else _DEVICE_CHUNK

    def objective() -> float:
        head.weight.grad = l2 / len(x) * head.weight.detach()
        total = l2 / len(x) * head.weight.square().sum().item() / 2
        for rows, labels in zip(x.split(chunk), y.split(chunk), strict=True):
            loss = nn.functional.cross_entropy(head(rows), labels, reduction="sum") / len(x)
            loss.backward()
            total += loss.item()
        return total

    _minimise(objective, head.weight, max_iterations)


@in_full_precision
def fit_ridge(layer: nn.Linear, x: Tensor, y: Tensor) -> None:
    """Minimise ``|layer(x) - y|^2 + l2 |weight|^2`` for ``x`` ``(N, dim)`` and ``y`` ``(N, k)``.

    ``l2`` is the one with the least leave-one-out error on these labels, which has a closed form.
    """
    x_mean, y_mean = x.mean(0), y.mean(0)
    left, values, right = torch.linalg.svd((x - x_mean).double(), full_matrices=False)
    y = (y - y_mean).double()
    projected, squares = left.T @ y, left.square()

    def left_out_error(l2: float) -> float:
        kept = values.square() / (values.square() + l2)
        leverage = squares @ kept + 1 / len(x)
        residuals = y - left @ (kept[:, None] * projected)
        return (residuals / (1 - leverage).clamp_min(1e-12)[:, None]).square().sum().item()

    l2 = min((10 ** (power / 2) for power in range(-6, 13)), key=left_out_error)
    weight = (right.T @ ((values / (values.square() + l2))[:, None] * projected)).T.float()
    layer.load_state_dict({"weight": weight, "bias": y_mean - weight @ x_mean})
