"""A task with one label for each sample, for which the library supplies all else."""

from collections.abc import Iterator
from contextlib import suppress
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from brcl._core.errors import BRCLError
from brcl._core.precision import full_precision
from brcl._core.seeding import stream
from brcl.data.base import CSIData, Device, gathered
from brcl.data.channel.selection import Selection
from brcl.tasks.base import Examples, Labels, Predict, Score, Task
from brcl.tasks.heads.descent import train_head
from brcl.tasks.heads.linear import fit_logistic, fit_ridge
from brcl.tasks.metrics import as_reals, in_db, relative_error, squared_cosine

_DESCENDED = ("nmse_db", "sgcs")  # a ridge regression would minimise something else
_DIRECTIONS = {"accuracy": True, "mean_error": False, "nmse_db": False, "sgcs": True}


def source_labels(data: CSIData) -> np.ndarray:
    """``(samples, 4)`` as ``CSIData.labels`` has them, with NaN for whatever is not known."""
    if isinstance(data, Selection):
        parts = [source_labels(part) for part in data.parts]
        return data.collect(np.arange(len(data)), [4], lambda part, rows: parts[part][rows])
    if data.labels is None:
        return np.full((len(data), 4), np.nan, np.float32)
    return np.array(data.labels, np.float32)


class _InUnitOfLabels(nn.Module):
    """A network that learns values at unit scale, with its output brought to their own."""

    mean: Tensor
    scale: Tensor

    def __init__(self, network: nn.Module, values: Tensor) -> None:
        super().__init__()
        self.network = network
        self.register_buffer("mean", values.mean(0))
        spread = (values - self.mean).square().mean().sqrt()
        self.register_buffer("scale", torch.where(spread > 0, spread, 1))

    def forward(self, u: Tensor) -> Tensor:
        return self.network(u) * self.scale + self.mean


def _like(label: Tensor, reals: Tensor) -> Tensor:
    """The inverse of ``as_reals``."""
    if label.is_complex():
        return torch.view_as_complex(reals.reshape(*label.shape, 2).contiguous())
    return reals.reshape(label.shape)


class SampleTask(Task):
    """Subclass this with a ``name`` and :meth:`label`, and you have a task.

    Integers and booleans are classes: a logistic regression learns them, and the score is
    ``accuracy``. Floats and complex numbers are values: a ridge regression learns them, and the
    score is ``mean_error``, the mean Euclidean distance from the label, in the label's unit. The
    rule ``constant`` gives the one answer that suits all training labels best.

    Attributes:
        metric: another score for values. ``nmse_db`` is the mean of the squared error over the
            squared norm, in dB. ``sgcs`` is the squared cosine along the last axis, which ignores
            scale and phase. A head descends on either. For any other name, define :meth:`measure`.
        learning_rate, max_steps: of a head that is trained by gradient descent.
    """

    rules: ClassVar[tuple[str, ...]] = ("constant",)
    metric: str | None = None
    learning_rate: float = 3e-3
    max_steps: int = 1_500

    def label(self, csi: Tensor) -> Tensor:
        """The labels of whole, clean CSI ``(N, subcarriers, rx, tx)``.

        Returns:
            Classes ``(N,)``, or real or complex values ``(N, ...)``.
        """
        raise BRCLError(f"The task {type(self).__name__} must define label(csi).")

    def measure(self, prediction: Tensor, label: Tensor) -> Tensor | float:
        """The value of ``metric``, as one number or as many, of which the mean is taken.

        Args:
            prediction, label: of all test samples, in the one shape and type of :meth:`label`.
        """
        if self.metric == "nmse_db":
            return in_db(relative_error(prediction, label).mean())
        if self.metric == "sgcs":
            return squared_cosine(prediction, label)
        if self.metric not in (None, "accuracy", "mean_error"):
            raise BRCLError(
                f"The task {self.name} has the metric {self.metric}. Use nmse_db or sgcs, or "
                "define measure(prediction, label)."
            )
        if label.is_floating_point() or label.is_complex():
            return torch.linalg.vector_norm(as_reals(prediction - label), dim=1)
        return prediction == label

    def labels_of(self, data: CSIData, device: Device) -> Tensor:
        """The labels of all of ``data``. Override this where the CSI alone does not give them."""
        with torch.no_grad(), full_precision(torch.device(device)):
            batches = data.batches(device=device)
            return gathered(
                (self._checked(self.label(csi), len(csi)) for csi in batches), len(data)
            )

    def network(self, dim: int, outputs: int) -> nn.Module:
        """The head, from ``(..., dim)``. One that is not linear is trained by gradient descent.

        Args:
            dim: the length of a representation.
            outputs: the number of classes, or of values in a label.
        """
        return nn.Linear(dim, outputs)

    def _checked(self, labels: object, count: int) -> Tensor:
        labels = torch.as_tensor(labels).cpu()
        is_value = labels.is_floating_point() or labels.is_complex()
        if labels.ndim == 0 or (labels.ndim > 1 and not is_value) or len(labels) != count:
            raise BRCLError(
                f"The task {self.name} must label {count} samples with integers ({count},), or "
                f"with floats or complex numbers ({count}, ...), not {labels.dtype} "
                f"{tuple(labels.shape)}."
            )
        if not labels.isfinite().all():
            raise BRCLError(
                f"The task {self.name} has labels that are NaN or infinite. Clamp them."
            )
        return labels

    def _examples(self, data: CSIData, device: Device, training: Examples | None) -> Examples:
        return self._labelled(data, self.labels_of(data, device), training)

    def _labelled(self, data: CSIData, found: Tensor, training: Examples | None) -> Examples:
        found = self._checked(found, len(data))
        if found.is_floating_point() or found.is_complex():
            found = found.to(torch.complex64 if found.is_complex() else torch.float32)
            found = found.resolve_conj().contiguous()
            labels = {"label": found, "value": as_reals(found)}  # they share their memory
        else:
            found = found.long()
            classes = (training.labels["label"] if training else found).unique()
            place = torch.searchsorted(classes, found).clamp_max(len(classes) - 1)
            labels = {"label": found, "class": torch.where(classes[place] == found, place, -1)}
            vars(self)["_classes"] = classes  # a subclass may be a frozen dataclass
        return Examples(data, torch.arange(len(data))[:, None], labels)

    def training_examples(
        self, data: CSIData, generator: torch.Generator, device: Device
    ) -> Examples:
        return self._examples(data, device, None)

    def test_examples(
        self,
        data: CSIData,
        share: float,
        training: Examples,
        generator: torch.Generator,
        device: Device,
    ) -> Examples:
        return self._examples(data, device, training)

    def head(self, dim: int, labelled: Examples) -> nn.Module:
        if (values := labelled.labels.get("value")) is not None:
            return _InUnitOfLabels(self.network(dim, values.shape[1]), values)
        return self.network(dim, int(labelled.labels["class"].max()) + 1)

    def fit(
        self, head: nn.Module, u: Tensor, labelled: Examples, generator: torch.Generator
    ) -> None:
        device = next(head.parameters()).device
        x = u[labelled.members[:, 0]]
        is_linear = isinstance(head, _InUnitOfLabels) and isinstance(head.network, nn.Linear)
        if isinstance(head, nn.Linear) and "class" in labelled.labels:
            fit_logistic(head, x.to(device), labelled.labels["class"].to(device), 1.0, 500)
        elif self.metric in _DESCENDED or not is_linear:
            train_head(self, head, u, labelled, self.learning_rate, self.max_steps, generator)
        else:
            assert isinstance(head, _InUnitOfLabels) and isinstance(head.network, nn.Linear)
            values = (labelled.labels["value"].to(device) - head.mean) / head.scale
            fit_ridge(head.network, x.to(device), values)

    def loss(self, head: nn.Module, u: Tensor, labels: Labels) -> Tensor:
        output = head(u)[:, 0]
        if "class" in labels:
            return nn.functional.cross_entropy(output, labels["class"])
        if self.metric == "nmse_db":
            return relative_error(output, labels["value"]).mean()
        if self.metric == "sgcs":
            return 1 - squared_cosine(_like(labels["label"], output), labels["label"]).mean()
        return ((output - labels["value"]) / getattr(head, "scale", 1.0)).square().mean()

    def tuned(self, rule: str, training: Examples, device: Device) -> Predict:
        if rule != "constant":
            return super().tuned(rule, training, device)
        if "class" in training.labels:
            answer = training.labels["class"].bincount().float()
        elif self.metric == "sgcs":  # the strongest common direction, along the last axis
            label = training.labels["label"]
            unit = nn.functional.normalize(label / label.abs().max(), dim=-1, eps=1e-30)
            answer = as_reals(torch.linalg.svd(unit.movedim(0, -2), False).Vh[None, ..., 0, :])[0]
        elif self.metric == "nmse_db":  # a weak label counts as much as a strong one
            values = training.labels["value"].double()
            weights = 1 / values.square().sum(1).clamp_min(1e-300)
            answer = (weights @ values / weights.sum()).float()
        else:
            answer = training.labels["value"].median(0).values
        return lambda examples: answer.expand(len(examples), 1, -1)

    def scores(self, output: Tensor, labels: Labels) -> Iterator[Score]:
        if "class" in labels:
            name, prediction, label = "accuracy", output[:, 0].argmax(1), labels["class"]
            if (classes := vars(self).get("_classes")) is not None:
                prediction, label = classes[prediction], labels["label"]
        else:
            label = labels.get("label", labels["value"])
            name, prediction = "mean_error", _like(label, output[:, 0])
        value = torch.as_tensor(self.measure(prediction, label)).float().mean().item()
        name = self.metric or name
        yield Score(None, name, value, _DIRECTIONS.get(name))

    def higher_is_better(self, score: Score, labels: Labels) -> bool:
        """A metric that does not say is tried out: on nearly right answers, and on others'."""
        if getattr(score, "higher_is_better", None) is None:
            with suppress(Exception):  # it may need another form of output
                if "class" in labels:
                    right = nn.functional.one_hot(labels["class"].clamp_min(0)).float()
                else:
                    right = labels["value"]
                wrong = right[torch.randperm(len(right), generator=stream("wrong answers"))]
                good, bad = (
                    next(
                        s.value for s in self.scores(answers[:, None], labels) if s[:2] == score[:2]
                    )
                    for answers in (torch.lerp(right, wrong, 0.01), wrong)
                )
                if abs(good - bad) > 0:
                    return bool(good > bad)
        return super().higher_is_better(score, labels)
