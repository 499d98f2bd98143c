"""Future beam selection: from a short history of a moving user to its best beams ahead."""

import logging
import math
from collections.abc import Iterator, Sequence
from typing import Annotated, ClassVar, Literal

import numpy as np
import pandas as pd
import torch
from pydantic import Field
from torch import Tensor, nn

from brcl._core.released import with_head_key
from brcl._core.settings import Count, NonNegative, Positive, settings
from brcl.augment import Decibels
from brcl.beamforming import dft_codebook, gain_ratios, rate_ratio
from brcl.data.base import CSIData, Device
from brcl.data.channel.beams import all_gain_ratios
from brcl.data.channel.mobility import (
    Snapshots,
    random_signs,
    random_velocities,
    require_flight_times,
    require_paths,
)
from brcl.data.channel.selection import Selection
from brcl.tasks.base import Examples, Labels, Predict, Score, Task
from brcl.tasks.heads.angular import AngularSequenceHead, require_line
from brcl.tasks.heads.descent import train_head
from brcl.tasks.heads.groups import SequenceHead
from brcl.tasks.rules.tracking import SPECTRA, TRACKINGS, Tracking, extrapolate, spectra_of

logger = logging.getLogger(__name__)

_TUNING_TRAJECTORIES = 1_500
ROUTE = "route.csv"
CHANNEL = "channel"  # the method of the rows that hold every beam's true power

_TRAVEL_QUANTILE = 0.75


class Route:
    """The test route at the upper quartile of how far the best beam travels.

    The labels alone choose it, so it favours no method.

    Attributes:
        channel: a row for each time and beam, with its true gain ratio.
    """

    def __init__(self, task: "FutureBeam", test: Examples) -> None:
        assert isinstance(test.inputs, Snapshots)
        self._horizons, self._interval_s = np.array(task.horizons), task.interval_s
        ratios, beams = test.labels["ratios"], test.labels["ratios"].shape[2]
        first, last = (ratios[:, i].argmax(1) for i in self._horizons.argsort()[[0, -1]])
        travel = ((last - first + beams // 2) % beams - beams // 2).abs()
        self._index = int(travel.argsort(stable=True)[int(_TRAVEL_QUANTILE * len(travel))])

        steps = np.arange(1 - task.history, max(task.horizons) + 1)
        route = test.inputs.at(task.interval_s * torch.from_numpy(steps).float())
        csi = route[self._index * len(steps) + np.arange(len(steps))]
        codebook = dft_codebook(route.panel, task.oversampling)
        self._ratios, self._first_step = gain_ratios(csi, codebook).numpy(), steps[0]
        every = self._rows(steps.repeat(beams), np.tile(np.arange(beams), len(steps)))
        self.channel = pd.DataFrame({"method": CHANNEL, "snr_db": np.nan, **every})

    def _rows(self, steps: np.ndarray, beams: np.ndarray) -> dict[str, np.ndarray]:
        ratios = self._ratios[steps - self._first_step, beams]
        return {"time_s": steps * self._interval_s, "beam": beams, "gain_ratio": ratios}

    def chosen(self, output: Tensor) -> pd.DataFrame:
        """A row for each beam that a method predicts, from its output for the whole test set."""
        beams = output[self._index].argmax(1).expand(len(self._horizons)).numpy()
        return pd.DataFrame(self._rows(self._horizons, beams))


@with_head_key
@settings
class FutureBeam(Task):
    """Predict the best beams of a moving user from its last snapshots (the paper's section V-F).

    There is one example for each trajectory, and no link has more than one.

    Attributes:
        history: snapshots that the head reads, the last of them at time 0.
        horizons: how far ahead beams are predicted, in intervals.
        interval_s: the time between snapshots, in seconds.
        max_speed_kmh: the users' speeds are uniform from 0 to this.
        oversampling: beams for each tx antenna.
        snr_db: the SNR on the best beam at which rates are computed. It adds no noise.
        train_trajectories, test_trajectories: the most trajectories that are drawn. Several test
            sources share theirs by size.
        learning_rate: the peak learning rate of the head.
        max_steps: the most steps that the head is trained for.
        motion: ``doppler`` advances only the phase of each path. Under ``geometric`` its angles,
            delay and amplitude follow the user too, so that the best beam moves.
        head: ``gru`` is the paper's. ``angular`` is a CNN that is the same at every angle, for
            an encoder that is ordered by angle.
    """

    name: ClassVar[str] = "future_beam"
    rules: ClassVar[tuple[str, ...]] = ("hold_last", "extrapolate")
    reads_beam_powers: ClassVar[bool] = False  # but for its angular head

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
    motion: Literal["doppler", "geometric"] = "doppler"
    head: Literal["gru", "angular"] = "gru"  # type: ignore[assignment]

    @property
    def angular(self) -> bool:
        return self.head == "angular"

    def check(self, train: CSIData, test_sets: Sequence[CSIData]) -> None:
        for data in (train, *test_sets):
            require_paths(data)

    def baselines(self, noisy: bool) -> tuple[str, ...]:
        controls = ["beam_powers"] if self.angular else []
        if self.motion == "geometric":
            controls.append("extrapolate")
        return tuple(controls)

    def shares_a_core(self, head: nn.Module, labelled: Examples) -> bool:
        return type(head) in (SequenceHead, AngularSequenceHead)

    def route(self, test: Examples) -> Route | None:
        return Route(self, test) if self.motion == "geometric" else None

    def _examples(
        self, data: CSIData, most: int, generator: torch.Generator, device: Device
    ) -> Examples:
        if self.angular:
            require_line(data, "future_beam.head")
        links = torch.randperm(len(data), generator=generator)[:most].numpy()
        velocity = random_velocities(len(links), self.max_speed_kmh, generator)
        signs = None
        if self.motion == "geometric":
            require_flight_times(data, links)
            signs = random_signs(len(links), require_paths(data), generator)
        past_s = self.interval_s * torch.arange(1 - self.history, 1)
        past = Snapshots(data, links, velocity, past_s, signs)
        ahead_s = self.interval_s * torch.tensor(self.horizons)
        ahead = all_gain_ratios(past.at(ahead_s), self.oversampling, device)
        labels = {"ratios": ahead.unflatten(0, (len(links), -1))}
        members = torch.arange(len(links) * self.history).view(-1, self.history)
        return Examples(past, members, labels)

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

    def paper_head(self, dim: int, labelled: Examples) -> nn.Module:
        """The GRU."""
        return SequenceHead(dim, *labelled.labels["ratios"].shape[1:])

    def angular_head(self, dim: int, angles: int, labelled: Examples) -> nn.Module:
        return AngularSequenceHead(dim, angles, self.history, *labelled.labels["ratios"].shape[1:])

    def fit(
        self, head: nn.Module, u: Tensor, labelled: Examples, generator: torch.Generator
    ) -> None:
        train_head(self, head, u, labelled, self.learning_rate, self.max_steps, generator)

    def loss(self, head: nn.Module, u: Tensor, labels: Labels) -> Tensor:
        ratios = labels["ratios"].flatten(0, 1)
        # Shares of the power as the target make a near miss count for more than a far one.
        target = ratios / ratios.sum(1, keepdim=True) if self.angular else ratios.argmax(1)
        return nn.functional.cross_entropy(head(u).flatten(0, 1), target)

    def follow(self, rule: str, examples: Examples, device: Device) -> Tensor:
        present = Selection(
            examples.inputs.name, [examples.inputs], examples.members[:, -1].numpy()
        )
        return all_gain_ratios(present, self.oversampling, device)[:, None]

    def tuned(self, rule: str, training: Examples, device: Device) -> Predict:
        if rule != "extrapolate":
            return super().tuned(rule, training, device)
        some = training.take(torch.arange(min(len(training), _TUNING_TRAJECTORIES)))
        spectra = {name: spectra_of(some, name, device) for name in SPECTRA}
        horizons = torch.tensor(self.horizons)

        def merit(how: Tracking) -> float:
            output = extrapolate(spectra[how.spectrum], horizons, self.oversampling, how)
            return sum(score.value for score in self.scores(output, some.labels))

        best = max(TRACKINGS, key=merit)
        logger.info("On the training trajectories, extrapolate does best with %s", best)
        return lambda examples: extrapolate(
            spectra_of(examples, best.spectrum, device), horizons, self.oversampling, best
        )

    def scores(self, output: Tensor, labels: Labels) -> Iterator[Score]:
        beams = output.argmax(2, keepdim=True).expand(-1, len(self.horizons), 1)
        rates = rate_ratio(labels["ratios"].gather(2, beams)[..., 0], self.snr_db).mean(0)
        for horizon, rate in zip(self.horizons, rates.tolist(), strict=True):
            yield Score(horizon, "rate_ratio", rate)
