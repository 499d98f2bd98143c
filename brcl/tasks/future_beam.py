"""Future beam selection: from a short history of a moving user to its best beams ahead."""

import math
from collections.abc import Iterator
from typing import Annotated, ClassVar

import torch
from pydantic import Field
from torch import Tensor, nn

from brcl._core.settings import Count, NonNegative, Positive, settings
from brcl.augment import Decibels
from brcl.beamforming import rate_ratio
from brcl.data.base import CSIData, Device
from brcl.data.channel.beams import all_gain_ratios
from brcl.data.channel.mobility import Snapshots, random_velocities
from brcl.data.channel.selection import Selection
from brcl.tasks.base import Examples, Labels, Score, Task
from brcl.tasks.descent import train_head


class SequenceHead(nn.Module):
    """A GRU over ``(examples, history, dim)``, then an MLP to ``(examples, horizons, beams)``."""

    def __init__(self, dim: int, horizons: int, beams: int, width: int = 128) -> None:
        super().__init__()
        self.gru = nn.GRU(dim, width, batch_first=True)
        self.mlp = nn.Sequential(
            nn.Linear(width, 2 * width),
            nn.GELU(),
            nn.Linear(2 * width, horizons * beams),
            nn.Unflatten(1, (horizons, beams)),
        )

    def forward(self, u: Tensor) -> Tensor:
        return self.mlp(self.gru(u)[1][0])


@settings
class FutureBeam(Task):
    """One example for each trajectory; no link has more than one.

    Attributes:
        history: snapshots that the head reads, the last of them at time 0.
        horizons: how far ahead beams are predicted, in intervals.
        interval_s: time between snapshots.
        max_speed_kmh: speeds are uniform from 0 to this.
        oversampling: beams for each tx antenna.
        snr_db: of the rate ratio, on the best beam.
        train_trajectories, test_trajectories: at most this many; test sets share theirs by size.
        learning_rate, max_steps: of the head.
    """

    name: ClassVar[str] = "future_beam"
    rules: ClassVar[tuple[str, ...]] = ("hold_last",)

    history: Count = 4
    horizons: Annotated[tuple[Count, ...], Field(min_length=1)] = (1, 2, 4, 8, 16)
    interval_s: Positive = 13e-3
    max_speed_kmh: NonNegative = 10.0
    oversampling: Count = 2
    snr_db: Decibels = 10.0
    train_trajectories: Count = 8_000
    test_trajectories: Count = 2_000
    learning_rate: Positive = 3e-3
    max_steps: Count = 800

    def _examples(
        self, data: CSIData, most: int, generator: torch.Generator, device: Device
    ) -> Examples:
        links = torch.randperm(len(data), generator=generator)[:most].numpy()
        velocity = random_velocities(len(links), self.max_speed_kmh, generator)
        past_s = self.interval_s * torch.arange(1 - self.history, 1)
        ahead_s = self.interval_s * torch.tensor(self.horizons)
        ahead = all_gain_ratios(
            Snapshots(data, links, velocity, ahead_s), self.oversampling, device
        )
        labels = {"ratios": ahead.unflatten(0, (len(links), -1))}
        members = torch.arange(len(links) * self.history).view(-1, self.history)
        return Examples(Snapshots(data, links, velocity, past_s), members, labels)

    def training_examples(
        self, data: CSIData, generator: torch.Generator, device: Device
    ) -> Examples:
        return self._examples(data, self.train_trajectories, generator, device)

    def test_examples(
        self,
        data: CSIData,
        share: float,
        training: Examples,
        generator: torch.Generator,
        device: Device,
    ) -> Examples:
        return self._examples(data, math.ceil(share * self.test_trajectories), generator, device)

    def head(self, dim: int, labelled: Examples) -> nn.Module:
        return SequenceHead(dim, *labelled.labels["ratios"].shape[1:])

    def fit(
        self, head: nn.Module, u: Tensor, labelled: Examples, generator: torch.Generator
    ) -> None:
        train_head(self, head, u, labelled, self.learning_rate, self.max_steps, generator)

    def loss(self, head: nn.Module, u: Tensor, labels: Labels) -> Tensor:
        best = labels["ratios"].argmax(2)
        return nn.functional.cross_entropy(head(u).flatten(0, 1), best.flatten())

    def follow(self, rule: str, examples: Examples, device: Device) -> Tensor:
        present = Selection(
            examples.inputs.name, [examples.inputs], examples.members[:, -1].numpy()
        )
        return all_gain_ratios(present, self.oversampling, device)[:, None]

    def scores(self, output: Tensor, labels: Labels) -> Iterator[Score]:
        beams = output.argmax(2, keepdim=True).expand(-1, len(self.horizons), 1)
        rates = rate_ratio(labels["ratios"].gather(2, beams)[..., 0], self.snr_db).mean(0)
        for horizon, rate in zip(self.horizons, rates.tolist(), strict=True):
            yield Score(horizon, "rate_ratio", rate)
