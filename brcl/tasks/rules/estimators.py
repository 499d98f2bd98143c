"""Classical channel estimators. Each maps pilots of unit power to the whole CSI.

Each is made from training samples: their pilots ``observed``, and their ``csi`` at that scale.
"""

import logging
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from brcl._core.csi import unit_norm
from brcl.tasks.metrics import relative_error
from brcl.tasks.rules.lmmse import Sounding, SpectrumFilter, require_solvable

logger = logging.getLogger(__name__)

Estimator = Callable[[Tensor], Tensor]

_TUNING_SAMPLES = 256
_MOST_POWER = 1.5
_LOADINGS = (0.5, 1, 2, 4)
_MOST_STEPS, _PRIOR_SHARES = 12, (0.0, 0.05, 0.2)


def _interpolation(known: list[int], size: int) -> Tensor:
    """``(known, size)``: straight lines between the known places, and level beyond them."""
    weights = [np.interp(np.arange(size), known, one) for one in np.eye(len(known))]
    return torch.from_numpy(np.reshape(weights, (len(known), size))).to(torch.complex64)


def least_squares(sounding: Sounding, observed: Tensor, csi: Tensor) -> Estimator:
    """The pilots as they are, interpolated over frequency, and along each row of the panel."""
    shape, columns = sounding.shape, sounding.panel.columns
    over_tones = _interpolation(sounding.subcarriers, shape.num_subcarriers).to(csi.device)
    over_tx = csi.new_zeros(shape.num_tx, shape.num_tx)
    for start in range(0, shape.num_tx, columns):
        if known := [a for a in sounding.antennas if start <= a < start + columns]:
            row = _interpolation([a - start for a in known], columns)
            over_tx[known, start : start + columns] = row.to(csi.device)
    return lambda y: torch.einsum("kf,nkrt->nfrt", over_tones, y @ over_tx)


def lmmse(sounding: Sounding, observed: Tensor, csi: Tensor) -> Estimator:
    """The linear filter of the training samples' covariance.

    That is one covariance over subcarriers and tx antennas, times one over the rx antennas. The
    noise is tuned too, since a sample's power is known only from its pilots.
    """
    count, _, num_rx, _ = csi.shape
    require_solvable(len(sounding.subcarriers) * len(sounding.antennas), sounding)
    unit = unit_norm(csi, 1)[0] * csi[0].numel() ** 0.5
    by_rx = unit.transpose(1, 2).flatten(2)  # (N, rx, entries)
    rx_power, rx_modes = torch.linalg.eigh(
        (by_rx @ by_rx.mH).mean(0).cpu().cdouble() / by_rx.shape[2]
    )
    whole, pilots = by_rx.flatten(0, 1), unit[:, sounding.subcarriers][..., sounding.antennas]
    pilots = pilots.transpose(1, 2).reshape(count * num_rx, -1)
    power, modes = torch.linalg.eigh((pilots.mH @ pilots).cpu().cdouble() / len(pilots))
    rx_modes, modes = rx_modes.to(csi), modes.to(csi)
    to_whole = modes.mH @ (pilots.mH @ whole) / len(pilots)
    rx_power, power = rx_power[:, None].to(csi.real), power.clamp_min(0).to(csi.real)

    def estimate(loading: float, y: Tensor) -> Tensor:
        y = rx_modes.mH @ y[..., sounding.antennas].transpose(1, 2).flatten(2) @ modes
        noise = loading * sounding.noise / (1 - sounding.noise)
        h = rx_modes @ (y * rx_power / (rx_power * power + noise)) @ to_whole
        return h.unflatten(2, (csi.shape[1], -1)).transpose(1, 2)

    def error(loading: float) -> float:
        some = slice(4 * _TUNING_SAMPLES)
        return relative_error(estimate(loading, observed[some]), csi[some]).mean().item()

    return partial(estimate, min(_LOADINGS, key=error))


def _spectra(spectrum_filter: SpectrumFilter, y: Tensor, prior_share: float) -> Iterator[Tensor]:
    """Fixed-point steps towards the spectrum that makes each sample's pilots most likely."""
    spectrum = prior = spectrum_filter.prior.expand(len(y), -1, -1)
    while True:
        yield spectrum
        systems = spectrum_filter.systems(y, spectrum)
        found = torch.stack([each.found() for each in systems]).sum(0)
        expected = torch.stack([each.expected() for each in systems]).sum(0)
        spectrum = spectrum * found / expected.clamp_min(1e-12)
        # More power than the pilots have would mean paths that cancel there, and nowhere else.
        spectrum = spectrum / (spectrum.sum((1, 2), keepdim=True) / _MOST_POWER).clamp_min(1)
        spectrum = torch.lerp(spectrum, prior, prior_share)


def sparse_bayes(sounding: Sounding, observed: Tensor, csi: Tensor) -> Estimator:
    """Sparse Bayesian learning: each sample's own spectrum, and then its LMMSE filter.

    The steps start from the mean spectrum, and each mixes in a share of it. That share and the
    number of steps are those that do best on training samples.
    """
    spectrum_filter = SpectrumFilter(sounding, csi)
    errors: dict[tuple[float, int], float] = {}
    size, some = spectrum_filter.batch_size, slice(_TUNING_SAMPLES)
    for y, h in zip(observed[some].split(size), csi[some].split(size), strict=True):
        for share in _PRIOR_SHARES:
            spectra = islice(_spectra(spectrum_filter, y, share), _MOST_STEPS + 1)
            for steps, spectrum in enumerate(spectra):
                error = relative_error(spectrum_filter(y, spectrum), h).sum().item()
                errors[share, steps] = errors.get((share, steps), 0.0) + error
    share, steps = min(errors, key=errors.__getitem__)
    logger.info("sparse_bayes does best with %d steps and %g of the mean spectrum", steps, share)

    def estimate(y: Tensor) -> Tensor:
        return spectrum_filter(y, next(islice(_spectra(spectrum_filter, y, share), steps, None)))

    return lambda y: torch.cat([estimate(some) for some in y.split(size)])


ESTIMATORS = {"least_squares": least_squares, "lmmse": lmmse, "sparse_bayes": sparse_bayes}
