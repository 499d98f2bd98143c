"""Beam selection: a head names the best DFT beam of a sample."""

from collections.abc import Iterator
from typing import ClassVar, Literal

import torch
from torch import Tensor, nn

from brcl._core.errors import warn
from brcl._core.released import with_head_key
from brcl._core.settings import Count, Positive, settings
from brcl.beamforming import delay_bin_gains, dft_codebook, early_cell_gains, gain_ratios
from brcl.data.base import CSIData, Device, gathered
from brcl.data.channel.beams import all_gain_ratios
from brcl.tasks.base import Examples, Labels, Predict, Score, Task
from brcl.tasks.heads.angular import AngularFilter, require_line
from brcl.tasks.heads.descent import train_head
from brcl.tasks.heads.linear import fit_filter, fit_logistic

_MANY_LABELS = 2**16
_RULES = {"sweep": gain_ratios, "delay_bin": delay_bin_gains, "early_cell": early_cell_gains}


@with_head_key
@settings
class BeamSelection(Task):
    """Name the best DFT beam of a sample (the paper's section V-D).

    The score ``gain_ratio`` is the gain of the chosen beam over that of the best, on average.
    The rule ``fixed_beam`` guesses: it always names the beam that serves the training samples best.

    Attributes:
        l2: weight of the penalty against the summed cross-entropy; scikit-learn's ``1 / C``.
        max_iterations: a cap on L-BFGS, which otherwise runs to convergence.
        head: ``linear`` is the paper's, with weights for each beam. ``angular`` is one filter
            for all beams, which needs few labels, and an encoder that is ordered by angle.
    """

    name: ClassVar[str] = "beam"
    rules: ClassVar[tuple[str, ...]] = (*_RULES, "fixed_beam")

    l2: Positive = 1.0
    max_iterations: Count = 500
    head: Literal["linear", "angular"] = "linear"  # type: ignore[assignment]

    @property
    def angular(self) -> bool:
        return self.head == "angular"

    def baselines(self, noisy: bool) -> tuple[str, ...]:
        if noisy:
            return "beam_powers", *_RULES
        return ("beam_powers", "sweep") if self.angular else ()

    def shares_a_core(self, head: nn.Module, labelled: Examples) -> bool:
        # With many labels, each step of L-BFGS keeps all cores busy by itself.
        return isinstance(head, nn.Linear | AngularFilter) and len(labelled) <= _MANY_LABELS

    def training_examples(
        self, data: CSIData, generator: torch.Generator, device: Device
    ) -> Examples:
        if self.angular:
            require_line(data, "beam.head")
        ratios = all_gain_ratios(data, 1, device)
        share = ratios.argmax(1).bincount().max().item() / len(ratios)
        if share > 0.9 and len(ratios) >= 20 and ratios.shape[1] > 1:
            warn(
                f"{share:.0%} of the samples of {data.name} have the same beam as their best, so "
                "any encoder scores near 1. If the CSI was stored with an offset, such as 0.5 in "
                "CsiNet's files, subtract it. Otherwise check which axis the layout calls tx."
            )
        elif (guess := ratios.mean(0).max()) > 0.75 and len(ratios) >= 100 and ratios.shape[1] > 1:
            warn(
                f"One fixed beam has a gain_ratio of {guess:.2f} on {data.name}, so only what a "
                "score has beyond that is learnt. The control fixed_beam puts it in the table."
            )
        return Examples(data, torch.arange(len(data))[:, None], {"ratios": ratios})

    def paper_head(self, dim: int, labelled: Examples) -> nn.Module:
        """The linear head."""
        return nn.Linear(dim, labelled.labels["ratios"].shape[1])

    def angular_head(self, dim: int, angles: int, labelled: Examples) -> nn.Module:
        return AngularFilter(dim, angles, labelled.labels["ratios"].shape[1])

    def fit(
        self, head: nn.Module, u: Tensor, labelled: Examples, generator: torch.Generator
    ) -> None:
        device = next(head.parameters()).device
        rows, order = labelled.members[:, 0].sort()
        best = labelled.labels["ratios"].argmax(1)[order]
        x = u if torch.equal(rows, torch.arange(len(u))) else u[rows]  # it may take gigabytes
        problem = x.to(device), best.to(device), self.l2, self.max_iterations
        if isinstance(head, nn.Linear):
            fit_logistic(head, *problem)
        elif isinstance(head, AngularFilter):
            fit_filter(head, *problem)
        else:
            train_head(self, head, u, labelled, 3e-3, 1_500, generator)

    def loss(self, head: nn.Module, u: Tensor, labels: Labels) -> Tensor:
        return nn.functional.cross_entropy(head(u)[:, 0], labels["ratios"].argmax(1))

    def tuned(self, rule: str, training: Examples, device: Device) -> Predict:
        if rule != "fixed_beam":
            return super().tuned(rule, training, device)
        gains = training.labels["ratios"].mean(0)
        return lambda examples: gains.expand(len(examples), 1, -1)

    def follow(self, rule: str, examples: Examples, device: Device) -> Tensor:
        data, gains = examples.inputs, _RULES[rule]
        codebook = dft_codebook(data.panel).to(device)
        each = (gains(csi, codebook).cpu() for csi in data.batches(device=device))
        return gathered(each, len(data))[examples.members]

    def scores(self, output: Tensor, labels: Labels) -> Iterator[Score]:
        chosen = labels["ratios"].gather(1, output.argmax(2))
        yield Score(None, "gain_ratio", chosen.mean().item())

    def observed_scores(self, output: Tensor, labels: Labels) -> Iterator[Score]:
        """Also 3GPP's: how often the best beam is named, and the mean power that is lost, in dB."""
        yield from self.scores(output, labels)
        chosen = labels["ratios"].gather(1, output.argmax(2))
        yield Score(None, "top1_accuracy", (chosen == 1).float().mean().item())
        yield Score(None, "loss_db", 10 * (1 / chosen.clamp_min(1e-6)).log10().mean().item())
