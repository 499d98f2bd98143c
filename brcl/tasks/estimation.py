"""Channel estimation: from pilots to the whole channel, also where nothing was measured."""

import math
from collections.abc import Iterator
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from brcl._core.csi import unit_norm
from brcl._core.errors import BRCLError
from brcl._core.precision import full_precision
from brcl._core.released import with_head_key
from brcl._core.seeding import stream
from brcl._core.settings import Count, Positive, settings
from brcl.data.base import CSIData, Device, batch_size_for, gathered
from brcl.parts import PartSpec, Slot
from brcl.tasks.base import Examples, Labels, Predict, Received, Score, Task
from brcl.tasks.heads.angular import SpectrumByAngle
from brcl.tasks.heads.descent import train_head
from brcl.tasks.metrics import in_db, relative_error
from brcl.tasks.rules.estimators import ESTIMATORS
from brcl.tasks.rules.lmmse import Sounding, SpectrumFilter, angle_grid

_OWN_HEADS = Slot("estimation.head")
_STATISTICS_ENTRIES = 2**25  # of the clean samples that give a covariance or a mean spectrum


def sounding_of(received: Received) -> Sounding:
    """The pilots behind what was received. Noise on the whole CSI makes every entry a pilot."""
    shape, observation = received.clean.shape, received.observation
    kept, levels = ([*range(shape.num_subcarriers)], [*range(shape.num_tx)]), [received.snr_db]
    if observation and hasattr(pilots := observation.state.part, "kept"):
        kept, levels = pilots.kept(shape), [*levels, getattr(pilots, "snr_db", None)]
    elif observation:
        raise BRCLError(
            f"The heads and rules of estimation need pilots, which observe={observation.part.name} "
            "does not give. Pretrain with observe=pilots, or bring a decoder: "
            "estimation.head=mine.Decoder controls=[untrained]."
        )
    elif received.snr_db is None:
        raise BRCLError(
            "There is nothing to estimate from clean CSI. Add noise, as in snr_db=[-10,0,10], or "
            "score a run that was pretrained with observe=pilots."
        )
    noise = math.prod(1 + 10 ** (-level / 10) for level in levels if level is not None) - 1
    return Sounding(shape, received.clean.panel, *kept, 1 / noise if noise else math.inf)


class SpectrumHead(nn.Module):
    """The representation names a spectrum over delay and angle, whose LMMSE filter estimates.

    ``network`` gives the logarithm of that spectrum over the mean one, so it starts at 0.
    """

    def __init__(self, spectrum_filter: SpectrumFilter, network: nn.Module) -> None:
        super().__init__()
        self.filter, self.network = spectrum_filter, network

    def forward(self, u: Tensor, observed: Tensor) -> Tensor:
        prior = self.filter.prior
        shares = (self.network(u).flatten(1) + prior.flatten().log()).softmax(1)
        spectra = prior.sum() * shares.clamp_min(1e-12).view(-1, *prior.shape)
        size = self.filter.batch_size
        return torch.cat([*map(self.filter, observed.split(size), spectra.split(size))])


@with_head_key
@settings
class Estimation(Task):
    """Estimate the whole channel from pilots, or from noisy CSI.

    The score ``nmse_db`` is the mean over samples of the squared error over the squared norm.
    Heads and rules are given the pilots, scaled to a mean power of 1, and know their SNR. Of a test
    sample's clean channel they see nothing.

    Attributes:
        head: ``linear`` maps the representation to a power spectrum over delay and angle, whose
            LMMSE filter makes the estimate. ``angular`` does so alike at every angle, for an
            encoder that is ordered by angle. Your own, such as ``mine.Decoder``, is built with
            ``(dim, shape)``, and maps ``(u, observed)`` to CSI of that shape.
        learning_rate: the peak learning rate of the head. None is 0.002, and 0.03 for ``angular``.
        max_steps: the most steps that the head is trained for.
    """

    name: ClassVar[str] = "estimation"
    rules: ClassVar[tuple[str, ...]] = (*ESTIMATORS, "estimate")
    reads_beam_powers: ClassVar[bool] = False

    head: PartSpec = "linear"
    learning_rate: Positive | None = None
    max_steps: Count = 400

    @property
    def angular(self) -> bool:
        return self.head == "angular"

    def own_parts(self) -> list[Any]:
        return (
            [] if self.head in ("linear", "angular") else [_OWN_HEADS.resolve(vars(self)["head"])]
        )

    def training_examples(
        self, data: CSIData, generator: torch.Generator, device: Device
    ) -> Examples:
        rows = torch.arange(len(data))
        return Examples(data, rows[:, None], {"row": rows})

    def batch_labels(self, batch: Examples, device: Device) -> Labels:
        """What was ``observed`` and the clean ``csi``, times a ``factor`` that gives unit power."""
        received, rows = _received(batch), batch.labels["row"].numpy()
        observed = received.observed.fetch(rows, device)
        measured = observed.count_nonzero((1, 2, 3))  # unmeasured antennas hold 0
        log_power = unit_norm(observed, 1)[1] - measured.log()
        factor = (-log_power / 2).exp().nan_to_num(1)[:, None, None, None]
        csi = received.clean.fetch(rows, device)
        return {"observed": observed * factor, "csi": csi * factor, "factor": factor}

    def _some(self, examples: Examples, device: Device) -> Labels:
        """Enough of the examples for their statistics, in a random order."""
        most = max(64, _STATISTICS_ENTRIES // math.prod(_received(examples).clean.shape))
        drawn = torch.randperm(len(examples), generator=stream("statistics"))[:most]
        return self.batch_labels(examples.take(drawn), device)

    def _filter(self, labelled: Examples) -> SpectrumFilter:
        sounding, few = sounding_of(_received(labelled)), torch.arange(min(len(labelled), 1024))
        return SpectrumFilter(sounding, self._some(labelled.take(few), "cpu")["csi"])

    def paper_head(self, dim: int, labelled: Examples) -> nn.Module:
        """The linear head, or the user's."""
        if own := self.own_parts():
            return own[0].call(dim, labelled.inputs.shape)
        spectrum_filter = self._filter(labelled)
        layer = nn.Linear(dim, spectrum_filter.prior.numel())
        nn.init.zeros_(layer.weight)
        nn.init.zeros_(layer.bias)
        return SpectrumHead(spectrum_filter, layer)

    def grid_head(self, dim: int, grid: tuple[int, int], labelled: Examples) -> nn.Module:
        spectrum_filter = self._filter(labelled)
        directions, delays = angle_grid(spectrum_filter.sounding.panel), len(spectrum_filter.prior)
        return SpectrumHead(spectrum_filter, SpectrumByAngle(dim, grid, directions, delays))

    def fit(
        self, head: nn.Module, u: Tensor, labelled: Examples, generator: torch.Generator
    ) -> None:
        rate = self.learning_rate or (0.03 if self.angular else 0.002)
        train_head(self, head, u, labelled, rate, self.max_steps, generator)

    def _errors(self, head: nn.Module, u: Tensor, labels: Labels) -> Tensor:
        with full_precision(u.device):
            estimate, csi = head(u[:, 0], labels["observed"]), labels["csi"]
        if not isinstance(estimate, Tensor) or estimate.shape != csi.shape:
            raise BRCLError(
                f"estimation.head must return complex CSI {tuple(csi.shape)}, not "
                f"{tuple(getattr(estimate, 'shape', ()))}."
            )
        return relative_error(estimate, csi)

    def loss(self, head: nn.Module, u: Tensor, labels: Labels) -> Tensor:
        return self._errors(head, u, labels).mean()

    def output(self, head: nn.Module, u: Tensor, batch: Examples) -> Tensor:
        """The error of each estimate, since all the estimates would not fit into memory."""
        return self._errors(head, u, self.batch_labels(batch, u.device))

    def tuned(self, rule: str, training: Examples, device: Device) -> Predict:
        if rule in ESTIMATORS:
            sounding, some = sounding_of(_received(training)), self._some(training, device)
            with full_precision(torch.device(device)):
                estimator = ESTIMATORS[rule](sounding, some["observed"], some["csi"])

        def errors(batch: Examples) -> Tensor:
            labels = self.batch_labels(batch, device)
            if rule in ESTIMATORS:
                with full_precision(torch.device(device)):
                    return relative_error(estimator(labels["observed"]), labels["csi"]).cpu()
            estimate = batch.inputs.fetch(batch.labels["row"].numpy(), device)  # the observation's
            return relative_error(estimate * labels["factor"], labels["csi"]).cpu()

        size = batch_size_for(training.inputs.shape)
        return lambda test: gathered(map(errors, test.batches(size)), len(test))

    def scores(self, output: Tensor, labels: Labels) -> Iterator[Score]:
        yield Score(None, "nmse_db", in_db(output.mean()), higher_is_better=False)


def _received(examples: Examples) -> Received:
    assert examples.received is not None  # the benchmark adds it
    return examples.received
