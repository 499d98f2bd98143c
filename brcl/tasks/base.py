"""What every task provides: labelled examples, a head, a loss and metrics."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from brcl.data.base import CSIData, Device

Labels = dict[str, Tensor]


@dataclass(frozen=True)
class Examples:
    """Labelled examples, each made of one or more CSI samples.

    Attributes:
        inputs: the samples that the encoder reads.
        members: ``(examples, m)``, the rows of ``inputs`` in each example.
        labels: tensors with one row for each example.
    """

    inputs: CSIData
    members: Tensor
    labels: Labels

    def __len__(self) -> int:
        return len(self.members)

    def take(self, index: Tensor) -> "Examples":
        """The examples at ``index``."""
        labels = {name: values[index] for name, values in self.labels.items()}
        return Examples(self.inputs, self.members[index], labels)


class Score(NamedTuple):
    """One measured value. ``setting`` is the group size or the horizon, if there is one."""

    setting: int | None
    metric: str
    value: float


class Task(ABC):
    """A downstream task. Its fields are its settings."""

    name: ClassVar[str]
    rules: ClassVar[tuple[str, ...]] = ()  # the classical controls, which need no labels

    @abstractmethod
    def training_examples(
        self, data: CSIData, generator: torch.Generator, device: Device
    ) -> Examples:
        """All labelled examples that a head may learn from."""

    @abstractmethod
    def test_examples(
        self,
        data: CSIData,
        share: float,
        training: Examples,
        generator: torch.Generator,
        device: Device,
    ) -> Examples:
        """The examples of a test set that holds ``share`` of all test samples."""

    @abstractmethod
    def head(self, dim: int, labelled: Examples) -> nn.Module:
        """An untrained head for representations ``(examples, m, dim)``."""

    @abstractmethod
    def fit(
        self,
        head: nn.Module,
        u: Tensor,
        labelled: Examples,
        generator: torch.Generator,
    ) -> None:
        """Train ``head`` on fixed representations ``u``, whose rows ``labelled.members`` names."""

    @abstractmethod
    def loss(self, head: nn.Module, u: Tensor, labels: Labels) -> Tensor:
        """The training loss on representations ``(examples, m, dim)``."""

    def follow(self, rule: str, examples: Examples, device: Device) -> Tensor:
        """What one of ``rules`` makes of the inputs, in the form of a head's output."""
        raise NotImplementedError

    @abstractmethod
    def scores(self, output: Tensor, labels: Labels) -> Iterator[Score]:
        """The metrics of a head's output, or of the rule's."""
