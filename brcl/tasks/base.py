"""What every task provides: labelled examples, a head, a loss and metrics."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from brcl._core.errors import BRCLError
from brcl.data.base import CSIData, Device
from brcl.data.observations.observation import Observation
from brcl.tasks.metrics import sounds_like_an_error

Labels = dict[str, Tensor]


class Received(NamedTuple):
    """How the inputs of some examples reach an encoder.

    Attributes:
        clean: the whole CSI.
        observed: what is left of it after the noise and the observation. Either may be None.
    """

    clean: CSIData
    observed: CSIData
    snr_db: float | None
    observation: Observation | None


@dataclass(frozen=True)
class Examples:
    """Labelled examples, each made of one or more CSI samples.

    Attributes:
        inputs: the samples that the encoder reads.
        members: ``(examples, m)``, the rows of ``inputs`` in each example.
        labels: tensors with one row for each example.
        received: set while they are scored, for a head that reads more than the representation.
    """

    inputs: CSIData
    members: Tensor
    labels: Labels
    received: Received | None = None

    def __len__(self) -> int:
        return len(self.members)

    def take(self, index: Tensor) -> "Examples":
        """The examples at ``index``."""
        labels = {name: values[index] for name, values in self.labels.items()}
        return Examples(self.inputs, self.members[index], labels, self.received)

    def batches(self, size: int) -> Iterator["Examples"]:
        """All examples in order, ``size`` at a time."""
        return map(self.take, torch.arange(len(self)).split(size))


Predict = Callable[[Examples], Tensor]


class _Value(NamedTuple):
    setting: int | None
    metric: str
    value: float


class Score(_Value):
    """One measured value. It unpacks to its first three attributes.

    Attributes:
        setting: the group size or the horizon, if there is one.
        metric: its name, such as ``gain_ratio``.
        value: the score on one test set.
        higher_is_better: False for an error. None leaves it to :meth:`Task.higher_is_better`.
    """

    higher_is_better: bool | None = None

    def __new__(
        cls, setting: int | None, metric: str, value: float, higher_is_better: bool | None = None
    ) -> "Score":
        score = super().__new__(cls, setting, metric, value)
        score.higher_is_better = higher_is_better
        return score


class Task(ABC):
    """A downstream task. For one label of each sample, subclass ``SampleTask`` in its place.

    Attributes:
        name: the ``task`` column of its results.
        rules: its classical controls, which have no head. :meth:`follow` computes them.
        reads_beam_powers: whether the control ``beam_powers`` applies to it.
    """

    name: ClassVar[str]
    rules: ClassVar[tuple[str, ...]] = ()
    reads_beam_powers: ClassVar[bool] = True

    @property
    def angular(self) -> bool:
        """Whether the head needs representations that are ordered by angle."""
        return False

    def check(self, train: CSIData, test_sets: Sequence[CSIData]) -> None:  # noqa: B027
        """Raise ``BRCLError`` if this data cannot have the task's labels."""

    def baselines(self, noisy: bool) -> tuple[str, ...]:
        """The controls that join the default ones. ``noisy``: the input is not the clean CSI."""
        return self.rules

    def shares_a_core(self, head: nn.Module, labelled: Examples) -> bool:
        """Whether :meth:`fit` is thread-safe: it draws from no global generator and keeps no state.

        Such heads are fitted side by side on a CPU, one for each core.
        """
        return False

    def own_parts(self) -> list[Any]:
        """The parts of the user's that its settings name, such as a head."""
        return []

    def route(self, test: Examples) -> Any:
        """One example whose predictions are drawn over time, if the task has such."""
        return None

    @abstractmethod
    def training_examples(
        self, data: CSIData, generator: torch.Generator, device: Device
    ) -> Examples:
        """All labelled examples that a head may learn from.

        Args:
            data: the training samples.
            generator: for every random draw.
            device: where the labels may be computed.
        """

    def test_examples(
        self,
        data: CSIData,
        share: float,
        training: Examples,
        generator: torch.Generator,
        device: Device,
    ) -> Examples:
        """The labelled examples of one test set. By default, they are made as for training.

        Args:
            data: the samples of that test set.
            share: their share of all test samples, from 0 to 1.
            training: what :meth:`training_examples` gave.
            generator: for every random draw.
            device: where the labels may be computed.
        """
        return self.training_examples(data, generator, device)

    @abstractmethod
    def head(self, dim: int, labelled: Examples) -> nn.Module:
        """An untrained head for representations ``(examples, m, dim)``.

        Args:
            dim: the length of a representation.
            labelled: the examples that it will learn from, which tell the size of its output.
        """

    def angular_head(self, dim: int, angles: int, labelled: Examples) -> nn.Module:
        """An untrained angular head for representations ``(examples, m, dim)``."""
        raise NotImplementedError

    def grid_head(self, dim: int, grid: tuple[int, int], labelled: Examples) -> nn.Module:
        """An angular head for the ``(rows, columns)`` of angles that a panel may have."""
        if grid[0] > 1:
            raise BRCLError(f"The angular head of {self.name} needs a linear array.")
        return self.angular_head(dim, grid[1], labelled)

    def batch_labels(self, batch: Examples, device: Device) -> Labels:
        """What :meth:`loss` gets. Labels that are too large to hold can be fetched here."""
        return {name: values.to(device) for name, values in batch.labels.items()}

    def output(self, head: nn.Module, u: Tensor, batch: Examples) -> Tensor:
        """What :meth:`scores` gets of a batch of test examples, whose representations are ``u``."""
        return head(u)

    @abstractmethod
    def fit(
        self,
        head: nn.Module,
        u: Tensor,
        labelled: Examples,
        generator: torch.Generator,
    ) -> None:
        """Train a head in place, on fixed representations.

        Args:
            head: what :meth:`head` gave.
            u: ``(samples, dim)``. ``u[labelled.members]`` is ``(examples, m, dim)``.
            labelled: the examples to learn from.
            generator: for every random draw.
        """

    @abstractmethod
    def loss(self, head: nn.Module, u: Tensor, labels: Labels) -> Tensor:
        """The scalar training loss of a batch of examples.

        Args:
            head: what :meth:`head` gave.
            u: their representations, ``(examples, m, dim)``.
            labels: tensors by name, each with a row for each example.
        """

    def follow(self, rule: str, examples: Examples, device: Device) -> Tensor:
        """What one of ``rules`` makes of the inputs, in the form of a head's output."""
        raise NotImplementedError

    def tuned(self, rule: str, training: Examples, device: Device) -> Predict:
        """One of ``rules``. If it has settings, they are those that do best on ``training``."""
        return partial(self.follow, rule, device=device)

    @abstractmethod
    def scores(self, output: Tensor, labels: Labels) -> Iterator[Score]:
        """The metrics of a head's output, or of a rule's. The first is the task's main score.

        Args:
            output: has a row for each test example.
            labels: those examples' labels.
        """

    def higher_is_better(self, score: Score, labels: Labels) -> bool:
        """The direction of a metric: what ``score`` says itself, or else what its name suggests.

        Args:
            score: one of :meth:`scores`.
            labels: those of a test set, on which a subclass may try the metric out.
        """
        stated = getattr(score, "higher_is_better", None)
        return not sounds_like_an_error(score.metric) if stated is None else stated

    def observed_scores(self, output: Tensor, labels: Labels) -> Iterator[Score]:
        """The metrics where the input is an observation of the CSI. A task may add some."""
        return self.scores(output, labels)
