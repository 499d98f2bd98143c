"""The observation ``pilots``: some subcarriers and tx antennas, with noise."""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import islice, product
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from brcl._core.csi import Shape, check_csi, unit_norm
from brcl._core.devices import upload
from brcl._core.errors import BRCLError
from brcl._core.panel import Panel
from brcl._core.precision import full_precision
from brcl._core.seeding import stream
from brcl.beamforming import dft_codebook, gain_ratios
from brcl.data.base import CSIData
from brcl.data.observations.directions import check_snr, path_directions, tuning_batches
from brcl.data.observations.noise import Generators, with_noise

_DELAY_OVERSAMPLING = 4
_MOST_CELLS = 2**22  # of delay and direction, for all samples that are searched at once
# What fit tries for estimate: the number of paths, and the weight of the prior.
_MOST_PATHS = 5
_PRIOR_WEIGHTS = (0.0, 0.003, 0.01, 0.03, 0.1)
_TUNING_SAMPLES = 1024


def _checked(name: str, chosen: int | Sequence[int]) -> int | list[int]:
    if isinstance(chosen, int) and chosen >= 1:
        return chosen
    numbers = list(chosen) if isinstance(chosen, Sequence) else []
    if numbers and all(isinstance(number, int) and number >= 0 for number in numbers):
        return sorted(set(numbers))
    raise BRCLError(
        f"{name} must be a count of 1 or more, or a list of indices such as [0,4,8]; got {chosen}."
    )


def _widening(count: int, size: int) -> list[int]:
    """``count`` indices from 0 to ``size - 1``, with gaps that grow."""
    return [i + round((size - count) * (i / max(1, count - 1)) ** 2) for i in range(count)]


@lru_cache(maxsize=16)
def _indices(numbers: tuple[int, ...], device: torch.device) -> Tensor:
    """They stay on the device, since indexing by a list would upload it at each step."""
    return upload(torch.tensor(numbers), device)


def _similarity(first: Tensor, second: Tensor) -> Tensor:
    """The squared cosine between the samples of two batches, ``(N,)``."""
    return (unit_norm(first, 1)[0].conj() * unit_norm(second, 1)[0]).sum((1, 2, 3)).abs().square()


class Pilots(nn.Module):
    """A receiver that measures only some subcarriers and tx antennas, in white noise.

    The result is ``(N, kept subcarriers, rx, tx)``, in the unit of the CSI. An antenna that is not
    measured holds zeros. The others keep their places, so that a DFT over tx still gives beams.

    Args:
        subcarriers: how many are kept, evenly spaced from the first; or a list of their indices.
        antennas: how many tx antennas are kept, or a list of their indices. They span the array
            with gaps that grow, as 0, 1, 4, 7, 12, 17, 24 and 31 do, since evenly spaced ones
            could not tell a direction from its grating lobes.
        snr_db: the mean power of the kept entries over that of their noise; None adds none.
    """

    # What pretrain then uses, unless it is told otherwise. Views differ by the pilots' own noise.
    suits: ClassVar[dict[str, Any]] = {
        "augment.snr_db": None,
        "augment.subcarrier_mask": 0.0,
        "augment.antenna_mask": 0.0,
        "augment.random_phase": True,
    }

    def __init__(
        self,
        subcarriers: int | Sequence[int] = 4,
        antennas: int | Sequence[int] = 8,
        snr_db: float | None = 0.0,
    ) -> None:
        super().__init__()
        check_snr(snr_db)
        self.subcarriers = _checked("subcarriers", subcarriers)
        self.antennas = _checked("antennas", antennas)
        self.snr_db = snr_db
        # What fit learns: the sizes of a sample and of the panel, and what estimate needs.
        self.shape: tuple[int, ...] = ()
        self.panel_sizes: tuple[int, ...] = ()
        self.delays: list[int] = []
        self.prior: list[float] = []
        self.num_paths, self.prior_weight = 1, 0.0

    def kept(self, shape: Shape) -> tuple[list[int], list[int]]:
        """The indices of the subcarriers and of the tx antennas that are measured."""
        if self.shape and shape != self.shape:
            raise BRCLError(
                f"These pilots were fitted to {Shape(*self.shape)}, but the CSI has {shape}. "
                "Check the layout and the system."
            )
        subcarriers, antennas = self.subcarriers, self.antennas
        for name, chosen, size in (
            ("subcarriers", subcarriers, shape.num_subcarriers),
            ("antennas", antennas, shape.num_tx),
        ):
            if (chosen if isinstance(chosen, int) else max(chosen) + 1) > size:
                raise BRCLError(
                    f"The pilots have {name}={chosen}, but the CSI has {shape}. Set "
                    f"observe.{name} to a count of at most {size}, or to indices below it."
                )
        if isinstance(subcarriers, int):
            subcarriers = [i * shape.num_subcarriers // subcarriers for i in range(subcarriers)]
        if isinstance(antennas, int):
            antennas = _widening(antennas, shape.num_tx)
        return subcarriers, antennas

    def forward(self, csi: Tensor, generator: Generators) -> Tensor:
        """What is measured of CSI ``(N, subcarriers, rx, tx)``, complex."""
        check_csi(csi)
        chosen = self.kept(Shape(*csi.shape[1:]))
        subcarriers, antennas = (_indices(tuple(each), csi.device) for each in chosen)
        kept = csi[:, subcarriers][..., antennas]
        if self.snr_db is not None:
            kept = with_noise(kept, self.snr_db, generator)
        observed = kept.new_zeros(*kept.shape[:3], csi.shape[3])
        observed[..., antennas] = kept
        return observed

    @torch.no_grad()
    def fit(self, data: CSIData) -> "Pilots":
        """Take the panel of ``data``, and tune :meth:`estimate` on its samples.

        The score is the gain ratio of the estimate's best beam, plus its similarity to the CSI.
        """
        panel, generator = data.panel, stream("tuning pilots")
        self.shape = tuple(data.shape)
        self.panel_sizes = panel.rows, panel.columns, panel.polarisations
        directions, codebook = path_directions(panel), dft_codebook(panel)
        bins = _DELAY_OVERSAMPLING * data.shape.num_subcarriers
        counts, by_delay = torch.ones(directions.shape[-1]), torch.zeros(bins)
        for csi in tuning_batches(data):
            counts += gain_ratios(csi, directions).argmax(1).bincount(minlength=len(counts))
            delays = torch.fft.ifft(unit_norm(csi[:32], 1)[0], bins, dim=1)
            by_delay += delays.abs().square().sum((0, 2, 3))
        self.prior = (counts / counts.sum()).tolist()
        # P pilots tell only P delays apart, so the search covers those that are most common.
        pilots = len(self.kept(data.shape)[0])
        self.delays = by_delay.topk(_DELAY_OVERSAMPLING * pilots if pilots > 1 else 1)[1].tolist()

        scores = dict.fromkeys(product(range(1, _MOST_PATHS + 1), _PRIOR_WEIGHTS), 0.0)
        for csi in tuning_batches(data, _TUNING_SAMPLES):
            for batch in csi.split(self._batch_size()):
                observed, ratios = self(batch, generator), gain_ratios(batch, codebook)
                for weight in _PRIOR_WEIGHTS:
                    estimates = islice(self._pursuit(observed, weight), _MOST_PATHS)
                    for count, estimate in enumerate(estimates, 1):
                        chosen = gain_ratios(estimate, codebook).argmax(1, keepdim=True)
                        scores[count, weight] += ratios.gather(1, chosen).sum().item()
                        scores[count, weight] += _similarity(estimate, batch).sum().item()
        self.num_paths, self.prior_weight = max(scores, key=scores.__getitem__)
        return self

    def _batch_size(self) -> int:
        return max(1, _MOST_CELLS // (len(self.delays) * len(self.prior) * self.shape[1]))

    def _pursuit(self, observed: Tensor, prior_weight: float) -> Iterator[Tensor]:
        """Matching pursuit: the CSI of the strongest path, of the two strongest, and so on."""
        shape, panel, device = Shape(*self.shape), Panel(*self.panel_sizes), observed.device
        subcarriers, antennas = self.kept(shape)
        # Responses of a path: (delays, subcarriers), and (polarisations, elements, directions).
        turns = torch.outer(torch.tensor(self.delays), torch.arange(shape.num_subcarriers))
        tones = torch.exp(-2j * math.pi / _DELAY_OVERSAMPLING * turns / shape.num_subcarriers)
        beams = path_directions(panel).reshape(panel.polarisations, panel.num_beams, -1)
        tones, beams = tones.to(device), beams.to(device) * math.sqrt(panel.num_beams)
        measured = torch.zeros(shape.num_tx, device=device)
        measured[antennas] = 1
        entries = len(subcarriers) * measured.view(panel.polarisations, -1).sum(1).clamp_min(1)
        log_prior = torch.tensor(self.prior, device=device).log()

        unit, log_power = unit_norm(observed.to(torch.complex64), 1)
        residual = unit.unflatten(3, beams.shape[:2])
        rows, estimate = torch.arange(len(unit), device=device), unit.new_zeros(())
        while True:
            with full_precision(device):
                by_delay = torch.einsum("df,nfrpe->ndrpe", tones[:, subcarriers].conj(), residual)
                cells = torch.einsum("ndrpe,peg->ndrpg", by_delay, beams)
            power = cells.real.square() + cells.imag.square()
            explained = (power / entries[:, None]).sum((2, 3))
            best = (explained + prior_weight * log_prior).flatten(1).argmax(1)
            delay, direction = best // len(log_prior), best % len(log_prior)
            amplitude = cells[rows, delay, :, :, direction] / entries  # (N, rx, polarisations)
            steering = beams.permute(2, 0, 1)[direction].conj()
            spatial = amplitude[..., None] * steering[:, None]
            path = tones[delay][:, :, None, None, None] * spatial[:, None]
            residual = residual - path[:, subcarriers] * measured.view(beams.shape[:2])
            estimate = estimate + path.flatten(3) * (log_power / 2).exp()[:, None, None, None]
            yield estimate

    @torch.no_grad()
    def estimate(self, observed: Tensor) -> Tensor:
        """CSI ``(N, subcarriers, rx, tx)`` of the few paths that best explain the pilots.

        A path has a delay, a tx direction, and a free amplitude at each rx antenna and
        polarisation. Directions that are common in the training data are favoured.
        """
        if not self.prior:
            raise BRCLError("These Pilots cannot estimate yet. Call fit(training_data) first.")
        estimates = [
            next(islice(self._pursuit(batch, self.prior_weight), self.num_paths - 1, None))
            for batch in observed.split(self._batch_size())
        ]
        return torch.cat(estimates)
