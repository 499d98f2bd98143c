"""Beam selection: a head names the best DFT beam of a sample."""

import warnings
from collections.abc import Callable, Iterator
from typing import ClassVar, Literal

import torch
from torch import Tensor, nn

from brcl._core.precision import in_full_precision
from brcl._core.settings import Count, Positive, settings
from brcl.beamforming import delay_bin_gains, dft_codebook, early_cell_gains, gain_ratios
from brcl.data.base import CSIData, Device
from brcl.data.channel.beams import all_gain_ratios
from brcl.tasks.angular import AngularFilter, require_line
from brcl.tasks.base import Examples, Labels, Score, Task, with_head_key

_CPU_CHUNK, _DEVICE_CHUNK = 2**11, 2**16  # rows whose logits exist at once
_RULES = {"sweep": gain_ratios, "delay_bin": delay_bin_gains, "early_cell": early_cell_gains}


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
    optimizer.step(objective)
    done = optimizer.state[v]
    if done["n_iter"] >= max_iterations or done["func_evals"] >= optimizer.defaults["max_eval"]:
        warnings.warn(
            f"The linear head stopped at its cap of {max_iterations} iterations before it had "
            "converged, so its score may be too low. Raise beam.max_iterations.",
            stacklevel=3,
        )


@in_full_precision
def fit_logistic(layer: nn.Linear, x: Tensor, y: Tensor, l2: float, max_iterations: int) -> None:
    """Minimise ``sum_i CE(layer(x_i), y_i) + l2 / 2 * (|weight|^2 + |bias|^2)`` by L-BFGS.

    The search runs in coordinates that whiten ``x``. That leaves the optimum where it is, and
    reaches it in far fewer iterations when features are correlated.
    """
    count, chunk = len(x), _CPU_CHUNK if x.is_cpu else _DEVICE_CHUNK
    x = nn.functional.pad(x, (0, 1), value=1.0)
    values, vectors = torch.linalg.eigh((x.T @ x).double() / count)
    whiten = (vectors * (values.clamp_min(0) / 50 + l2 / count).rsqrt()).to(x.dtype)
    x, penalty = x @ whiten, l2 / count * whiten.square().sum(0)[:, None]
    v = x.new_zeros(x.shape[1], layer.out_features)

    def objective() -> float:
        loss, gradient = (penalty * v.square()).sum().item() / 2, penalty * v
        for rows, labels in zip(x.split(chunk), y[:, None].split(chunk), strict=True):
            log_p = (rows @ v).log_softmax(1)
            loss -= log_p.gather(1, labels).double().sum().item() / count
            # The clamp keeps denormal numbers, which are slow on a CPU, out of the product.
            error = log_p.clamp_min_(-50).exp_().scatter_(1, labels, -1.0, reduce="add")
            gradient.addmm_(rows.T, error, alpha=1 / count)
        v.grad = gradient
        return loss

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


@with_head_key
@settings
class BeamSelection(Task):
    """One example for each sample, with as many beams as tx antennas.

    Attributes:
        l2: weight of the penalty against the summed cross-entropy; scikit-learn's ``1 / C``.
        max_iterations: a cap on L-BFGS, which otherwise runs to convergence.
        head: ``linear`` is the paper's, with weights for each beam. ``angular`` is one filter
            for all beams, which needs few labels, and an encoder that is ordered by angle.
    """

    name: ClassVar[str] = "beam"
    rules: ClassVar[tuple[str, ...]] = tuple(_RULES)

    l2: Positive = 1.0
    max_iterations: Count = 500
    head: Literal["linear", "angular"] = "linear"  # type: ignore[assignment]

    @property
    def angular(self) -> bool:
        return self.head == "angular"

    def training_examples(
        self, data: CSIData, generator: torch.Generator, device: Device
    ) -> Examples:
        if self.angular:
            require_line(data, "beam.head")
        ratios = all_gain_ratios(data, 1, device)
        share = ratios.argmax(1).bincount().max().item() / len(ratios)
        if share > 0.9 and len(ratios) >= 20 and ratios.shape[1] > 1:
            warnings.warn(
                f"{share:.0%} of the samples of {data.name} have the same beam as their best, so "
                "any encoder scores near 1. If the CSI was stored with an offset, such as 0.5 in "
                "CsiNet's files, subtract it. Otherwise check which axis the layout calls tx.",
                stacklevel=2,
            )
        return Examples(data, torch.arange(len(data))[:, None], {"ratios": ratios})

    def test_examples(
        self,
        data: CSIData,
        share: float,
        training: Examples,
        generator: torch.Generator,
        device: Device,
    ) -> Examples:
        return self.training_examples(data, generator, device)

    def paper_head(self, dim: int, labelled: Examples) -> nn.Module:
        """The linear head."""
        return nn.Linear(dim, labelled.inputs.shape.num_tx)

    def angular_head(self, dim: int, angles: int, labelled: Examples) -> nn.Module:
        return AngularFilter(dim, angles, labelled.inputs.shape.num_tx)

    def fit(
        self, head: nn.Module, u: Tensor, labelled: Examples, generator: torch.Generator
    ) -> None:
        device = next(head.parameters()).device
        x, best = u[labelled.members[:, 0]], labelled.labels["ratios"].argmax(1)
        problem = x.to(device), best.to(device), self.l2, self.max_iterations
        if isinstance(head, nn.Linear):
            fit_logistic(head, *problem)
        else:
            assert isinstance(head, AngularFilter)
            fit_filter(head, *problem)

    def loss(self, head: nn.Module, u: Tensor, labels: Labels) -> Tensor:
        return nn.functional.cross_entropy(head(u)[:, 0], labels["ratios"].argmax(1))

    def follow(self, rule: str, examples: Examples, device: Device) -> Tensor:
        data, gains = examples.inputs, _RULES[rule]
        codebook = dft_codebook(data.shape.num_tx, 1, data.tx_rows).to(device)
        each = [gains(csi, codebook).cpu() for csi in data.batches(device=device)]
        return torch.cat(each)[examples.members]

    def scores(self, output: Tensor, labels: Labels) -> Iterator[Score]:
        chosen = labels["ratios"].gather(1, output.argmax(2))
        yield Score(None, "gain_ratio", chosen.mean().item())
