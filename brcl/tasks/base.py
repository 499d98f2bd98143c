"""What every task provides: labelled examples, a head, a loss and metrics."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from types import MethodType
from typing import Any, ClassVar, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from brcl.data.base import CSIData, Device

Labels = dict[str, Tensor]
T = TypeVar("T")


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


Predict = Callable[[Examples], Tensor]


class Score(NamedTuple):
    """One measured value. ``setting`` is the group size or the horizon, if there is one."""

    setting: int | None
    metric: str
    value: float


class Task(ABC):
    """A downstream task. Its fields are its settings."""

    name: ClassVar[str]
    rules: ClassVar[tuple[str, ...]] = ()  # the classical controls, which have no head

    @property
    def angular(self) -> bool:
        """Whether the head needs representations that are ordered by angle."""
        return False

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

    def angular_head(self, dim: int, angles: int, labelled: Examples) -> nn.Module:
        """What takes its place if the task is ``angular``."""
        raise NotImplementedError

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

    def tuned(self, rule: str, training: Examples, device: Device) -> Predict:
        """One of ``rules``. If it has settings, they are those that do best on ``training``."""
        return partial(self.follow, rule, device=device)

    @abstractmethod
    def scores(self, output: Tensor, labels: Labels) -> Iterator[Score]:
        """The metrics of a head's output, or of the rule's."""


class _HeadName(str):
    """The value of the key ``head``. Calling it calls the method of that name."""

    method: Callable[[int, Examples], nn.Module]

    def __call__(self, dim: int, labelled: Examples) -> nn.Module:
        return self.method(dim, labelled)


class _HeadKey:
    """``head`` is the method on a class, and the key on an instance."""

    def __get__(self, task: Task | None, owner: Any) -> Callable[..., nn.Module]:
        if task is None:
            return owner.paper_head
        name = _HeadName(vars(task)["head"])
        name.method = MethodType(owner.paper_head, task)
        return name

    def __set__(self, task: Task, value: str) -> None:
        vars(task)["head"] = value


def with_head_key(task: type[T]) -> type[T]:
    """Let a task have the key ``head``, and keep :meth:`Task.head`, defined as ``paper_head``.

    Both names are public, and programs call and override the method.
    """
    task.head = _HeadKey()  # type: ignore[attr-defined]
    return task
