"""MU-MIMO user selection: rank sets of users by the sum-rate that RZF would give them."""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Annotated, ClassVar

import numpy as np
import torch
from pydantic import Field
from torch import Tensor, nn

from brcl._core.errors import BRCLError
from brcl._core.settings import Count, NonNegative, Positive, settings
from brcl._core.threads import side_by_side
from brcl.augment import Decibels
from brcl.beamforming import effective_channels, rzf_sum_rate, user_correlations
from brcl.data.base import CSIData, Device, batch_size_for
from brcl.data.observations.noise import Denoised
from brcl.tasks.base import Examples, Labels, Predict, Score, Task
from brcl.tasks.heads.descent import HEAD_BATCH, steps_for, train_head
from brcl.tasks.heads.groups import SetHead
from brcl.tasks.heads.whitening import whitener
from brcl.tasks.metrics import auc, spearman, top_ratio, top_recall

logger = logging.getLogger(__name__)

POOL_SETS, _POOL_USERS = 100, 128
_GOOD_SHARE, _RECALL_SHARE = 0.25, 0.1
_TUNING_POOLS, _STEPS = 6, 2_500
_MOST_SNR_IN_FLOAT32 = 30.0  # dB; beyond it, rounding spoils the rates of nearly alike users
_DENOISERS = list(product((1.5, 2.5, 4.0, 6.0, 12.0), (1.0, 2.0)))  # threshold and late
_GroupSize = Annotated[int, Field(ge=2, le=256)]


def draw_pools(data: CSIData, pools: int, size: int, generator: torch.Generator) -> Tensor:
    """Rows of ``data``, ``(pools, 100, size)``. A pool's sets share 128 users of one station."""
    stations = data.stations
    counts = np.unique(stations, return_counts=True)[1]
    if counts.max() < size:
        raise BRCLError(
            f"user_selection needs {size} users of one base station, and {data.name} has at most "
            f"{counts.max()}. Use more samples, or smaller user_selection.group_sizes."
        )
    users_of = torch.from_numpy(np.argsort(stations, kind="stable")).split(counts.tolist())
    weights = torch.from_numpy(np.where(counts >= size, counts, 0)).double()
    drawn = []
    for station in torch.multinomial(weights, pools, replacement=True, generator=generator):
        users = users_of[station]
        users = users[torch.randperm(len(users), generator=generator)[: max(_POOL_USERS, 2 * size)]]
        order = torch.rand(POOL_SETS, len(users), generator=generator).argsort(1)
        drawn.append(users[order[:, :size]])
    return torch.stack(drawn)


@settings
class UserSelection(Task):
    """Rank sets of users by their sum-rate under RZF precoding (the paper's section V-E).

    An example is a random list of users. Its first k users are the set of size k.

    Attributes:
        group_sizes: the numbers of users in a set.
        snr_db: total transmit power over the noise power, at which sum-rates are computed.
        train_pools, test_pools: how many pools of 100 candidate sets are drawn. Several test
            sources share theirs by size.
        classification_weight: the weight of the loss that tells good sets from others, against 1
            for the regression of the rate.
        overlap_weight: the weight of the spatial-compatibility term, which regresses the overlap
            of each pair of users. 0 turns it off.
        learning_rate: the peak learning rate of the head.
        max_steps: the most steps that the head is trained for.
        whiten: the head learns from whitened representations, and takes half its steps. None does
            so unless ``max_steps`` was changed.
    """

    name: ClassVar[str] = "user_selection"
    rules: ClassVar[tuple[str, ...]] = ("overlap", "denoised_overlap")
    reads_beam_powers: ClassVar[bool] = False

    group_sizes: Annotated[tuple[_GroupSize, ...], Field(min_length=1)] = (2, 4, 6, 8, 10)
    snr_db: Decibels = 10.0
    train_pools: Count = 200
    test_pools: Count = 50
    classification_weight: NonNegative = 0.5
    overlap_weight: NonNegative = 12.0
    learning_rate: Positive = 8e-3
    max_steps: Count = _STEPS
    whiten: bool | None = None

    def baselines(self, noisy: bool) -> tuple[str, ...]:
        return ("denoised_overlap",) if noisy else ()

    def shares_a_core(self, head: nn.Module, labelled: Examples) -> bool:
        return type(head) is SetHead

    def _label(self, data: CSIData, sets: Tensor, device: Device, rated: bool = True) -> Labels:
        """Each pair's overlap and, if ``rated``, the sum-rate at each size."""
        users, local = sets.unique(return_inverse=True)
        chunks = users.split(batch_size_for(data.shape))
        channels = torch.cat([effective_channels(data.fetch(c.numpy(), device)) for c in chunks])
        if rated and self.snr_db > _MOST_SNR_IN_FLOAT32:
            channels = channels.to(torch.complex128)
        first, second = torch.triu_indices(sets.shape[1], sets.shape[1], offset=1)
        rates, overlaps = [], []
        for part in local.split(batch_size_for([sets.shape[1], *channels.shape[1:]])):
            c = user_correlations(channels[part])
            if rated:
                by_size = [rzf_sum_rate(c[..., :k, :k], self.snr_db) for k in self.group_sizes]
                rates.append(torch.stack(by_size, 1).float().cpu())
            overlaps.append(c[..., first, second].abs().square().mean(1).float().cpu())
        labels = {"pair_overlap": torch.cat(overlaps)}
        if rated:
            labels["rate"] = torch.cat(rates)
        return labels

    def _label_pools(self, data: CSIData, members: Tensor, device: Device, rated: bool) -> Labels:
        jobs = [
            partial(self._label, data, sets, device, rated) for sets in members.split(POOL_SETS)
        ]
        parts = side_by_side(jobs, device, f"sets of {data.name}")
        return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}

    def _examples(
        self,
        data: CSIData,
        pools: int,
        training: Examples | None,
        generator: torch.Generator,
        device: Device,
    ) -> Examples:
        members = draw_pools(data, pools, max(self.group_sizes), generator).flatten(0, 1)
        labels = self._label_pools(data, members, device, rated=True)
        known = (training.labels if training else labels)["rate"]
        labels["good"] = labels["rate"] >= known.quantile(1 - _GOOD_SHARE, dim=0)
        # The head regresses a rate's quantile, at unit variance: most pairs differ only slightly.
        rank = torch.searchsorted(known.T.contiguous().sort().values, labels["rate"].T.contiguous())
        labels["utility"] = (rank.T / len(known) - 0.5) * math.sqrt(12)
        return Examples(data, members, labels)

    def training_examples(
        self, data: CSIData, generator: torch.Generator, device: Device
    ) -> Examples:
        return self._examples(data, self.train_pools, None, generator, device)

    def test_examples(
        self,
        data: CSIData,
        share: float,
        training: Examples,
        generator: torch.Generator,
        device: Device,
    ) -> Examples:
        return self._examples(data, math.ceil(share * self.test_pools), training, generator, device)

    def head(self, dim: int, labelled: Examples) -> nn.Module:
        return SetHead(dim, self.group_sizes)

    def fit(
        self, head: nn.Module, u: Tensor, labelled: Examples, generator: torch.Generator
    ) -> None:
        whitens = self.max_steps == _STEPS if self.whiten is None else self.whiten
        if not whitens or type(head) is not SetHead:
            train_head(self, head, u, labelled, self.learning_rate, self.max_steps, generator)
            return
        whiten = whitener(u)
        steps = math.ceil(steps_for(len(labelled), HEAD_BATCH, self.max_steps) / 2)
        train_head(self, head, whiten(u), labelled, self.learning_rate, steps, generator)
        weight = head.get_parameter("user.0.weight").detach()
        weight.copy_(whiten(weight.to(u.device)))  # so that the head reads u as it is

    def loss(self, head: nn.Module, u: Tensor, labels: Labels) -> Tensor:
        terms = head.pair_terms(u) if isinstance(head, SetHead) else None
        output = head(u) if terms is None else head.pool(terms)  # type: ignore[operator]
        utility, logit = output.unbind(2)  # each (examples, group sizes)
        regression = nn.functional.mse_loss(utility, labels["utility"])
        good = nn.functional.binary_cross_entropy_with_logits(logit, labels["good"].float())
        if terms is None:  # another head has no term for each pair
            return regression + self.classification_weight * good
        # Overlaps span decades. Both scales are shifted and stretched to a spread of about 1.
        pair = labels["pair_overlap"]
        scaled = torch.stack([5 * pair.sqrt() - 1, (pair + 1e-5).log() / 2 + 3], 2)
        overlap = nn.functional.mse_loss(terms[..., :2], scaled)
        return regression + self.classification_weight * good + self.overlap_weight * overlap

    def follow(self, rule: str, examples: Examples, device: Device) -> Tensor:
        labels = self._label_pools(examples.inputs, examples.members, device, rated=False)
        overlap = labels["pair_overlap"]
        users = examples.members.shape[1]
        second = torch.triu_indices(users, users, offset=1)[1]
        return -torch.stack([overlap[:, second < k].sum(1) for k in self.group_sizes], 1)[..., None]

    def tuned(self, rule: str, training: Examples, device: Device) -> Predict:
        if rule != "denoised_overlap":
            return super().tuned(rule, training, device)
        some = training.take(torch.arange(min(len(training), _TUNING_POOLS * POOL_SETS)))

        def follow(how: tuple[float, float], examples: Examples) -> Tensor:
            denoised = replace(examples, inputs=Denoised(examples.inputs, *how))
            return self.follow("overlap", denoised, device)

        def merit(how: tuple[float, float]) -> float:
            scores = self.scores(follow(how, some), some.labels)
            return np.nansum([score.value for score in scores if score.metric == "spearman"])

        best = max(_DENOISERS, key=merit)
        logger.info("On the training sets, denoising does best with threshold %g, late %g", *best)
        return partial(follow, best)

    def scores(self, output: Tensor, labels: Labels) -> Iterator[Score]:
        for i, size in enumerate(self.group_sizes):
            score, rate = output[:, i, 0].numpy(), labels["rate"][:, i].numpy()
            pools = score.reshape(-1, POOL_SETS), rate.reshape(-1, POOL_SETS)
            yield Score(size, "top_sum_rate_ratio", top_ratio(*pools))
            yield Score(size, "spearman", spearman(score, rate))
            yield Score(size, "auc", auc(output[:, i, -1].numpy(), labels["good"][:, i].numpy()))
            yield Score(size, "top_recall", top_recall(*pools, _RECALL_SHARE))
