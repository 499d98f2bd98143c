"""The members that a stack may hold: tuning them, choosing among them and solving them."""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from brcl._core.seeding import stream
from brcl.charting.features import CHART_KINDS, ENCODER, GAIN, Features
from brcl.labels import Labels
from brcl.predictors.learning import head as heads
from brcl.predictors.learning.head import KernelHead, Settings
from brcl.predictors.learning.space import Space
from brcl.predictors.learning.stack import Member, Stack, average, spread
from brcl.predictors.learning.tuning import Processes, search_settings

_BAGS, _PICKS, _LEAST_SHARE = 24, 8, 0.05
_GROUPS_TO_GIVE_UP = 10  # fewer cannot show that there is nothing to learn

MEAN = "mean"  # the member that gives the mean label, or the largest class
MOST_TUNING_ROWS = 256
_CHUNK = 1024

Shares = dict[str, float]


def _pruned(shares: Tensor) -> Tensor:
    """The shares, with 0 for each member whose share is too small to pay for its time."""
    shares = shares * (shares >= min(_LEAST_SHARE, shares.max().item()))
    return shares / shares.sum()


def mixture(errors: Tensor, groups: np.ndarray, classes: bool) -> Tensor:
    """The share of each member, from their left-out ``errors`` of ``(members, rows, outputs)``.

    A pick adds the member that helps the average most, and may be one that it already holds. One
    run of picks follows the luck of the labels, so runs on resampled groups are averaged.
    """
    products = torch.einsum("arp,brp->rab", errors, errors)  # all that a mixture's error needs
    alone, group = products.diagonal(dim1=1, dim2=2), np.unique(groups, return_inverse=True)[1]
    draws = torch.rand(_BAGS, int(group.max()) + 1, generator=stream("bags")).double()
    counts = -(1 - draws).log()[:, group]  # the Bayesian bootstrap
    picked = errors.new_zeros(_BAGS, len(errors))
    best, least = picked, errors.new_full((_BAGS,), torch.inf)
    for size in range(1, _PICKS + 1):
        mixed = torch.einsum("rab,kb->kra", products, picked)
        squared = ((mixed * picked[:, None]).sum(2, keepdim=True) + 2 * mixed + alone) / size**2
        losses = squared if classes else squared.clamp_min(0).sqrt()
        loss, pick = (losses * counts[..., None]).sum(1).min(1)
        picked = picked + nn.functional.one_hot(pick, len(errors))
        best, least = torch.where((loss < least)[:, None], picked / size, best), least.minimum(loss)
    return _pruned(best.mean(0))


def _evidence(gains: Tensor, groups: np.ndarray) -> float:
    """The sum of the rows' gains, in standard errors. It is at most the root of the groups."""
    totals = np.bincount(groups, gains.numpy())
    return float(totals.sum() / max(np.linalg.norm(totals).item(), 1e-300))


def choose(errors: Tensor, groups: np.ndarray, classes: bool, controls: Sequence[int]) -> Tensor:
    """The share of each member. The simpler choice stands unless the other is clearly better.

    Among many members some look good by luck. So a mixture replaces the best control only in
    step with its lead: not at all up to one standard error, and wholly from three. The result has
    to lead the mean label by one.

    Args:
        errors: ``(members, rows, outputs)``. The last member is the mean label.
        groups: a number for each row.
        classes: whether the labels are one-hot. Squared errors then count, else distances.
        controls: the members that are a handcrafted feature under its own head.
    """
    groups = np.unique(groups, return_inverse=True)[1]
    groups = groups if groups.any() else np.arange(len(groups))
    alone, count = torch.eye(len(errors)).to(errors), int(groups.max()) + 1

    def loss(shares: Tensor) -> Tensor:
        return torch.tensordot(shares, errors, 1).norm(dim=1) ** (2 if classes else 1)

    mixed = mixture(errors, groups, classes)
    control = min((alone[i] for i in controls), key=lambda shares: loss(shares).sum().item())
    decisive = min(3, 0.85 * math.sqrt(count))  # few groups cannot show as much
    lead = _evidence(loss(control) - loss(mixed), groups) / decisive
    best = _pruned(torch.lerp(control, mixed, min(max(1.5 * lead - 0.5, 0), 1)))
    hopeless = _evidence(loss(alone[-1]) - loss(best), groups) <= 1
    return alone[-1] if hopeless and count >= _GROUPS_TO_GIVE_UP else best


class Plan(NamedTuple):
    """The members that may be chosen.

    Attributes:
        plain: the blocks that each get the head of a control, with the gain.
        processes: the blocks of each Gaussian process, besides the gain.
    """

    plain: Sequence[str]
    processes: dict[str, list[str]]

    @classmethod
    def of(cls, plain: Sequence[str], features: Features) -> "Plan":
        """The plan with a Gaussian process for each feature set, and for all of them together.

        Each comes with and without its charts. An encoder gets one alone, and one with all else.
        """
        sets = [*features.sets]
        processes = {name: [name] for name in sets}
        if len(sets) > 1:
            processes["sets"] = sets
        for name in sets:
            if name in features.charts:
                processes[f"{name}+charts"] = [name, *(f"{name}_{kind}" for kind in CHART_KINDS)]
        charts = {kind: [f"{name}_{kind}" for name in features.charts] for kind in CHART_KINDS}
        charts["charts"] = [name for blocks in charts.values() for name in blocks]
        processes |= {f"sets+{kind}": sets + blocks for kind, blocks in charts.items() if blocks}
        if ENCODER in plain and sets:
            processes["encoder_process"] = [ENCODER]
            processes["encoder+all"] = [ENCODER, *sets, *charts["charts"]]
        return cls(plain, processes)

    @property
    def controls(self) -> list[str]:
        """The plain blocks other than the encoder."""
        return [name for name in self.plain if name != ENCODER]

    def without(self, blocks: Collection[str]) -> list[str]:
        """The members that read none of ``blocks``."""
        members = {name: [name] for name in self.plain} | self.processes
        return [name for name, read in members.items() if set(read).isdisjoint(blocks)]


class Candidates:
    """Every member of a plan, fitted to the labels at ``rows``. It reads no others.

    Of those rows, the first ``MOST_TUNING_ROWS`` in the space's order tune each member. The first
    ``MAX_ANCHORS`` choose among the members and anchor them. All of them give the weights.
    With ``settings``, which other candidates have found, nothing is tuned.
    """

    def __init__(
        self,
        plan: Plan,
        space: Space,
        labels: Labels,
        rows: np.ndarray,
        settings: dict[str, Settings] | None = None,
    ) -> None:
        self.plan, self.space, self.labels, self.rows = plan, space, labels, space.in_order(rows)
        self.anchors, self.offset = self.rows[: heads.MAX_ANCHORS], labels.y[rows].mean(0)
        self.classes = bool(labels.target.classes)
        self.settings = settings or {MEAN: Settings({GAIN: 0.0}, 1.0)}
        self._errors = {MEAN: self._centred(self.anchors)}
        self._weights = {MEAN: torch.zeros_like(self._errors[MEAN])}
        if settings is None:
            tuning = self.tuning_rows
            tuned = self._search(plan.plain, tuning) | self._tune(plan.processes, tuning)
            for name, (best, errors) in tuned.items():
                self.settings[name] = best
                if len(tuning) == len(self.anchors):
                    self._errors[name] = errors

    @property
    def tuning_rows(self) -> np.ndarray:
        """The rows on which the members are tuned."""
        return self.rows[:MOST_TUNING_ROWS]

    def _centred(self, rows: np.ndarray) -> Tensor:
        return self.labels.y[rows] - self.offset

    def _search(self, names: Sequence[str], rows: np.ndarray) -> dict[str, tuple[Settings, Tensor]]:
        by_gain, y = self.space.squared({GAIN: 1.0}, rows, rows), self._centred(rows)
        found = {}
        for name in names:
            by_features = self.space.squared({name: 1.0}, rows, rows)
            groups = self.labels.groups[rows]
            found[name] = search_settings(name, by_features, by_gain, y, groups, self.classes)
        return found

    def _tune(
        self, processes: dict[str, list[str]], rows: np.ndarray
    ) -> dict[str, tuple[Settings, Tensor]]:
        if not processes:
            return {}
        blocks = [*dict.fromkeys(block for read in processes.values() for block in read), GAIN]
        squared = torch.stack([self.space.squared({block: 1.0}, rows, rows) for block in blocks])
        y = self.labels.y[rows]
        together = Processes(squared, y - y.mean(0), self.labels.groups[rows])
        uses = torch.tensor([[b in (*read, GAIN) for b in blocks] for read in processes.values()])
        tuned, found = together.tune(uses), {}
        for name, values, errors in zip(processes, tuned, together.left_out(tuned), strict=True):
            *weights, penalty, shared = values.tolist()
            used = {block: weights[blocks.index(block)] for block in (*processes[name], GAIN)}
            found[name] = Settings(used, penalty, shared), errors
        return found

    def kernel(self, name: str, rows: np.ndarray) -> Tensor:
        """A member's kernel between ``rows`` and the anchors, ``(rows, anchors)``."""
        squared = self.space.squared(self.settings[name].weights, rows, self.anchors)
        scaled = squared.mul_(3).sqrt_()  # head.matern at width 1, in place
        return scaled.neg().exp_().mul_(scaled.add_(1))

    def _solve_on_anchors(self, name: str) -> tuple[Tensor, Tensor]:
        kernel, groups = self.kernel(name, self.anchors), self.labels.groups[self.anchors]
        y = self._centred(self.anchors)
        weights, factor = heads.solve_exactly(kernel, y, groups, self.settings[name])
        if len(self.anchors) == len(self.rows):
            self._weights[name] = weights
        return weights, factor

    def errors(self, name: str) -> Tensor:
        """A member's error at each anchor, when the anchor's group is left out."""
        if name not in self._errors:
            groups = self.labels.groups[self.anchors]
            self._errors[name] = heads.left_out_errors(*self._solve_on_anchors(name), groups)
        return self._errors[name]

    def weights(self, name: str) -> Tensor:
        """The weights of a member's head, ``(anchors, outputs)``."""
        if name in self._weights:
            return self._weights[name]
        if len(self.anchors) == len(self.rows):
            return self._solve_on_anchors(name)[0]
        parts = [self.anchors, *_chunks(self.rows[len(self.anchors) :])]
        chunks = ((self.kernel(name, rows), self._centred(rows)) for rows in parts)
        self._weights[name] = heads.solve_approximately(
            self.kernel(name, self.anchors),
            chunks,
            self.labels.groups[self.rows],
            self.settings[name],
        )
        return self._weights[name]

    def choose(self, names: Sequence[str]) -> Shares:
        """The best average of the members ``names``, the largest share first."""
        if len(names) == 1:
            return {names[0]: 1.0}
        names = [*names, MEAN]
        errors = torch.stack([self.errors(name) for name in names])
        controls = [i for i, name in enumerate(names) if name in self.plan.controls]
        shares = choose(errors, self.labels.groups[self.anchors], self.classes, controls).tolist()
        chosen = [(name, share) for name, share in zip(names, shares, strict=True) if share]
        return dict(sorted(chosen, key=lambda pair: -pair[1]))

    def _factor_and_amplitude(self, name: str) -> tuple[Tensor, float]:
        """What a member's variance needs. The amplitude is the likeliest one."""
        factor = heads.factor_of(self.kernel(name, self.anchors), self.settings[name].noise)
        explained = heads.whitened(factor, self._centred(self.anchors))
        return factor, explained.square().sum().item() / len(self.anchors)

    def _outputs(self, name: str, rows: np.ndarray) -> Tensor:
        weights = self.weights(name)
        centred = torch.cat([self.kernel(name, some) @ weights for some in _chunks(rows)])
        return centred + self.offset

    def predict(self, shares: Shares, rows: np.ndarray) -> Tensor:
        """What :meth:`stack` would give for the labelled samples at ``rows``."""
        return average([*shares.values()], [self._outputs(name, rows) for name in shares])

    def spread(self, shares: Shares, rows: np.ndarray) -> Tensor:
        """The spread ``(rows,)`` that :meth:`stack` would give the samples at ``rows``."""
        outputs, variances = [], []
        for name in shares:
            factor, amplitude = self._factor_and_amplitude(name)
            noise, own_outputs, own_variances = self.settings[name].noise, [], []
            for kernel in (self.kernel(name, some) for some in _chunks(rows)):
                own_outputs.append(kernel @ self.weights(name))
                own_variances.append(amplitude * heads.variance(kernel, factor, noise))
            outputs.append(torch.cat(own_outputs))
            variances.append(torch.cat(own_variances))
        return spread([*shares.values()], outputs, variances)

    def stack(self, shares: Shares) -> Stack:
        """The module that averages those members, for any samples."""
        members, solved = {}, {}
        for name, share in shares.items():
            settings, amplitude = self.settings[name], self._factor_and_amplitude(name)[1]
            members[name] = Member([*settings.weights], share, settings.noise, amplitude)
            mean, scale, anchors = self.space.points(settings.weights, self.anchors)
            solved[name] = KernelHead(
                mean=mean,
                scale=scale,
                anchors=anchors,
                width=mean.new_tensor(1.0),
                weights=self.weights(name),
                offset=self.offset.clone(),
            )
        return Stack(members, solved)


def _chunks(rows: np.ndarray) -> list[np.ndarray]:
    return [rows[start : start + _CHUNK] for start in range(0, len(rows), _CHUNK)]
